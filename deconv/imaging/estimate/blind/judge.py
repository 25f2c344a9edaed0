"""Predicting by how many decibels a kernel would improve a picture."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from deconv.imaging.blur import kernels
from deconv.imaging.blur.distance import kernel_distance
from deconv.imaging.estimate.blind.finder import Finder
from deconv.imaging.estimate.blind.learned import Look, framed
from deconv.imaging.estimate.blind.looks import Looks
from deconv.imaging.estimate.blind.spectrum import Spectrum
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.noise import rough_noise_level
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.trial import Trial, root_mean_square

FEATURES, _WIDTH, _MEMBERS = 26, 32, 5
# The judge consults the finder, so a kernel of the finder's own gains only this share.
_FINDERS_OWN = 0.89
# The column of the evidence that holds the logarithm of the change over the misfit.
_CHANGE, _LEAST_CHANGE = 6, 0.8
_DOUBT, _CELL = 0.7, 16
# No real kernel fits better than this.
_LEAST_MISFIT = 0.006


class Judge(nn.Module):
    """Several small perceptrons. Each gives a gain, its log deviation, and the log odds of blur."""

    def __init__(self) -> None:
        super().__init__()
        self.centre, self.spread = (nn.Parameter(torch.ones(FEATURES), False) for _ in range(2))
        self.members = nn.ModuleList(
            nn.Sequential(
                nn.Linear(FEATURES, _WIDTH),
                nn.SiLU(),
                nn.Linear(_WIDTH, _WIDTH),
                nn.SiLU(),
                nn.Linear(_WIDTH, 3),
            )
            for _ in range(_MEMBERS)
        )

    def forward(self, features: Tensor) -> Tensor:
        """(member, row, output). A real picture may lie beyond all that was simulated."""
        standard = ((features - self.centre) / self.spread).clamp(-3.5, 3.5)
        return torch.stack([member(standard) for member in self.members])


@dataclass(frozen=True)
class Models:
    network: Restorer
    finder: Finder
    judge: Judge


@dataclass(frozen=True)
class Opinion:
    """For each crop: the gain in dB, its deviation, the chance that it is blurry, and its error.

    A kernel is `borne_out` if it changes far more than it leaves unexplained. The spectrum is no
    such test: a sharp part of the crop makes it speak against a right defocus.
    """

    gain: Tensor
    deviation: Tensor
    blurry: Tensor
    error: Tensor
    borne_out: Tensor


@dataclass(frozen=True)
class Hearing:
    """Crops of one picture as (crop, plane, row, column), with the planes of a view."""

    models: Models
    crops: Tensor
    known: Tensor
    curve: ToneCurve
    ceiling: float

    @classmethod
    def of(cls, models: Models, views: Views, view: View, curve: ToneCurve) -> "Hearing":
        return cls(models, view.planes[None], view.known[None], curve, views.ceiling)

    def framed(self, kernel: Tensor) -> Tensor:
        return framed(kernel, min(self.crops.shape[2:]) / 2)

    @cached_property
    def sigma(self) -> float:
        return float(self.models.network.gauge(self.crops[:, :1]).exp().mean())

    @cached_property
    def spectra(self) -> list[Spectrum]:
        greys = self.crops[:, int(self.curve == SRGB)]
        sigma = rough_noise_level(greys)
        return [Spectrum(grey, sigma) for grey in greys]

    @cached_property
    def unblurred(self) -> Trial:
        """With no blur. Gains count from here, so that a kernel earns nothing by denoising."""
        return self._trial(self.crops.new_ones(len(self.crops), 1, 1))

    def _trial(self, candidates: Tensor) -> Trial:
        facts = self.sigma, _DOUBT, self.ceiling
        return Trial.of(self.models.network, self.crops[:, 0], candidates, self.curve, facts)

    def evidence(self, candidates: Tensor) -> tuple[Tensor, Tensor, Trial]:
        """With a kernel for each crop: what the judge is told, the crops' errors, and the trial."""
        curved, trial = self.curve == SRGB, self._trial(candidates)
        look = Look.at(self.models.finder, self.crops, self.known, candidates, self.curve)
        before, after = look.mean(look.reading.log_errors.exp()).log().T
        plain, restored = self.unblurred.within(trial.inside), trial.restored
        was, now = Looks.of(plain), Looks.of(restored)
        change, misfit = root_mean_square(restored - plain).add(1e-3).log(), trial.misfit.log()
        narrow, wide = before.new_tensor([kernels.spread(kernel) for kernel in candidates]).T
        spectral = [s.gain(kernel) for s, kernel in zip(self.spectra, candidates, strict=True)]
        columns = [
            before - after,
            _usual_gain(look),
            before / 2 - change,
            (kernel_distance(look.improved(), candidates) + 0.003).log(),
            torch.asinh(before.new_tensor(spectral) / 0.03),
            misfit - math.log(math.hypot(self.sigma, _LEAST_MISFIT)),
            change - misfit,
            change - was.steep,
            now.steep - was.steep,
            was.steep,
            *was.qualities.T,
            *(now.qualities - was.qualities).T,
            now.ripples(was),
            (narrow + 0.3).log(),
            (wide + 0.3).log(),
            candidates.flatten(1).amax(1).log(),
            candidates.square().flatten(1).sum(1).log(),
            (self.crops[:, 2].flatten(1).mean(1).clamp_min(0) + 0.002).log(),
            torch.full_like(before, math.log(self.sigma + 0.003)),
            torch.full_like(before, curved),
        ]
        return torch.stack(columns, 1).nan_to_num(0), before.exp(), trial

    def opinion(self, candidates: Tensor, *, by_finder: bool = False) -> Opinion:
        features, error, _ = self.evidence(candidates)
        gains, log_deviations, odds = self.models.judge(features).unbind(-1)
        variance = (2 * log_deviations).exp().mean(0) + gains.var(0)
        gain = gains.mean(0) * (_FINDERS_OWN if by_finder else 1)
        borne_out = features[:, _CHANGE] > _LEAST_CHANGE
        return Opinion(gain, variance.sqrt(), odds.mean(0).sigmoid(), error, borne_out)


def _usual_gain(look: Look) -> Tensor:
    """The finder's own forecast, cell by cell, so that no single lamp decides it."""
    before, after = look.reading.log_errors.unbind(1)
    gains = block_mean(before - after, _CELL).flatten(1)
    weights = block_mean(look.inside * (before / 2).exp(), _CELL).flatten(1)
    return (gains * weights).sum(1) / weights.sum(1).clamp_min(1e-12)
