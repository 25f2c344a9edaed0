"""A field of kernels, for blur that varies smoothly: a camera that rolls, or a change of depth."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.enlarging import enlarged_nodes
from deconv.imaging.blind.field_search import FieldSearch, Grid, NodeCrops
from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.harmful_nodes import without_harmful_nodes
from deconv.imaging.blind.proposal import Proposal, likeness
from deconv.imaging.blind.scorer import NETWORK_DISCOUNT, overall
from deconv.imaging.blind.state import Search
from deconv.imaging.blind.verdict import uncertainty_for
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import require_room
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture import pyramid
from deconv.solvers.reporter import Reporter

_MOST_PIXELS = 340_000  # at the finest level, since every step sees the whole picture
_WIDEST = 30  # a wider blur would not fit in a node's crop
_CELL = 125  # the least that the kernel network needs for one kernel
_LEVELS = 2  # coarser ones than the finest: the single kernel is a near enough start
_ENOUGH = 6.5  # a single kernel that gains so many dB leaves a field nothing to add
_POOR = 1.5  # and one that gains less is probably too wide for most of the picture
_EVEN = 0.94  # the blur is even if half of the nodes have this cosine with the single kernel
_ROUND = 0.65  # rounder kernels are a defocus, which no camera's path explains
_SCORED_NODES = 5  # each costs two pilot restorations


def _is_worth_trying(search: Search) -> bool:
    if search.options.region or search.is_marked or search.options.grid:
        return search.options.grid not in (None, (1, 1))
    roomy = min(search.views.whole.shape) > 2.5 * _CELL
    if not roomy or search.best.gain >= _ENOUGH or search.seems_sharp:
        return False
    return search.chance_of_blur > 0.5 or search.mostly_moved


def _grid_and_scale(search: Search) -> tuple[Grid, float]:
    frame, width = search.views.whole.shape, search.best.proposal.width
    scale = min(
        1.0,
        math.sqrt(_MOST_PIXELS / math.prod(frame)),
        max(_WIDEST / width, 2 * _CELL / min(frame)),
    )
    if asked := search.options.grid:
        require_room(frame, asked, round(width))
        return asked, scale
    rows, columns = (max(1, round(n / _CELL)) for n in search.views.at(scale, max(frame)).shape)
    return (rows, columns), scale


def propose(search: Search, reporter: Reporter) -> Iterator[Finalist]:
    if not _is_worth_trying(search):
        return
    (grid, scale), single = _grid_and_scale(search), search.best.proposal
    field = FieldSearch(search.models.kernel_network, search.views, grid, search.curve)
    trying, rolling, refining = reporter.split(3)
    *coarse, _ = (scale * share for share in pyramid.scales(_LEVELS))
    # The network widens a kernel more readily than it narrows one, so a poor one starts small.
    each = [single.at(coarse[0] / (2 if search.best.gain < _POOR else 1))] * math.prod(grid)
    each = field.free(each, coarse, trying.part(stage="trying a field"))
    central = Proposal("", single.at(coarse[-1]))
    alike = [likeness(Proposal("", kernel), central) > _EVEN for kernel in each]
    if reporter.cancelled or (not search.options.grid and 2 * sum(alike) >= len(alike)):
        return
    source, each = "a free field", [resampled(kernel, 1 / pyramid.STEP) for kernel in each]
    if paths.roundness(each) <= _ROUND:
        part = rolling.part(stage="trying a rolling camera")
        source, each = "a rolling camera", field.rolling(each, scale, part)
    each = field.free(each, [scale], refining.part(stage="refining the field"))
    if not reporter.cancelled:
        yield _finalist(search, field, source, each, scale)


def _expected_gain(search: Search, nodes: NodeCrops, found: Tensor) -> float:
    """By the scorer, on a few nodes that are spread over the grid."""
    some = torch.linspace(0, len(found) - 1, min(len(found), _SCORED_NODES) + 2, device="cpu")
    chosen = some[1:-1].round().long().unique().tolist()
    planes, known, models = nodes.planes[chosen], nodes.known[chosen], search.models
    crops = models.crops(planes, known, search.curve, search.views.ceiling)
    score = models.score(crops, found[chosen])
    return overall((score.gain * NETWORK_DISCOUNT).clamp_min(0), score.error)


def _finalist(
    search: Search, field: FieldSearch, source: str, each: list[Tensor], scale: float
) -> Finalist:
    nodes, survey = field.crops(scale), search.survey_for(search.best.proposal)
    gain = _expected_gain(search, nodes, found := nodes.in_one_window(each))
    full_size = enlarged_nodes(found, scale).unflatten(0, field.grid)
    blur = Blur(full_size[:, :, None], search.views.whole.shape, uncertainty_for(gain))
    finalist = without_harmful_nodes(Finalist.everywhere(source, blur, gain, survey, search.best))
    return replace(finalist, is_asked_for=bool(search.options.grid))
