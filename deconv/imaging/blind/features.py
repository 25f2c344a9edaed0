"""What the scorer is told of a kernel: measurements of crops restored with it and without it."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.kernel_steps import KernelStep
from deconv.imaging.blind.quality import QualityFeatures
from deconv.imaging.blind.spectrum import Spectrum
from deconv.imaging.blur import kernels
from deconv.imaging.blur.distance import kernel_distance
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.noise import Noise
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.pilot import PilotRestoration, root_mean_square

_UNCERTAINTY = 0.7  # pilots restore every kernel as a fair blind one, so that they compare
_CELL = 16  # about the size of one saturated highlight with its ringing
_LEAST_MISFIT = 0.006  # no real kernel fits better than this


@dataclass(frozen=True, kw_only=True)
class Features:
    """A number for each crop, in the order that the scorer was trained on.

    All but `spectral_likelihood` and `has_tone_curve` are logarithms, so a difference is a ratio.
    """

    # What the kernel network predicts.
    predicted_gain: Tensor
    predicted_gain_by_cell: Tensor
    predicted_error_over_change: Tensor
    distance_to_next_kernel: Tensor
    # How well the kernel explains the shot.
    spectral_likelihood: Tensor
    misfit_over_noise: Tensor
    change_over_misfit: Tensor
    # The shot's quality, and what restoring does to it.
    change_over_slope: Tensor
    slope_gain: Tensor
    slope: Tensor
    sparsity: Tensor
    coarse_sparsity: Tensor
    edge_sharpness: Tensor
    echo: Tensor
    sparsity_gain: Tensor
    coarse_sparsity_gain: Tensor
    edge_sharpness_gain: Tensor
    echo_gain: Tensor
    ripples: Tensor
    # The kernel's shape.
    narrowest_spread: Tensor
    widest_spread: Tensor
    kernel_peak: Tensor
    kernel_energy: Tensor
    # The conditions.
    clipped_share: Tensor
    noise: Tensor
    has_tone_curve: Tensor

    def table(self) -> Tensor:
        """(crop, feature)."""
        return torch.stack([getattr(self, each.name) for each in fields(self)], 1).nan_to_num(0)


FEATURES = len(fields(Features))


@dataclass(frozen=True)
class Measurement:
    """The `features`, each crop's predicted squared `error` as it is, and the restoration."""

    features: Features
    error: Tensor
    pilot: PilotRestoration


@dataclass(frozen=True)
class ScoringCrops:
    """Crops of one picture as (crop, plane, row, column), with the planes of a view."""

    restorer: Restorer
    kernel_network: KernelNetwork
    planes: Tensor
    known: Tensor
    curve: ToneCurve
    ceiling: float

    def framed(self, kernel: Tensor) -> Tensor:
        return paths.framed(kernel, min(self.planes.shape[2:]) / 2)

    @cached_property
    def _sigma(self) -> float:
        return Noise(self.planes[:, :1], self.restorer.gauge).total

    @cached_property
    def _spectra(self) -> list[Spectrum]:
        greys = self.planes[:, int(self.curve == SRGB)]
        sigma = Noise(greys).white
        return [Spectrum(grey, sigma) for grey in greys]

    @cached_property
    def unblurred(self) -> PilotRestoration:
        """With no blur. Gains count from here, so that a kernel earns nothing by denoising."""
        return self._pilot(self.planes.new_ones(len(self.planes), 1, 1))

    def _pilot(self, each: Tensor) -> PilotRestoration:
        return PilotRestoration.of(
            self.restorer,
            self.planes[:, 0],
            each,
            self.curve,
            sigma=self._sigma,
            uncertainty=_UNCERTAINTY,
            ceiling=self.ceiling,
        )

    def measure(self, each: Tensor) -> Measurement:
        """With a kernel for each crop."""
        pilot = self._pilot(each)
        step = KernelStep.at(self.kernel_network, self.planes, self.known, each, self.curve)
        before, after = step.mean(step.prediction.log_errors.exp()).log().T
        plain, restored = self.unblurred.within(pilot.inside), pilot.restored
        was, now = QualityFeatures.of(plain), QualityFeatures.of(restored)
        change, misfit = root_mean_square(restored - plain).add(1e-3).log(), pilot.misfit.log()
        narrow, wide = before.new_tensor([kernels.spread(kernel) for kernel in each]).T
        spectral = [s.gain(kernel) for s, kernel in zip(self._spectra, each, strict=True)]
        features = Features(
            predicted_gain=before - after,
            predicted_gain_by_cell=_gain_by_cell(step),
            predicted_error_over_change=before / 2 - change,
            distance_to_next_kernel=(kernel_distance(step.improved(), each) + 0.003).log(),
            spectral_likelihood=torch.asinh(before.new_tensor(spectral) / 0.03),
            misfit_over_noise=misfit - math.log(math.hypot(self._sigma, _LEAST_MISFIT)),
            change_over_misfit=change - misfit,
            change_over_slope=change - was.slope,
            slope_gain=now.slope - was.slope,
            slope=was.slope,
            sparsity=was.sparsity,
            coarse_sparsity=was.coarse_sparsity,
            edge_sharpness=was.edge_sharpness,
            echo=was.echo,
            sparsity_gain=now.sparsity - was.sparsity,
            coarse_sparsity_gain=now.coarse_sparsity - was.coarse_sparsity,
            edge_sharpness_gain=now.edge_sharpness - was.edge_sharpness,
            echo_gain=now.echo - was.echo,
            ripples=now.ripples(was),
            narrowest_spread=(narrow + 0.3).log(),
            widest_spread=(wide + 0.3).log(),
            kernel_peak=each.flatten(1).amax(1).log(),
            kernel_energy=each.square().flatten(1).sum(1).log(),
            clipped_share=(self.planes[:, 2].flatten(1).mean(1).clamp_min(0) + 0.002).log(),
            noise=torch.full_like(before, math.log(self._sigma + 0.003)),
            has_tone_curve=torch.full_like(before, self.curve == SRGB),
        )
        return Measurement(features, before.exp(), pilot)


def _gain_by_cell(step: KernelStep) -> Tensor:
    """A mean over cells, so that no single saturated highlight decides it."""
    before, after = step.prediction.log_errors.unbind(1)
    gains = block_mean(before - after, _CELL).flatten(1)
    weights = block_mean(step.inside * (before / 2).exp(), _CELL).flatten(1)
    return (gains * weights).sum(1) / weights.sum(1).clamp_min(1e-12)
