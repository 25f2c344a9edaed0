"""What a linear operator is, and the simplest ones."""

from dataclasses import dataclass
from typing import Protocol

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


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ over all entries."""
    return a.reshape(-1).dot(b.reshape(-1))
