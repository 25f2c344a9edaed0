"""What is measured of a picture: once, for every later step and every tile."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.picture.detector import has_dark_ground, shows_photon_noise
from deconv.imaging.picture.noise import IntensityRange, noise_level
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import ToneCurve
from deconv.metadata import Kind, Metadata

_CROP_SIDE = 128
# Against white: where the darkest and the brightest parts of a photograph lie.
_BLACKS, _WHITES = (-0.3, 1.0), (0.2, 1.6)
# Clipping piles up at least this many values, and at least this share of a sample.
_PILE, _PILED_SHARE = 20, 1e-4


@dataclass(frozen=True)
class Examination:
    """Each figure is in the units of `picture.read`, and is measured when first asked for."""

    picture: Picture
    metadata: Metadata = field(default_factory=Metadata)

    def channel(self, index: int) -> "Examination":
        return Examination(self.picture.channel(index), self.metadata)

    def in_light(self, curve: ToneCurve) -> "Examination":
        """The same picture, read with this tone curve undone."""
        if curve == self.picture.curve:
            return self
        return Examination(replace(self.picture, curve=curve), self.metadata)

    @cached_property
    def sample(self) -> Tensor:
        """Two-dimensional crops from all over, as (crop, channel, row, column)."""
        picture = self.picture
        slices = list(np.ndindex(*picture.pixels.shape[: -picture.axes - 1], *picture.shape[:-2]))
        slices = slices[len(slices) // 24 :: len(slices) // 12 + 1]
        cells = max(1, round(6 / len(slices) ** 0.5))
        rows, columns = (_spread(n, cells) for n in picture.shape[-2:])
        depth = len(slices[0]) - (picture.axes - 2)
        crops = [
            picture.read(at[:depth], (..., *(slice(z, z + 1) for z in at[depth:]), row, column))
            for at in slices
            for row in rows
            for column in columns
        ]
        return torch.stack(crops).flatten(1, -3)

    @cached_property
    def ceiling(self) -> float:
        """The value at which highlights are saturated, or infinity if none are."""
        top, count = -torch.inf, 0
        for band in self.picture.bands():
            highest = float(band.nan_to_num_(-torch.inf).max())
            if highest >= top:
                top, count = highest, count * (highest == top) + int((band == highest).sum())
        pile = max(_PILE, _PILED_SHARE * self.sample.numel())
        white = not self.picture.pixels.is_floating_point() and top >= self.picture.white * (
            1 - 1e-6
        )
        if white or count > pile:
            return top
        # A few hot pixels may lie above the level at which the rest saturate.
        values = self.sample.nan_to_num(-torch.inf)
        return float(values.max()) if (values == values.max()).sum() > pile else torch.inf

    @cached_property
    def range(self) -> IntensityRange:
        return IntensityRange.of(self.sample)

    @property
    def working_ceiling(self) -> float:
        """The ceiling in the working range, low enough that rounding leaves no pixel under it."""
        return (self.ceiling - self.range.black) / self.range.span * (1 - 1e-6)

    @cached_property
    def white_noise(self) -> float:
        """The standard deviation of noise that is independent from pixel to pixel."""
        working = self.range.to_working(self.sample)
        return noise_level(working, self.working_ceiling) * self.range.span

    @cached_property
    def has_eight_bits(self) -> bool:
        """Whether the values are those of an 8-bit file, perhaps divided by 255."""
        if not self.picture.pixels.is_floating_point():
            return self.picture.white == 255
        levels = self.sample[..., ::5, ::5].nan_to_num(0) * 255
        return bool(2 < levels.max() < 256 and (levels - levels.round()).abs().max() < 1e-3)

    @cached_property
    def kind(self) -> Kind:
        """In doubt it is a measurement, which gets the methods that assume least."""
        picture, colour = self.picture, self.picture.channels in (3, 4)
        if self.metadata.kind and picture.axes == 2:
            return self.metadata.kind
        if picture.axes == 3 or picture.channels not in (1, 3, 4) or picture.unit != 1:
            return "measurement"
        if self.has_eight_bits and colour:
            return "photograph"
        stack, floats = picture.pixels.ndim > 3, picture.pixels.is_floating_point()
        if (stack and not colour) or shows_photon_noise(self.sample, 2):
            return "measurement"
        if self.has_eight_bits:
            return "photograph"
        low, high = self.range.black, self.range.black + self.range.span
        whites = (picture.white, 255) if floats and colour else (picture.white,)
        usual = any(
            _BLACKS[0] < low / w < _BLACKS[1] and _WHITES[0] < high / w < _WHITES[1] for w in whites
        )
        grey_scene = floats and not has_dark_ground(self.sample, 2)
        return "photograph" if usual and (colour or grey_scene) else "measurement"

    @cached_property
    def tonal_range(self) -> IntensityRange:
        """From black to white for a photograph, whose tone curve starts at 0. Otherwise `range`."""
        high, white = self.range.black + self.range.span, self.picture.white
        if self.has_eight_bits or (
            self.kind == "photograph" and _WHITES[0] < high / white < _WHITES[1]
        ):
            return IntensityRange(0, white)
        return IntensityRange(0, high) if self.kind == "photograph" and high > 0 else self.range

    @property
    def tonal_ceiling(self) -> float:
        """`ceiling`, or white if JPEG or resizing may have left clipped lights just under it."""
        return min(self.ceiling, self.picture.white if self.has_eight_bits else torch.inf)

    @cached_property
    def counts_photons(self) -> bool:
        """Whether this is stars or fluorescence."""
        picture = self.picture
        photograph = picture.channels > 1 or (picture.axes == 2 and picture.pixels.itemsize == 1)
        clipped = self.ceiling < torch.inf
        return not (photograph or clipped) and shows_photon_noise(self.sample, picture.axes)


def _spread(length: int, cells: int) -> list[slice]:
    if length <= cells * _CROP_SIDE:
        return [slice(None)]
    starts = (int((cell + 0.5) * length / cells) - _CROP_SIDE // 2 for cell in range(cells))
    return [slice(start, start + _CROP_SIDE) for start in starts]
