"""Predicting by how many decibels a finalist would improve the whole picture."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from deconv.imaging.estimate.blind.finalist import Finalist, Rescored
from deconv.imaging.estimate.blind.perceptrons import FURTHEST
from deconv.imaging.estimate.blind.scorer import pooled
from deconv.imaging.estimate.blind.state import Search
from deconv.imaging.estimate.blind.whole_features import WHOLE_FEATURES, measure

MEMBERS = 5  # each learns from all but a fifth of the shots, and is tested on that

_WIDTH = 24  # a few hundred whole searches would not support more


class _Member(nn.Module):
    """A linear model, and a perceptron for what that leaves."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = nn.Linear(WHOLE_FEATURES, 3)
        self.hidden, self.output = nn.Linear(WHOLE_FEATURES, _WIDTH), nn.Linear(_WIDTH, 3)

    def forward(self, features: Tensor) -> Tensor:
        outputs: Tensor = self.linear(features) + self.output(silu(self.hidden(features)))
        return outputs


class Rescorer(nn.Module):
    """Each member gives a gain, its log deviation, and the log odds that the picture is blurry.

    `calibration` scales the deviations, so that they hold on shots that were not learned from.
    """

    def __init__(self) -> None:
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(WHOLE_FEATURES), False)
        self.spread = nn.Parameter(torch.ones(WHOLE_FEATURES), False)
        self.calibration = nn.Parameter(torch.ones(1), False)
        self.members = nn.ModuleList(_Member() for _ in range(MEMBERS))

    def forward(self, features: Tensor) -> Tensor:
        """(member, row, output)."""
        standard = ((features - self.centre) / self.spread).clamp(-FURTHEST, FURTHEST)
        outputs = torch.stack([member(standard) for member in self.members])
        return outputs * outputs.new_tensor([2, 1, 1])  # gains spread by about 2 dB

    @torch.inference_mode()  # much of the time goes on calling small operations
    def rescored(self, search: Search, finalist: Finalist) -> Rescored:
        features = self.centre.new_tensor([measure(search, finalist).row()])
        gain, deviation, blurry = pooled(self(features))
        return Rescored(finalist, float(gain), float(deviation * self.calibration), float(blurry))
