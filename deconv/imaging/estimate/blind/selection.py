"""Propose, score, select: the loop of the blind search."""

from collections.abc import Sequence
from functools import partial

import torch

from deconv.imaging.blur import kernels
from deconv.imaging.estimate.blind import overrules
from deconv.imaging.estimate.blind.proposal import ALIKE, Proposal, likeness
from deconv.imaging.estimate.blind.proposers import KERNEL_PROPOSERS, VARYING_PROPOSERS, Proposer
from deconv.imaging.estimate.blind.sharpness import NO_BLUR, is_plainly_sharp
from deconv.imaging.estimate.blind.state import Scored, Search
from deconv.solvers.reporter import Reporter

_KERNELS_SHARE = 0.7  # of the progress bar


def _run(proposers: Sequence[tuple[Proposer, float]], search: Search, reporter: Reporter) -> None:
    total, done = sum(time for _, time in proposers), 0.0
    for propose, time in proposers:
        if (reporter.cancelled and search.proposals) or any(x.is_final for x in search.varying):
            return
        for proposal in propose(search, reporter.part(done / total, (done := done + time) / total)):
            # What a cancel cut short is kept only if there is nothing else.
            if not (reporter.cancelled and search.proposals):
                search.add(proposal)


def _rank_kernels(search: Search) -> None:
    search.credit = partial(overrules.credited, search)
    with torch.inference_mode():  # much of the time goes on calling small operations
        _run(KERNEL_PROPOSERS, search, search.reporter.part(0, _KERNELS_SHARE))
        search.ranked = overrules.reranked(search)
    if likeness(search.best.proposal, search.proposals[0]) < ALIKE:
        search.curve = search.curve_for(search.best.proposal)
    search.is_blurry = overrules.is_blurry(search)


def _rank_only_no_blur(search: Search) -> None:
    search.add(nothing := Proposal(NO_BLUR, kernels.no_blur(search.views.whole.planes)))
    search.ranked = [Scored(nothing, gain=0.0, blurry=0.0)]
    search.curve, search.is_blurry = search.likely_curve, False


def select(search: Search) -> None:
    """Fill `search` with ranked kernels, the verdict on blur, and any blurs that vary."""
    if is_plainly_sharp(search):
        _rank_only_no_blur(search)
    else:
        _rank_kernels(search)
    _run(VARYING_PROPOSERS, search, search.reporter.part(_KERNELS_SHARE, 1))
