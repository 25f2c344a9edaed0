"""Between the caller's arrays and tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv.errors import InputError

Array = NDArray[Any] | Tensor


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


def describe(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def white_of(pixels: Tensor) -> float:
    """The value of white: 1 for floats. Integers of over 16 bits seldom fill their type."""
    if pixels.is_floating_point() or pixels.dtype == torch.bool:
        return 1.0
    if pixels.itemsize <= 2:
        return torch.iinfo(pixels.dtype).max
    top = int(pixels.cpu().numpy().max())
    return next((white for white in (255, 65535) if top <= white), float(2 ** top.bit_length() - 1))


def equal_to(pixels: Tensor, value: float) -> Tensor:
    """Exactly: torch would round large integers to floats, and wrap a value beyond their type."""
    if pixels.is_floating_point():
        return pixels == value
    return torch.from_numpy(pixels.cpu().numpy() == np.float64(value)).to(pixels.device)


def clear_of(values: Tensor, no_data: float | None) -> Tensor:
    """With each value that would be taken for no data moved by the least step, to the inside."""
    if no_data is None or not (hit := equal_to(values, no_data)).any():
        return values
    way = -1 if no_data > 0 else 1
    if values.is_floating_point():
        return torch.where(hit, values.nextafter(values.new_tensor(way * torch.inf)), values)
    return torch.where(hit, values.new_tensor(int(no_data) + way), values)
