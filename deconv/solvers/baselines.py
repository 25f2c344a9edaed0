"""The optimisers of `torch.optim` as solvers, to compare SABRINA with."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.penalties.smooth import Objective
from deconv.solvers.driver import State
from deconv.solvers.sabrina import perturb

_OPTIMISERS = {"sgd": "SGD", "adagrad": "Adagrad", "rmsprop": "RMSprop", "adam": "Adam"}


@dataclass(frozen=True)
class BaselineState(State[Tensor]):
    optimiser: torch.optim.Optimizer
    generator: torch.Generator


@dataclass(frozen=True)
class Baseline:
    """sgd, adagrad, rmsprop or adam, under the same gradient noise as `Sabrina`."""

    name: str
    rate: float
    noise: float = 0.0
    seed: int = 0

    def init(self, problem: Objective, start: Tensor) -> BaselineState:
        optimiser = getattr(torch.optim, _OPTIMISERS[self.name])([start.clone()], lr=self.rate)
        generator = torch.Generator().manual_seed(self.seed)
        return BaselineState(start, problem(start), optimiser, generator)

    def step(self, problem: Objective, state: BaselineState) -> BaselineState:
        (point,) = state.optimiser.param_groups[0]["params"]
        point.grad = perturb(problem.gradient(point), self.noise, state.generator)
        state.optimiser.step()
        return BaselineState(point.clone(), problem(point), state.optimiser, state.generator)
