"""What a restoration method is. A new one subclasses `Method`, and is named in `deconv.options`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.local import LocalBlur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import quantiles
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.options import Options
from deconv.progress import Status
from deconv.solvers.reporter import Reporter

Restored = tuple[Tensor, Status]

_KERNEL_ERROR = 0.005  # no kernel is exact: its error counts as this much noise, with white at 1
_ERROR_PER_UNCERTAINTY = 0.015  # and a blind one's as about four times that
# Pixels, by the number of axes, from which the last tenths of a decibel are not worth the wait.
_LARGE = {2: 2_000_000, 3: 20_000_000}
_DENOISING_MARGIN = 32  # about as far as any prior looks


class ModelLoader(Protocol):
    def __call__(self, kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        """A model and its kind: the caller's `own` if there is one, and else the one that ships."""


@dataclass(frozen=True)
class Setup:
    """All that a method is made from. `blur` is None for denoising.

    Attributes
    ----------
    pilot_crop : restores one crop when first called, to test the kernel.
    """

    examination: Examination
    blur: Blur | None
    curve: ToneCurve
    options: Options
    prior: Any
    models: ModelLoader
    pilot_crop: Callable[[], PilotCrop]

    def with_prior(self, kind: str) -> "Setup":
        return replace(self, prior=self.models(kind, own=False)[1])


@dataclass(frozen=True)
class Tile:
    """A part of the picture as (channel, space...), NaN where it is unknown, and its blur.

    A method states its forward model from these, in the units and on the grid that suit it.
    """

    frame: Tensor
    blur: LocalBlur | None
    corner: Sequence[int]
    reporter: Reporter

    @property
    def kernel(self) -> Tensor:
        """The main one. When denoising, that of no blur."""
        return self.blur.kernels[0] if self.blur else kernels.no_blur(self.frame)


class Method(ABC):
    """Restores one picture, tile by tile.

    Attributes
    ----------
    uses : the options that have an effect. Giving any other gets a warning.
    noise : the noise model that it assumes.
    undoes_curve : it takes stored values, and deals with the tone curve itself.
    takes_layers : it fits all layers at once. Any other is run on each, and they are blended.
    takes_fields : it follows a blur across a tile and from colour to colour by itself.
    settings : the values that it chose, to be reported.
    """

    label: ClassVar[str]
    uses: ClassVar[Sequence[str]]
    noise: ClassVar[str] = "gaussian"
    undoes_curve: ClassVar[bool] = False
    takes_layers: ClassVar[bool] = False
    takes_fields: ClassVar[bool] = False
    bytes_per_pixel = USUAL_BYTES_PER_PIXEL

    @classmethod
    def for_setup(cls, setup: Setup) -> "Method":
        """A method that looks at the picture first may hand the work to another."""
        return cls(setup)

    def __init__(self, setup: Setup) -> None:
        examination, self.setup, self.prior = setup.examination, setup, setup.prior
        self.blur, self.curve, self.options = setup.blur, setup.curve, setup.options
        self.examination = examination if self.undoes_curve else examination.in_light(self.curve)
        self.picture = self.examination.picture
        self.pixels = math.prod(examination.whole or self.picture.shape)
        self.is_large = self.pixels > _LARGE[self.picture.axes]
        self.settings: dict[str, Any] = {}
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Work out whatever all tiles share."""

    def margins(self) -> list[int]:
        """Along each axis, the pixels beside a tile's cut that come out worse."""
        if self.blur is None:
            return [_DENOISING_MARGIN] * 2
        each = [kernels.reach(x.kernels.sum((0, 1, 2)), 0.99) for x in self.blur.each_layer()]
        reaches = list(map(max, zip(*each, strict=True)))
        if self.blur.axes == 2 and self.blur.grid == (1, 1) and not self.blur.is_layered:
            return [2 * r + 20 for r in reaches]
        return [r + (8 if self.blur.axes == 3 else 12) for r in reaches]

    @abstractmethod
    def __call__(self, tile: Tile) -> Restored:
        """The tile restored, in the units that it came in, and how the solver ended."""


class GaussianMethod(Method):
    """A method for white noise of one level, `sigma`, which works in the range 0 to 1."""

    def prepare(self) -> None:
        examination, span = self.examination, self.examination.range.span
        if self.options.sigma is not None:
            sigma = self.picture.noise_in_units(self.options.sigma)
        elif self.blur is None:
            sigma = examination.white_noise
        else:
            # A few bright stars set the range, but must not drown the faint ones.
            low, high = quantiles(examination.sample, 0.03, 0.97)
            error = _KERNEL_ERROR + _ERROR_PER_UNCERTAINTY * self.blur.uncertainty**2
            sigma = math.hypot(examination.white_noise, error * min(span, 3 * (high - low)))
        self.sigma = max(sigma / span, 1e-5)
        self.settings["sigma"] = self.sigma * span * self.picture.unit

    def __call__(self, tile: Tile) -> Restored:
        working = replace(tile, frame=self.examination.range.to_working(tile.frame))
        image, status = self.restore(working)
        return self.examination.range.from_working(image), status

    @abstractmethod
    def restore(self, tile: Tile) -> Restored:
        """The same as a call, in the working range."""
