"""A caller's array, seen as planes of channels and read piece by piece as float32."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.picture.arrays import as_tensor, equal_to, white_of
from deconv.imaging.picture.axes import find_channel_axis
from deconv.imaging.picture.tone import NO_CURVE, ToneCurve
from deconv.operators.convolution import Window
from deconv.options import ChannelAxis
from deconv.runtime.devices import choose_device

Plane = tuple[int, ...]
_BAND_PIXELS = 1_000_000
# Floats whose peak lies outside this range would underflow or overflow when squared.
_SAFE_PEAKS = (2.0**-20, 2.0**30)


@dataclass(frozen=True)
class Picture:
    """`pixels` has the axes (planes..., channel, space...). `read` gives NaN where unknown.

    Attributes
    ----------
    white : the value of white, which is 1 for floats.
    unit : what `read` divides by. It is 1 unless the values are very small or very large.
    empty : where the pixels are no data, and are to stay as they are.
    marked : (row, column): the only pixels that may change, if the caller marked any.
    no_data : the value that the file declares to be no data. Such pixels are `empty`.
    curve : the tone curve that `read` undoes.
    """

    pixels: Tensor
    axes: int
    channel_axis: int | None
    device: torch.device
    mask: Tensor | None = None
    white: float = 1.0
    unit: float = 1.0
    curve: ToneCurve = NO_CURVE
    empty: Tensor | None = None
    marked: Tensor | None = None
    no_data: float | None = None

    @classmethod
    def of(
        cls,
        image: object,
        *,
        axes: int = 2,
        channel_axis: ChannelAxis = "auto",
        device: str = "auto",
        mask: object = None,
        no_data: float | None = None,
    ) -> "Picture":
        pixels = as_tensor(image, "picture")
        shape = tuple(pixels.shape)
        channel = find_channel_axis(shape, channel_axis)
        if len(shape) - (channel is not None) < axes:
            advice = ""
            if channel is not None and channel_axis == "auto":
                advice = "; if its last axis is not colour, pass channel_axis=None"
            raise InputError(f"the kernel has {axes} axes, more than the picture {shape}{advice}")
        hidden = None
        if mask is not None:
            hidden = as_tensor(mask, "mask") != 0
            grey = tuple(n for axis, n in enumerate(shape) if axis != channel)
            if tuple(hidden.shape) == shape:
                hidden = _arrange(hidden, channel, axes)
            elif hidden.ndim >= 2 and tuple(hidden.shape) == grey[-hidden.ndim :]:
                hidden = _arrange(hidden.expand(grey), None, axes)
            else:
                raise InputError(
                    f"the mask has the shape {tuple(hidden.shape)}, but the picture has {shape}"
                )
        arranged = _arrange(pixels, channel, axes)
        place = choose_device(device, image)
        picture = cls(arranged, axes, channel, place, hidden, no_data=no_data).holding(arranged)
        known = arranged if picture.empty is None else torch.where(picture.empty, 0, arranged)
        picture = replace(picture, white=white_of(known), unit=_unit(known))
        if not any(band.isfinite().any() for band in picture.bands()):
            raise InputError("every pixel is NaN or masked: there is nothing to work from")
        return picture

    def holding(self, pixels: Tensor) -> Self:
        """With other pixels of the same file, of which only those declared so are `empty`."""
        empty = None if self.no_data is None else equal_to(pixels, self.no_data)
        return replace(
            self, pixels=pixels, empty=empty if empty is not None and empty.any() else None
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape[-self.axes :])

    @property
    def channels(self) -> int:
        return self.pixels.shape[-self.axes - 1]

    @property
    def untouched(self) -> Tensor | None:
        """The pixels that a restoration must leave exactly as they are."""
        if self.marked is None:
            return self.empty
        return ~self.marked if self.empty is None else self.empty | ~self.marked

    def without(self, pixels: Tensor | None) -> Self:
        """With these pixels `empty` too, in every channel and plane."""
        if pixels is None:
            return self
        shape = *self.pixels.shape[: -self.axes - 1], 1, *self.shape
        pixels = pixels.to(self.pixels.device).expand(shape)
        return replace(self, empty=pixels if self.empty is None else self.empty | pixels)

    def channel_window(self, index: int) -> Window:
        return (..., slice(index, index + 1), *[slice(None)] * self.axes)

    def part(self, box: Window) -> Self:
        """A view of some channels, or of some rows and columns."""

        def cut(x: Tensor | None) -> Tensor | None:
            return None if x is None else x.expand_as(self.pixels)[box]

        marked = None if self.marked is None else self.marked[box[-2:]]
        return replace(
            self, pixels=self.pixels[box], mask=cut(self.mask), empty=cut(self.empty), marked=marked
        )

    def noise_in_units(self, sigma: float) -> float:
        """Integers are at least as noisy as their rounding, so less is a share of white."""
        return (sigma * self.white if sigma < 12**-0.5 else sigma) / self.unit

    def planes(self) -> Iterator[Plane]:
        return iter(np.ndindex(*self.pixels.shape[: -self.axes - 1]))

    def bands(self, plane: Plane | None = None) -> Iterator[Tensor]:
        """A plane, or all of them, a few rows at a time. This bounds the memory."""
        rows = max(1, _BAND_PIXELS * self.shape[-2] // math.prod(self.shape))
        for each in self.planes() if plane is None else [plane]:
            for top in range(0, self.shape[-2], rows):
                yield self.read(each, (..., slice(top, top + rows), slice(None)))

    def read(self, plane: Plane = (), box: Window = (...,)) -> Tensor:
        """A new float32 tensor with the axes (channel, space...)."""
        stored = self.pixels[plane][box]
        stored = stored if self.unit == 1 else stored.cpu().double() / self.unit
        values = stored.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        values = values.to(self.device)
        if self.pixels.is_floating_point():
            values.nan_to_num_(torch.nan, torch.nan, torch.nan)
        for unknown in (self.mask, self.empty):
            if unknown is not None:
                values.masked_fill_(unknown[plane][box].to(self.device), torch.nan)
        if self.curve == NO_CURVE:
            return values
        return self.curve.to_light(values.div_(self.white)).mul_(self.white)

    def encode(self, values: Tensor) -> Tensor:
        """Undo what `read` did to the values."""
        if self.curve != NO_CURVE:
            values = self.curve.to_values(values / self.white).mul_(self.white)
        return values if self.unit == 1 else values.cpu().double() * self.unit

    def unarrange(self, values: Tensor) -> Tensor:
        """From the axes of `pixels` back to the caller's."""
        if self.channel_axis is None:
            return values.squeeze(-self.axes - 1)
        return values.movedim(-self.axes - 1, self.channel_axis)


def _arrange(pixels: Tensor, channel_axis: int | None, axes: int) -> Tensor:
    if channel_axis is None:
        return pixels.unsqueeze(-axes - 1)
    return pixels.movedim(channel_axis, -axes - 1)


def _unit(pixels: Tensor) -> float:
    if not pixels.is_floating_point():
        return 1.0
    sample = pixels[tuple(slice(None, None, 1 + n // 300) for n in pixels.shape)]
    peak = float(sample.abs().nan_to_num(0, 0).max())
    return 1.0 if not peak or _SAFE_PEAKS[0] < peak < _SAFE_PEAKS[1] else 2.0 ** math.frexp(peak)[1]
