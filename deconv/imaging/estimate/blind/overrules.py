"""Every rule that overrules the scorer. Each covers a kind of picture that its training lacks."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from deconv.imaging.blur.grids import neighbours_mean
from deconv.imaging.estimate.blind import kernel_steps, paths
from deconv.imaging.estimate.blind.features import ScoringCrops
from deconv.imaging.estimate.blind.proposal import Proposal
from deconv.imaging.estimate.blind.scorer import Score
from deconv.imaging.estimate.blind.state import FULL_SIZE_SIDE, PROMISING, Scored, Search
from deconv.imaging.estimate.blind.verdict import CERTAIN, WORTHWHILE

NETWORK_DISCOUNT = 0.89  # the scorer consults the kernel network, and so overrates its kernels

_MORE_THAN_IF_SHARP = 1.5 * WORTHWHILE  # no kernel gains this much on a sharp picture
_LEAST_CHANGE = 0.8  # log of change over misfit: a right kernel changes over twice what it misses
_USUAL_WIDTH = 0.08  # few blurs span more than this share of the picture,
_RARE_WIDTH = 0.2  # and almost none more than this
_DOUBT_PER_WIDTH = 40.0  # in dB for the whole side: beyond that, shading passes for blur
_SURE_PER_WIDTH = 4.0  # beyond the usual share, the chance of blur that is needed grows this fast,
_SURE_ENOUGH = 0.6  # up to this
_SEARCHED_SIDE = 2048  # the finest detail is looked for within this many pixels a side
_DETAIL_SIDE = 160  # enough of it to score
_SUBJECT_SIDE = 96  # small enough to lie within a face
_LIKE_A_DEFOCUS = 0.5  # a rounder kernel may be the blur of a background
_HARMFUL = -0.5  # in dB: a smaller loss is within the scorer's error
_SURELY_BLURRY = 0.998  # no subject in focus is given this chance
_LEAST_NODE_GAIN = 0.36  # in dB: a node that gains less would only ring
_NEIGHBOURS_SAY = 0.3  # one small crop's gain is noisy, so its neighbours have this share
_FIELD_MARGIN = 0.27  # in dB: a field has more ways to be wrong than one kernel
_MARGIN_PER_HALVING = 0.6  # and in a much smaller picture the scorer cannot see those


def discount_for(proposal: Proposal) -> float:
    return NETWORK_DISCOUNT if proposal.by_network else 1.0


def credited(search: Search, proposal: Proposal, gain: float) -> float:
    """A scene holds too few edges to bear out a kernel that spans much of it, unless told to."""
    excess = 0.0 if search.size else max(0.0, proposal.width / search.scene_side - _RARE_WIDTH)
    return gain * discount_for(proposal) - _DOUBT_PER_WIDTH * excess


def chance_of_blur(ranked: Sequence[Scored]) -> float:
    """Streaks of light look sharp, but a sharp picture has little to gain."""
    if ranked[0].gain > _MORE_THAN_IF_SHARP:
        return 1.0
    return max(ranked[0].blurry, sum(score.blurry for score in ranked) / len(ranked))


def wide_rivals_rescored(search: Search, ranked: list[Scored]) -> list[Scored]:
    """A small kernel looks good on the streaks of a wide blur too, but not at half the size."""
    best, scale = ranked[0], search.scale_for(ranked[0].proposal)
    rivals = [
        score
        for score in ranked
        if score.gain >= WORTHWHILE
        and score.proposal.width > 2 * best.proposal.width
        and search.scale_for(score.proposal) == scale
    ]
    if not rivals or search.reporter.cancelled:
        return ranked
    winner = max([best, *rivals], key=lambda s: s.gain + search.score(s.proposal, scale / 2).gain)
    return [winner, *(score for score in ranked if score is not winner)]


def _share_of_side(search: Search, proposal: Proposal) -> float:
    return proposal.width / min(search.views.whole.shape)


def small_gains_checked(search: Search, ranked: list[Scored]) -> list[Scored]:
    """The scorer errs by about 2 dB, so a smaller gain needs a usual width and a small misfit.

    The spectrum is no such test: a sharp part of the crop makes it speak against a right defocus.
    """

    def is_plausible(score: Scored) -> bool:
        usual = _share_of_side(search, score.proposal) < _RARE_WIDTH
        return usual and score.change_over_misfit > _LEAST_CHANGE

    if is_plausible(ranked[0]) or not WORTHWHILE <= ranked[0].gain < CERTAIN:
        return ranked
    checked = [s if is_plausible(s) else replace(s, gain=min(s.gain, 0.0)) for s in ranked]
    return sorted(checked, key=lambda score: -score.gain)


def _finest_detail(search: Search, scale: float, side: int) -> ScoringCrops:
    return search.crops_of(search.views.at(scale, _SEARCHED_SIDE).finest_part(side))


def detail_is_too_sharp_for_width(search: Search, proposal: Proposal) -> bool:
    """A shrunk façade passes for a wide blur. The wider, the blurrier the detail must be."""
    needed = min(_SURE_PER_WIDTH * (_share_of_side(search, proposal) - _USUAL_WIDTH), _SURE_ENOUGH)
    if needed <= 0 or proposal.width <= kernel_steps.WIDEST:
        return False
    scale = min(1.0, FULL_SIZE_SIDE / min(search.views.whole.shape))
    crops = _finest_detail(search, scale, _DETAIL_SIDE)
    return (
        float(search.models.score(crops, crops.planes.new_full((1, 3, 3), 1 / 9)).blurry) < needed
    )


def subject_is_in_focus(search: Search, best: Scored) -> bool:
    """Whether the kernel is a defocus that does not suit the finest detail, as in a portrait."""
    if paths.roundness([best.proposal.kernel]) < _LIKE_A_DEFOCUS:
        return False
    scale = search.scale_for(best.proposal)
    crops = _finest_detail(search, scale, _SUBJECT_SIDE)
    score = search.models.score(crops, crops.framed(best.proposal.at(scale))[None])
    # A promising kernel must only do a subject no harm. Any other has to help it.
    needed = _HARMFUL if best.gain > PROMISING else WORTHWHILE
    return float(score.gain) < needed and float(score.blurry) < _SURELY_BLURRY


def reranked(search: Search) -> list[Scored]:
    return small_gains_checked(search, wide_rivals_rescored(search, search.ranked))


def is_blurry(search: Search) -> bool:
    if search.reporter.cancelled:
        return True
    return chance_of_blur(search.ranked) > 0.5 and not (
        detail_is_too_sharp_for_width(search, search.best.proposal)
        or subject_is_in_focus(search, search.best)
    )


def network_is_misled(search: Search) -> bool:
    """Whether the kernel network found nothing where another search is sure, as on a planet."""
    own = [score.gain for score in search.ranked if score.proposal.by_network]
    return search.best.gain >= CERTAIN and max(own, default=CERTAIN) < WORTHWHILE


def nodes_that_gain(gains: Tensor, score: Score, grid: tuple[int, int]) -> Tensor:
    """For each node of a field, whether it is blurry and would not be harmed."""
    shared = gains.view(grid).lerp(neighbours_mean(gains.view(grid)), _NEIGHBOURS_SAY).flatten()
    return (shared > _LEAST_NODE_GAIN) & (score.blurry > 0.5)


def field_margin(single: Proposal, scale: float) -> float:
    """The dB by which a field that was scored at `scale` has to lead one kernel."""
    return _FIELD_MARGIN + _MARGIN_PER_HALVING * max(0, math.log2(single.scale / scale) - 1)
