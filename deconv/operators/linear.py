"""What a linear operator is, and the simplest ones."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import power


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
        return y @ self.entries.conj()


@dataclass(frozen=True)
class Mask:
    """x ↦ weights · x, entry by entry. Zeros, or False, leave entries out."""

    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        require_match("the mask", self.weights, x)
        return self.weights * x

    def adjoint(self, y: Tensor) -> Tensor:
        require_match("the mask", self.weights, y)
        return self.weights.conj() * y


def require_match(name: str, given: Tensor | float, x: Tensor) -> None:
    """`given` may be repeated to fill `x`, but `x` must not grow by broadcasting."""
    shape = tuple(getattr(given, "shape", ()))
    sides = zip(reversed(shape), reversed(x.shape), strict=False)
    if len(shape) > x.ndim or any(m not in (1, n) for m, n in sides):
        raise InputError(f"{name} has the shape {shape}, which does not match {tuple(x.shape)}")


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ over all entries. Of complex numbers, its real part."""
    if a.is_complex() or b.is_complex():
        return (a.conj() * b).real.sum()
    return a.reshape(-1).dot(b.reshape(-1))


def squared(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return power(x) if x.is_complex() else x.square()


def real_if(x: Tensor, direction: Tensor) -> Tensor:
    """A real unknown `x` moves only along the real part of a direction."""
    return direction if x.is_complex() else direction.real


def length(x: Tensor) -> Tensor:
    """‖x‖, kept just above 0, where it has no derivative."""
    energy = squared(x).sum()
    return energy.clamp_min(torch.finfo(energy.dtype).tiny).sqrt()
