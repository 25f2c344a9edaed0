"""The kernel from a blurry picture alone: candidates, a verdict, and warnings."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels, shapes
from deconv.imaging.estimate.blind.edges import Track, follow, polish
from deconv.imaging.estimate.blind.ipalm import IpalmSettings, from_options, solve_blind_model
from deconv.imaging.estimate.blind.judge import Judge, residual
from deconv.imaging.estimate.blind.sketch import Evidence
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, fill_holes
from deconv.imaging.picture.noise import IntensityRange, noise_level, without_impulses
from deconv.imaging.picture.regions import most_informative, read_grey, region_window
from deconv.imaging.results import KernelResult
from deconv.options import LARGEST_KERNEL, Options, Region
from deconv.progress import Progress, Status
from deconv.solvers.reporter import Reporter

_SMALLEST_SIDE, _REGION_SIDE = 24, 1000
_FIRST_GUESSES = (21, 45, 90, LARGEST_KERNEL)
# A candidate from a larger window must be better by this much: it has more ways to be wrong.
_MARGIN = 0.005
SHARP = "no blur was found: the picture looks sharp already, so it is left as it is"
UNEXPLAINED = (
    "no single kernel explains the picture, so it is left as it is: try a region or a size"
)
UNEVEN = "the blur differs across the picture, as with a moving subject: try a region"


def _least_clipped(seen: Examination) -> list[int]:
    """The channels to use. A sunset's red may be clipped all over, and its blue nowhere."""
    shares = (seen.sample >= seen.ceiling).float().mean((0, 2, 3))[:3]
    return (shares <= 2 * shares.min() + 0.03).nonzero()[:, 0].tolist()


