"""Propose, score, select: the loop of the blind search."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

from deconv.imaging.blind.finalist import Finalist, Rescored
from deconv.imaging.blind.proposal import NO_BLUR, Proposal, Scored
from deconv.imaging.blind.proposers import FINALIST_PROPOSERS, KERNEL_PROPOSERS
from deconv.imaging.blind.rescorer import Rescorer
from deconv.imaging.blind.sharpness import is_plainly_sharp
from deconv.imaging.blind.state import Search
from deconv.imaging.blur import kernels
from deconv.solvers.reporter import Reporter

_ENOUGH = 3.0  # in dB: later finalists seldom better one that is assured of this gain
_ASKED_DEVIATION = 0.8  # in dB: how far the layer network errs on whole shots

Proposed = TypeVar("Proposed")


def _in_turn(
    proposers: Sequence[Callable[[Search, Reporter], Iterator[Proposed]]],
    search: Search,
    reporter: Reporter,
) -> Iterator[Proposed]:
    proposers = proposers[:1] if search.options.quick else proposers
    for index, propose in enumerate(proposers):
        if reporter.cancelled and search.proposals:
            return
        for proposed in propose(search, reporter.nth(index, len(proposers))):
            # What a cancel cut short is kept only if there is nothing else.
            if reporter.cancelled and search.proposals:
                return
            yield proposed


def rank_kernels(search: Search) -> None:
    """Fill `search` with single kernels, each scored on the picture's most detailed crop."""
    if is_plainly_sharp(search):
        search.add(nothing := Proposal(NO_BLUR, kernels.no_blur(search.views.whole.planes)))
        search.ranked, search.curve = [Scored(nothing, gain=0.0, blurry=0.0)], search.likely_curve
        return
    with torch.inference_mode():  # much of the time goes on calling small operations
        for proposal in _in_turn(KERNEL_PROPOSERS, search, search.reporter.nth(0, 2)):
            search.add(proposal)
        ranked = search.ranked
    search.curve = search.curve_for(ranked[0].proposal)


def finalists(search: Search) -> Iterator[Finalist]:
    """The cheapest first. No proposer runs until its finalists are asked for."""
    for finalist in _in_turn(FINALIST_PROPOSERS, search, search.reporter.nth(1, 2)):
        search.finalists.append(finalist)
        yield finalist


def _rescored(search: Search, finalist: Finalist, rescorer: Rescorer) -> Rescored:
    """The rescorer has learned to leave a soft part alone, so it is not asked about refocusing."""
    if finalist.is_asked_for and finalist.blur.is_layered:
        return Rescored(finalist, finalist.gain, _ASKED_DEVIATION, blurry=1.0)
    return rescorer.rescored(search, finalist)


def _in_order(search: Search) -> list[Rescored]:
    """Those that are worth applying come first, by their gains."""
    superseded = any(x.finalist.supersedes and x.is_worth_applying for x in search.rescored)

    def precedence(rescored: Rescored) -> tuple[bool, bool, bool, float]:
        finalist = rescored.finalist
        stands = finalist.blur.is_layered or finalist.holds_at_any_depth or not superseded
        is_good = stands and rescored.is_worth_applying
        # If nothing is good, --force should take a kernel, and not what does least.
        is_wanted = is_good or finalist.is_one_kernel
        return finalist.is_asked_for, is_good, is_wanted, rescored.gain

    return sorted(search.rescored, key=precedence, reverse=True)


def select(search: Search, rescorer: Rescorer) -> list[Rescored]:
    """The finalists, the best first. A plainly sharp picture may have none."""
    rank_kernels(search)
    for finalist in finalists(search):
        search.rescored.append(_rescored(search, finalist, rescorer))
        if search.assured_gain > _ENOUGH and not search.is_directed:
            break
    return _in_order(search)
