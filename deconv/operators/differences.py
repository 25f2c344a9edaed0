"""Finite differences. The directions are stacked along a new first axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.operators.convolution import Window

EIGHT_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (-1, 2))
"""Pock and Sabach (2016), section 5.2, with the two that the text leaves out."""


def _overlap(offset: Sequence[int]) -> Window:
    """The pixels whose neighbour at `offset` is inside the frame."""
    return (..., *(slice(-step, None) if step <= 0 else slice(-step) for step in offset))


class Differences:
    """(x[p + offset] − x[p]) / |offset| for each offset, and 0 where that leaves the frame."""

    def __init__(self, offsets: Sequence[Sequence[int]]) -> None:
        self._pairs = [
            (_overlap(offset), _overlap([-step for step in offset]), 1 / math.hypot(*offset))
            for offset in offsets
        ]

    @classmethod
    def along_axes(cls, axes: int) -> "Differences":
        return cls([[int(i == j) for j in range(axes)] for i in range(axes)])

    def __call__(self, x: Tensor) -> Tensor:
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
        for index, axis in enumerate(self._axes):
            torch.sub(x.roll(-1, axis), x, out=result[index])
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = y.unbind()
        result = first.roll(1, self._axes[0]).sub_(first)
        for part, axis in zip(others, self._axes[1:], strict=True):
            result.add_(part.roll(1, axis)).sub_(part)
        return result
