"""What is measured of a picture: once, for every later step and every tile."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.picture import mosaic
from deconv.imaging.picture.borders import plain_border
from deconv.imaging.picture.data_bar import data_bar
from deconv.imaging.picture.detector import (
    has_dark_ground,
    has_detail_in_colour,
    shows_bright_body,
    shows_photon_noise,
)
from deconv.imaging.picture.empty import empty_border
from deconv.imaging.picture.filters import as_batch, fill_holes, quantiles
from deconv.imaging.picture.metadata import Kind, Metadata
from deconv.imaging.picture.noise import (
    Gauge,
    IntensityRange,
    Noise,
    impulse_tolerance,
    without_impulses,
)
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.points import Array, find_points
from deconv.imaging.picture.stretch import may_be_stars, stretch_of_stars
from deconv.imaging.picture.tone import NO_CURVE, ToneCurve
from deconv.operators.convolution import Window

_CROP_SIDE = 128  # the sample has up to 36 such crops, which is plenty for noise and range
_STAR_CROP_SIDE = 1024  # a sparse field needs this much to show enough stars
_FULL_COUNTS = (4095, 16_383, 65_535)  # where sensors of 12, 14 and 16 bits saturate
_BLACKS = (-0.3, 1.0)  # against white: where the darkest parts of a photograph lie,
_WHITES = (0.2, 1.6)  # and where its brightest do
_PILE = 20  # clipping piles up more equal values than chance does,
_PILED_SHARE = 1e-4  # also in a large sample
_BLOTCHES = 0.008  # of white: what JPEG leaves in the colours of a dark or flat photograph
_GAUGED_SIDE = 96  # the side that the noise gauge was trained on
_LEAST_GAUGED_SIDE = 12  # the least that its layers accept
_MOST_GAUGED = 40  # the mean of more crops is no better


@dataclass(frozen=True)
class Examination:
    """Each figure is in the units of `picture.read`, and is measured when first asked for.

    Attributes
    ----------
    whole : the shape of what is to be restored, if `picture` is only a sample of that.
    """

    picture: Picture
    metadata: Metadata = field(default_factory=Metadata)
    whole: tuple[int, ...] | None = None

    @classmethod
    def of(cls, picture: Picture, metadata: Metadata) -> "Examination":
        plainly_photograph = metadata.kind == "photograph" or (
            picture.white == 255 and picture.channels == 3
        )
        empty = None if plainly_photograph else empty_border(picture)
        examination = cls(picture.without(empty).without(data_bar(picture)), metadata)
        if picture.axes == 3 or picture.pixels.ndim > 3:
            return examination
        # Telling a photograph takes longer than ruling out a border and stars.
        if (border := plain_border(picture)) is not None and examination.is_flat_photograph:
            examination = examination.without(border)
        starry = metadata.tone != "linear" and may_be_stars(examination.sample)
        starry = starry and examination.is_flat_photograph
        if starry and (stretch := stretch_of_stars(examination._middle() / picture.white)):
            sky = replace(metadata, kind="measurement", midtones=stretch.midtones)
            return cls(examination.picture, sky)
        return examination

    def without(self, pixels: Tensor | None) -> "Examination":
        """With these pixels taken for no data, and left as they are."""
        return self if pixels is None else Examination(self.picture.without(pixels), self.metadata)

    @property
    def is_flat_photograph(self) -> bool:
        """One frame as a camera or an editor saves it, which may have bars, captions and layers."""
        flat = self.picture.axes == 2 and self.picture.pixels.ndim == 3
        return (
            flat
            and not self.metadata.separate_channels
            and self.kind == "photograph"
            and not self.is_mosaic
        )

    def part(self, box: Window) -> "Examination":
        """A channel or a mosaic's colour, which is of the same kind as the whole."""
        metadata = replace(self.metadata, kind=self.kind, mosaic=False)
        return Examination(self.picture.part(box), metadata)

    def channel(self, index: int) -> "Examination":
        return self.part(self.picture.channel_window(index))

    def in_light(self, curve: ToneCurve) -> "Examination":
        """The same picture, read with this tone curve undone."""
        if curve == self.picture.curve:
            return self
        if curve not in self._in_light:
            self._in_light[curve] = Examination(replace(self.picture, curve=curve), self.metadata)
        return self._in_light[curve]

    @cached_property
    def _in_light(self) -> dict[ToneCurve, "Examination"]:
        return {}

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
        if stated := self.metadata.saturation:
            measured = Examination(self.picture).ceiling
            reached = any(
                (band >= stated / self.picture.unit).any() for band in self.picture.bands()
            )
            return min(stated / self.picture.unit, measured) if reached else measured
        top, count = -torch.inf, 0
        for band in self.picture.bands():
            highest = float(band.nan_to_num_(-torch.inf).max())
            if highest >= top:
                top, count = highest, count * (highest == top) + int((band == highest).sum())
        pile = max(_PILE, _PILED_SHARE * self.sample.numel())
        white = not self.picture.pixels.is_floating_point() and top >= self.picture.white * (
            1 - 1e-6
        )
        full = top.is_integer() and any(0 <= level - top <= level / 4000 for level in _FULL_COUNTS)
        if white or full or count > pile:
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
        return Noise(working, ceiling=self.working_ceiling, thorough=True).white * self.range.span

    def total_noise(self, gauge: Gauge, kernel: Tensor) -> float:
        """The same with what JPEG and demosaicing added, as a share of the `tonal_range`."""
        white = self.white_noise / self.tonal_range.span
        sample = self.tonal_range.to_working(fill_holes(self.sample))
        side = min(_GAUGED_SIDE, *sample.shape[-2:])
        if side < _LEAST_GAUGED_SIDE:
            return white
        crops = sample.unfold(2, side, side).unfold(3, side, side).movedim(1, 3).flatten(0, 2)
        crops = as_batch(crops[:: -(-len(crops) // _MOST_GAUGED)])
        return Noise(without_impulses(crops, white, impulse_tolerance(kernel)), gauge).total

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
        if self.metadata.kind and self.picture.axes == 2:
            return self.metadata.kind
        usual = not self.is_false_colour and self.has_tones_of_photograph
        return "photograph" if usual else "measurement"

    @cached_property
    def has_tones_of_photograph(self) -> bool:
        picture, colour = self.picture, self.picture.channels in (3, 4)
        if picture.axes == 3 or picture.channels not in (1, 3, 4) or picture.unit != 1:
            return False
        if self.has_eight_bits and colour:
            return True
        stack, floats = picture.pixels.ndim > 3, picture.pixels.is_floating_point()
        if (
            (stack and not colour)
            or self._shows_photon_noise
            or (not self.has_eight_bits and self._shows_points)
        ):
            return False
        if self.has_eight_bits:
            return True
        low, high = self.range.black, self.range.black + self.range.span
        whites = (picture.white, 255) if floats and colour else (picture.white,)
        usual = any(
            _BLACKS[0] < low / w < _BLACKS[1] and _WHITES[0] < high / w < _WHITES[1] for w in whites
        )
        grey_scene = floats and not has_dark_ground(self.sample, 2)
        return usual and (colour or grey_scene)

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
    def is_mosaic(self) -> bool:
        if self.picture.axes > 2 or self.picture.channels > 1:
            return False
        if self.metadata.mosaic is None and self.metadata.kind != "photograph":
            return mosaic.is_mosaic(self.sample)
        return bool(self.metadata.mosaic) and min(self.picture.shape) > 1

    def brightness(self, box: Window | None = None) -> Array:
        """The middle plane or the volume in grey, with no holes. Saturated pixels are highest."""
        planes = list(self.picture.planes())
        channels = self.picture.read(planes[len(planes) // 2], box or (...,))
        saturated = (channels >= self.ceiling).any(0)
        grey = channels[0] if len(channels) == 1 else channels.mean(0)
        grey = mosaic.equalised(grey) if self.is_mosaic else grey
        grey = grey.nan_to_num_(quantiles(grey, 0.5)[0])
        return grey.masked_fill_(saturated, float(grey.max())).cpu().numpy()

    def saturation_of(self, brightness: Array) -> float:
        return float(brightness.max()) if self.saturates else np.inf

    @property
    def saturates(self) -> bool:
        return self.ceiling < torch.inf

    def _middle(self) -> Array:
        half = _STAR_CROP_SIDE // (2 if self.picture.axes == 2 else 4)
        middle = (
            slice(max(0, n // 4 * 2 - half), n // 4 * 2 + half) for n in self.picture.shape[-2:]
        )
        return self.brightness((..., *middle))

    @cached_property
    def _shows_points(self) -> bool:
        if min(self.picture.shape[-2:]) < _CROP_SIDE // 4:
            return False
        if self.metadata.midtones and self.picture.curve == NO_CURVE:
            return True  # its stars gave the stretch, and can be measured only once that is undone
        values = self._middle()
        return find_points(values, self.saturation_of(values)).is_field

    @cached_property
    def _shows_photon_noise(self) -> bool:
        return any(
            shows_photon_noise(crops, self.picture.axes) for crops in self.sample.split(1, 1)[:3]
        )

    @property
    def is_star_field(self) -> bool:
        """Whether this is a measurement whose detail is mostly stars or beads."""
        return self.kind == "measurement" and self._shows_points

    @property
    def counts_photons(self) -> bool:
        """Whether this is stars or fluorescence, and not a bright disc such as the Moon."""
        if self.kind != "measurement":
            return False
        body = self.picture.axes == 2 and shows_bright_body(self.sample)
        return (self._shows_photon_noise and not body) or self._shows_points

    @cached_property
    def is_false_colour(self) -> bool:
        """Whether each colour seems to show something else, as in a merge of dyes or of bands."""
        unstated = self.picture.channels == 3 and self.metadata.kind is None
        if not unstated or self.picture.axes == 3:
            return False
        invisible = _BLOTCHES * self.picture.white * self.has_eight_bits
        return has_detail_in_colour(self.sample, invisible)

    @property
    def has_separate_channels(self) -> bool:
        """Whether each channel has its own noise, background and blur."""
        separate = self.metadata.separate_channels or self.is_false_colour
        return self.picture.channels > 1 and (separate or self.counts_photons)


def _spread(length: int, cells: int) -> list[slice]:
    if length <= cells * _CROP_SIDE:
        return [slice(None)]
    starts = (
        int((cell + 0.5) * length / cells) // 2 * 2 - _CROP_SIDE // 2 for cell in range(cells)
    )
    return [slice(start, start + _CROP_SIDE) for start in starts]
