"""What a linear operator is, and the simplest ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Operator(Protocol):
    """A linear map A with its adjoint: ⟨Ax, y⟩ = ⟨x, Aᵀy⟩."""

    def __call__(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...


class Identity:
    def __call__(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y


@dataclass(frozen=True)
class Matrix:
    entries: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.entries @ x

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self.entries


@dataclass(frozen=True)
class Stack:
    """x ↦ (A₁x, A₂x, …) along a new first axis, as several frames show one scene."""

    operators: Sequence[Operator]

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([operator(x) for operator in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = (a.adjoint(part) for a, part in zip(self.operators, y, strict=True))
        return sum(others, first)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ over all entries."""
    return a.reshape(-1).dot(b.reshape(-1))
