"""Predicting by how many decibels a kernel would improve a picture."""

from dataclasses import dataclass

from torch import Tensor

from deconv.imaging.blind.features import FEATURES, Features, ScoringCrops
from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.perceptrons import Ensemble, perceptron
from deconv.imaging.blind.sharpness_classifier import SharpnessClassifier
from deconv.imaging.lens.gauge import LensGauge
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.priors.network.restorer import Restorer

NETWORK_DISCOUNT = 0.89  # the scorer consults the kernel network, and so overrates its kernels


def overall(gains: Tensor, errors: Tensor) -> float:
    """The whole picture's gain, from those of parts with these squared errors."""
    return float(-10 * ((errors * 10 ** (-gains / 10)).sum() / errors.sum()).log10())


def pooled(outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's gain, its deviation and the chance of blur, from (member, row, output)."""
    gains, log_deviations, odds = outputs.unbind(-1)
    deviation = ((2 * log_deviations).exp().mean(0) + gains.var(0)).sqrt()
    return gains.mean(0), deviation, odds.mean(0).sigmoid()


class Scorer(Ensemble):
    """Each member gives a gain, its log deviation, and the log odds of blur."""

    def __init__(self) -> None:
        super().__init__(FEATURES, lambda: perceptron(FEATURES, 3))


@dataclass(frozen=True)
class Score:
    """For each crop: the gain in dB, its deviation, the chance of blur, and the error as it is."""

    gain: Tensor
    deviation: Tensor
    blurry: Tensor
    error: Tensor
    features: Features


@dataclass(frozen=True)
class Models:
    restorer: Restorer
    kernel_network: KernelNetwork
    scorer: Scorer
    sharpness_classifier: SharpnessClassifier
    lens_gauge: LensGauge

    def crops(
        self, planes: Tensor, known: Tensor, curve: ToneCurve, ceiling: float
    ) -> ScoringCrops:
        return ScoringCrops(self.restorer, self.kernel_network, planes, known, curve, ceiling)

    def score(self, crops: ScoringCrops, each: Tensor) -> Score:
        """With a kernel for each crop."""
        measured = crops.measure(each)
        return Score(
            *pooled(self.scorer(measured.features.table())), measured.error, measured.features
        )
