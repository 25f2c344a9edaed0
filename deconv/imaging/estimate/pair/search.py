"""The kernel from a sharp and a blurry picture, by SABRINA (Chouzenoux and Fest 2022, sect. 6)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.kernel_fit import KernelFit
from deconv.imaging.estimate.pair.registration import (
    UNRELATED,
    Warp,
    agreement,
    best_shift,
    register,
)
from deconv.imaging.picture.filters import block_mean, fill_holes
from deconv.imaging.picture.noise import noise_level, robust_sigma, without_impulses
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.regions import most_informative, read_grey, region_window
from deconv.imaging.results import KernelResult, PairFit
from deconv.operators.convolution import (
    Convolution,
    convolve_same,
    frame_within,
    resize_centred,
    window,
)
from deconv.operators.differences import Differences
from deconv.operators.drift import Drift, WithoutDrift
from deconv.operators.linear import inner
from deconv.options import LARGEST_KERNEL, Region
from deconv.penalties.smooth import Huber, hyperbolic_tv
from deconv.progress import Status
from deconv.solvers.driver import minimise
from deconv.solvers.reporter import Reporter
from deconv.solvers.sabrina import Sabrina

# Four million pixels settle even the largest kernel; more would only cost time.
_LARGEST_SIDE = 2048
_SMALLEST_SIDE = 12
_HUBER_SIGMAS = 1.345
_STEPS_PER_ROUND = 3


@dataclass(frozen=True)
class _Grey:
    """A picture's luminance with its holes filled, and a 0/1 map of where it cannot be trusted."""

    values: Tensor
    unusable: Tensor

    @classmethod
    def of(cls, picture: Picture, name: str) -> "_Grey":
        grey, clipped = read_grey(picture)
        if min(grey.shape[-2:]) < _SMALLEST_SIDE or min(grey.shape) < 5:
            raise InputError(f"the {name} picture is too small to find a kernel from")
        values = fill_holes(grey) / picture.full_scale
        if not values.max() - values.min() > 1e-6 * values.abs().max():
            raise InputError(f"the {name} picture is flat, so it says nothing about the blur")
        return cls(values, clipped | grey.isnan())

    def box(self, shape: Sequence[int], corner: Sequence[int]) -> "_Grey":
        return _Grey(self.values[window(shape, corner)], self.unusable[window(shape, corner)])


def _overlap(sharp: _Grey, blurry: _Grey, offset: Sequence[int]) -> tuple[_Grey, _Grey]:
    """The parts that show the same scene, if blurry[p] shows sharp[p + offset]."""
    sides = zip(sharp.values.shape, blurry.values.shape, offset, strict=True)
    shape = [min(m, n - step) - max(0, -step) for n, m, step in sides]
    if min(shape) < 3:
        raise InputError(UNRELATED)
    return (
        sharp.box(shape, [max(0, step) for step in offset]),
        blurry.box(shape, [max(0, -step) for step in offset]),
    )


def _line_up(sharp: _Grey, blurry: _Grey, warp: Warp, region: Region) -> tuple[_Grey, _Grey]:
    left, top, width, height = region
    blurry = blurry.box((height, width), (top, left))
    if warp.distortion < 1e-6:
        down, across = warp.offset.round().astype(int).tolist()
        return _overlap(sharp, blurry, (top + down, left + across))
    values, unusable = (
        warp.apply(x, (height, width), (top, left)) for x in (sharp.values, sharp.unusable.float())
    )
    outside = values.isnan()
    return (
        _Grey(fill_holes(values), outside | (unusable > 0.5)),
        _Grey(fill_holes(blurry.values.masked_fill(outside, torch.nan)), blurry.unusable | outside),
    )


