"""Restoring photon counts: Poisson's likelihood, with smoothing along structures but not across.

The unknown is the root u of the scene, whose noise is the same at every brightness.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.picture.detector import Detector
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import impulse_tolerance, without_hot_pixels
from deconv.imaging.priors.steering import Majorant, SteeredPenalty
from deconv.imaging.restore.lucy import PhotonCounts
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.linear import inner
from deconv.solvers.driver import State, minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import carried_on

# By the number of axes. A filament fills less of its neighbourhood in a volume.
_WEIGHTS = {2: 0.4, 3: 0.15}
_STEPS_BETWEEN_STEERING = 8
_STEPS, _STEPS_IF_LARGE = 100, 64


@dataclass(frozen=True)
class SteeredState(State[Tensor]):
    """`lift` is the constant that makes the majorant touch the penalty."""

    previous: Tensor
    majorant: Majorant | None
    lift: Tensor
    steps: int


@dataclass(frozen=True)
class SteeredSmoothing:
    """Inertial gradient steps on u, which without the penalty are nearly Richardson-Lucy's."""

    penalty: SteeredPenalty

    def init(self, problem: PhotonCounts, start: Tensor) -> SteeredState:
        return SteeredState(start, start.new_tensor(torch.inf), start, None, start.new_zeros(()), 0)

    def step(self, problem: PhotonCounts, state: SteeredState) -> SteeredState:
        root = carried_on(state.estimate, state.previous, DynamicInertia()(state.steps + 1, 0))
        majorant = state.majorant or self.penalty.majorant(root)
        back, loss = problem.pull(root.square())
        majorant.add_gradient(root, gradient := torch.zeros_like(root))
        quadratic = inner(root, gradient) / 2
        lift = state.lift if state.majorant else majorant.touching - quadratic
        gradient.addcmul_(problem.seen - back, root, value=2)
        # Where far more is counted than predicted the loss bends sharply, so steps must shorten.
        curvature = majorant.curvature.add(problem.seen, alpha=4).add_(1e-3)
        gradient.div_(curvature.clamp_min_(back.mul_(2)))
        root, steps = torch.sub(root, gradient, out=gradient).clamp_min_(1e-3), state.steps + 1
        kept = majorant if steps % _STEPS_BETWEEN_STEERING else None
        return SteeredState(root, loss + quadratic + lift, state.estimate, kept, lift, steps)


def _hot_pixels_unknown(counts: Tensor, kernel: Tensor) -> Tensor:
    """NaN where a pixel is sharper than any star can be, and by far more than its noise."""
    filled = fill_holes(counts)
    tolerance = max(impulse_tolerance(kernel), impulse_tolerance(kernel.mT))
    calm = without_hot_pixels(filled, filled.abs().add_(1).sqrt_().mul_(2), tolerance)
    return counts.masked_fill(calm != filled, torch.nan)


class Photons(Method):
    label, noise = "photon counts", "poisson"
    uses = ("strength", "iterations", "background")

    def prepare(self) -> None:
        given, unit = self.options.background, self.picture.unit
        self.detector = Detector.of(self.seen.sample, None if given is None else given / unit)
        self.settings = {
            "iterations": self.options.iterations or (_STEPS_IF_LARGE if self.is_large else _STEPS),
            "background": self.detector.background * unit,
            "units_per_photon": self.detector.gain * unit,
        }

    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        assert kernel is not None
        detector = self.detector
        gain, pedestal = detector.gain, detector.pedestal
        counts = _hot_pixels_unknown((tile.frame + pedestal) / gain, kernel)
        problem = PhotonCounts(counts, kernel, (detector.background + pedestal) / gain)
        # At full weight the penalty would pull light from outside the frame onto its faces.
        # With none, the corners would speckle.
        seen = problem.seen.mean(0).clamp_min(0.1)
        weight = _WEIGHTS[kernel.ndim] * self.options.strength * detector.smoothness * seen
        solution = minimise(
            problem,
            problem.blurry_start().sqrt(),
            SteeredSmoothing(SteeredPenalty(weight)),
            iterations=self.settings["iterations"],
            callback=tile.reporter,
        )
        scene = solution.estimate.square()
        # Any penalty costs a little flux; scaling gives it back.
        axes = tuple(range(1, scene.ndim))
        counted = (counts - problem.background).nansum(axes, keepdim=True)
        scene *= (counted / (scene * problem.seen).sum(axes, keepdim=True)).clamp(0, 2)
        return problem.crop(scene) * gain - pedestal, solution.status
