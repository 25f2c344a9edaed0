"""Splitting methods for Σ gᵢ(Aᵢx), where least squares in the Aᵢ is cheap."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.solvers.driver import State


class SplitProblem(ABC):
    """Each method is told the step, so that a problem can follow a schedule."""

    @abstractmethod
    def images(self, x: Tensor) -> list[Tensor]:
        """Every Aᵢx."""

    @abstractmethod
    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        """The prox of each gᵢ/ρᵢ, as new tensors."""

    @abstractmethod
    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        """The x that minimises Σ ρᵢ‖Aᵢx − targetᵢ‖², and its images."""

    @abstractmethod
    def value(self, images: list[Tensor]) -> Tensor:
        """The figure to report as the objective."""


@dataclass(frozen=True)
class SplitState(State[Tensor]):
    points: list[Tensor]
    steps: int


class HalfQuadratic:
    """Alternate the proxes and the least-squares solve, with no multipliers."""

    def init(self, problem: SplitProblem, start: Tensor) -> SplitState:
        images = problem.images(start)
        return SplitState(start, problem.value(images), images, 0)

    def step(self, problem: SplitProblem, state: SplitState) -> SplitState:
        estimate, images = problem.solve(problem.prox(state.points, state.steps), state.steps)
        return SplitState(estimate, problem.value(images), images, state.steps + 1)


@dataclass(frozen=True)
class Admm(HalfQuadratic):
    """Over-relaxed ADMM, in the Douglas-Rachford form that keeps one tensor for each term."""

    relaxation: float = 1.7

    def step(self, problem: SplitProblem, state: SplitState) -> SplitState:
        splits = problem.prox(state.points, state.steps)
        reflected = [torch.lerp(w, z, 2.0) for w, z in zip(state.points, splits, strict=True)]
        estimate, images = problem.solve(reflected, state.steps)
        points = [
            z.sub_(image).mul_(-self.relaxation).add_(w)
            for w, z, image in zip(state.points, splits, images, strict=True)
        ]
        return SplitState(estimate, problem.value(images), points, state.steps + 1)
