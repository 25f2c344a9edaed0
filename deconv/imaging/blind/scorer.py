"""Predicting by how many decibels a blur would improve a picture."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from deconv.imaging.blind.features import CROPS, CropFeatures, WholeFeatures

MEMBERS = 5  # where they disagree, the answer is less sure

_FURTHEST = 3.5  # in deviations: a real picture may lie beyond all that was simulated
_CROP_WIDTH = 32  # a few thousand kernels would not support more,
_WHOLE_WIDTH = 24  # and nor would a few hundred shots
_OF_EACH_CROP = ("gain", "deviation", "blur_odds", "change_over_misfit")

INPUTS = {
    "on_crop": [*CropFeatures._fields],
    "on_whole": [*WholeFeatures._fields, *(f"{x}_{crop}" for crop in CROPS for x in _OF_EACH_CROP)],
}
"""The names of what each stage reads."""


class Forecast(NamedTuple):
    """A gain in dB, its deviation, and the chance that the picture is blurry at all."""

    gain: float = 0.0
    deviation: float = 0.0
    blurry: float = 1.0


class Ensemble(nn.Module):
    """Each member gives a gain, its log deviation, and the log odds of blur.

    `centre` and `spread` are those of the features that they learned from.
    """

    READING_FEATURES = ("centre", "spread", ".0.weight", "linear.weight", "hidden.weight")
    """The endings of the weights that have an entry for each feature."""

    def __init__(self, features: int, new_member: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.centre, self.spread = (nn.Parameter(torch.ones(features), False) for _ in range(2))
        self.members = nn.ModuleList(new_member(features) for _ in range(MEMBERS))

    def forward(self, features: Tensor) -> Tensor:
        """(member, ..., output)."""
        standard = ((features - self.centre) / self.spread).clamp(-_FURTHEST, _FURTHEST)
        return torch.stack([member(standard) for member in self.members])

    def pooled(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gains, log_deviations, odds = self(features).unbind(-1)
        deviation = ((2 * log_deviations).exp().mean(0) + gains.var(0)).sqrt()
        return gains.mean(0), deviation, odds.mean(0)


def _perceptron(features: int) -> nn.Module:
    hidden = nn.Linear(features, _CROP_WIDTH), nn.Linear(_CROP_WIDTH, _CROP_WIDTH)
    return nn.Sequential(hidden[0], nn.SiLU(), hidden[1], nn.SiLU(), nn.Linear(_CROP_WIDTH, 3))


class _NearlyLinear(nn.Module):
    """A linear model, and a perceptron for what that leaves."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.linear = nn.Linear(features, 3)
        self.hidden, self.output = nn.Linear(features, _WHOLE_WIDTH), nn.Linear(_WHOLE_WIDTH, 3)

    def forward(self, features: Tensor) -> Tensor:
        outputs: Tensor = self.linear(features) + self.output(silu(self.hidden(features)))
        return outputs * outputs.new_tensor([2, 1, 1])  # gains spread by about 2 dB


class Scorer(nn.Module):
    """Its first stage scores a kernel on a crop, and its second a finalist on the whole picture.

    `calibration` scales the second's deviations, so that they hold on shots that it has not seen.
    """

    def __init__(self) -> None:
        super().__init__()
        self.on_crop = Ensemble(len(INPUTS["on_crop"]), _perceptron)
        self.on_whole = Ensemble(len(INPUTS["on_whole"]), _NearlyLinear)
        self.calibration = nn.Parameter(torch.ones(1), False)

    def score(self, features: CropFeatures) -> Forecast:
        gain, deviation, odds = self.on_crop.pooled(self.calibration.new_tensor([features]))
        return Forecast(float(gain), float(deviation), float(odds.sigmoid()))

    def second_inputs(self, whole: Tensor, crops: Tensor) -> Tensor:
        """From (finalist, feature) and (finalist, crop, feature)."""
        fit = crops[..., CropFeatures._fields.index("change_over_misfit")]
        return torch.cat([whole, torch.stack([*self.on_crop.pooled(crops), fit], 2).flatten(1)], 1)

    def rescore(self, whole: WholeFeatures, crops: Sequence[CropFeatures]) -> Forecast:
        inputs = self.second_inputs(*(self.calibration.new_tensor([x]) for x in (whole, crops)))
        gain, deviation, odds = self.on_whole.pooled(inputs)
        return Forecast(float(gain), float(deviation * self.calibration), float(odds.sigmoid()))
