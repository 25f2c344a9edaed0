"""Two shots of a scene, as grey pictures that lie on top of each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.estimate.pair.registration import (
    UNRELATED,
    Warp,
    best_shift,
    register,
)
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.regions import most_informative, read_grey, region_window
from deconv.operators.convolution import (
    window,
)
from deconv.options import Region
from deconv.solvers.reporter import Reporter

# Four million pixels settle even the largest kernel; more would only cost time.
_LARGEST_SIDE = 2048
_SMALLEST_SIDE = 12
_SLIGHT_WARP = 3.0
_REACH_IN_A_VOLUME = 24


@dataclass(frozen=True)
class Grey:
    """A picture's luminance with its holes filled, and a 0/1 map of where it cannot be trusted.

    `values` times `scale` has white at 1. The scale keeps any units within reach of float32.
    `corner` is where this part lies in the whole picture.
    """

    values: Tensor
    unusable: Tensor
    scale: float = 1.0
    corner: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def of(cls, examination: Examination, name: str) -> "Grey":
        grey, clipped = read_grey(examination)
        if min(grey.shape[-2:]) < _SMALLEST_SIDE or min(grey.shape) < 5:
            raise InputError(f"the {name} picture is too small to find a kernel from")
        values = fill_holes(grey) / examination.picture.white
        scale = 2.0 ** round(math.log2(float(values.abs().max()) or 1))
        if not values.max() - values.min() > 1e-6 * values.abs().max():
            raise InputError(f"the {name} picture is flat, so it says nothing about the blur")
        return cls(values.div_(scale), clipped | grey.isnan(), scale * examination.picture.unit)

    def box(self, shape: Sequence[int], corner: Sequence[int]) -> "Grey":
        box, place = window(shape, corner), tuple(map(sum, zip(self.corner, corner, strict=False)))
        return Grey(self.values[box], self.unusable[box], self.scale, place)


def overlap(sharp: Grey, blurry: Grey, offset: Sequence[int]) -> tuple[Grey, Grey]:
    """The parts that show the same scene, if blurry[p] shows sharp[p + offset]."""
    sides = zip(sharp.values.shape, blurry.values.shape, offset, strict=True)
    shape = [min(m, n - step) - max(0, -step) for n, m, step in sides]
    if min(shape) < 3:
        raise InputError(UNRELATED)
    return (
        sharp.box(shape, [max(0, step) for step in offset]),
        blurry.box(shape, [max(0, -step) for step in offset]),
    )


def _resampled(sharp: Grey, blurry: Grey, warp: Warp, region: Region) -> tuple[Grey, Grey]:
    left, top, width, height = region
    blurry = blurry.box((height, width), (top, left))
    if warp.distortion < 1e-6:
        down, across = warp.offset.round().astype(int).tolist()
        return overlap(sharp, blurry, (top + down, left + across))
    values, unusable = (
        warp.apply(x, (height, width), (top, left)) for x in (sharp.values, sharp.unusable.float())
    )
    outside = values.isnan()
    return (
        Grey(fill_holes(values), outside | (unusable > 0.5)),
        replace(
            blurry,
            values=fill_holes(blurry.values.masked_fill(outside, torch.nan)),
            unusable=blurry.unusable | outside,
        ),
    )


@dataclass(frozen=True)
class LinedUp:
    """`reach` bounds the blur's. The rest says how the blurry picture lay, as in `PairFit`."""

    sharp: Grey
    blurry: Grey
    reach: int
    offset: Sequence[float]
    region: Region | None = None
    rotation: float = 0.0
    zoom: float = 1.0
    warp: Warp | None = None

    def others(self, sharp: Grey, blurry: Grey) -> tuple[Grey, Grey]:
        """The same two pictures in another light or colour, lined up alike over the whole frame."""
        assert self.warp
        # A blur that varies passes for a slight warp, which the nodes can hold themselves.
        return _resampled(
            sharp,
            blurry,
            self.warp.as_shift() if self.warp.distortion < _SLIGHT_WARP else self.warp,
            (0, 0, blurry.values.shape[1], len(blurry.values)),
        )


def line_up(sharp: Grey, blurry: Grey, region: Region | None, reporter: Reporter) -> LinedUp:
    if region:
        region_window(region, blurry.values.shape)
    if sharp.values.ndim > 2:
        if region:
            raise InputError("a region can be chosen only in a two-dimensional picture")
        offset = best_shift(sharp.values[None], blurry.values)[1]
        return LinedUp(*overlap(sharp, blurry, offset), _REACH_IN_A_VOLUME, offset)
    warp, reach = register(sharp.values, blurry.values, reporter)
    region = region or most_informative(blurry.values, blurry.unusable, _LARGEST_SIDE)
    pictures = _resampled(sharp, blurry, warp, region)
    return LinedUp(
        *pictures, reach, warp.offset.round().tolist(), region, *warp.rotation_and_zoom, warp
    )
