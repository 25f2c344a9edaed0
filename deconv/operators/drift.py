"""Leaving the slowest variations of a picture out of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.operators.linear import Operator


def cosines(length: int, count: int, device: torch.device | str) -> Tensor:
    """The first `count` orthonormal DCT vectors, as rows."""
    places = (torch.arange(length, device=device) + 0.5) / length
    rows = (math.pi * torch.arange(count, device=device)[:, None] * places).cos()
    return rows / rows.square().sum(1, keepdim=True).sqrt()


class Drift:
    """The orthogonal projection onto what varies little within `cell` pixels, in two axes."""

    def __init__(self, shape: Sequence[int], cell: int, like: Tensor) -> None:
        self._rows, self._columns = (
            cosines(n, max(1, n // cell), like.device).to(like) for n in shape[-2:]
        )

    def __call__(self, x: Tensor) -> Tensor:
        return self._rows.T @ (self._rows @ x @ self._columns.T @ self._columns)


@dataclass(frozen=True)
class WithoutDrift:
    """An operator, followed by taking the drift off."""

    operator: Operator
    drift: Drift

    def __call__(self, x: Tensor) -> Tensor:
        image = self.operator(x)
        return image - self.drift(image)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y - self.drift(y))
