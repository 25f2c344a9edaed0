"""Restoring photon counts: Poisson's likelihood, with smoothing along structures but not across.

The unknown is the root u of the scene, whose noise is the same at every brightness.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.picture.background import smooth_background
from deconv.imaging.picture.detector import Detector
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import impulse_tolerance, without_hot_pixels
from deconv.imaging.priors.steering import Majorant, SteeredPenalty
from deconv.imaging.restore import stars
from deconv.imaging.restore.lucy import PhotonCounts
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.convolution import resize_centred
from deconv.operators.linear import inner
from deconv.progress import Progress
from deconv.solvers.driver import State, minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import carried_on

# By the number of axes. A filament fills less of its neighbourhood in a volume.
_WEIGHTS = {2: 0.4, 3: 0.15}
_STEPS_BETWEEN_STEERING = 8
# Light that is wider than this many of the kernel's widths in radius is background.
_FLOOR_REACH = 2.0
_EARLY_STEP = 7
# As a share of a field's widest kernel.
_COMMON_WIDTH = 0.45
_KEPT_LIGHT = 0.998
# A detector bends before it clips.
_NEARLY_SATURATED = 0.02
_STEPS, _STEPS_IF_LARGE = {2: 100, 3: 62}, {2: 64, 3: 44}
# Up to this many voxels, a volume can afford as many steps as a picture.
_SMALL = 1_000_000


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


def _with_total_flux(scene: Tensor, excess: Tensor, problem: PhotonCounts) -> Tensor:
    """Any penalty costs a little flux; scaling gives it back."""
    axes = tuple(range(1, scene.ndim))
    modelled = problem.blur(scene).masked_fill_(excess.isnan(), 0).sum(axes, keepdim=True)
    return scene * (excess.nansum(axes, keepdim=True) / modelled).nan_to_num(1).clamp(0, 2)


class Photons(Method):
    label, noise = "photon counts", "poisson"
    uses = ("strength", "iterations", "background")

    def prepare(self) -> None:
        given, unit = self.options.background, self.picture.unit
        self.has_smooth_floor = given is None and self.picture.axes == 2 and self.seen.is_star_field
        self.detector = Detector.of(
            self.seen.sample, None if given is None else given / unit, self.has_smooth_floor
        )
        nodes = (
            self.blur.kernels.mean(2).flatten(0, 1)
            if self.blur and self.blur.grid != (1, 1)
            else ()
        )
        widths = [max(kernels.full_width_half_maximum(kernel)) for kernel in nodes]
        self.common_width = _COMMON_WIDTH * max(widths, default=0)
        steps = (_STEPS_IF_LARGE if self.is_large else _STEPS)[self.picture.axes]
        steps = _STEPS[2] if math.prod(self.picture.shape) <= _SMALL else steps
        self.settings = {
            "iterations": self.options.iterations or steps,
            "background": self.detector.background * unit,
            "units_per_photon": self.detector.gain * unit,
        }

    def __call__(self, tile: Tile, kernel: Tensor | None) -> Restored:
        assert kernel is not None
        if kernel.ndim == 3:  # the faint tails would make the grid much larger
            sides = zip(kernels.reach(kernel, _KEPT_LIGHT), kernel.shape, strict=True)
            kernel = kernels.normalised(
                resize_centred(kernel, [min(2 * r + 1, n) for r, n in sides])
            )
        detector = self.detector
        gain, pedestal = detector.gain, detector.pedestal
        counts = _hot_pixels_unknown((tile.frame + pedestal) / gain, kernel)
        floor: float | Tensor = (detector.background + pedestal) / gain
        width = max(kernels.full_width_half_maximum(kernel))
        if self.has_smooth_floor:
            floor = smooth_background(counts, math.ceil(_FLOOR_REACH * width) + 2).clamp_min_(0)
        saturated = (
            tile.frame >= self.seen.ceiling - _NEARLY_SATURATED * abs(self.seen.ceiling)
            if self.seen.saturates
            else None
        )
        problem = PhotonCounts(counts, kernel, floor, saturated)
        # At full weight the penalty would pull light from outside the frame onto its faces.
        # With none, the corners would speckle.
        seen = problem.seen.mean(0).clamp_min(0.1)
        weight = _WEIGHTS[kernel.ndim] * self.options.strength * detector.smoothness * seen
        early = [problem.blurry_start().sqrt()]

        def watch(progress: Progress) -> bool:
            if progress.iteration <= _EARLY_STEP:
                early[0] = progress.estimate
            return tile.reporter(progress)

        solver, steps = SteeredSmoothing(SteeredPenalty(weight)), self.settings["iterations"]
        solution = minimise(problem, early[0], solver, iterations=steps, callback=watch)
        scene = solution.estimate.square()
        excess = (
            counts - floor
            if saturated is None
            else (counts - floor).masked_fill(saturated, torch.nan)
        )
        if isinstance(floor, Tensor):
            restored = stars.finished(
                problem, scene, early[0].square(), excess, floor, width, self.common_width
            )
            restored = restored.add_(floor).maximum(counts.nan_to_num(0).clamp_max_(0))
        else:
            restored = problem.crop(_with_total_flux(scene, excess, problem))
        return restored * gain - pedestal, solution.status
