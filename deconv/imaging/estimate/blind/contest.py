"""Which blind searches run, in what order, and how the judge ranks their kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from deconv.imaging.estimate.blind import learned, two_tones
from deconv.imaging.estimate.blind.candidates import (
    ALIKE,
    EdgeSearch,
    Proposal,
    blend,
    clean_shapes,
    relearned,
    without_haze,
)
from deconv.imaging.estimate.blind.detail import FinestDetail
from deconv.imaging.estimate.blind.judge import Hearing, Models
from deconv.imaging.estimate.blind.verdict import CERTAIN, WORTHWHILE
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.rehearsal import Rehearsal
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

# The judge hears this share of the picture's side, within these limits.
_HEARD_SHARE, _HEARD_SIDES = 0.75, (192, 416)
# In a picture with a shorter side than this, the edge search can work at full size.
_FULL_SIZE_SIDE = 1400
# Gains in dB: a kernel that cannot be bettered, one that needs refining, and one worth confirming.
_UNBEATABLE, _CLEARLY_RIGHT, _PROMISING = 7.0, 3.7, 1.8
# The cosine of a kernel with its own refinement.
_UNCHANGED = 0.93
# Nothing more is tried if blur is this unlikely.
_CLEARLY_SHARP = 0.1
_MORE_THAN_IF_SHARP = 1.5 * WORTHWHILE
_HARMFUL = -0.5
# A blur that spans more of the picture than this is too rare to be believed for a small gain.
_RARE_SHARE = 0.2


@dataclass(frozen=True)
class Scored:
    proposal: Proposal
    gain: float
    blurry: float
    borne_out: bool = True


@dataclass
class Contest:
    models: Models
    views: Views
    size: int | None
    stated: ToneCurve | None
    odds: float
    reporter: Reporter
    curve: ToneCurve = NO_CURVE
    history: list[float] = field(default_factory=list)
    proposals: list[Proposal] = field(default_factory=list)
    _hearings: dict[float, Hearing] = field(default_factory=dict)
    _scores: dict[tuple[Proposal, float], Scored] = field(default_factory=dict)

    def curve_for(self, proposal: Proposal) -> ToneCurve:
        if self.stated:
            return self.stated
        rehearsal = Rehearsal.of(self.models.network, self.views, proposal.at(1))
        return SRGB if self.odds + rehearsal.curve_odds() > 0 else NO_CURVE

    @torch.inference_mode()  # much of the time goes on calling small operations
    def run(self) -> list[Scored]:
        """The candidates, the best first."""
        part = self.reporter.part(0, 0.25, "trying the learned search")
        expected = self.stated or (SRGB if self.odds > 0 else None)
        kernel, scale, self.history = learned.follow(
            self.models.finder, self.views, self.size, expected, part
        )
        self.proposals = [first := Proposal("learned", kernel, scale, by_finder=True)]
        if self.reporter.cancelled:
            return [Scored(first, 0.0, 1.0)]
        self.curve = self.curve_for(first)
        ranked = self._ranked_with(without_haze(first), 0.25, 0.3)
        if ranked[0].gain < _CLEARLY_RIGHT:
            shapes = clean_shapes(self.views, self.curve, scale, self.size)
            ranked = self._ranked_with(shapes, 0.3, 0.35)
        if blurriness(ranked) > 0.5 and two_tones.looks_like_print(self.views):
            part = self.reporter.part(0.35, 0.45, "trying ink on paper")
            network, width = self.models.network, first.width
            found = two_tones.follow(network, self.views, self.size, width, self.curve, part)
            ranked = self._ranked_with([Proposal("print", *found)], 0.45, 0.45)
        # Streaks of light have sharp sides, so a night scene can pass for sharp until it is solved.
        if ranked[0].gain < _PROMISING and (blurriness(ranked) > 0.5 or _has_lamps(self.views)):
            part = self.reporter.part(0.45, 0.5, "trying the learned search again")
            kernel, scale, _ = learned.follow(
                self.models.finder, self.views, self.size, None, part, learned.FIRST_SIDES[1]
            )
            again = Proposal("learned, from further out", kernel, scale, by_finder=True)
            ranked = self._ranked_with([again], 0.5, 0.55)
        if blurriness(ranked) >= _CLEARLY_SHARP and not self.reporter.cancelled:
            ranked = self._after_appeal(self._with_edges(ranked[0]))
        return _without_guesses(ranked)

    def is_sharp_after_all(self, best: Scored) -> bool:
        detail, proposal = FinestDetail(self.models, self.views, self.curve), best.proposal
        # A promising kernel must only do a subject no harm. Any other has to help it.
        needed = _HARMFUL if best.gain > _PROMISING else WORTHWHILE
        return detail.belies_width(proposal) or detail.is_in_focus(
            proposal, self._scale_for(proposal), needed
        )

    def _with_edges(self, best: Scored) -> list[Scored]:
        """The better the best kernel so far, the less is tried."""
        first, part = best.proposal, self.reporter.part
        scale = min(1.0, _FULL_SIZE_SIDE / min(self.views.whole.shape), 1.5 * first.scale)
        edges = EdgeSearch(self.views, self.curve, scale, self.size)
        if best.gain >= _CLEARLY_RIGHT:
            ranked = self._ranked_with([edges.polished(first, part(0.55, 0.65))], 0.65, 0.7)
            # If edges have changed it much for the better, they may do better still from scratch.
            if ranked[0].gain > _UNBEATABLE or blend(ranked[0].proposal, first)[1] > _UNCHANGED:
                return ranked
            first = ranked[0].proposal
        rough = edges.rough(first if best.gain > _PROMISING else None, part(0.7, 0.85))
        polished = edges.polished(rough, part(0.85, 0.92))
        third, likeness = blend(polished, first)
        if likeness < ALIKE or best.gain < _PROMISING:
            finder = self.models.finder
            third = relearned(finder, self.views, self.curve, rough, self.size, part(0.92, 0.95))
        return self._ranked_with([polished, rough, third], 0.95, 1)

    def _after_appeal(self, ranked: list[Scored]) -> list[Scored]:
        """A small kernel looks good on the streaks of a wide blur too, but not at half the size."""
        best, part = ranked[0], self.reporter.part(1, 1, "judging")
        scale = self._scale_for(best.proposal)
        rivals = [
            score
            for score in ranked
            if score.gain >= WORTHWHILE
            and score.proposal.width > 2 * best.proposal.width
            and self._scale_for(score.proposal) == scale
        ]
        if not rivals or self.reporter.cancelled:
            return ranked
        winner = max(
            [best, *rivals],
            key=lambda score: score.gain + self._score(score.proposal, scale / 2, part).gain,
        )
        return [winner, *(score for score in ranked if score is not winner)]

    def _ranked_with(self, new: list[Proposal], start: float, end: float) -> list[Scored]:
        """A smaller picture flatters any kernel, so all are compared at the best one's scale."""
        self.proposals += [] if self.reporter.cancelled else new
        contenders, part = self.proposals, self.reporter.part(start, end, "judging")
        beaten: list[Scored] = []
        while True:
            scale = min(map(self._scale_for, contenders))
            scores = [self._score(proposal, scale, part) for proposal in contenders]
            scores.sort(key=lambda score: -score.gain)
            if self._scale_for(scores[0].proposal) == scale:
                return scores + beaten
            beaten = [
                score for score in scores if self._scale_for(score.proposal) == scale
            ] + beaten
            contenders = [proposal for proposal in contenders if self._scale_for(proposal) > scale]

    def _scale_for(self, proposal: Proposal) -> float:
        """The largest power of ½ at which the finder can read this blur."""
        scale = 1.0
        while scale > 1.5 * proposal.scale or (
            proposal.width * scale > 1.15 * learned.widest_at(self.views, scale)
        ):
            scale /= 2
        return scale

    def _score(self, proposal: Proposal, scale: float, reporter: Reporter) -> Scored:
        if scale not in self._hearings:
            side = round(_HEARD_SHARE * scale * max(self.views.whole.shape))
            view = self.views.at(scale, min(max(side, _HEARD_SIDES[0]), _HEARD_SIDES[1]))
            self._hearings[scale] = Hearing.of(self.models, self.views, view, self.curve)
        if (key := (proposal, scale)) not in self._scores:
            hearing = self._hearings[scale]
            kernel = hearing.framed(proposal.at(scale))
            shown = reporter.part(stage=f"judging: {proposal.source}").showing(lambda k: k, scale)
            shown(Progress(estimate=kernel))
            opinion = hearing.opinion(kernel[None], by_finder=proposal.by_finder)
            usual = proposal.width < _RARE_SHARE * min(self.views.whole.shape)
            self._scores[key] = Scored(
                proposal,
                float(opinion.gain),
                float(opinion.blurry),
                usual and bool(opinion.borne_out),
            )
        return self._scores[key]


def _without_guesses(ranked: list[Scored]) -> list[Scored]:
    """The judge errs by about 2 dB, so its word alone is not enough for a small gain."""
    if ranked[0].borne_out or not WORTHWHILE <= ranked[0].gain < CERTAIN:
        return ranked
    checked = [s if s.borne_out else replace(s, gain=min(s.gain, 0.0)) for s in ranked]
    return sorted(checked, key=lambda score: -score.gain)


def _has_lamps(views: Views) -> bool:
    values, _, clipped = views.whole.planes[:, ::4, ::4]
    return bool(values.median() < 0.3 and clipped.mean() > 1e-3)


def blurriness(ranked: Sequence[Scored]) -> float:
    """The chance of a blur. Streaks of light look sharp, but a sharp picture has little to gain."""
    if ranked[0].gain > _MORE_THAN_IF_SHARP:
        return 1.0
    return max(ranked[0].blurry, sum(score.blurry for score in ranked) / len(ranked))
