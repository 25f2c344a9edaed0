"""Layers, for blur that changes at an edge: a moving subject, parallax, or a step in depth.

The best blur so far, a few straight motions and, where wanted, a bank of discs compete for each
pixel with no blur at all. The layer network says where each holds, and what it would gain there.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.estimate.blind.layers.bank import defocus_kernel
from deconv.imaging.estimate.blind.layers.competitors import (
    Competitor,
    Incumbent,
    are_alike,
    plain_competitors,
    plain_kernels,
    share_beaten,
    sure_motions,
)
from deconv.imaging.estimate.blind.layers.maps import Maps, Survey
from deconv.imaging.estimate.blind.layers.partition import Partition
from deconv.imaging.estimate.blind.proposal import VaryingProposal
from deconv.imaging.estimate.blind.state import Search
from deconv.imaging.estimate.blind.verdict import WORTHWHILE
from deconv.imaging.restore.network import LAYERED_UNCERTAINTY
from deconv.imaging.results import Candidate
from deconv.solvers.reporter import Reporter

_HINT = 1.0  # the caller's mark on a part counts as this much evidence
_OUTDONE = 0.33  # one blur restores better than layers, unless others suit this much of the detail,
_CLEARLY = 2.0  # or lead it by these log odds
_CLEARLY_BEATEN = 0.1  # in this much of it, as on a subject that moved by itself
_SURE_MOTION = 0.28  # the certainty that a line needs beside a sharp or defocused part,
_POSSIBLE_MOTION = 0.1  # and where motion is known to be
_MEANT_RADII = (2.2, 4.5, 8.0)  # a soft background must not pass for a motion
_SHARPER = 0.85  # of the main defocus: a disc that is nearer to it adds nothing
_SURE_GAIN = 0.6  # in dB: a part of a picture that is not blurry throughout has to gain this much
_DEVIATION = 0.8  # in dB: the layer network gives none, and this is how far it errs on whole shots


def _subjects(survey: Survey, each: list[Maps], places: Tensor | None) -> Partition:
    """Beside a sharp part, a patch has to prove that it moved, and is not soft by nature."""

    def proven(partition: Partition) -> Partition:
        partition = partition if places is None else partition.near(places)
        return partition.without_patches_under(_SURE_GAIN)

    if not (partition := proven(Partition.of(survey, each))).kept:
        return partition
    discs = [survey.maps(Blur.of(defocus_kernel(r).to(survey.detail))) for r in _MEANT_RADII]
    return proven(Partition.of(survey, each, meant=discs))


def _candidate(search: Search, partition: Partition, competitors: list[Competitor]) -> Candidate:
    each = tuple(competitors[index].blur.kernels for index in partition.kept)
    layers = Layers(search.frame, each, partition.masks, partition.survey.view.region)
    blur = Blur(each[0], search.frame, LAYERED_UNCERTAINTY, layers=layers)
    return Candidate(source="layers", gain=partition.gain, deviation=_DEVIATION, blur=blur)


def propose(search: Search, reporter: Reporter) -> Iterator[VaryingProposal]:
    options, hinted = search.options, search.options.refocus or search.is_marked
    if search.surveys is None or options.grid:
        return
    if (incumbent := Incumbent.of(search, search.surveys)).is_uniform:
        return
    survey, so_far, in_part = incumbent.survey, incumbent.competitor, incumbent.in_part
    if for_subjects := in_part and not hinted and not options.region:
        # What is out of focus beside a sharp part is usually meant to be.
        search.has_soft_parts = incumbent.has_soft_parts
        search.is_blurry &= search.candidates()[0].gain < WORTHWHILE or search.mostly_moved
        search.lower_gains(incumbent.overrated)

    doubtful = (in_part or incumbent.is_defocus) and not search.is_marked
    certainty = _SURE_MOTION if doubtful else _POSSIBLE_MOTION
    motions = [] if options.region else sure_motions(survey, certainty)
    widest_disc = math.inf if hinted else 0.0
    if so_far and incumbent.is_defocus and not (hinted or in_part or options.region):
        # Unasked, a part that is softer than the rest stays so, as a background should.
        widest_disc = _SHARPER * kernels.spread(so_far.blur.central)[1] * survey.scale
    plain = plain_kernels(search, survey, motions, widest_disc)
    others = [*plain_competitors(plain, survey, reporter)]
    beaten = share_beaten(so_far, others, survey) if so_far else 1.0
    if beaten > _OUTDONE:
        so_far = None  # it is a blend of the parts' blurs, and holds in none of them
    elif so_far and search.is_marked and motions and others and are_alike(so_far, others[0]):
        so_far = None  # a small part gives a ragged kernel, so a clean line is the better one
    if reporter.cancelled or not (competitors := [*filter(None, [so_far]), *others]):
        return

    each, prior = [competitor.maps for competitor in competitors], _HINT * search.is_marked
    if for_subjects:
        places = None if so_far else torch.cat([motion.places for motion in motions])
        partition = _subjects(survey, each, places)
    else:
        partition = Partition.of(survey, each, prior).without_patches_under(-prior)
    if partition.kept:
        clearly = share_beaten(so_far, others, survey, _CLEARLY) if so_far else 1.0
        leads = in_part or hinted or clearly > _CLEARLY_BEATEN
        search.is_blurry |= leads
        if leads and (in_part or hinted or so_far is None):
            # The tone curve was tested with a kernel that does not hold.
            search.curve = search.likely_curve
        yield VaryingProposal(_candidate(search, partition, competitors), leads)
