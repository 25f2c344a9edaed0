"""Fitting the kernel between lined-up pictures, by SABRINA (Chouzenoux and Fest 2022, sect. 6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.kernel_fit import KernelFit
from deconv.imaging.estimate.pair.lining_up import Grey
from deconv.imaging.estimate.pair.registration import (
    UNRELATED,
)
from deconv.imaging.picture.noise import robust_sigma, without_impulses
from deconv.imaging.picture.regions import most_informative, region_window
from deconv.operators.convolution import (
    Convolution,
    convolve_same,
    frame_within,
    resize_centred,
)
from deconv.operators.differences import Differences
from deconv.operators.drift import Drift, WithoutDrift
from deconv.operators.linear import inner
from deconv.penalties.smooth import Huber, hyperbolic_tv
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.reporter import Reporter
from deconv.solvers.sabrina import Sabrina

HUBER_SIGMAS = 1.345
_STEPS_PER_ROUND = 3


def rough_kernel(sharp: Tensor, blurry: Tensor, widths: Sequence[int]) -> Tensor:
    """A quick fit in a generous window, without its noise: it shows where the kernel lies."""
    sides = [min(n, max(512, 8 * m)) for n, m in zip(sharp.shape, widths, strict=True)]
    if sharp.ndim == 2:
        nowhere = torch.zeros_like(sharp, dtype=torch.bool)
        box = region_window(most_informative(sharp, nowhere, max(sides)), sharp.shape)
        sharp, blurry = sharp[box], blurry[box]
    blurry = without_impulses(blurry, 0, 1.0)
    kernel = KernelFit.between(sharp, blurry, widths).solve(None, 75)
    if not kernel.any():
        raise InputError(UNRELATED)
    return without_haze(kernel, least=0.01, most=0.3)


def without_haze(kernel: Tensor, *, least: float, most: float) -> Tensor:
    """Drop what is no higher than the rim's noise, with a floor between two shares of the peak."""
    smooth = convolve_same(kernel, kernel.new_ones([3] * kernel.ndim))
    peak = float(smooth.max())
    inside = smooth[..., 1:-1, 1:-1]
    rim = float(smooth.sum() - inside.sum()) / (smooth.numel() - inside.numel())
    floor = min(max(6 * rim, least * peak), most * peak)
    return kernel * (kernels.without_specks(smooth, floor, max(2 * least, 0.002)) > 0)


def _trusted(sharp: Grey, blurry: Grey, kernel: Tensor) -> Tensor | None:
    """1 for the pixels that no clipped or missing pixel bears on, or None if that is all."""
    if not (sharp.unusable.any() or blurry.unusable.any()):
        return None
    spill = Convolution(kernels.normalised(kernel), sharp.values.shape)(sharp.unusable.float())
    seen = ~frame_within(blurry.unusable, kernel.shape)
    strict = seen & (spill < 0.01)
    # A chart on a pure white ground is clipped nearly everywhere, and still tells the blur.
    return (strict if strict.sum() > 0.3 * seen.numel() else seen).float()


@dataclass(frozen=True)
class Fit:
    kernel: Tensor
    residual: Tensor
    known: Tensor
    offset: float
    threshold: float
    status: Status
    history: list[float]


def fit_kernel(sharp: Grey, blurry: Grey, kernel: Tensor, reporter: Reporter) -> Fit:
    """Huber's loss plus hyperbolic TV, the threshold following the residual as it shrinks."""
    observed = frame_within(blurry.values, kernel.shape)
    # The light changes between two shots, so slow variations say nothing about the kernel.
    cell = max(4 * max(kernel.shape), 128)
    drift = Drift(observed.shape, cell, observed)
    convolution = Convolution(sharp.values - sharp.values.mean(), kernel.shape)
    blur = WithoutDrift(convolution, drift)
    trusted = _trusted(sharp, blurry, kernel)
    known = torch.ones_like(observed) if trusted is None else trusted
    holes = 0 if trusted is None else trusted.log().mul_(0)  # NaN leaves a pixel out of statistics
    detail = sharp.values - Drift(sharp.values.shape, cell, observed)(sharp.values)
    gram = KernelFit.between(detail, detail, kernel.shape, whiten=False)
    solver = Sabrina(decay=0, preconditioner=gram.approximate_inverse)
    delta = 0.02 * float(kernel.max())
    slopes = Differences.along_axes(kernel.ndim)(kernel).abs()
    roughness = float(slopes.sum() / slopes.count_nonzero().clamp_min(1)) or delta

    target = observed - drift(observed)
    # Noise in the rough kernel adds to its sum, so the exposure is fitted first.
    predicted = blur(kernel).mul_(known)
    exposure = (inner(predicted, target) / inner(predicted, predicted)).nan_to_num(1).clamp(0.1, 10)
    kernel, residual = kernel * exposure, target - predicted * exposure
    history: list[float] = []
    status, floor = Status.ITERATION_LIMIT, 1e-5 * float(observed.std())
    # The more pixels there are, the closer the preconditioner is and the dearer each round.
    rounds = 5 if observed.numel() > 500_000 else 16
    for index in range(rounds):
        sigma = max(robust_sigma(residual + holes), floor)
        # Outliers and clipped pixels have bent the target's drift; this bends it back.
        for _ in range(3):
            bend = drift(residual.clamp(-2 * sigma, 2 * sigma).mul_(known))
            target -= bend
            residual -= bend
        threshold = HUBER_SIGMAS * sigma
        weight = sigma**2 * delta / roughness
        objective = Huber(threshold).of(blur, minus=target, where=trusted)
        objective += weight * hyperbolic_tv(delta, kernel.ndim)
        part = reporter.nth(index, rounds).showing(lambda k: kernels.normalised(k.clamp_min(0)))
        solution = minimise(objective, kernel, solver, iterations=_STEPS_PER_ROUND, callback=part)
        change = float((solution.estimate - kernel).square().sum() / kernel.square().sum())
        kernel = solution.estimate
        history += solution.history.objective[1:]
        residual = target - blur(kernel)
        if (stopped := solution.status is not Status.ITERATION_LIMIT) or change < 1e-4:
            status = solution.status if stopped else Status.CONVERGED
            break
    lift = (observed - residual - convolution(kernel)).mean()
    offset = float(lift - sharp.values.mean() * kernel.sum())
    return Fit(kernel, residual * known, known > 0, offset, threshold, status, history)


def nearest_non_negative(kernel: Tensor, sharp: Tensor) -> Tensor:
    """The non-negative kernel that blurs this scene most like `kernel`. Clipping adds a haze."""
    middle = resize_centred(
        sharp, [min(n, max(512, 6 * m)) for n, m in zip(sharp.shape, kernel.shape, strict=True)]
    )
    problem = KernelFit.between(middle, middle, kernel.shape)
    problem.pull = problem.gram(kernel)
    return problem.solve(kernel.clamp_min(0), 75)
