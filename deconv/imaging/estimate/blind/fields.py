"""Blur that varies across the frame, from the blurry picture alone.

Two models are followed from coarse to fine: a camera that shifts and rolls (Whyte et al. 2012;
Hirsch et al. 2011), and a free kernel at each node, tied to its neighbours.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import neighbours_mean, node_boxes, require_room
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import learned
from deconv.imaging.estimate.blind.candidates import Proposal
from deconv.imaging.estimate.blind.finder import kernel_problem, next_kernels
from deconv.imaging.estimate.blind.judge import Hearing, Models, Opinion
from deconv.imaging.estimate.blind.poses import PoseFit, Poses
from deconv.imaging.estimate.blind.verdict import doubt_for
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.results import Candidate
from deconv.operators.convolution import resize_centred
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

Grid = tuple[int, int]
# The finest level has at most this many pixels, and this wide a blur.
_MOST_PIXELS, _WIDEST = 420_000, 30
_CELL, _OVERLAP, _SMALLEST_CROP = 125, 36, 96
_LEVELS, _STEPS = 2, 2
# One kernel is enough where it gains so many dB, and a field has to beat it by so many.
_ENOUGH, _MARGIN = 4.0, 0.3
_TIE = 0.25
# At the corners, a roll is looked for up to this many pixels each way, or this share of the blur.
_LEAST_ROLL, _ROLL_PER_WIDTH, _ANGLES = 9.0, 0.45, 13


def worth_trying(views: Views, gain: float, blurry: float, grid: Grid | None) -> bool:
    """A picture whose most detailed part is sharp is soft elsewhere on purpose."""
    return bool(grid) or (gain < _ENOUGH and blurry > 0.5 and min(views.whole.shape) >= 2 * _CELL)


@dataclass(frozen=True)
class _Crops:
    """A crop about each node. `places` are their middles, from the middle of the view."""

    planes: Tensor
    known: Tensor
    places: Tensor

    @classmethod
    def of(cls, view: View, grid: Grid) -> "_Crops":
        sides = [
            max(n // count + _OVERLAP, _SMALLEST_CROP)
            for n, count in zip(view.shape, grid, strict=True)
        ]
        boxes, middles = node_boxes(view.shape, grid, sides)
        planes, known = (torch.stack([x[box] for box in boxes]) for x in (view.planes, view.known))
        return cls(planes, known, planes.new_tensor(middles) - planes.new_tensor(view.shape) / 2)

    @property
    def largest_kernel(self) -> float:
        return 0.42 * min(self.known.shape[1:])


def _common_window(each: list[Tensor], largest: float) -> Tensor:
    size = sorted(len(learned.framed(kernel, largest)) for kernel in each)[len(each) * 9 // 10]
    return torch.stack([kernels.in_window(kernel, (size, size)) for kernel in each])


@dataclass(frozen=True)
class _FieldSearch:
    models: Models
    levels: list[tuple[float, _Crops]]
    grid: Grid
    curve: ToneCurve

    def _look(self, crops: _Crops, guesses: Tensor) -> learned.Look:
        curved = 1 if self.curve == SRGB else -1
        return learned.Look.at(self.models.finder, crops.planes, crops.known, guesses, curved)

    def _show(self, guesses: Tensor, level: int, step: int, reporter: Reporter) -> bool:
        part = reporter.nth(level, len(self.levels)).showing(
            lambda k: k.unflatten(0, self.grid), self.levels[level][0]
        )
        return part(Progress(iteration=step + 1, fraction=(step + 1) / _STEPS, estimate=guesses))

    def free(self, start: Proposal, reporter: Reporter) -> Tensor:
        each = [start.at(self.levels[0][0])] * math.prod(self.grid)
        for level, (_, crops) in enumerate(self.levels):
            each = [resampled(kernel, 1 / pyramid.STEP) for kernel in each] if level else each
            for step in range(0 if reporter.cancelled else _STEPS):
                look = self._look(crops, guesses := _common_window(each, crops.largest_kernel))
                # A node with little detail has small sums, so its neighbours' outweigh them.
                auto, cross = (
                    x + _TIE * neighbours_mean(x.unflatten(0, self.grid)).flatten(0, 1)
                    for x in look.equations()
                )
                guesses = next_kernels(look.grid, auto, cross, guesses)
                each = [learned.tidied(kernel, step == _STEPS - 1) for kernel in guesses]
                self._show(guesses, level, step, reporter)
        return _common_window(each, crops.largest_kernel)

    def rolling(self, start: Proposal, shape: tuple[int, int], reporter: Reporter) -> Tensor:
        finest = self.levels[-1][0]
        roll = max(_LEAST_ROLL, _ROLL_PER_WIDTH * start.width * finest) / (math.hypot(*shape) / 2)
        poses = Poses.still(start.at(self.levels[0][0]), roll, _ANGLES)
        for level, (scale, crops) in enumerate(self.levels):
            poses = poses.zoomed(1 / pyramid.STEP) if level else poses
            size = kernels.odd(
                min(
                    (1.3 * start.width + 2 * _LEAST_ROLL / finest) * scale + 5, crops.largest_kernel
                )
            )
            poses = poses.in_window(size)
            for step in range(0 if reporter.cancelled else _STEPS + 1):
                look = self._look(crops, guesses := poses.kernels_at(crops.places))
                auto, cross = look.equations()
                fit = kernel_problem(look.grid, auto, cross, (size, size))
                poses = PoseFit(poses, crops.places, fit, auto.mean((1, 2))).solve()
                self._show(guesses, level, min(step, _STEPS - 1), reporter)
        nodes = (
            crops.places.new_tensor(node_boxes(shape, self.grid, (1, 1))[1])
            - crops.places.new_tensor(shape) / 2
        )
        return _common_window(
            [learned.tidied(kernel, True) for kernel in poses.kernels_at(nodes)],
            crops.largest_kernel,
        )


def _overall(gains: Tensor, errors: Tensor) -> float:
    return float(-10 * ((errors * 10 ** (-gains / 10)).sum() / errors.sum()).log10())


def _where_it_helps(each: Tensor, opinion: Opinion, grid: Grid) -> tuple[Tensor, Tensor]:
    """The kernels and their gains, with no blur at the nodes that are sharp or would be harmed."""
    gains = opinion.gain.view(grid)
    helps = (gains.lerp(neighbours_mean(gains), 0.3).flatten() > 0) & (opinion.blurry > 0.5)
    nothing = resize_centred(kernels.no_blur(each), each.shape[1:])
    return torch.where(helps[:, None, None], each, nothing), opinion.gain * helps


def best_field(
    models: Models,
    views: Views,
    curve: ToneCurve,
    single: Proposal,
    gain: float,
    grid: Grid | None,
    reporter: Reporter,
) -> Candidate:
    """The better field. Its gain is above `gain` only if it beats the `single` kernel."""
    frame = views.whole.shape
    scale = min(
        1.0,
        math.sqrt(_MOST_PIXELS / math.prod(frame)),
        max(_WIDEST / single.width, 2 * _CELL / min(frame)),
    )
    if grid:
        require_room(frame, grid, round(single.width))
    view = views.at(scale, max(frame))
    grid = grid or (max(1, round(view.shape[0] / _CELL)), max(1, round(view.shape[1] / _CELL)))
    levels = [
        (scale * s, _Crops.of(views.at(scale * s, max(frame)), grid))
        for s in pyramid.scales(_LEVELS)
    ]
    search, crops = _FieldSearch(models, levels, grid, curve), levels[-1][1]
    searches: dict[str, Callable[[], Tensor]] = {
        "a rolling camera": lambda: search.rolling(
            single, view.shape, reporter.part(0, 0.35, "trying a rolling camera")
        ),
        "a free field": lambda: search.free(
            single, reporter.part(0.35, 0.7, "trying a free field")
        ),
    }
    hearing = Hearing(models, crops.planes, crops.known, curve, views.ceiling)
    alone = hearing.opinion(
        _common_window([single.at(scale)] * math.prod(grid), crops.largest_kernel)
    )
    scored = []
    for source, run in searches.items():
        each, gains = _where_it_helps(found := run(), hearing.opinion(found), grid)
        scored.append((_overall(gains, alone.error), source, each))
    overall, source, each = max(scored, key=lambda entry: entry[0])
    lead = overall - _overall(alone.gain, alone.error) - _MARGIN
    full_size = torch.stack(
        [kernels.exactly_centred(resampled(kernel, 1 / scale)) for kernel in each]
    )
    overall = max(overall, gain + min(lead, 0.01)) if lead > 0 else min(overall, gain + lead)
    blur = Blur(full_size.unflatten(0, grid)[:, :, None], frame, doubt_for(overall))
    return Candidate(source=source, gain=overall, blur=blur)
