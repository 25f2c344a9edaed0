"""Finite differences. The directions are stacked along a new first axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import Window

EIGHT_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (-1, 2))
"""Pock and Sabach (2016), section 5.2, with the two that the text leaves out."""


def _overlap(offset: Sequence[int]) -> Window:
    """The pixels whose neighbour at `offset` is inside the frame."""
    return (..., *(slice(-step, None) if step <= 0 else slice(-step) for step in offset))


class Differences:
    """(x[p + offset] − x[p]) / |offset| for each offset, and 0 where that leaves the frame.

    By default they are those down and across a picture.
    """

    def __init__(self, offsets: Sequence[Sequence[int]] = ((1, 0), (0, 1))) -> None:
        self._axes = max(map(len, offsets))
        self._pairs = [
            (_overlap(offset), _overlap([-step for step in offset]), 1 / math.hypot(*offset))
            for offset in offsets
        ]

    @classmethod
    def along_axes(cls, axes: int) -> "Differences":
        return cls([[int(i == j) for j in range(axes)] for i in range(axes)])

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim < self._axes:
            raise InputError(f"differences along {self._axes} axes do not fit {tuple(x.shape)}")
        result = x.new_zeros(len(self._pairs), *x.shape)
        for direction, (here, there, weight) in enumerate(self._pairs):
            result[direction][here].add_(x[there], alpha=weight).sub_(x[here], alpha=weight)
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        result = torch.zeros_like(y[0])
        for part, (here, there, weight) in zip(y, self._pairs, strict=True):
            result[there].add_(part[here], alpha=weight)
            result[here].sub_(part[here], alpha=weight)
        return result


class PeriodicGradient:
    """Forward differences that wrap around, so that `FourierGrid.laplacian` diagonalises ∇ᵀ∇."""

    def __init__(self, axes: int) -> None:
        self._axes = range(-axes, 0)

    def __call__(self, x: Tensor) -> Tensor:
        result = x.new_empty(len(self._axes), *x.shape)
        for out, axis in zip(result, self._axes, strict=True):
            lines, steps = x.movedim(axis, 0), out.movedim(axis, 0)
            torch.sub(lines[1:], lines[:-1], out=steps[:-1])
            torch.sub(lines[0], lines[-1], out=steps[-1])
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        result = y[0].neg()
        for index, (part, axis) in enumerate(zip(y, self._axes, strict=True)):
            if index:
                result.sub_(part)
            lines, steps = result.movedim(axis, 0), part.movedim(axis, 0)
            lines[1:].add_(steps[:-1])
            lines[0].add_(steps[-1])
        return result
