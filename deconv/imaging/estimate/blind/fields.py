"""Blur that varies across the frame, from the blurry picture alone.

A free kernel at each node, tied to its neighbours, is followed from coarse to fine. Unless it is a
defocus, it is put right on the way by the best camera that shifts and rolls (Whyte et al. 2012).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import neighbours_mean, node_boxes, require_room
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import learned
from deconv.imaging.estimate.blind.candidates import Proposal, blend
from deconv.imaging.estimate.blind.enlarging import enlarged_nodes
from deconv.imaging.estimate.blind.finder import kernel_problem, next_kernels
from deconv.imaging.estimate.blind.judge import Hearing, Models, Opinion
from deconv.imaging.estimate.blind.poses import PoseFit, Poses
from deconv.imaging.estimate.blind.verdict import WORTHWHILE, doubt_for
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.results import Candidate
from deconv.operators.convolution import resize_centred
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

Grid = tuple[int, int]
# The finest level has at most this many pixels, and this wide a blur.
_MOST_PIXELS, _WIDEST = 340_000, 30
_CELL, _OVERLAP, _SMALLEST_CROP = 125, 36, 96
_LEVELS, _STEPS, _ROLLING_STEPS = 2, 2, 2
# One kernel is enough if it gains so many dB, or has this cosine with half of the nodes.
_ENOUGH, _EVEN = 6.5, 0.94
# In dB: by how much a field has to lead, what a node has to gain, and a poor single kernel.
_MARGIN, _LEAST_GAIN, _POOR = 0.27, 0.36, 1.5
_MARGIN_PER_HALVING = 0.6
_TIE, _ROUND, _FILLED = 0.25, 0.65, 0.75
# At the corners, a roll is looked for up to this many pixels each way, or this share of the blur.
_LEAST_ROLL, _ROLL_PER_WIDTH, _ANGLES = 9.0, 0.3, 13


def worth_trying(views: Views, gain: float, blurry: float, grid: Grid | None) -> bool:
    """A picture whose most detailed part is sharp is soft elsewhere on purpose."""
    return bool(grid) or (gain < _ENOUGH and blurry > 0.5 and min(views.whole.shape) > 2.5 * _CELL)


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
        return learned.SHARE_OF_SIDE * min(self.known.shape[1:])


def _common_window(each: list[Tensor], largest: float) -> Tensor:
    size = sorted(len(learned.framed(kernel, largest)) for kernel in each)[len(each) * 9 // 10]
    return torch.stack([kernels.in_window(kernel, (size, size)) for kernel in each])


@dataclass(frozen=True)
class _FieldSearch:
    models: Models
    levels: list[tuple[float, _Crops]]
    grid: Grid
    curve: ToneCurve

    def _look(self, crops: _Crops, guesses: Tensor, step: int) -> learned.Look:
        return learned.Look.at(
            self.models.finder, crops.planes, crops.known, guesses, self.curve, step % 2 == 1
        )

    def _show(self, guesses: Tensor, level: int, fraction: float, reporter: Reporter) -> None:
        part = reporter.showing(lambda each: each.unflatten(0, self.grid), self.levels[level][0])
        part(Progress(fraction=fraction, estimate=guesses))

    def free(self, each: list[Tensor], levels: range, reporter: Reporter) -> list[Tensor]:
        """`each` holds a kernel for every node, at the first of these levels."""
        for level in levels:
            crops, part = self.levels[level][1], reporter.nth(level - levels[0], len(levels))
            each = [resampled(k, 1 / pyramid.STEP) for k in each] if level > levels[0] else each
            for step in range(0 if reporter.cancelled else _STEPS):
                look = self._look(
                    crops, guesses := _common_window(each, crops.largest_kernel), step
                )
                # A node with little detail has small sums, so its neighbours' outweigh them.
                auto, cross = (
                    x + _TIE * neighbours_mean(x.unflatten(0, self.grid)).flatten(0, 1)
                    for x in look.equations()
                )
                guesses = next_kernels(look.grid, auto, cross, guesses)
                each = [learned.path_of(kernel) for kernel in guesses]
                self._show(guesses, level, (step + 1) / _STEPS, part)
        return each

    def rolling(
        self, free: list[Tensor], shape: tuple[int, int], reporter: Reporter
    ) -> list[Tensor]:
        """The camera's path that best explains a free field, and then the picture itself."""
        crops = self.levels[-1][1]
        start = _common_window(free, crops.largest_kernel)
        size = start.shape[-1]
        roll = max(_LEAST_ROLL, _ROLL_PER_WIDTH * size) / (math.hypot(*shape) / 2)
        poses, guesses = Poses.still(start.mean(0), roll, _ANGLES), start
        for step in range(0 if reporter.cancelled else _ROLLING_STEPS):
            look = self._look(crops, guesses, step)
            auto, cross = look.equations()
            fit = kernel_problem(look.grid, auto, cross, (size, size))
            poses = PoseFit(poses, crops.places, fit, auto.mean((1, 2))).solve()
            guesses = poses.kernels_at(crops.places)
            self._show(guesses, -1, (step + 1) / _ROLLING_STEPS, reporter)
        middles = crops.places.new_tensor(node_boxes(shape, self.grid, (1, 1))[1])
        each = poses.kernels_at(middles - middles.new_tensor(shape) / 2)
        return [learned.path_of(kernel) for kernel in each]


