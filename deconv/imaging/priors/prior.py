"""What a learned prior offers to the restoration methods."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from deconv.solvers.reporter import Reporter

Denoiser = Callable[[Tensor, float, Sequence[int], int], Tensor]
"""Takes (channel, row, column), its noise level, its corner in the picture, and the step."""


class Prior(Protocol):
    """Pictures are in the working range. A tile's `corner` lets all tiles share one lattice."""

    @property
    def bytes_per_pixel(self) -> float: ...

    def denoise(
        self, noisy: Tensor, sigma: float, corner: Sequence[int], reporter: Reporter, thorough: bool
    ) -> Tensor:
        """The best estimate of a tile under white noise."""

    def stepwise(self, reporter: Reporter) -> Denoiser:
        """A quicker denoiser for one tile, to be called at each step of a deconvolution."""
