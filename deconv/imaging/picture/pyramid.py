"""A picture at sizes that differ by √2, and the one loop from coarse to fine."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor

from deconv.imaging.picture.filters import resize
from deconv.solvers.reporter import Reporter

Estimate = TypeVar("Estimate")

STEP = 0.707
"""The size of each level against the next finer one."""


def levels_between(fine: float, coarse: float) -> float:
    """How many levels up a length of `fine` pixels has shrunk to `coarse`."""
    return math.log(coarse / fine, STEP)


def scales(coarsest: int, finest: int = 0) -> list[float]:
    return [STEP**level for level in range(coarsest, finest - 1, -1)]


def coarse_to_fine(
    estimate: Estimate,
    scales: Sequence[float],
    refine: Callable[[Estimate, float, Reporter], Estimate],
    enlarge: Callable[[Estimate, float], Estimate],
    reporter: Reporter,
    is_final: Callable[[Estimate, float], bool] = lambda *_: False,
) -> tuple[Estimate, float]:
    """Refine an estimate at each scale, after bringing it there from the one before.

    Returns the last estimate and its scale, which is coarser after a cancel, or if `is_final`.
    """
    for index, scale in enumerate(scales):
        estimate = enlarge(estimate, scale) if index else estimate
        estimate = refine(estimate, scale, reporter.nth(index, len(scales)))
        if reporter.cancelled or scale == scales[-1] or is_final(estimate, scale):
            break
    return estimate, scale


def shrunk(x: Tensor, scale: float, mode: str = "bicubic") -> Tensor:
    return resize(x, [max(2, round(n * scale)) for n in x.shape[-2:]], mode)
