"""Layers, for blur that changes at an edge: a moving subject, parallax, or a step in depth.

The best blur so far, a few straight motions and, where wanted, a bank of discs compete for each
pixel with no blur at all. The layer network says where each holds, and what it would gain there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch

from deconv.imaging.blind import paths
from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.layers.bank import defocus_kernel
from deconv.imaging.blind.layers.competitors import (
    Competitor,
    are_alike,
    discs,
    fitting,
    is_defocus,
    plain_competitors,
    share_beaten,
    sure_motions,
)
from deconv.imaging.blind.layers.completion import LIKELY, MARKED, completed
from deconv.imaging.blind.layers.maps import Survey
from deconv.imaging.blind.layers.motions import Motion
from deconv.imaging.blind.layers.partition import Partition
from deconv.imaging.blind.ranking import WORTHWHILE
from deconv.imaging.blind.sharpness import has_sharp_part
from deconv.imaging.blind.state import Search
from deconv.imaging.blind.verdict import CERTAIN
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.restore.network import layered_uncertainty
from deconv.imaging.restore.restraint import MANY_LAYERS
from deconv.solvers.reporter import Reporter

_UNIFORM_GAIN = 3.0  # in dB: a blur that gains this much over the whole picture,
_UNIFORM_HARM = 0.1  # and harms less of it than this, leaves layers nothing to add
_MUCH_HARM = 0.3  # a blur that harms this much of the detail may be that of only a part
_OUTDONE = 0.33  # a blur that others beat in this much of the detail is only a blend of theirs
_CLEARLY = 2.0  # the log odds by which a subject that moved by itself prefers its own motion,
_CLEARLY_BEATEN = 0.1  # and the share of the detail that it has to hold
_SURE_MOTION = 0.28  # the certainty that a line needs beside a sharp or defocused part,
_POSSIBLE_MOTION = 0.1  # and where motion is known to be
_FIRST_LINES = 3  # where lines outdo a blur, these few show about half of that
_MEANT_RADII = (2.2, 4.5, 8.0)  # a soft background must not pass for a motion
_SHARPER = 0.85  # of the main defocus: a disc that is nearer to it adds nothing
_SURE_GAIN = 0.6  # in dB: a part of a picture that is not blurry throughout has to gain this much


@dataclass(frozen=True)
class _LayerSearch:
    """`incumbent` is the best kernel or field so far, if any is worth having."""

    search: Search
    incumbent: Finalist | None
    reporter: Reporter
    _maps_of_lines: dict[Motion, Competitor] = field(default_factory=dict)

    @cached_property
    def survey(self) -> Survey:
        return self.incumbent.survey if self.incumbent else self.search.first_look

    @cached_property
    def is_defocused(self) -> bool:
        return self.incumbent is not None and is_defocus(self.incumbent.blur)

    @cached_property
    def is_shaken(self) -> bool:
        sure = self.incumbent is not None and self.incumbent.gain >= CERTAIN
        return sure and not self.is_defocused

    @cached_property
    def holds_in_part(self) -> bool:
        """Whether the rest may be sharp, or meant to be soft."""
        if self.is_defocused and not (self.search.assured_gain or self.search.is_exhaustive):
            return True
        return self.incumbent is None or self.incumbent.harmed_share > _MUCH_HARM

    @property
    def is_cameras_path(self) -> bool:
        """Every depth shares the bends of that, so no straight line can replace it."""
        if self.incumbent is None or self.holds_in_part:
            return False
        return self.is_shaken and paths.is_curved(self.incumbent.blur.central)

    @property
    def holds_everywhere(self) -> bool:
        if self.incumbent is None or self.holds_in_part:
            return False
        harmless = self.incumbent.harmed_share < _UNIFORM_HARM
        return harmless and self.incumbent.mean_gain > _UNIFORM_GAIN

    @cached_property
    def _own(self) -> Competitor | None:
        """The incumbent, unless it may well be a soft background's blur."""
        competes = self.is_shaken or not self.holds_in_part or self.search.options.region
        return self.incumbent.competitor if self.incumbent and competes else None

    @cached_property
    def _leader(self) -> Competitor | None:
        """What would be applied without layers. It can be the kernel that a field grew from."""
        good = (x for x in self.search.rescored if x.is_worth_applying)
        comparable = [x for x in good if x.finalist.survey is self.survey and x.finalist.competitor]
        return max(comparable, key=lambda x: x.gain).finalist.competitor if comparable else None

    @cached_property
    def _motions(self) -> list[Motion]:
        if self.search.options.region:
            return []
        found = sure_motions(self.survey, _POSSIBLE_MOTION)
        return [x for x in found if fitting(x.kernel, self.survey, self.search.size)]

    def _lines(self, certainty: float, most: int | None = None) -> dict[Motion, Competitor]:
        wanted = [motion for motion in self._motions if motion.certainty >= certainty][:most]
        new = [motion for motion in wanted if motion not in self._maps_of_lines]
        made = plain_competitors([motion.kernel for motion in new], self.survey, self.reporter)
        self._maps_of_lines.update(zip(new, made, strict=False))
        return {x: self._maps_of_lines[x] for x in wanted if x in self._maps_of_lines}

    def _discs(self, widest_spread: float) -> list[Competitor]:
        each = discs(self.survey, widest_spread)
        each = [disc for disc in each if fitting(disc, self.survey, self.search.size)]
        return [*plain_competitors(each, self.survey, self.reporter)]

    def _with_own(self, others: list[Competitor]) -> list[Competitor]:
        if self._own is None:
            return others
        is_outdone = share_beaten(self._leader or self._own, others, self.survey) > _OUTDONE
        return others if is_outdone else [self._own, *others]

    def _lead_of(self, others: list[Competitor]) -> float:
        return share_beaten(self._own, others, self.survey, _CLEARLY) if self._own else 1.0

    def _leader_withstands_first_lines(self) -> bool:
        """The later lines have less evidence, and would not outdo it either."""
        if self._leader is None or self.is_defocused or self.search.options.region:
            return False
        first = [*self._lines(_POSSIBLE_MOTION, _FIRST_LINES).values()]
        return share_beaten(self._leader, first, self.survey) < _CLEARLY_BEATEN

    def _partition(self, competitors: list[Competitor], prior: float = 0.0) -> Partition:
        each = [competitor.maps for competitor in competitors]
        return Partition.of(self.survey, each, prior).without_patches_under(-prior)

    def _layered(self, partition: Partition, competitors: list[Competitor]) -> Blur:
        search, lines = self.search, self._maps_of_lines.values()
        if not search.is_directed and all(competitors[n] in lines for n in partition.kept):
            throughout = search.mostly_moved and not has_sharp_part(search)
            partition = completed(partition, [each.maps for each in competitors], throughout)
        kept, frame = [competitors[index] for index in partition.kept], search.frame
        each = tuple(competitor.blur.kernels for competitor in kept)
        layers = Layers(frame, each, partition.masks, self.survey.view.region)
        return Blur(each[0], frame, layered_uncertainty(len(each)), layers=layers)

    def _finalists(
        self, source: str, partition: Partition, competitors: list[Competitor]
    ) -> Iterator[Finalist]:
        if not partition.kept or self.reporter.cancelled:
            return
        kept = [competitors[index] for index in partition.kept]
        others = [competitor for competitor in competitors if competitor is not self._own]
        used = [motion for motion, line in self._maps_of_lines.items() if line in kept]
        yield Finalist(
            source,
            self._layered(partition, competitors),
            partition.gain,
            self.survey,
            partition.masks.sum(0),
            partition.gain_map,
            kernel=self.incumbent.kernel if self.incumbent and self._own in competitors else None,
            lead=self._lead_of(others),
            certainty=max((motion.certainty for motion in used), default=0.0),
        )

    def of_every_part(self) -> Iterator[Finalist]:
        """For a picture that is blurry throughout, but not evenly."""
        if self._own and self._leader_withstands_first_lines():
            return
        others = [*self._lines(_SURE_MOTION if self.is_defocused else _POSSIBLE_MOTION).values()]
        if self._own and self.is_defocused and not self.search.options.region:
            # Unasked, a part that is softer than the rest stays so, as a background should.
            spread = kernels.spread(self._own.blur.central)[1] * self.survey.scale
            others += self._discs(_SHARPER * spread)
        competitors = self._with_own(others)
        # Where a blur holds, it restores better alone than as a layer.
        holds = self._own in competitors and self._lead_of(others) <= _CLEARLY_BEATEN
        # A region's kernel is asked for only where it holds.
        asked = bool(self.search.options.region and self.holds_in_part)
        if not competitors or (holds and self.search.assured_gain > 0 and not asked):
            return
        is_outdone = self._own is not None and self._own not in competitors
        for finalist in self._finalists("layers", self._partition(competitors), competitors):
            many = len(finalist.blur.each_layer()) >= MANY_LAYERS
            supersedes = is_outdone and many and finalist.gain >= WORTHWHILE
            yield replace(finalist, supersedes=supersedes, is_asked_for=asked)

    def of_subjects(self) -> Iterator[Finalist]:
        """Beside a sharp part, a patch has to prove that it moved, and is not soft by nature."""
        lines = self._lines(_SURE_MOTION)
        competitors = self._with_own([*lines.values()])
        competitors = [each for each in competitors if each.blur.grid == (1, 1)]

        def proven(meant: list[Blur]) -> Partition:
            each = [competitor.maps for competitor in competitors]
            partition = Partition.of(self.survey, each, meant=[*map(self.survey.maps, meant)])
            if self._own not in competitors:
                partition = partition.near(torch.cat([motion.places for motion in lines]))
            return partition.without_patches_under(_SURE_GAIN)

        # The discs cost passes of the network, and can only take patches away.
        if competitors and proven([]).kept:
            soft = [Blur.of(defocus_kernel(r).to(self.survey.detail)) for r in _MEANT_RADII]
            yield from self._finalists("a moving subject", proven(soft), competitors)

    def as_asked(self) -> Iterator[Finalist]:
        """For a marked part, or to refocus."""
        marked = self.search.is_marked
        competitors = self._discs(math.inf)
        # A wish to refocus does not speak for a motion that was turned down without it.
        if marked or self.search.assured_gain > 0:
            doubtful = (self.holds_in_part or self.is_defocused) and not marked
            lines = [*self._lines(_SURE_MOTION if doubtful else _POSSIBLE_MOTION).values()]
            # A small part gives a ragged kernel, so a clean line is better.
            is_ragged = marked and lines and self._own and are_alike(self._own, lines[0])
            competitors = lines + competitors if is_ragged else self._with_own(lines + competitors)
        if competitors:
            # A mark on a part that is mostly sharp has missed its subject, or is very rough.
            is_on_a_blur = marked and self.survey.share_that_is("sharp") < 0.5
            partition = self._partition(competitors, MARKED if is_on_a_blur else LIKELY)
            for finalist in self._finalists("layers", partition, competitors):
                yield replace(finalist, kernel=None, is_asked_for=True)


def _incumbent(search: Search) -> Finalist | None:
    """The best kernel or a field, whichever the layer network expects more of."""
    each = [x for x in search.finalists if x.kernel is search.best or x.blur.grid != (1, 1)]
    worthwhile = (finalist for finalist in each if finalist.gain >= WORTHWHILE)
    return max(worthwhile, key=lambda finalist: finalist.mean_gain, default=None)


def propose(search: Search, reporter: Reporter) -> Iterator[Finalist]:
    if not search.has_layers or (options := search.options).grid:
        return
    layers = _LayerSearch(search, _incumbent(search), reporter)
    if layers.is_cameras_path:
        return
    # A mark is rough, so even a kernel that holds everywhere has to keep out of its sharp rim.
    if search.is_marked:
        yield from layers.as_asked()
    elif not layers.holds_everywhere:
        if options.region or search.mostly_moved or not layers.holds_in_part:
            yield from layers.of_every_part()
        if layers.holds_in_part and not options.region:
            yield from layers.of_subjects()
        if options.refocus:
            yield from layers.as_asked()
