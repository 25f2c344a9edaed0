"""A field of kernels, for blur that varies smoothly: a camera that rolls, or a change of depth."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import neighbours_mean, require_room
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind import paths
from deconv.imaging.estimate.blind.enlarging import enlarged_nodes
from deconv.imaging.estimate.blind.field_search import FieldSearch, Grid
from deconv.imaging.estimate.blind.finalist import Finalist
from deconv.imaging.estimate.blind.proposal import Proposal, likeness
from deconv.imaging.estimate.blind.scorer import NETWORK_DISCOUNT, Score, overall
from deconv.imaging.estimate.blind.state import Search
from deconv.imaging.estimate.blind.verdict import uncertainty_for
from deconv.imaging.picture import pyramid
from deconv.operators.convolution import resize_centred
from deconv.solvers.reporter import Reporter

_MOST_PIXELS = 340_000  # at the finest level, since every step sees the whole picture
_WIDEST = 30  # a wider blur would not fit in a node's crop
_CELL = 125  # the least that the kernel network needs for one kernel
_LEVELS = 2  # coarser ones than the finest: the single kernel is a near enough start
_ENOUGH = 6.5  # a single kernel that gains so many dB leaves a field nothing to add
_POOR = 1.5  # and one that gains less is probably too wide for most of the picture
_EVEN = 0.94  # the blur is even if half of the nodes have this cosine with the single kernel
_ROUND = 0.65  # rounder kernels are a defocus, which no camera's path explains
_LEAST_NODE_GAIN = 0.36  # in dB: a node that gains less would only ring
_NEIGHBOURS_SAY = 0.3  # one small crop's gain is noisy, so its neighbours have this share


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
    *coarse, _ = (scale * share for share in pyramid.scales(_LEVELS))
    # The network widens a kernel more readily than it narrows one, so a poor one starts small.
    each = [single.at(coarse[0] / (2 if search.best.gain < _POOR else 1))] * math.prod(grid)
    each = field.free(each, coarse, reporter.part(0, 0.2, "trying a field"))
    central = Proposal("", single.at(coarse[-1]))
    alike = [likeness(Proposal("", kernel), central) > _EVEN for kernel in each]
    if reporter.cancelled or (not search.options.grid and 2 * sum(alike) >= len(alike)):
        return
    source, each = "a free field", [resampled(kernel, 1 / pyramid.STEP) for kernel in each]
    if paths.roundness(each) <= _ROUND:
        part = reporter.part(0.2, 0.55, "trying a rolling camera")
        source, each = "a rolling camera", field.rolling(each, scale, part)
    each = field.free(each, [scale], reporter.part(0.55, 0.8, "refining the field"))
    if not reporter.cancelled:
        yield _scored(search, field, source, each, scale)


def _nodes_that_gain(gains: Tensor, score: Score, grid: Grid) -> Tensor:
    shared = gains.view(grid).lerp(neighbours_mean(gains.view(grid)), _NEIGHBOURS_SAY).flatten()
    return (shared > _LEAST_NODE_GAIN) & (score.blurry > 0.5)


def _scored(
    search: Search, field: FieldSearch, source: str, each: list[Tensor], scale: float
) -> Finalist:
    """Node by node. A node that would not gain gets no blur."""
    models, single, nodes = search.models, search.best.proposal, field.crops(scale)
    crops = models.crops(nodes.planes, nodes.known, search.curve, search.views.ceiling)
    score = models.score(crops, found := nodes.in_one_window(each))
    gains = score.gain * NETWORK_DISCOUNT
    helps = _nodes_that_gain(gains, score, field.grid)
    gain = overall(gains * helps, score.error)
    full_size = enlarged_nodes(found, scale)
    full_size[~helps] = resize_centred(kernels.no_blur(found), full_size.shape[1:])
    frame = search.views.whole.shape
    blur = Blur(full_size.unflatten(0, field.grid)[:, :, None], frame, uncertainty_for(gain))
    finalist = Finalist.everywhere(source, blur, gain, search.survey_for(single), search.best)
    return replace(finalist, is_asked_for=bool(search.options.grid))
