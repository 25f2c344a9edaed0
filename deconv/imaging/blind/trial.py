"""Trying a kernel on one crop: restoring it with the kernel and without, and measuring both."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.features import CropFeatures
from deconv.imaging.blind.kernel_steps import KernelStep
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.quality import QualityFeatures
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.spectrum import Spectrum
from deconv.imaging.blur import kernels
from deconv.imaging.blur.distance import kernel_distance
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.noise import Noise
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import View
from deconv.imaging.restore.pilot import PilotRestoration, root_mean_square
from deconv.operators.convolution import Window

_UNCERTAINTY = 0.7  # pilots restore every kernel as a fair blind one, so that they compare
_CELL = 16  # about the size of one saturated highlight with its ringing
_LEAST_MISFIT = 0.006  # no real kernel fits better than this


@dataclass(frozen=True)
class Trial:
    """`before` and `after` are the part `inside` the view, restored without the kernel and with."""

    features: CropFeatures
    view: View
    inside: Window
    before: Tensor
    after: Tensor


@dataclass(frozen=True)
class Crop:
    """A view of the picture shrunk by `scale`, to try kernels on."""

    scope: Scope
    view: View
    scale: float
    curve: ToneCurve

    @cached_property
    def _sigma(self) -> float:
        return Noise(self.view.planes[None, :1], self.scope.models.restorer.gauge).total

    @cached_property
    def _spectrum(self) -> Spectrum:
        grey = self.view.planes[int(self.curve == SRGB)]
        return Spectrum(grey, Noise(grey[None]).white)

    @cached_property
    def _unblurred(self) -> PilotRestoration:
        """Gains count from here, so that a kernel earns nothing by denoising."""
        return self._pilot(self.view.planes.new_ones(1, 1))

    def _pilot(self, kernel: Tensor) -> PilotRestoration:
        return PilotRestoration.of(
            self.scope.models.restorer,
            self.view.planes[:1],
            kernel[None],
            self.curve,
            sigma=self._sigma,
            uncertainty=_UNCERTAINTY,
            ceiling=self.scope.views.ceiling,
        )

    def framed(self, proposal: Proposal) -> Tensor:
        return paths.framed(proposal.at(self.scale), min(self.view.shape) / 2)

    def trial(self, proposal: Proposal) -> Trial:
        scope, view, kernel = self.scope, self.view, self.framed(proposal)
        pilot, each = self._pilot(kernel), (view.planes[None], view.known[None], kernel[None])
        step = KernelStep.at(scope.models.kernel_network, *each, self.curve)
        error, left = step.mean(step.prediction.log_errors.exp()).log()[0]
        plain, restored = self._unblurred.within(pilot.inside), pilot.restored
        was, now = QualityFeatures.of(plain), QualityFeatures.of(restored)
        change, misfit = root_mean_square(restored - plain).add(1e-3).log(), pilot.misfit.log()
        narrow, wide = kernels.spread(kernel)
        share_of_scene = 0 if scope.hints.size else proposal.width / scope.scene_side
        measured: dict[str, Tensor | float] = {
            "predicted_gain": error - left,
            "predicted_gain_by_cell": _gain_by_cell(step),
            "predicted_error_over_change": error / 2 - change,
            "distance_to_next_kernel": (kernel_distance(step.improved(), each[2]) + 0.003).log(),
            "spectral_likelihood": math.asinh(self._spectrum.gain(kernel) / 0.03),
            "misfit_over_noise": misfit - math.log(math.hypot(self._sigma, _LEAST_MISFIT)),
            "change_over_misfit": change - misfit,
            "change_over_slope": change - was.slope,
            "ripples": now.ripples(was),
            "narrowest_spread": math.log(narrow + 0.3),
            "widest_spread": math.log(wide + 0.3),
            "kernel_peak": kernel.max().log(),
            "kernel_energy": kernel.square().sum().log(),
            "by_network": proposal.origin == "network",
            "is_gauged": proposal.is_gauged,
            **{f"is_{x}": proposal.origin == x for x in ("polish", "blend", "print", "shape")},
            "squared_width_over_scene": share_of_scene**2,
            "clipped_share": (view.planes[2].mean().clamp_min(0) + 0.002).log(),
            "noise": math.log(self._sigma + 0.003),
            "has_tone_curve": self.curve == SRGB,
        }
        for name in ("slope", "sparsity", "coarse_sparsity", "edge_sharpness", "echo"):
            measured[name] = getattr(was, name)
            measured[f"{name}_gain"] = getattr(now, name) - getattr(was, name)
        row = torch.tensor([float(measured[name]) for name in CropFeatures._fields], device="cpu")
        features = CropFeatures(*row.nan_to_num(0).tolist())
        return Trial(features, view, pilot.inside, plain[0, 0], restored[0, 0])


def _gain_by_cell(step: KernelStep) -> Tensor:
    """A mean over cells, so that no single saturated highlight decides it."""
    before, after = step.prediction.log_errors.unbind(1)
    weights = block_mean(step.inside * (before / 2).exp(), _CELL)
    return (block_mean(before - after, _CELL) * weights).sum() / weights.sum().clamp_min(1e-12)