def _roundness_of(kernel: Tensor) -> float:
    path = learned.path_of(kernel)
    narrow, wide = kernels.spread(path)
    # The area that it covers, against that of a disc with the same spread.
    filled = 1 / float(path.square().sum()) / (4 * math.pi * narrow * wide + 1)
    return (narrow + 0.2) / (wide + 0.2) * min(1, filled / _FILLED)


def roundness(each: list[Tensor]) -> float:
    """From 0 for lines and open loops to 1 for discs."""
    return sorted(map(_roundness_of, each))[len(each) // 2]


def _overall(gains: Tensor, errors: Tensor) -> float:
    return float(-10 * ((errors * 10 ** (-gains / 10)).sum() / errors.sum()).log10())


def _helps(opinion: Opinion, grid: Grid) -> Tensor:
    """For each node, whether it is blurry and would not be harmed."""
    gains = opinion.gain.view(grid)
    shared = gains.lerp(neighbours_mean(gains), 0.3).flatten()
    return (shared > _LEAST_GAIN) & (opinion.blurry > 0.5)


def best_field(
    models: Models,
    views: Views,
    curve: ToneCurve,
    single: Proposal,
    gain: float,
    grid: Grid | None,
    reporter: Reporter,
) -> tuple[Candidate, bool] | None:
    """A field and whether it beats `single`, which has this `gain`. None if the blur is even."""
    frame = views.whole.shape
    scale = min(
        1.0,
        math.sqrt(_MOST_PIXELS / math.prod(frame)),
        max(_WIDEST / single.width, 2 * _CELL / min(frame)),
    )
    if asked := grid:
        require_room(frame, grid, round(single.width))
    view = views.at(scale, max(frame))
    grid = grid or (max(1, round(view.shape[0] / _CELL)), max(1, round(view.shape[1] / _CELL)))
    levels = [
        (scale * s, _Crops.of(views.at(scale * s, max(frame)), grid))
        for s in pyramid.scales(_LEVELS)
    ]
    search, crops = _FieldSearch(models, levels, grid, curve), levels[-1][1]
    source, finest = "a free field", range(_LEVELS, _LEVELS + 1)
    # The finder widens a kernel more readily than it narrows one, so a poor one starts small.
    each = [single.at(levels[0][0] / (2 if gain < _POOR else 1))] * math.prod(grid)
    each = search.free(each, range(_LEVELS), reporter.part(0, 0.2, "trying a field"))
    central = Proposal("", single.at(levels[-2][0]))
    alike = [blend(Proposal("", kernel), central)[1] > _EVEN for kernel in each]
    if reporter.cancelled or (not asked and 2 * sum(alike) >= len(alike)):
        return None
    each = [resampled(kernel, 1 / pyramid.STEP) for kernel in each]
    if roundness(each) <= _ROUND:
        part = reporter.part(0.2, 0.55, "trying a rolling camera")
        source, each = "a rolling camera", search.rolling(each, view.shape, part)
    each = search.free(each, finest, reporter.part(0.55, 0.8, "refining the field"))
    hearing = Hearing(models, crops.planes, crops.known, curve, views.ceiling)
    uniform = _common_window([single.at(scale)] * len(each), crops.largest_kernel)
    alone = hearing.opinion(uniform, by_finder=single.by_finder)
    found = _common_window(each, crops.largest_kernel)
    opinion = hearing.opinion(found, by_finder=True)
    helps = _helps(opinion, grid)
    overall = _overall(opinion.gain * helps, alone.error)
    lead = overall - _overall(alone.gain, alone.error) - _MARGIN
    # In a much smaller picture the judge cannot see what the field's kernels lack in detail.
    lead -= _MARGIN_PER_HALVING * max(0, math.log2(single.scale / scale) - 1)
    full_size = enlarged_nodes(found, scale)
    full_size[~helps] = resize_centred(kernels.no_blur(found), full_size.shape[1:])
    blur = Blur(full_size.unflatten(0, grid)[:, :, None], frame, doubt_for(overall))
    return Candidate(source=source, gain=overall, blur=blur), lead > 0 and overall >= WORTHWHILE
