"""SABRINA: stochastic majorise-minimise in a subspace (Chouzenoux and Fest 2022)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from deconv.operators.dense import solve_semidefinite
from deconv.operators.linear import inner, real_if
from deconv.penalties.smooth import Objective
from deconv.solvers.conjugate import conjugate_gradients
from deconv.solvers.driver import State


@dataclass(frozen=True)
class Direction:
    """A search direction, kept with its image under each term so that none is computed twice."""

    vector: Tensor
    images: list[Tensor]


@dataclass(frozen=True)
class SabrinaState(State[Tensor]):
    residuals: list[Tensor]
    memory: list[Direction]
    steps: int
    generator: torch.Generator


def perturb(gradient: Tensor, amplitude: float, generator: torch.Generator) -> Tensor:
    """The paper's gradient noise (eq. 107): each entry is off by a uniform share of itself."""
    shares = torch.rand(gradient.shape, generator=generator, device="cpu").to(gradient)
    return gradient * (1 + amplitude * (2 * shares - 1))


def _combine(weights: Tensor, parts: list[Tensor]) -> Tensor:
    total = weights[0] * parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        total.addcmul_(part, weight)
    return total


@dataclass(frozen=True)
class Sabrina:
    """x ← x − γ D (DᵀAD)⁻¹ Dᵀg, with γ = 1 / (k + 1)^decay (eq. 10 and 11).

    Parameters
    ----------
    subspace : "full" takes D = I. "memory" takes the gradient and the last `depth` − 1 steps
        (eq. 124); a depth of 2 is the memory gradient.
    damping : τ, added to the majorant's diagonal (eq. 122).
    noise : the amplitude C of simulated gradient noise.
    minibatch : the share of the data that each gradient is computed from.
    preconditioner : applied to the gradient that spans the subspace.
    inner_iterations : conjugate-gradient steps that solve the full-space system.
    """

    subspace: Literal["memory", "full"] = "memory"
    depth: int = 2
    decay: float = 0.01
    damping: float = 0.0
    noise: float = 0.0
    minibatch: float = 1.0
    preconditioner: Callable[[Tensor], Tensor] | None = None
    inner_iterations: int = 20
    seed: int = 0

    def init(self, problem: Objective, start: Tensor) -> SabrinaState:
        residuals = [term.residual(start) for term in problem.terms]
        generator = torch.Generator().manual_seed(self.seed)
        return SabrinaState(start, problem.value_at(residuals), residuals, [], 0, generator)

    def step(self, problem: Objective, state: SabrinaState) -> SabrinaState:
        at = list(zip((term.potential for term in problem.terms), state.residuals, strict=True))
        curvatures = [phi.curvature(z) for phi, z in at]
        slopes = [phi.slope(z, omega) for (phi, z), omega in zip(at, curvatures, strict=True)]
        gradient = real_if(state.estimate, self._gradient(problem, slopes, state.generator))

        if self.subspace == "full":
            lead = self._solve_full(problem, curvatures, gradient)
        else:
            lead = self._precondition(gradient)
        basis = [Direction(lead, [term.linear(lead) for term in problem.terms]), *state.memory]
        pull = torch.stack([inner(direction.vector, gradient) for direction in basis])
        weights = solve_semidefinite(self._metric(problem, curvatures, basis), pull)
        weights = -weights / (state.steps + 1) ** self.decay

        move = Direction(
            _combine(weights, [direction.vector for direction in basis]),
            [_combine(weights, [d.images[t] for d in basis]) for t in range(len(at))],
        )
        residuals = [z + change for z, change in zip(state.residuals, move.images, strict=True)]
        return SabrinaState(
            state.estimate + move.vector,
            problem.value_at(residuals),
            residuals,
            [move, *state.memory][: self.depth - 1] if self.subspace == "memory" else [],
            state.steps + 1,
            state.generator,
        )

    def _precondition(self, gradient: Tensor) -> Tensor:
        return self.preconditioner(gradient) if self.preconditioner else gradient

    def _gradient(
        self, problem: Objective, slopes: list[Tensor], generator: torch.Generator
    ) -> Tensor:
        if self.minibatch < 1:
            drawn = torch.rand(slopes[0].shape, generator=generator, device="cpu") < self.minibatch
            slopes = [slopes[0] * drawn.to(slopes[0]) / self.minibatch, *slopes[1:]]
        gradient = problem.gradient_at(slopes)
        return perturb(gradient, self.noise, generator) if self.noise else gradient

    def _metric(
        self, problem: Objective, curvatures: list[Tensor], basis: list[Direction]
    ) -> Tensor:
        """DᵀAD."""
        vectors = torch.stack([direction.vector.flatten() for direction in basis])
        lower = (self.damping * vectors @ vectors.mH).real.tril()
        for t, (term, omega) in enumerate(zip(problem.terms, curvatures, strict=True)):
            for i, direction in enumerate(basis):
                weighted = omega * direction.images[t]
                for j in range(i + 1):
                    lower[i, j] += term.weight * inner(weighted, basis[j].images[t])
        return lower + lower.tril(-1).T

    def _solve_full(self, problem: Objective, curvatures: list[Tensor], gradient: Tensor) -> Tensor:
        """A⁻¹g by conjugate gradients."""
        pairs = list(zip(problem.terms, curvatures, strict=True))

        def metric(x: Tensor) -> Tensor:
            bent = problem.gradient_at([omega * term.linear(x) for term, omega in pairs])
            return real_if(x, bent) + self.damping * x

        return conjugate_gradients(metric, gradient, self._precondition, self.inner_iterations)
