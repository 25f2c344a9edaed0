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
from deconv.imaging.blind.layers.bank import line_kernel
from deconv.imaging.blind.layers.maps import Survey
from deconv.imaging.blind.proposal import WORTHWHILE
from deconv.imaging.blind.proposers.field import UNCERTAINTY
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import node_boxes
from deconv.solvers.reporter import Reporter

_LEAST_SIDE = 192  # a smaller picture has too few patches
_CELL = 56  # a flow gives the kernel anywhere, so its cells need no room to find one,
_MOST_CELLS = 120  # and only the time to restore limits them
_LEAST_SUPPORT = 0.7  # most sharp pictures stay under this,
_LEAST_LEAD = 0.3  # and lines in perspective under this
_LEAST_CHANGE = 6.0  # in pixels, of the line over the picture: less is one kernel


def _field(survey: Survey, flow: Flow) -> Tensor:
    shape = survey.view.shape
    cell = max(_CELL, math.sqrt(math.prod(shape) / _MOST_CELLS))
    grid = round(shape[0] / cell), round(shape[1] / cell)
    middles = survey.detail.new_tensor(node_boxes(shape, grid, (1, 1))[1])
    each = [line_kernel(*line) for line in (flow.lines_at(middles) / survey.scale).tolist()]
    side = kernels.odd(max(max(kernel.shape) for kernel in each))
    nodes = torch.stack([kernels.in_window(kernel, (side, side)) for kernel in each])
    return nodes.to(middles).view(*grid, 1, side, side)


def propose(scope: Scope, leader: Finalist, reporter: Reporter) -> Iterator[Finalist]:
    told = scope.hints.name_a_part or scope.hints.grid or scope.hints.size
    # A real path bends, so lines do worse than any kernel that holds over the picture.
    holds = min(leader.kernel.gain, leader.mean_gain) >= WORTHWHILE
    if told or holds or not scope.mostly_moved:
        return
    if min((survey := scope.first_look).view.shape) < _LEAST_SIDE:
        return
    flow = likeliest_flow(survey)
    change = abs(flow.rate) * math.hypot(*survey.view.shape)
    is_roll = abs(flow.rate.imag) >= abs(flow.rate.real)
    # Many scenes radiate from a point, but few circle one.
    is_shown = flow.support >= _LEAST_SUPPORT and (is_roll or flow.lead >= _LEAST_LEAD)
    if is_shown and change >= _LEAST_CHANGE:
        source = "a steady roll" if is_roll else "a steady zoom"
        blur = Blur(_field(survey, flow), scope.views.whole.shape, UNCERTAINTY)
        # The best kernel is no motion here, so its test of the tone curve says nothing.
        kernel = replace(leader.kernel, curve=scope.likely_curve)
        yield Finalist.everywhere(source, blur, kernel, survey, certainty=flow.support / 4)
