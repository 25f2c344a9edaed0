"""Predicting by how many decibels a finalist would improve the whole picture."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from deconv.imaging.blind.finalist import Finalist, Rescored
from deconv.imaging.blind.perceptrons import Ensemble
from deconv.imaging.blind.scorer import pooled
from deconv.imaging.blind.state import Search
from deconv.imaging.blind.whole_features import WHOLE_FEATURES, measure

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


class Rescorer(Ensemble):
    """Each member gives a gain, its log deviation, and the log odds that the picture is blurry.

    `calibration` scales the deviations, so that they hold on shots that were not learned from.
    """

    def __init__(self) -> None:
        super().__init__(WHOLE_FEATURES, _Member)
        self.calibration = nn.Parameter(torch.ones(1), False)

    def forward(self, features: Tensor) -> Tensor:
        outputs = super().forward(features)
        return outputs * outputs.new_tensor([2, 1, 1])  # gains spread by about 2 dB

    @torch.inference_mode()  # much of the time goes on calling small operations
    def rescored(self, search: Search, finalist: Finalist) -> Rescored:
        features = self.centre.new_tensor([measure(search, finalist).row()])
        gain, deviation, blurry = pooled(self(features))
        return Rescored(finalist, float(gain), float(deviation * self.calibration), float(blurry))
