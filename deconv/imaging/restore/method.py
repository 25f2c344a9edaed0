"""What a restoration method is. A new one subclasses `Method`, and is named in `deconv.options`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import quantiles
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL
from deconv.imaging.picture.tone import ToneCurve
from deconv.options import Options
from deconv.progress import Status
from deconv.solvers.reporter import Reporter

Restored = tuple[Tensor, Status]

# No kernel is exact. Its error counts as this much more noise, in the working range.
_KERNEL_ERROR, _ERROR_PER_DOUBT = 0.005, 0.015
# Pixels, by the number of axes, from which the last tenths of a decibel are not worth the wait.
_LARGE = {2: 2_000_000, 3: 20_000_000}
_DENOISING_MARGIN = 32


@dataclass(frozen=True)
class Tile:
    """A part of the picture as (channel, space...), with NaN where it is unknown."""

    frame: Tensor
    corner: Sequence[int]
    reporter: Reporter


class Method(ABC):
    """Restores one picture, tile by tile. `blur` is None for denoising.

    Attributes
    ----------
    uses : the options that have an effect. Giving any other gets a warning.
    noise : the noise model that it assumes.
    undoes_curve : it takes stored values, and deals with the tone curve itself.
    settings : the values that it chose, to be reported.
    """

    label: ClassVar[str]
    uses: ClassVar[Sequence[str]]
    noise: ClassVar[str] = "gaussian"
    undoes_curve: ClassVar[bool] = False
    bytes_per_pixel = USUAL_BYTES_PER_PIXEL

    def __init__(
        self, seen: Examination, blur: Blur | None, curve: ToneCurve, options: Options, prior: Any
    ) -> None:
        self.seen = seen if self.undoes_curve else seen.in_light(curve)
        self.blur, self.curve, self.options, self.prior = blur, curve, options, prior
        self.picture = self.seen.picture
        self.is_large = math.prod(self.picture.shape) > _LARGE[self.picture.axes]
        self.settings: dict[str, Any] = {}
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Work out whatever all tiles share."""

    def margins(self) -> list[int]:
        """Along each axis, the pixels beside a tile's cut that come out worse."""
        if self.blur is None:
            return [_DENOISING_MARGIN] * 2
        reaches = kernels.reach(self.blur.kernels.sum((0, 1, 2)), 0.99)
        if self.blur.axes == 2 and self.blur.grid == (1, 1):
            return [2 * r + 20 for r in reaches]
        return [r + (8 if self.blur.axes == 3 else 12) for r in reaches]

    @abstractmethod
    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        """The tile restored, in the units that it came in, and how the solver ended."""


class GaussianMethod(Method):
    """A method for white noise of one level, `sigma`, which works in the range 0 to 1."""

    def prepare(self) -> None:
        seen, span = self.seen, self.seen.range.span
        if self.options.sigma is not None:
            sigma = self.picture.noise_in_units(self.options.sigma)
        elif self.blur is None:
            sigma = seen.white_noise
        else:
            # A few bright stars set the range, but must not drown the faint ones.
            low, high = quantiles(seen.sample, 0.03, 0.97)
            error = _KERNEL_ERROR + _ERROR_PER_DOUBT * self.blur.doubt**2
            sigma = math.hypot(seen.white_noise, error * min(span, 3 * (high - low)))
        self.sigma = max(sigma / span, 1e-5)
        self.settings["sigma"] = self.sigma * span * self.picture.unit

    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        working = Tile(self.seen.range.to_working(tile.frame), tile.corner, tile.reporter)
        image, status = self.restore(working, kernel)
        return self.seen.range.from_working(image), status

    @abstractmethod
    def restore(self, tile: Tile, kernel: Tensor | None) -> Restored:
        """The same as a call, in the working range."""
