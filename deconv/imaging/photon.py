"""Restoring photon counts: Poisson's likelihood, with smoothing along structures but not across.

The unknown is the root u of the scene, whose noise is the same at every brightness.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.filters import block_mean, fill_holes
from deconv.imaging.lucy import PhotonCounts, carried_on
from deconv.imaging.noise import corner_differences, impulse_tolerance, without_impulses
from deconv.imaging.picture import Picture, quantiles
from deconv.imaging.steering import Majorant, SteeredPenalty
from deconv.progress import Callback
from deconv.solvers.driver import State, minimise
from deconv.solvers.inertia import DynamicInertia

# By the number of axes. A filament fills less of its neighbourhood in a volume.
_WEIGHTS = {2: 0.4, 3: 0.15}
_STEPS_BETWEEN_STEERING = 8
# The share of the range that the darker half may span. Out-of-focus haze fills a volume.
_GROUND = {2: 0.1, 3: 0.4}


def shows_photon_noise(picture: Picture) -> bool:
    """Is this stars or fluorescence: lights on a dark ground, and noisier than that ground?"""
    crops = picture.sample
    photograph = picture.channels > 1 or (picture.axes == 2 and picture.pixels.itemsize == 1)
    if photograph or picture.ceiling < torch.inf or min(crops.shape[-2:]) < 16:
        return False
    # Differences this high leave little of a blurred scene, but all of its noise.
    noise = crops
    for _ in range(4):
        noise = corner_differences(noise)
    means, variances = block_mean(crops[..., 2:-2, 2:-2], 4), block_mean(noise.square(), 4)
    dark, middle, bright = quantiles(means, 0.02, 0.5, 0.997)
    in_dark, in_light = (
        quantiles(variances[at], 0.5)[0] for at in (means <= middle, means >= bright)
    )
    return middle - dark < _GROUND[picture.axes] * (bright - dark) and in_light > 2 * in_dark


@dataclass(frozen=True)
class Detector:
    """counts = (value + pedestal) / gain. The pedestal lifts data whose bias was taken off."""

    gain: float
    background: float
    pedestal: float

    @classmethod
    def of(cls, crops: Tensor, background: float | None) -> "Detector":
        pedestal = max(0.0, -2 * quantiles(crops, 0.001)[0])
        side = max(1, min(8, *(n - 1 for n in crops.shape[-2:])))
        if background is None:
            background = quantiles(block_mean(crops, side), 0.01)[0]
        gain = 0.0
        if side > 1:
            # Poisson noise has the variance gain × mean. Bright blocks also hold structure.
            means = block_mean(crops[..., 1:, 1:], side) + pedestal
            dim = means <= quantiles(means, 0.9)[0]
            gain = float(
                block_mean(corner_differences(crops).square(), side)[dim].nansum()
                / means[dim].sum()
            )
        least = 1e-7 * (abs(quantiles(crops, 1)[0]) + pedestal) or 1.0
        return cls(gain if gain > least else least, max(background, -pedestal), pedestal)


@dataclass(frozen=True)
class SteeredState(State[Tensor]):
    previous: Tensor
    majorant: Majorant | None
    steps: int


@dataclass(frozen=True)
class SteeredSmoothing:
    """Inertial gradient steps on u, which without the penalty are nearly Richardson-Lucy's."""

    penalty: SteeredPenalty

    def init(self, problem: PhotonCounts, start: Tensor) -> SteeredState:
        return SteeredState(start, start.new_tensor(torch.inf), start, None, 0)

    def step(self, problem: PhotonCounts, state: SteeredState) -> SteeredState:
        root = carried_on(state.estimate, state.previous, DynamicInertia()(state.steps + 1, 0))
        majorant = state.majorant or self.penalty.majorant(root)
        back, loss = problem.pull(root.square())
        gradient = (problem.seen - back).mul_(root).mul_(2)
        majorant.add_gradient(root, gradient)
        # Where far more is counted than predicted the loss bends sharply, so steps must shorten.
        curvature = majorant.curvature.add(problem.seen, alpha=4).add_(1e-3)
        gradient.div_(curvature.clamp_min_(back.mul_(2)))
        root, steps = torch.sub(root, gradient, out=gradient).clamp_min_(1e-3), state.steps + 1
        kept = majorant if steps % _STEPS_BETWEEN_STEERING else None
        return SteeredState(root, loss, state.estimate, kept, steps)


def _without_hot_pixels(counts: Tensor, kernel: Tensor) -> Tensor:
    """NaN where a pixel is sharper than any star can be, and by far more than its noise."""
    filled = fill_holes(counts)
    calm = without_impulses(filled, filled.abs().add_(1).sqrt_().mul_(2), impulse_tolerance(kernel))
    return counts.masked_fill(calm != filled, torch.nan)


def restore_photons(
    frame: Tensor,
    kernel: Tensor,
    detector: Detector,
    strength: float,
    iterations: int,
    callback: Callback,
) -> Tensor:
    gain, pedestal = detector.gain, detector.pedestal
    counts = _without_hot_pixels((frame + pedestal) / gain, kernel)
    problem = PhotonCounts(counts, kernel, (detector.background + pedestal) / gain)
    # At full weight the penalty would pull light from outside the frame onto its faces.
    weight = _WEIGHTS[kernel.ndim] * strength * problem.seen.mean(0).clamp_min(0.01)
    solver, start = SteeredSmoothing(SteeredPenalty(weight)), problem.blurry_start().sqrt()
    solution = minimise(problem, start, solver, iterations=iterations, callback=callback)
    scene = solution.estimate.square()
    # Any penalty costs a little flux; scaling gives it back.
    axes = tuple(range(1, scene.ndim))
    counted = (counts - problem.background).nansum(axes, keepdim=True)
    scene *= (counted / (scene * problem.seen).sum(axes, keepdim=True)).clamp(0, 2)
    return problem.crop(scene) * gain - pedestal
