"""A picture at sizes that differ by √2, for searches that go from coarse to fine."""

import math

from torch import Tensor

from deconv.imaging.picture.filters import resize

STEP = 0.707
"""The size of each level against the next finer one."""


def levels_between(fine: float, coarse: float) -> float:
    """How many levels up a length of `fine` pixels has shrunk to `coarse`."""
    return math.log(coarse / fine, STEP)


def scales(coarsest: int, finest: int = 0) -> list[float]:
    return [STEP**level for level in range(coarsest, finest - 1, -1)]


def shrunk(x: Tensor, scale: float, mode: str = "bicubic") -> Tensor:
    return resize(x, [max(2, round(n * scale)) for n in x.shape[-2:]], mode)
