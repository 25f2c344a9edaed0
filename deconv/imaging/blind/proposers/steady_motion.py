"""A field of lines, for a camera that rolls or zooms about a point that stays sharp.

The single kernels are looked for where the detail is, and so find nothing in such a picture.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.flow import Flow, likeliest_flow
from deconv.imaging.blind.harmful_nodes import LEAST_GAIN, harmless_blur
from deconv.imaging.blind.kernel_steps import SMALLEST_SIDE
from deconv.imaging.blind.layers.bank import line_kernel
from deconv.imaging.blind.layers.maps import Survey
from deconv.imaging.blind.ranking import CLEARLY_RIGHT, WORTHWHILE
from deconv.imaging.blind.scorer import Score, overall
from deconv.imaging.blind.state import Search
from deconv.imaging.blind.verdict import uncertainty_for
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import node_boxes
from deconv.solvers.reporter import Reporter

_SCORED_GRID = (4, 4)
_SCORED_SIDE = SMALLEST_SIDE  # over a wider crop the line changes, and no one kernel would suit it
_CELL = 56  # a flow gives the kernel anywhere, so its cells need no room to find one,
_MOST_CELLS = 120  # and only the time to restore limits them
_LEAST_SUPPORT = 0.7  # sharp pictures stay under this
_LEAST_CHANGE = 6.0  # in pixels, of the line over the picture: less is one kernel
_UNDERRATED = 1.0  # in dB: the scorer gives each crop one line, where the flow bends within it


def _lines(flow: Flow, middles: Tensor, zoom: float = 1.0) -> Tensor:
    each = [line_kernel(*line) for line in (zoom * flow.lines_at(middles)).tolist()]
    side = kernels.odd(max(max(kernel.shape) for kernel in each))
    return torch.stack([kernels.in_window(kernel, (side, side)) for kernel in each]).to(middles)


def _score(search: Search, survey: Survey, flow: Flow) -> Score:
    view = survey.view
    boxes, middles = node_boxes(view.shape, _SCORED_GRID, (_SCORED_SIDE, _SCORED_SIDE))
    planes, known = (torch.stack([x[box] for box in boxes]) for x in (view.planes, view.known))
    crops = search.models.crops(planes, known, search.likely_curve, search.views.ceiling)
    return search.models.score(crops, _lines(flow, planes.new_tensor(middles)))


def _field(survey: Survey, flow: Flow) -> Tensor:
    shape = survey.view.shape
    cell = max(_CELL, math.sqrt(math.prod(shape) / _MOST_CELLS))
    grid = round(shape[0] / cell), round(shape[1] / cell)
    middles = survey.detail.new_tensor(node_boxes(shape, grid, (1, 1))[1])
    each = _lines(flow, middles, 1 / survey.scale)
    return each.view(*grid, 1, *each.shape[1:])


def propose(search: Search, reporter: Reporter) -> Iterator[Finalist]:
    told = search.options.region or search.is_marked or search.options.grid or search.size
    # A real path bends, so lines do worse than any kernels that hold over the picture.
    holds = any(x.is_worth_applying and x.finalist.mean_gain >= WORTHWHILE for x in search.rescored)
    solved = search.best.gain >= (WORTHWHILE if holds else CLEARLY_RIGHT)
    if told or solved or search.seems_sharp or not search.mostly_moved:
        return
    survey = search.first_look
    if min(survey.view.shape) < 2 * _SCORED_SIDE:
        return
    flow = likeliest_flow(survey)
    change = abs(flow.rate) * math.hypot(*survey.view.shape)
    if flow.support < _LEAST_SUPPORT or change < _LEAST_CHANGE:
        return
    score = _score(search, survey, flow)
    gain = overall(score.gain, score.error) + _UNDERRATED
    blur = Blur(_field(survey, flow), search.views.whole.shape, uncertainty_for(gain))
    if abs(flow.rate.imag) >= abs(flow.rate.real):
        roll = Finalist.everywhere("a steady roll", blur, gain, survey, None)
        yield replace(roll, holds_at_any_depth=True)
        return
    # Moving forward smears near things more, so a zoom may be wrong for some. It keeps the maps
    # of all its cells, since leaving out those that speak against it would flatter it.
    zoom = Finalist.everywhere("a steady zoom", blur, gain, survey, None)
    if zoom.mean_gain >= LEAST_GAIN:  # radiating fur reads as a zoom, but then harms throughout
        yield replace(zoom, blur=harmless_blur(zoom))
