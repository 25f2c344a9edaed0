"""Restoring photon counts: Poisson's likelihood, with smoothing along structures but not across.

The unknown is the root u of the scene, whose noise is the same at every brightness.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.forward.model import with_wider_scene
from deconv.imaging.forward.poisson import PoissonLikelihood
from deconv.imaging.picture.background import smooth_background
from deconv.imaging.picture.detector import Detector
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import impulse_tolerance, without_hot_pixels
from deconv.imaging.picture.tone import Stretch
from deconv.imaging.priors.steering import Majorant, SteeredPenalty
from deconv.imaging.restore import stars
from deconv.imaging.restore.method import Method, Restored, Tile
from deconv.operators.convolution import resize_centred, scene_around
from deconv.operators.linear import inner
from deconv.progress import Progress
from deconv.solvers.driver import State, minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.multiplicative import carried_on

# By the number of axes. A filament fills less of its neighbourhood in a volume.
_WEIGHTS = {2: 0.4, 3: 0.15}
_STEPS_BETWEEN_STEERING = 8
# The loss bends most at low frequencies and the penalty at high ones, so their bounds do not add.
# With inertia, a step may be up to a third longer than a bound allows.
_LOSS_CURVATURE = 3.25
_PENALTY_CURVATURE = 0.85
# Light that is wider than this many of the kernel's widths in radius is background.
_FLOOR_REACH = 2.0
_EARLY_STEP = 6
# As a share of a field's widest kernel.
_COMMON_WIDTH = 0.45
_KEPT_LIGHT = 0.998
# A detector bends before it clips.
_NEARLY_SATURATED = 0.02
# A stretched sky is for looking at. Its curve is only about known, and least of all near white.
_STRETCHED_WHITE = 0.9
_STRETCHED_WIDTH = 0.55  # of the kernel's: narrower stars would be square
_STRETCHED_STEPS = 20  # more would break up the halos of bright stars
_STEPS = {2: 80, 3: 48}  # by the number of axes: the error hardly falls after these
_STEPS_IF_LARGE = {2: 52, 3: 36}  # costs some tenths of a decibel
_UNPENALISED = {2: 0.0, 3: 0.4}  # this share of the steps is over before noise grows in a volume
# Up to this many voxels, a volume can afford as many steps as a picture.
_SMALL = 1_000_000


@dataclass(frozen=True)
class SteeredState(State[Tensor]):
    """`lift` is the constant that makes the majorant touch the penalty."""

    previous: Tensor
    majorant: Majorant | None
    curvature: Tensor
    lift: Tensor
    steps: int


@dataclass(frozen=True)
class SteeredSmoothing:
    """Inertial gradient steps on u, which without the penalty are nearly Richardson-Lucy's.

    The first `unpenalised` steps leave the penalty out, which halves their cost.
    """

    penalty: SteeredPenalty
    unpenalised: int = 0

    def init(self, problem: PoissonLikelihood, start: Tensor) -> SteeredState:
        objective, lift = start.new_tensor(torch.inf), start.new_zeros(())
        return SteeredState(start, objective, start, None, _curvature(problem), lift, 0)

    def step(self, problem: PoissonLikelihood, state: SteeredState) -> SteeredState:
        root = carried_on(state.estimate, state.previous, DynamicInertia()(state.steps + 1, 0))
        back, loss = problem.pull(root.square())
        gradient = torch.sub(problem.coverage, back).mul_(root).mul_(2)
        majorant, lift, bound = state.majorant, state.lift, state.curvature
        if (penalised := state.steps - self.unpenalised) >= 0:
            if steering := penalised % _STEPS_BETWEEN_STEERING == 0:
                majorant = self.penalty.majorant(root)
                bound = _curvature(problem).hypot_(majorant.curvature * _PENALTY_CURVATURE)
            assert majorant
            without = inner(root, gradient)
            majorant.add_gradient(root, gradient)
            quadratic = (inner(root, gradient) - without) / 2
            lift = majorant.touching - quadratic if steering else lift
            loss = loss + quadratic + lift
        # Where far more is counted than predicted the loss bends sharply, so steps must shorten.
        root = torch.addcdiv(root, gradient, back.mul_(2).clamp_min_(bound), value=-1, out=gradient)
        return SteeredState(
            root.clamp_min_(1e-3), loss, state.estimate, majorant, bound, lift, state.steps + 1
        )


def _curvature(problem: PoissonLikelihood) -> Tensor:
    return problem.coverage.mul(_LOSS_CURVATURE).add_(1e-3)


def _hot_pixels_unknown(counts: Tensor, kernel: Tensor) -> Tensor:
    """NaN where a pixel is sharper than any star can be, and by far more than its noise."""
    filled = fill_holes(counts)
    tolerance = max(impulse_tolerance(kernel), impulse_tolerance(kernel.mT))
    calm = without_hot_pixels(filled, filled.abs().add_(1).sqrt_().mul_(2), tolerance)
    return counts.masked_fill(calm != filled, torch.nan)


def _first_root(counts: Tensor, floor: Tensor | float, level: float, kernel: Tensor) -> Tensor:
    """From the frame itself, kept above zero, which multiplying could never leave."""
    light = fill_holes(counts).sub(floor).clamp_min_(0.05 * level)
    return scene_around(light, kernel.shape).sqrt()


def _with_total_flux(scene: Tensor, excess: Tensor, problem: PoissonLikelihood) -> Tensor:
    """Any penalty costs a little flux; scaling gives it back."""
    axes = tuple(range(1, scene.ndim))
    modelled = problem.model.blur(scene).masked_fill_(excess.isnan(), 0).sum(axes, keepdim=True)
    return scene * (excess.nansum(axes, keepdim=True) / modelled).nan_to_num(1).clamp(0, 2)


class Photons(Method):
    label, noise = "photon counts", "poisson"
    uses = ("strength", "iterations", "background")

    def prepare(self) -> None:
        given, unit = self.options.background, self.picture.unit
        self.has_smooth_floor = (
            given is None and self.picture.axes == 2 and self.examination.is_star_field
        )
        self.detector = Detector.of(
            self.examination.sample, None if given is None else given / unit, self.has_smooth_floor
        )
        nodes = (
            self.blur.kernels.mean(2).flatten(0, 1)
            if self.blur and self.blur.grid != (1, 1)
            else ()
        )
        widths = [max(kernels.full_width_half_maximum(kernel)) for kernel in nodes]
        self.common_width = _COMMON_WIDTH * max(widths, default=0)
        steps = (_STEPS_IF_LARGE if self.is_large else _STEPS)[self.picture.axes]
        ceiling = self.examination.ceiling
        self.saturation = ceiling - _NEARLY_SATURATED * abs(ceiling) if ceiling < math.inf else None
        steps = _STEPS[2] if self.pixels <= _SMALL else steps
        if self.blur and isinstance(self.curve, Stretch):
            width = max(kernels.full_width_half_maximum(self.blur.central))
            self.common_width = max(self.common_width, _STRETCHED_WIDTH * width)
            highest = self.curve.to_light(torch.tensor(_STRETCHED_WHITE, device="cpu"))
            self.saturation, steps = float(highest) * self.picture.white, _STRETCHED_STEPS
        self.settings = {
            "iterations": self.options.iterations or steps,
            "background": self.detector.background * unit,
            "units_per_photon": self.detector.gain * unit,
        }

    def __call__(self, tile: Tile) -> Restored:
        kernel = tile.kernel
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
        saturated = None if self.saturation is None else tile.frame >= self.saturation
        model = with_wider_scene(counts, kernel, floor, saturated)
        problem = PoissonLikelihood(model)
        # At full weight the penalty would pull light from outside the frame onto its faces.
        # With none, the corners would speckle.
        coverage = problem.coverage.mean(0).clamp_min(0.1)
        weight = _WEIGHTS[kernel.ndim] * self.options.strength * detector.smoothness * coverage
        early = [_first_root(counts, floor, problem.level, kernel)]

        def watch(progress: Progress) -> bool:
            if progress.iteration <= _EARLY_STEP:
                early[0] = progress.estimate
            return tile.reporter(progress)

        steps = self.settings["iterations"]
        unpenalised = round(_UNPENALISED[kernel.ndim] * min(steps, _STEPS[3]))
        solver = SteeredSmoothing(SteeredPenalty(weight), unpenalised)
        solution = minimise(problem, early[0], solver, iterations=steps, callback=watch)
        scene = solution.estimate.square()
        excess = (
            counts - floor
            if saturated is None
            else (counts - floor).masked_fill(saturated, torch.nan)
        )
        if isinstance(floor, Tensor):
            restored = stars.finished(
                model, scene, early[0].square(), excess, floor, width, self.common_width
            )
            restored = restored.add_(floor).maximum(counts.nan_to_num(0).clamp_max_(0))
            if saturated is not None and isinstance(self.curve, Stretch):
                restored = stars.with_white_cores(restored, counts, saturated, width)
        else:
            restored = _with_total_flux(scene, excess, problem)[model.frame] + floor
        return restored * gain - pedestal, solution.status
