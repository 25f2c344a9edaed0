"""A field of kernels, for blur that varies smoothly: a camera that rolls, or a change of depth."""

import math
from collections.abc import Iterator

from deconv.imaging.blind import paths
from deconv.imaging.blind.enlarging import enlarged_nodes
from deconv.imaging.blind.field_search import FieldSearch, Grid, enlarged_a_step
from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.proposal import UNBEATABLE, Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import require_room
from deconv.imaging.picture import pyramid
from deconv.solvers.reporter import Reporter

UNCERTAINTY = 0.7  # each node's kernel is right only on average over its cell

_MOST_PIXELS = 340_000  # at the finest level, since every step sees the whole picture
_WIDEST = 30  # a wider blur would not fit in a node's crop
_CELL = 125  # the least that the kernel network needs for one kernel
_LEVELS = 2  # coarser ones than the finest: the single kernel is a near enough start
_HOPELESS = 0.5  # a kernel that gains fewer dB is no start for a field,
_POOR = 1.5  # and one under this is probably too wide for most of the picture
_EVEN = 0.94  # the blur is even if half of the nodes have this cosine with the single kernel
_ROUND = 0.65  # rounder kernels are a defocus, which no camera's path explains


def _is_worth_trying(scope: Scope, best: Proposal) -> bool:
    if scope.hints.name_a_part or scope.hints.grid:
        return scope.hints.want_a_field
    return min(scope.views.whole.shape) > 2.5 * _CELL and _HOPELESS < best.gain < UNBEATABLE


def _grid_and_scale(scope: Scope, width: float) -> tuple[Grid, float]:
    frame = scope.views.whole.shape
    affordable = math.sqrt(_MOST_PIXELS / math.prod(frame))
    scale = min(1.0, affordable, max(_WIDEST / width, 2 * _CELL / min(frame)))
    if asked := scope.hints.grid:
        require_room(frame, asked, round(width))
        return asked, scale
    rows, columns = (max(1, round(n / _CELL)) for n in scope.views.at(scale, max(frame)).shape)
    return (rows, columns), scale


def propose(scope: Scope, leader: Finalist, reporter: Reporter) -> Iterator[Finalist]:
    if not _is_worth_trying(scope, best := leader.kernel):
        return
    grid, scale = _grid_and_scale(scope, best.width)
    field = FieldSearch(scope.models.kernel_network, scope.views, grid, best.curve)
    trying, rolling, refining = reporter.split(3)
    *coarse, _ = (scale * share for share in pyramid.scales(_LEVELS))
    # The network widens a kernel more readily than it narrows one, so a poor one starts small.
    each = best.at(coarse[0] / (2 if best.gain < _POOR else 1)).expand(math.prod(grid), -1, -1)
    each = field.free(each, coarse, trying.part(stage="trying a field"))
    alike = [paths.likeness(kernel, best.at(coarse[-1])) > _EVEN for kernel in each]
    if 2 * sum(alike) >= len(alike) and leader.holds and not scope.hints.grid:
        return
    source, each = "a free field", enlarged_a_step(each)
    if paths.roundness([*each]) <= _ROUND:
        part = rolling.part(stage="trying a rolling camera")
        source, each = "a rolling camera", field.rolling(each, scale, part)
    each = field.free(each, [scale], refining.part(stage="refining the field"))
    if reporter.cancelled:
        return
    nodes = enlarged_nodes(field.crops(scale).in_one_window(each), scale).unflatten(0, grid)
    blur = Blur(nodes[:, :, None], scope.views.whole.shape, UNCERTAINTY)
    found = Finalist.everywhere(source, blur, best, leader.survey)
    # Each node had less to go on than the one kernel, so a field that suits no better is worse.
    if found.mean_gain > leader.mean_gain or scope.hints.grid:
        yield found
