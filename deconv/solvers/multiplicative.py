"""Multiplicative steps for Poisson's likelihood (Richardson 1972; Lucy 1974)."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from deconv.solvers.driver import State
from deconv.solvers.inertia import NO_INERTIA, Inertia

FAINT = 1e-4
"""Added above and below in each step, this holds still what the data hardly see."""


class CountingProblem(Protocol):
    @property
    def level(self) -> float:
        """A typical size of the unknowns."""

    @property
    def divisor(self) -> Tensor:
        """Kᵀ1 + FAINT."""

    def pull(self, x: Tensor, /) -> tuple[Tensor, Tensor]:
        """Kᵀ(y / Kx) as a new tensor, and the loss."""


def carried_on(x: Tensor, previous: Tensor, inertia: float) -> Tensor:
    """x + inertia · (x − previous), but at least x / 2: an entry at zero could never leave it."""
    if not inertia:
        return x
    return torch.lerp(x, previous, -inertia).mul_(2).clamp_min_(x).div_(2)


@dataclass(frozen=True)
class LucyState(State[Tensor]):
    previous: Tensor
    steps: int


@dataclass(frozen=True)
class RichardsonLucy:
    """x ← z · Kᵀ(y / Kz) / Kᵀ1, where z is x carried on along its last step."""

    inertia: Inertia = NO_INERTIA

    def init(self, problem: CountingProblem, start: Tensor) -> LucyState:
        return LucyState(start, start.new_tensor(torch.inf), start, 0)

    def step(self, problem: CountingProblem, state: LucyState) -> LucyState:
        x = carried_on(state.estimate, state.previous, self.inertia(state.steps + 1, 0))
        back, loss = problem.pull(x)
        updated = back.clamp_min_(0).add_(FAINT).div_(problem.divisor).mul_(x)
        return LucyState(
            updated.clamp_min_(1e-12 * problem.level), loss, state.estimate, state.steps + 1
        )
