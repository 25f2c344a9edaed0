"""Small perceptrons on named features, several of which answer each question."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

MEMBERS = 5  # where they disagree, the answer is less sure

_FURTHEST = 3.5  # in deviations: a real picture may lie beyond all that was simulated
_WIDTH = 32  # a few thousand simulated shots would not support more


def log_odds(chance: float) -> float:
    """Finite at 0 and at 1."""
    return math.log((chance + 1e-4) / (1 - chance + 1e-4))


class Ensemble(nn.Module):
    """`centre` and `spread` are those of the features that its members learned from."""

    def __init__(self, features: int, new_member: Callable[[], nn.Module]) -> None:
        super().__init__()
        self.centre, self.spread = (nn.Parameter(torch.ones(features), False) for _ in range(2))
        self.members = nn.ModuleList(new_member() for _ in range(MEMBERS))

    def standardise_to(self, features: Tensor) -> None:
        self.centre.copy_(features.mean(0))
        self.spread.copy_(features.std(0, correction=0) + 1e-3)

    def squared_weights(self) -> Tensor:
        """Their sum without the biases, for weight decay."""
        return torch.stack([x.square().sum() for x in self.parameters() if x.ndim == 2]).sum()

    def forward(self, features: Tensor) -> Tensor:
        """(member, row, output)."""
        standard = ((features - self.centre) / self.spread).clamp(-_FURTHEST, _FURTHEST)
        return torch.stack([member(standard) for member in self.members])


def perceptron(features: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(features, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, outputs),
    )
