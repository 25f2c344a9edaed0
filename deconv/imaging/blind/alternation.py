"""The one loop between a latent image and a kernel. Each search has its own idea of the image."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from deconv.progress import Progress
from deconv.solvers.reporter import Reporter


class Turn(NamedTuple):
    """The kernel that was fitted to a new latent image, and by what share of itself it moved."""

    kernel: Tensor
    change: float = math.inf
    objective: float | None = None


def change_from(earlier: Tensor, later: Tensor) -> float:
    return float((later - earlier).norm() / later.norm())


def alternate(
    kernel: Tensor,
    turn: Callable[[Tensor, int], Turn | None],
    turns: int,
    reporter: Reporter,
    settled: float = 0.0,
) -> Tensor:
    """Until a turn changes less than `settled`, or fits nothing."""
    for index in range(0 if reporter.cancelled else turns):
        if (taken := turn(kernel, index)) is None:
            break
        kernel, done = taken.kernel, (index + 1) / turns
        progress = Progress(
            iteration=index + 1, fraction=done, objective=taken.objective, estimate=kernel
        )
        if reporter(progress) or taken.change < settled:
            break
    return kernel