def _detail(picture: Tensor) -> float:
    """The energy of fine edges, without that of the noise, over the energy of coarse ones."""
    sides = [min(n, 512) for n in picture.shape[-2:]]
    picture = resize_centred(picture, sides)
    sigma = noise_level(picture)
    fine = block_mean(without_impulses(picture, sigma, 1.0), 2)
    coarse = block_mean(fine, max(1, min(8, min(sides) // 16)))
    slopes = Differences.along_axes(2)
    signal = float(slopes(fine).square().mean()) - sigma**2 / 2
    return max(signal, sigma**2 / 8) / max(float(slopes(coarse).square().mean()), 1e-30)


def _rough_kernel(sharp: Tensor, blurry: Tensor, widths: Sequence[int]) -> Tensor:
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
    return _without_haze(kernel, least=0.01, most=0.3)


def _without_haze(kernel: Tensor, *, least: float, most: float) -> Tensor:
    """Drop what is no higher than the rim's noise, with a floor between two shares of the peak."""
    smooth = convolve_same(kernel, kernel.new_ones([3] * kernel.ndim))
    peak = float(smooth.max())
    inside = smooth[..., 1:-1, 1:-1]
    rim = float(smooth.sum() - inside.sum()) / (smooth.numel() - inside.numel())
    floor = min(max(6 * rim, least * peak), most * peak)
    return kernel * (kernels.without_specks(smooth, floor, max(2 * least, 0.002)) > 0)


def _window_for(rough: Tensor, room: Sequence[int]) -> list[int]:
    """A window with a margin for the faint rim that the rough kernel has lost."""
    reaches = kernels.reach(kernels.centred(rough), 0.998)
    reaches[-2:] = [max(reaches[-2:])] * 2
    sides = zip(reaches, room, strict=True)
    return [kernels.odd(min(2.1 * r + 4, n * 0.6, LARGEST_KERNEL + 8)) for r, n in sides]


def _trusted(sharp: _Grey, blurry: _Grey, kernel: Tensor) -> Tensor | None:
    """1 for the pixels that no clipped or missing pixel bears on, or None if that is all."""
    if not (sharp.unusable.any() or blurry.unusable.any()):
        return None
    spill = Convolution(kernels.normalised(kernel), sharp.values.shape)(sharp.unusable.float())
    seen = ~frame_within(blurry.unusable, kernel.shape)
    strict = seen & (spill < 0.01)
    # A chart on a pure white ground is clipped nearly everywhere, and still tells the blur.
    return (strict if strict.sum() > 0.3 * seen.numel() else seen).float()


@dataclass(frozen=True)
class _Fit:
    kernel: Tensor
    residual: Tensor
    known: Tensor
    offset: float
    threshold: float
    status: Status
    history: list[float]


def _fit(sharp: _Grey, blurry: _Grey, kernel: Tensor, reporter: Reporter) -> _Fit:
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
        threshold = _HUBER_SIGMAS * sigma
        weight = sigma**2 * delta / roughness
        objective = Huber(threshold).of(blur, minus=target, where=trusted)
        objective += weight * hyperbolic_tv(delta, kernel.ndim)
        part = reporter.nth(index, rounds).showing(lambda k: kernels.normalised(k.clamp_min(0)))
        solution = minimise(objective, kernel, solver, iterations=_STEPS_PER_ROUND, callback=part)
        change = float((solution.estimate - kernel).square().sum() / kernel.square().sum())
        kernel = solution.estimate
        history += solution.history.objective[1:]
        residual = target - blur(kernel)
        if reporter.cancelled or change < 1e-4:
            status = Status.CANCELLED if reporter.cancelled else Status.CONVERGED
            break
    lift = (observed - residual - convolution(kernel)).mean()
    offset = float(lift - sharp.values.mean() * kernel.sum())
    return _Fit(kernel, residual * known, known > 0, offset, threshold, status, history)


def _nearest_non_negative(kernel: Tensor, sharp: Tensor) -> Tensor:
    """The non-negative kernel that blurs this scene most like `kernel`. Clipping adds a haze."""
    middle = resize_centred(
        sharp, [min(n, max(512, 6 * m)) for n, m in zip(sharp.shape, kernel.shape, strict=True)]
    )
    problem = KernelFit.between(middle, middle, kernel.shape)
    problem.pull = problem.gram(kernel)
    return problem.solve(kernel.clamp_min(0), 75)


def kernel_from_pair(
    sharp_picture: Picture,
    blurry_picture: Picture,
    size: Sequence[int] | None,
    region: Region | None,
    reporter: Reporter,
) -> KernelResult:
    sharp, blurry = _Grey.of(sharp_picture, "sharp"), _Grey.of(blurry_picture, "blurry")
    if region:
        region_window(region, blurry.values.shape)
    rotation, zoom = 0.0, 1.0
    if sharp.values.ndim == 2:
        warp, reach = register(sharp.values, blurry.values, reporter.part(0, 0.3, "lining up"))
        region = region or most_informative(blurry.values, blurry.unusable, _LARGEST_SIDE)
        sharp, blurry = _line_up(sharp, blurry, warp, region)
        offset, (rotation, zoom) = warp.offset.round().tolist(), warp.rotation_and_zoom
    else:
        if region:
            raise InputError("a region can be chosen only in a two-dimensional picture")
        offset, reach = best_shift(sharp.values[None], blurry.values)[1], 24
        sharp, blurry = _overlap(sharp, blurry, offset)
    if size:
        kernels.require_fit(tuple(size), tuple(sharp.values.shape))
    if _detail(blurry.values) > 1.3 * _detail(sharp.values):
        raise InputError("the sharp picture is blurrier than the blurry one: swap the two")

    widest = max(kernels.odd(2.4 * reach + 8), max(size or [0]) + 4)
    widths = [min(widest, kernels.odd(n * 0.7)) for n in sharp.values.shape]
    rough = _rough_kernel(sharp.values, blurry.values, widths)
    shape = size or _window_for(rough, sharp.values.shape)
    middle = kernels.window_centre(rough, shape)
    sharp, blurry = _overlap(sharp, blurry, [-at for at in middle])
    kernels.require_fit(tuple(shape), tuple(sharp.values.shape))
    start = kernels.cut_out(rough, middle, shape) + 1e-6 * rough.max()
    fit = _fit(sharp, blurry, start, reporter.part(0.3, 1, "fitting the kernel"))

    observed = frame_within(blurry.values, shape)
    coarse = [block_mean(x, min(2, *x.shape[-2:])) for x in (observed - fit.residual, observed)]
    if not fit.kernel.sum() > 0 or (
        observed.ndim > 2 and agreement(coarse[0], coarse[1], coarse[0].isfinite()) < 0.3
    ):
        raise InputError(UNRELATED)
    kernel = _nearest_non_negative(fit.kernel, sharp.values)
    # A window that was given may have no empty rim to read the noise from.
    kernel = kernels.normalised(kernel if size else _without_haze(kernel, least=0.0, most=0.06))
    inliers = fit.known & (fit.residual.abs() <= 3 * fit.threshold / _HUBER_SIGMAS)
    count = inliers.sum().clamp_min(1)
    spread = ((observed - (observed * inliers).sum() / count) * inliers).square().sum()
    pair = PairFit(
        shift=tuple(int(at - step) for at, step in zip(middle, offset, strict=True)),
        rotation=rotation,
        zoom=zoom,
        gain=float(fit.kernel.sum()),
        offset=fit.offset,
        outlier_share=1 - float(count / fit.known.sum().clamp_min(1)),
        explained=1 - float((fit.residual * inliers).square().sum() / spread.clamp_min(1e-30)),
    )
    warnings = []
    if pair.explained < 0.9:
        warnings.append(f"the kernel explains only {pair.explained:.0%} of the blurry picture")
    if start.sum() < 0.9 * rough.sum():
        warnings.append("the blur is larger than the kernel: give a larger size, or none")
    if math.prod(shape) * 4 > fit.known.sum():
        warnings.append("the pictures are small for a kernel of this size, so it may be noisy")
    return KernelResult(
        kernel=kernel,
        status=fit.status,
        settings={
            "method": "sabrina",
            "size": max(shape),
            "region": region,
            "huber_threshold": fit.threshold,
        },
        warnings=tuple(warnings),
        history=tuple(fit.history),
        residual=fit.residual,
        pair=pair,
    )
