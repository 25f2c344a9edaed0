"""Checking what a problem is made from."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deconv.errors import InputError

Values = Tensor | ArrayLike


def floats(values: Values, name: str, like: Tensor | None = None) -> Tensor:
    """As a tensor, of the type and on the device of `like`. A tensor keeps its gradient."""
    try:
        x = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers") from error
    if not x.is_floating_point():
        raise InputError(f"{name} must hold floats, such as from 0 to 1, not {x.dtype}")
    if not x.numel() or not x.sum().isfinite():
        raise InputError(f"{name} must not be empty, or hold NaN or infinity")
    return x if like is None else x.to(like)


def sides(size: int | Sequence[int], axes: int) -> tuple[int, ...]:
    """A kernel's shape, from that or from its side."""
    shape = tuple(size) if isinstance(size, Sequence) else (size,) * axes
    if not shape or not all(isinstance(n, Integral) and n > 0 for n in shape):
        raise InputError(f"a kernel's size is in whole pixels, from 1 on, not {size}")
    return shape


def require_positive(**numbers: float | Tensor) -> None:
    for name, number in numbers.items():
        within = (number > 0) & (number < math.inf)
        if not (within.all() if isinstance(within, Tensor) else within):
            raise InputError(f"the {name.replace('_', ' ')} must be above 0, not {number}")
