"""The sharpness classifier's data and loss: whole shots, and whether each is blurred."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.sharpness_classifier import (
    SHARPNESS_FEATURES,
    SharpnessClassifier,
    SharpnessFeatures,
)
from deconv.training.whole_shots import WholeShot

COLUMNS = SHARPNESS_FEATURES + 1  # the features, and 1 if blurred

_JITTER = 0.15  # in deviations of each feature
_WEIGHT_DECAY = 1e-3  # both chosen on left-out shots


def examples(shot: WholeShot, network: LayerNetwork, device: torch.device) -> Tensor:
    """One row of `COLUMNS`, or none for a measurement, which is always searched."""
    scope = Scope.of(shot.examined(device), None, network, layers=True)
    if not scope.has_layers:
        return torch.empty(0, COLUMNS)
    return torch.tensor([[*SharpnessFeatures.of(scope.surveys.at()).row(), shot.is_blurred]])


class SharpnessLoss:
    """The cross-entropy of each member, over all the shots."""

    def __init__(self, classifier: SharpnessClassifier, rows: Tensor, seed: int) -> None:
        self._classifier, self._generator = classifier, torch.Generator().manual_seed(seed)
        self._features, self._blurred = rows[:, :-1], rows[:, -1:]
        classifier.standardise_to(self._features)

    def __call__(self, step: int) -> Tensor:
        classifier = self._classifier
        noise = torch.randn(self._features.shape, generator=self._generator)
        odds = classifier(self._features + _JITTER * noise * classifier.spread)
        errors = binary_cross_entropy_with_logits(odds, self._blurred.expand_as(odds))
        return len(odds) * errors + _WEIGHT_DECAY * classifier.squared_weights()
