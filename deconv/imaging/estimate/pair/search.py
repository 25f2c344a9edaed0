"""The kernel from a sharp and a blurry picture: lining up, a rough fit, and the exact one."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import require_room
from deconv.imaging.estimate.pair.field import boxes_for, fit_nodes, in_common_position
from deconv.imaging.estimate.pair.fitting import (
    HUBER_SIGMAS,
    fit_kernel,
    nearest_non_negative,
    rough_kernel,
    without_haze,
)
from deconv.imaging.estimate.pair.lining_up import Grey, LinedUp, line_up, overlap
from deconv.imaging.estimate.pair.registration import (
    UNRELATED,
    agreement,
)
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.noise import Noise, without_impulses
from deconv.imaging.picture.regions import most_informative, region_window
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.results import KernelResult, PairFit, with_blur
from deconv.operators.convolution import (
    Convolution,
    frame_within,
    resize_centred,
)
from deconv.operators.dense import solve_semidefinite
from deconv.operators.differences import Differences
from deconv.options import LARGEST_KERNEL, Options
from deconv.progress import Status
from deconv.solvers.reporter import Reporter

_TESTED_SIDE = 320  # the tone curve is tested on a crop with enough edges,
_TESTED_BLOCK = 6  # averaged over blocks, which hides a rough kernel's error
_SHARE_OF_GAP = 0.4  # a curve shows at least this share of the spread that sRGB would give


def _detail(picture: Tensor) -> float:
    """The energy of fine edges, without that of the noise, over the energy of coarse ones."""
    sides = [min(n, 512) for n in picture.shape[-2:]]
    picture = resize_centred(picture, sides)
    sigma = Noise(picture, thorough=True).white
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


def _shows_curve(lined_up: LinedUp, rough: Tensor, white: float) -> bool:
    """Whether the blur happened in linear light, which spreads further into the dark side of edges.

    The blurry picture is regressed on that difference, and on tones that exposure could explain.
    """
    sharp, blurry = lined_up.sharp, lined_up.blurry
    box = region_window(
        most_informative(blurry.values, blurry.unusable, _TESTED_SIDE + len(rough)),
        blurry.values.shape,
    )
    scene, kernel = sharp.values[box] / white, kernels.normalised(rough)
    if min(scene.shape) < len(rough) + 8 * _TESTED_BLOCK:
        return False
    blur = Convolution(kernel, scene.shape)
    plain, shot = (
        blur(scene),
        frame_within(blurry.values[box].masked_fill(blurry.unusable[box], torch.nan), rough.shape),
    )
    gap = SRGB.to_values(blur(SRGB.to_light(scene))) - plain
    table = block_mean(
        torch.stack([shot, plain, gap, plain.square(), plain**0]), _TESTED_BLOCK
    ).flatten(1)
    table = table * table[0].isfinite()
    table[0].nan_to_num_(0)
    weights = solve_semidefinite(table[1:] @ table[1:].T, table[1:] @ table[0])
    return bool(weights[1] > _SHARE_OF_GAP * (weights[0] + 2 * weights[2] * plain.mean()))


def kernel_from_pair(
    sharp: Examination,
    blurry: Examination,
    size: Sequence[int] | None,
    curve: ToneCurve | None,
    options: Options,
    reporter: Reporter,
) -> KernelResult:
    """With no `curve` stated, it is chosen from the pixels."""
    grid, varies = options.grid or (1, 1), options.per_channel or options.grid not in (None, (1, 1))
    if varies and blurry.picture.axes > 2:
        raise InputError("a grid or a kernel for each channel needs a pair of flat pictures")
    if options.per_channel and sharp.picture.channels not in (1, blurry.picture.channels):
        raise InputError("--per-channel needs a sharp picture with the same colours, or a grey one")
    first = reporter.part(0, 0.5) if varies else reporter
    greys = (
        Grey.of(sharp.in_light(curve or NO_CURVE), "sharp"),
        Grey.of(blurry.in_light(curve or NO_CURVE), "blurry"),
    )
    scales = greys[0].scale, greys[1].scale
    lined_up = line_up(*greys, options.region, first.part(0, 0.3, "lining up"))
    rough = _rough(lined_up, size)
    flat = blurry.picture.axes == 2
    curved = flat and curve is None and _shows_curve(lined_up, rough, 1 / scales[0])
    if curved and blurry.kind == "photograph":
        return kernel_from_pair(sharp, blurry, size, SRGB, options, reporter)
    curve = curve or NO_CURVE
    found, middle = _one_kernel(
        lined_up, rough, size, scales, first.part(0.3, 1, "fitting the kernel")
    )
    found = replace(found, curve=curve, settings=found.settings | {"tone_curve": curve.name})
    if not varies or reporter.cancelled:
        return found

    frame, channels = blurry.picture.shape, blurry.picture.channels if options.per_channel else 1
    core = kernels.without_specks(found.kernel, 0.05 * float(found.kernel.max()), 0.05)
    # Away from the middle the blur may be wider.
    side = (
        max(size)
        if size
        else kernels.odd(
            min(
                1.4 * max(kernels.extent(core)) + 8,
                min(n / count for n, count in zip(frame, grid, strict=True)),
            )
        )
    )
    require_room(frame, grid, max(kernels.extent(core)))
    start, colours = resize_centred(found.kernel, (side, side)), []
    for c in range(channels):
        if options.per_channel:
            greys = tuple(
                Grey.of(x.channel(c % x.picture.channels).in_light(curve), name)
                for x, name in ((sharp, "sharp"), (blurry, "blurry"))
            )  # type: ignore[assignment]
        scene, shot = overlap(*lined_up.others(*greys), [-at for at in middle])
        boxes = boxes_for(frame, shot.corner, shot.values.shape, grid, side)
        colours.append(
            fit_nodes(
                scene,
                shot,
                boxes,
                grid,
                start,
                reporter.part(0.5, 1).nth(c, channels, "fitting the field"),
            )
        )
    blur = Blur(
        in_common_position(torch.stack(colours, 2)),
        (frame[0], frame[1]) if grid != (1, 1) else None,
    )
    return replace(
        with_blur(found, blur, start),
        status=Status.CANCELLED if reporter.cancelled else found.status,
        settings=found.settings | {"size": side},
        warnings=tuple(text for text in found.warnings if "explains only" not in text),
    )


def _rough(lined_up: LinedUp, size: Sequence[int] | None) -> Tensor:
    sharp, blurry = lined_up.sharp, lined_up.blurry
    if size:
        kernels.require_fit(tuple(size), tuple(sharp.values.shape))
    if _detail(blurry.values) > 1.3 * _detail(sharp.values):
        raise InputError("the sharp picture is blurrier than the blurry one: swap the two")

    widest = max(kernels.odd(2.4 * lined_up.reach + 8), max(size or [0]) + 4)
    widths = [min(widest, kernels.odd(n * 0.7)) for n in sharp.values.shape]
    return rough_kernel(sharp.values, blurry.values, widths)


def _one_kernel(
    lined_up: LinedUp,
    rough: Tensor,
    size: Sequence[int] | None,
    scales: tuple[float, float],
    reporter: Reporter,
) -> tuple[KernelResult, list[int]]:
    """The result, and the whole pixels by which the kernel lay off centre."""
    sharp, blurry, units, gain = lined_up.sharp, lined_up.blurry, scales[1], scales[1] / scales[0]
    shape = size or _window_for(rough, sharp.values.shape)
    middle = kernels.window_centre(rough, shape)
    sharp, blurry = overlap(sharp, blurry, [-at for at in middle])
    kernels.require_fit(tuple(shape), tuple(sharp.values.shape))
    start = kernels.cut_out(rough, middle, shape) + 1e-6 * rough.max()
    fit = fit_kernel(sharp, blurry, start, reporter)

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
        uncertainty=0.0,
    ), middle
