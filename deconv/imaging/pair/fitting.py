"""Fitting the kernel between lined-up pictures, by SABRINA (Chouzenoux and Fest 2022, sect. 6)."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.imaging.pair.lining_up import Patch
from deconv.imaging.pair.misfit import Misfit
from deconv.imaging.picture.filters import resize
from deconv.imaging.picture.noise import robust_sigma
from deconv.operators.convolution import Convolution, frame_within, resize_centred
from deconv.operators.differences import Differences
from deconv.operators.drift import Drift, WithoutDrift
from deconv.operators.linear import inner
from deconv.penalties.smooth import Objective, Quadratic
from deconv.problems import KernelIdentification
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.reporter import Reporter
from deconv.solvers.sabrina import Sabrina

HUBER_SIGMAS = 1.345
_MANY_PIXELS = 500_000
_EVEN_LIGHT = 0.015  # a gain that varies less than this is a rough kernel's doing, not the light's
_LIGHT_DEGREE = 4  # enough for a lens's vignetting under a lamp


@dataclass(frozen=True)
class _Sampled:
    """A convolution on a fine grid, read at every so many of its pixels."""

    convolution: Convolution
    times: int

    def __call__(self, kernel: Tensor) -> Tensor:
        first = (self.times - 1) // 2
        return self.convolution(kernel)[first :: self.times, first :: self.times]

    def adjoint(self, y: Tensor) -> Tensor:
        first, spread = (self.times - 1) // 2, y.new_zeros(self.convolution.output_shape)
        spread[first :: self.times, first :: self.times] = y
        return self.convolution.adjoint(spread)


def _usable(patch: Patch, kernel: Tensor) -> Tensor:
    """1 for the pixels that no clipped or missing pixel bears on."""
    sharp, seen = patch.sharp, ~frame_within(patch.blurry.unusable, kernel.shape)
    if not sharp.unusable.any():
        return seen.float()
    spill = Convolution(kernels.normalised(kernel), sharp.values.shape)(sharp.unusable.float())
    strict = seen & (spill < 0.01)
    # A chart on a pure white ground is clipped nearly everywhere, and still tells the blur.
    return (strict if strict.sum() > 0.3 * seen.sum() else seen).float()


@dataclass(frozen=True)
class Fit:
    """Its pictures are the part of the patch that light from outside does not reach.

    Attributes
    ----------
    kernel : as it came out: it may be negative, and its sum is the exposure's gain.
    observed : the shot under even light.
    known : the pixels that were fitted.
    moved : those that were left out because they did not fit.
    """

    kernel: Tensor
    observed: Tensor
    residual: Tensor
    known: Tensor
    moved: Tensor
    offset: float
    threshold: float
    status: Status
    history: list[float]


def fit_kernel(patch: Patch, start: Tensor, reporter: Reporter, support: float = 0.0) -> Fit:
    """Huber's loss plus hyperbolic TV, the threshold following the residual as it shrinks.

    `start` is on the pixel grid, and the result on the patch's finest. It is drawn towards `start`
    as if by `support` pixels with an edge of unit height.
    """
    shot, times = frame_within(patch.blurry.values, start.shape), patch.oversampling
    scene, kernel, known = patch.sharp.values, start, (usable := _usable(patch, start))
    if patch.fine is not None:
        scene = patch.fine
        kernel = resize(start, [n * times for n in start.shape])
        kernel = resize_centred(kernel, [(n - 1) * times + 1 for n in start.shape]) / times**2
    convolution = Convolution(scene - scene.mean(), kernel.shape)
    sampled = _Sampled(convolution, times) if times > 1 else convolution
    # The light changes between two shots, so slow variations say nothing about the kernel.
    cell = max(4 * max(start.shape), 128)
    drift = Drift(shot.shape, cell, shot)
    blur = WithoutDrift(sampled, drift)
    detail = scene - Drift(scene.shape, cell * times, shot)(scene)
    gram = KernelFit.between(detail, detail, kernel.shape, whiten=False)
    delta = 0.02 * float(kernel.max())
    slopes = Differences.along_axes(kernel.ndim)(kernel).abs()
    roughness = float(slopes.sum() / slopes.count_nonzero().clamp_min(1)) or delta

    trust = None if patch.trust is None else frame_within(patch.trust, start.shape)
    observed, predicted, nearby = shot, sampled(kernel), kernel
    history: list[float] = []
    status, floor = Status.ITERATION_LIMIT, 1e-5 * float(shot.std())
    # The more pixels there are, the closer the preconditioner is and the dearer each round.
    rounds, steps = (6, 2) if shot.numel() > _MANY_PIXELS else (16, 3)
    for index in range(rounds):
        if index == 0 or (index == 1 and (observed is not shot or known is not usable)):
            if shot.ndim == 2 and min(shot.shape) > 2:
                misfit = Misfit.of(shot, predicted, usable, trust, _LIGHT_DEGREE)
                observed = misfit.evened(shot) if misfit.unevenness > _EVEN_LIGHT else shot
                trust = misfit.trust
                known = usable * (resize(trust, shot.shape) > 0.5) if trust.min() < 0.5 else usable
            weights = None if known.all() else known
            holes = 0 if weights is None else weights.log().mul_(0)  # NaN is left out of statistics
            target, fitted = observed - drift(observed), predicted - drift(predicted)
            # Noise in a rough kernel adds to its sum, so the exposure is fitted first.
            exposure = (inner(fitted * known, target) / inner(fitted * known, fitted)).nan_to_num(1)
            exposure = exposure.clamp(0.1, 10) if index == 0 else exposure**0
            kernel, nearby, residual = (
                kernel * exposure,
                nearby * exposure,
                target - fitted * exposure,
            )
        sigma = max(robust_sigma(residual + holes), floor)
        # Outliers and clipped pixels have bent the target's drift; this bends it back.
        for _ in range(3):
            bend = drift(residual.clamp(-2 * sigma, 2 * sigma).mul_(known))
            target -= bend
            residual -= bend
        threshold = HUBER_SIGMAS * sigma
        objective: Objective = KernelIdentification(
            blur,
            target,
            kernel.shape,
            threshold=threshold,
            weight=(weight := sigma**2 * delta / roughness),
            delta=delta,
            pixel_weights=weights,
        )
        if support:
            objective += support * times**2 * Quadratic().of(minus=nearby)
        # Where the scene has no detail, only the total variation bends the objective.
        smoothing = weight / delta**2 * times**2 / 2
        solver = Sabrina(
            decay=0, preconditioner=partial(gram.approximate_inverse, smoothing=smoothing)
        )
        part = reporter.nth(index, rounds).showing(lambda k: kernels.normalised(k.clamp_min(0)))
        solution = minimise(objective, kernel, solver, iterations=steps, callback=part)
        change = float((solution.estimate - kernel).square().sum() / kernel.square().sum())
        kernel = solution.estimate
        history += solution.history.objective[1:]
        predicted = sampled(kernel)
        residual = target - predicted + drift(predicted)
        if (stopped := solution.status is not Status.ITERATION_LIMIT) or (index and change < 1e-4):
            status = solution.status if stopped else Status.CONVERGED
            break
    lift = inner(observed - residual - predicted, known) / known.sum().clamp_min(1)
    offset = float(lift - scene.mean() * kernel.sum())
    return Fit(
        kernel, observed, residual, known > 0, usable > known, offset, threshold, status, history
    )
