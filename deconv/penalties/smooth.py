"""Smooth functions with a quadratic majorant, and objectives that are sums of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.operators.differences import Differences
from deconv.operators.functions import Function, as_operator
from deconv.operators.linear import Identity, Mask, Operator, inner, real_if, require_match, squared

Number = float | Tensor
"""A tensor can be learned through the run."""


class Potential(ABC):
    """φ, with φ(u) ≤ φ(z) + ⟨φ′(z), u − z⟩ + ½⟨u − z, ω(z)(u − z)⟩ for its curvature ω."""

    @abstractmethod
    def value(self, z: Tensor) -> Tensor:
        """φ(z), summed over all entries."""

    @abstractmethod
    def curvature(self, z: Tensor) -> Tensor:
        """The diagonal ω(z) of the majorant."""

    def slope(self, z: Tensor, curvature: Tensor) -> Tensor:
        """φ′(z), which is ω(z) z for an even function."""
        return curvature * z

    def of(
        self,
        operator: Operator | Function | None = None,
        *,
        minus: Tensor | None = None,
        where: Tensor | None = None,
    ) -> "Objective":
        """x ↦ φ(operator(x) − minus), over the entries at which the 0/1 mask `where` is 1.

        The operator may be a plain linear function, and its values may be complex.
        """
        linear = Identity() if operator is None else as_operator(operator)
        return Objective((Term(self, linear, minus, where),))


class Quadratic(Potential):
    """½ z²."""

    def value(self, z: Tensor) -> Tensor:
        return inner(z, z) / 2

    def curvature(self, z: Tensor) -> Tensor:
        return z.real.new_ones(())


@dataclass(frozen=True)
class Huber(Potential):
    """½ z² up to the threshold and linear beyond (Chouzenoux and Fest 2022, eq. 114 and 118).

    `weights` multiply the loss of each entry.
    """

    threshold: Number
    weights: Tensor | None = None

    def value(self, z: Tensor) -> Tensor:
        size = z.abs()
        bounded = size.clamp_max(self.threshold)
        return self._weighted(bounded * size.sub(bounded, alpha=0.5)).sum()

    def curvature(self, z: Tensor) -> Tensor:
        return self._weighted(self.threshold / z.abs().clamp_min(self.threshold))

    def _weighted(self, x: Tensor) -> Tensor:
        return x if self.weights is None else Mask(self.weights)(x)


@dataclass(frozen=True)
class Hyperbolic(Potential):
    """√(1 + ‖z‖²/δ²), the norm taken over the first axis (Chouzenoux and Fest 2022, eq. 115).

    The curvature has the factor 1/δ² that the paper's ω leaves out.
    """

    delta: Number

    def _root(self, z: Tensor) -> Tensor:
        return (1 + squared(z).sum(0) / self.delta**2).sqrt()

    def value(self, z: Tensor) -> Tensor:
        return self._root(z).sum()

    def curvature(self, z: Tensor) -> Tensor:
        return 1 / (self.delta**2 * self._root(z))


@dataclass(frozen=True)
class LogPenalty(Potential):
    """log(1 + z²/δ²) (Chouzenoux and Fest 2022, eq. 104; Pock and Sabach 2016, eq. 5.7)."""

    delta: Number

    def value(self, z: Tensor) -> Tensor:
        return squared(z / self.delta).log1p().sum()

    def curvature(self, z: Tensor) -> Tensor:
        return 2 / (squared(z) + self.delta**2)


class Logistic(Potential):
    """log(1 + exp(−z)), with the curvature of Chouzenoux and Fest (2022), eq. 105."""

    def value(self, z: Tensor) -> Tensor:
        return torch.nn.functional.softplus(-z).sum()

    def curvature(self, z: Tensor) -> Tensor:
        size = z.abs().clamp_min(1e-4)
        return (size / 2).tanh() / (2 * size)

    def slope(self, z: Tensor, curvature: Tensor) -> Tensor:
        return -torch.sigmoid(-z)


@dataclass(frozen=True)
class Term:
    """weight · φ(A x − target)."""

    potential: Potential
    operator: Operator
    target: Tensor | None = None
    mask: Tensor | None = None
    weight: Number = 1.0

    def linear(self, x: Tensor) -> Tensor:
        image = self.operator(x)
        return image.contiguous() if self.mask is None else image * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y if self.mask is None else y * self.mask)

    def residual(self, x: Tensor) -> Tensor:
        image = self.operator(x)
        if self.target is not None:
            require_match("the data", self.target, image)
            image = image - self.target
        return image if self.mask is None else Mask(self.mask)(image)


@dataclass(frozen=True)
class Objective:
    """A sum of terms, built with `+` and `*`. The first term is the fit to the data."""

    terms: tuple[Term, ...]

    def __add__(self, other: "Objective") -> "Objective":
        return Objective(self.terms + other.terms)

    def __rmul__(self, weight: Number) -> "Objective":
        return Objective(tuple(replace(term, weight=weight * term.weight) for term in self.terms))

    def __call__(self, x: Tensor) -> Tensor:
        return self.value_at([term.residual(x) for term in self.terms])

    def value_at(self, residuals: list[Tensor]) -> Tensor:
        pairs = zip(self.terms, residuals, strict=True)
        return torch.stack([term.weight * term.potential.value(z) for term, z in pairs]).sum()

    def gradient_at(self, slopes: list[Tensor]) -> Tensor:
        pairs = zip(self.terms, slopes, strict=True)
        first, *others = (term.weight * term.adjoint(slope) for term, slope in pairs)
        return sum(others, first)

    def gradient(self, x: Tensor) -> Tensor:
        residuals = [(term.potential, term.residual(x)) for term in self.terms]
        return real_if(
            x, self.gradient_at([phi.slope(z, phi.curvature(z)) for phi, z in residuals])
        )


def hyperbolic_tv(delta: Number, axes: int = 2) -> Objective:
    """Total variation, rounded off below `delta`."""
    return Hyperbolic(delta).of(Differences.along_axes(axes))
