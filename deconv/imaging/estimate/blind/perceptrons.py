"""Small perceptrons on named features, several of which answer each question."""

import math

import torch
from torch import Tensor, nn

FURTHEST = 3.5  # in deviations: a real picture may lie beyond all that was simulated

_WIDTH = 32  # a few thousand simulated shots would not support more
_MEMBERS = 5  # where they disagree, the answer is less sure


def log_odds(chance: float) -> float:
    """Finite at 0 and at 1."""
    return math.log((chance + 1e-4) / (1 - chance + 1e-4))


class Perceptrons(nn.Module):
    """`centre` and `spread` are those of the features that they learned from."""

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.centre, self.spread = (nn.Parameter(torch.ones(features), False) for _ in range(2))
        self.members = nn.ModuleList(
            nn.Sequential(
                nn.Linear(features, _WIDTH),
                nn.SiLU(),
                nn.Linear(_WIDTH, _WIDTH),
                nn.SiLU(),
                nn.Linear(_WIDTH, outputs),
            )
            for _ in range(_MEMBERS)
        )

    def standardise_to(self, features: Tensor) -> None:
        self.centre.copy_(features.mean(0))
        self.spread.copy_(features.std(0, correction=0) + 1e-3)

    def forward(self, features: Tensor) -> Tensor:
        """(member, row, output)."""
        standard = ((features - self.centre) / self.spread).clamp(-FURTHEST, FURTHEST)
        return torch.stack([member(standard) for member in self.members])
