"""The kernel from a sharp and a blurry picture: lining up, a rough fit, and the exact one."""

import math
from collections.abc import Sequence

from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.pair.fitting import (
    HUBER_SIGMAS,
    fit_kernel,
    nearest_non_negative,
    rough_kernel,
    without_haze,
)
from deconv.imaging.estimate.pair.lining_up import Grey, line_up, overlap
from deconv.imaging.estimate.pair.registration import (
    UNRELATED,
    agreement,
)
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.noise import noise_level, without_impulses
from deconv.imaging.results import KernelResult, PairFit
from deconv.operators.convolution import (
    frame_within,
    resize_centred,
)
from deconv.operators.differences import Differences
from deconv.options import LARGEST_KERNEL, Region
from deconv.solvers.reporter import Reporter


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


def _window_for(rough: Tensor, room: Sequence[int]) -> list[int]:
    """A window with a margin for the faint rim that the rough kernel has lost."""
    reaches = kernels.reach(kernels.centred(rough), 0.998)
    reaches[-2:] = [max(reaches[-2:])] * 2
    sides = zip(reaches, room, strict=True)
    return [kernels.odd(min(2.1 * r + 4, n * 0.6, LARGEST_KERNEL + 8)) for r, n in sides]


def kernel_from_pair(
    sharp_picture: Examination,
    blurry_picture: Examination,
    size: Sequence[int] | None,
    region: Region | None,
    reporter: Reporter,
) -> KernelResult:
    sharp, blurry = Grey.of(sharp_picture, "sharp"), Grey.of(blurry_picture, "blurry")
    units, gain = blurry.scale, blurry.scale / sharp.scale
    lined_up = line_up(sharp, blurry, region, reporter.part(0, 0.3, "lining up"))
    sharp, blurry = lined_up.sharp, lined_up.blurry
    if size:
        kernels.require_fit(tuple(size), tuple(sharp.values.shape))
    if _detail(blurry.values) > 1.3 * _detail(sharp.values):
        raise InputError("the sharp picture is blurrier than the blurry one: swap the two")

    widest = max(kernels.odd(2.4 * lined_up.reach + 8), max(size or [0]) + 4)
    widths = [min(widest, kernels.odd(n * 0.7)) for n in sharp.values.shape]
    rough = rough_kernel(sharp.values, blurry.values, widths)
    shape = size or _window_for(rough, sharp.values.shape)
    middle = kernels.window_centre(rough, shape)
    sharp, blurry = overlap(sharp, blurry, [-at for at in middle])
    kernels.require_fit(tuple(shape), tuple(sharp.values.shape))
    start = kernels.cut_out(rough, middle, shape) + 1e-6 * rough.max()
    fit = fit_kernel(sharp, blurry, start, reporter.part(0.3, 1, "fitting the kernel"))

    observed = frame_within(blurry.values, shape)
    coarse = [block_mean(x, min(2, *x.shape[-2:])) for x in (observed - fit.residual, observed)]
    if not fit.kernel.sum() > 0 or (
        observed.ndim > 2 and agreement(coarse[0], coarse[1], coarse[0].isfinite()) < 0.3
    ):
        raise InputError(UNRELATED)
    kernel = nearest_non_negative(fit.kernel, sharp.values)
    # A window that was given may have no empty rim to read the noise from.
    kernel = kernels.normalised(kernel if size else without_haze(kernel, least=0.0, most=0.06))
    inliers = fit.known & (fit.residual.abs() <= 3 * fit.threshold / HUBER_SIGMAS)
    count = inliers.sum().clamp_min(1)
    spread = ((observed - (observed * inliers).sum() / count) * inliers).square().sum()
    pair = PairFit(
        shift=tuple(int(at - step) for at, step in zip(middle, lined_up.offset, strict=True)),
        rotation=lined_up.rotation,
        zoom=lined_up.zoom,
        gain=gain * float(fit.kernel.sum()),
        offset=units * fit.offset,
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
            "region": lined_up.region,
            "huber_threshold": units * fit.threshold,
        },
        warnings=tuple(warnings),
        history=tuple(units**2 * value for value in fit.history),
        residual=units * fit.residual,
        pair=pair,
    )