def _gather(seen: Examination, region: Region | None) -> tuple[Evidence, Region]:
    planes = list(seen.picture.planes())
    grey, clipped = read_grey(seen, planes[len(planes) // 2], _least_clipped(seen))
    unusable = clipped | grey.isnan()
    left, top = region[:2] if region else (0, 0)
    if region:
        box = region_window(region, grey.shape)
        grey, unusable = grey[box], unusable[box]
    if min(grey.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"the {'region' if region else 'picture'} is too small to find a kernel in: "
            f"it needs {_SMALLEST_SIDE} pixels a side"
        )
    x, y, width, height = inner = most_informative(grey, unusable, _REGION_SIDE)
    box = region_window(inner, grey.shape)
    grey, unusable = fill_holes(grey[box]), unusable[box]
    grey = IntensityRange.of(grey).to_working(grey)
    sigma = noise_level(grey)
    # Averaging 4×4 pixels leaves a quarter of the noise, and nearly all of a scene.
    if float(block_mean(grey, 4).std()) <= max(1.3 * sigma / 4, 1e-6):
        raise InputError("the picture is flat, so it says nothing about the blur")
    usable = 1 - unusable.float()
    if usable.mean() < 0.5:
        usable = torch.ones_like(usable)  # print on a white page is mostly clipped
    return Evidence(without_impulses(grey, sigma, 2.5), usable, sigma), (
        left + x,
        top + y,
        width,
        height,
    )


def _best_track(evidence: Evidence, size: int | None, judge: Judge, reporter: Reporter) -> Track:
    room = min(LARGEST_KERNEL, min(evidence.grey.shape) // 4)
    # A size that is given has room to spare.
    guesses = (
        [math.ceil(0.8 * size)] if size else [g for g in _FIRST_GUESSES if 1.25 * g < room] + [room]
    )
    best, lowest, limit = None, math.inf, 0
    for index, guess in enumerate(guesses):
        largest = kernels.odd(size or min(1.4 * guess, LARGEST_KERNEL))
        part = reporter.part(0, 0.65).nth(index, len(guesses), f"trying up to {largest} px")
        track = follow(evidence, guess, largest, part)
        cost = judge.cost(track.kernel) + _MARGIN * index if not size else 0
        if best is None or cost < lowest:
            best, lowest, limit = track, cost, largest
        if reporter.cancelled:
            break
    assert best is not None
    limit = kernels.odd(size or min(1.3 * limit, LARGEST_KERNEL))
    polish(best, evidence, limit, reporter.part(0.65, 0.95, "refining the kernel"))
    return best


def _or_disc(kernel: Tensor, judge: Judge) -> Tensor:
    """A clean disc in place of a round, grainy estimate, if it explains the picture better."""
    narrow, wide = kernels.spread(kernel)
    if narrow < max(1, 0.75 * wide):
        return kernel
    radii = [(narrow + wide) * share / 50 for share in range(36, 56)]
    discs = [torch.from_numpy(shapes.disc(radius)).to(kernel) for radius in radii]
    disc = min(map(kernels.normalised, discs), key=judge.spectrum.cost)
    return min(kernel, disc, key=judge.cost)


def _verdict(kernel: Tensor, judge: Judge) -> str | None:
    """Why to leave the picture alone, or None if the kernel beats no blur.

    Every sharp photograph is a little soft, so a small kernel has more to prove.
    """
    nothing = judge.no_blur
    spectral = judge.spectrum.cost(nothing) - judge.spectrum.cost(kernel)
    edges = judge.edge_cost(nothing) - judge.edge_cost(kernel)
    (narrow, width), gain, peak = kernels.spread(kernel), spectral + edges, float(kernel.max())
    if width > 1.8:
        # A spike in a halo can mimic a regular texture's spectrum, or a soft background's edges.
        # It has to win on both counts.
        spectrum_only = peak > 0.05 and narrow > 2 and edges < 0.02
        edges_only = peak > 0.1 and spectral < 0.04
        return None if gain > 0.03 and not (spectrum_only or edges_only) else UNEXPLAINED
    return None if spectral > 0.15 or (width > 1.2 and gain > 0.1 and spectral > 0.02) else SHARP


def _by_edges(evidence: Evidence, size: int | None, reporter: Reporter) -> KernelResult:
    judge = Judge(evidence)
    track = _best_track(evidence, size, judge, reporter)
    kernel, warnings = kernels.trimmed(kernels.centred(track.kernel)), []
    if not reporter.cancelled:
        kernel = _or_disc(kernel, judge)
        if reason := _verdict(kernel, judge):
            kernel, warnings = kernels.no_blur(kernel), [reason]
        elif judge.is_uneven(kernel):
            warnings = [UNEVEN]
    return KernelResult(
        kernel=kernel,
        status=Status.CANCELLED if reporter.cancelled else Status.CONVERGED,
        settings={},
        warnings=tuple(warnings),
        history=tuple(track.misfits),
    )


def _in_window(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The kernel about its centre of mass, unless that would cut it off."""
    middle = kernels.window_centre(kernel, shape)
    return kernels.normalised(kernels.cut_out(kernel, middle, shape))


def blind_kernel(
    seen: Examination,
    shape: Sequence[int] | None,
    options: Options,
    reporter: Reporter,
) -> KernelResult:
    region, method, ipalm = options.region, options.blind_method, from_options(options)
    if ipalm and method == "auto":
        raise InputError("iPALM's settings need the method ipalm or ipalm-single-scale")
    evidence, region = _gather(seen, region)
    size = max(shape) if shape else None
    if size and 2 * size > min(evidence.grey.shape):
        raise InputError(
            f"the picture is too small for a kernel of {size} px: it needs {2 * size} pixels a side"
        )
    if method == "auto":
        result = _by_edges(evidence, size, reporter)
    else:
        size = size or max(_by_edges(evidence, None, reporter.part(0, 0.1)).kernel.shape) + 4
        solution = solve_blind_model(
            evidence.grey,
            size,
            ipalm or IpalmSettings(),
            reporter.part(0.1, 1, "iPALM"),
            single_scale=method == "ipalm-single-scale",
        )
        result = KernelResult(
            kernel=solution.estimate[1],
            status=Status.CANCELLED if reporter.cancelled else solution.status,
            settings={},
            history=tuple(solution.history.objective),
        )
    kernel = _in_window(result.kernel, shape or (max(*result.kernel.shape, 3),) * 2)
    reporter.part(1, 1, "kernel found").showing(lambda k: k)(Progress(estimate=kernel))
    return replace(
        result,
        kernel=kernel,
        settings={"method": method, "size": max(kernel.shape), "region": region},
        residual=residual(evidence, kernel),
    )
