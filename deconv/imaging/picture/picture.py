"""A caller's array, seen as planes of channels and read piece by piece as float32."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import Window
from deconv.operators.devices import choose_device
from deconv.options import ChannelAxis

Array = NDArray[Any] | Tensor
Plane = tuple[int, ...]
_LUMA = (0.299, 0.587, 0.114)


def as_tensor(array: object, name: str) -> Tensor:
    """A tensor that shares the array's memory where it can. It is never written to."""
    if isinstance(array, Tensor):
        if array.is_complex():
            raise InputError(f"the {name} must hold real numbers, not {array.dtype}")
        return array.detach()
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(np.ma.asarray(array).astype(float), np.nan)
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError(f"the {name} is not a rectangular array") from error
    if values.dtype.kind not in "buif":
        raise InputError(f"the {name} must be an array of real numbers, not of {values.dtype}")
    if not values.dtype.isnative or any(stride < 0 for stride in values.strides):
        values = values.astype(values.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings(action="ignore"):  # torch warns of read-only arrays
        return torch.from_numpy(values)


def like(source: object, values: Tensor) -> Array:
    """`values` as the kind of array that `source` is."""
    return values.to(source.device) if isinstance(source, Tensor) else values.cpu().numpy()


def find_channel_axis(shape: tuple[int, ...], channel_axis: ChannelAxis) -> int | None:
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"a picture needs rows and columns, but this one has the shape {shape}")
    if channel_axis == "auto":
        if len(shape) > 2 and 4 < shape[-1] < 16 <= shape[-2]:
            raise InputError(
                f"the last axis of the shape {shape} could be colour or width: pass "
                "channel_axis=-1 for colour, or channel_axis=None for a stack"
            )
        return len(shape) - 1 if len(shape) > 2 and shape[-1] <= 4 else None
    if channel_axis is None:
        return None
    if len(shape) < 3 or not -len(shape) <= channel_axis < len(shape):
        raise InputError(f"the shape {shape} has no channel axis {channel_axis}")
    return channel_axis % len(shape)


def luminance(channels: Tensor) -> Tensor:
    if len(channels) not in (3, 4):
        return channels.mean(0)
    return (
        (_LUMA[0] * channels[0]).add_(channels[1], alpha=_LUMA[1]).add_(channels[2], alpha=_LUMA[2])
    )


def srgb_to_linear(x: Tensor) -> Tensor:
    return torch.where(x > 0.04045, ((x.clamp_min(0) + 0.055) / 1.055) ** 2.4, x / 12.92)


def linear_to_srgb(x: Tensor) -> Tensor:
    return torch.where(x > 0.0031308, 1.055 * x.clamp_min(0) ** (1 / 2.4) - 0.055, x * 12.92)


def quantiles(values: Tensor, *shares: float) -> list[float]:
    """Quantiles of the finite values, from an even sample of them."""
    flat = values.flatten()
    sample = flat[:: (len(flat) // 60_000) | 1].cpu().numpy()
    sample = sample[np.isfinite(sample)]
    return [float(q) for q in np.quantile(sample, shares)] if len(sample) else [0.0] * len(shares)


@dataclass(frozen=True)
class Picture:
    """`pixels` has the axes (planes..., channel, space...). `read` gives NaN where unknown."""

    pixels: Tensor
    axes: int
    channel_axis: int | None
    device: torch.device
    mask: Tensor | None = None
    linear: bool = False

    @classmethod
    def of(
        cls,
        image: object,
        *,
        axes: int = 2,
        channel_axis: ChannelAxis = "auto",
        device: str = "auto",
        mask: object = None,
        linear: bool = False,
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
        picture = cls(arranged, axes, channel, choose_device(device, image), hidden, linear)
        pieces = chain([picture.sample], map(picture.read, picture.planes()))
        if not any(piece.isfinite().any() for piece in pieces):
            raise InputError("every pixel is NaN or masked: there is nothing to work from")
        return picture

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape[-self.axes :])

    @property
    def channels(self) -> int:
        return self.pixels.shape[-self.axes - 1]

    @property
    def full_scale(self) -> float:
        """The value of white: 1 for floats."""
        dtype = self.pixels.dtype
        return 1.0 if dtype.is_floating_point or dtype == torch.bool else torch.iinfo(dtype).max

    def noise_in_units(self, sigma: float) -> float:
        """Integers are at least as noisy as their rounding, so less is a share of white."""
        return sigma * self.full_scale if sigma < 12**-0.5 else sigma

    def planes(self) -> Iterator[Plane]:
        return iter(np.ndindex(*self.pixels.shape[: -self.axes - 1]))

    def read(self, plane: Plane = (), box: Window = (...,)) -> Tensor:
        """A new float32 tensor in the picture's own units, with the axes (channel, space...)."""
        values = self.pixels[plane][box].to(
            torch.float32, memory_format=torch.contiguous_format, copy=True
        )
        values = values.to(self.device)
        if self.pixels.is_floating_point():
            values.nan_to_num_(torch.nan, torch.nan, torch.nan)
        if self.mask is not None:
            values.masked_fill_(self.mask[plane][box].to(self.device), torch.nan)
        return srgb_to_linear(values / self.full_scale) * self.full_scale if self.linear else values

    def encode(self, values: Tensor) -> Tensor:
        """Undo what `read` did for linear light."""
        return linear_to_srgb(values / self.full_scale) * self.full_scale if self.linear else values

    def unarrange(self, values: Tensor) -> Tensor:
        """From the axes of `pixels` back to the caller's."""
        if self.channel_axis is None:
            return values.squeeze(-self.axes - 1)
        return values.movedim(-self.axes - 1, self.channel_axis)

    @cached_property
    def sample(self) -> Tensor:
        """Two-dimensional crops from all over, as (crop, channel, row, column), for statistics."""
        slices = list(np.ndindex(*self.pixels.shape[: -self.axes - 1], *self.shape[:-2]))
        slices = slices[len(slices) // 24 :: len(slices) // 12 + 1]
        cells = max(1, round(6 / len(slices) ** 0.5))
        rows, columns = (_spread(n, cells) for n in self.shape[-2:])
        depth = len(slices[0]) - (self.axes - 2)
        crops = [
            self.read(at[:depth], (..., *(slice(z, z + 1) for z in at[depth:]), row, column))
            for at in slices
            for row in rows
            for column in columns
        ]
        return torch.stack(crops).flatten(1, -3)

    @cached_property
    def ceiling(self) -> float:
        """The value at which highlights are clipped, or infinity if none are."""
        values = self.sample.nan_to_num(-torch.inf)
        top = float(values.max())
        at_top = int((values == top).sum())
        white = not self.pixels.is_floating_point() and top >= self.full_scale * (1 - 1e-6)
        return top if white or at_top > max(20, 1e-4 * values.numel()) else torch.inf


def _arrange(pixels: Tensor, channel_axis: int | None, axes: int) -> Tensor:
    if channel_axis is None:
        return pixels.unsqueeze(-axes - 1)
    return pixels.movedim(channel_axis, -axes - 1)


def _spread(length: int, cells: int, side: int = 128) -> list[slice]:
    if length <= cells * side:
        return [slice(None)]
    starts = (int((cell + 0.5) * length / cells) - side // 2 for cell in range(cells))
    return [slice(start, start + side) for start in starts]
