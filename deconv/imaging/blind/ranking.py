"""Ranking single kernels by what the scorer expects of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.features import ScoringCrops
from deconv.imaging.blind.proposal import ALIKE, Proposal, Scored, likeness
from deconv.imaging.blind.scorer import NETWORK_DISCOUNT, Models
from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.regions import bounding_box
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

# What the scorer expects of a kernel on one crop, in dB, decides what else is tried.
WORTHWHILE = 1.0  # a kernel with this gain is worth building on,
PROMISING = 1.8  # one with this is worth confirming,
CLEARLY_RIGHT = 3.7  # one with this needs only refining,
UNBEATABLE = 7.0  # and a fresh start does not better one with this

_FULL_SIZE_SIDE = 1400  # the pixels of a larger picture are soft, and say no more than shrunk ones
_MORE_THAN_IF_SHARP = 1.5 * WORTHWHILE  # no kernel gains this much on a sharp picture
_RARE_WIDTH = 0.2  # almost no blur spans more than this share of the scene,
_COST_OF_WIDTH = 40.0  # and beyond it shading passes for blur: in dB, for the whole side
_SCORED_SHARE = 0.75  # of the picture's side: its rim seldom holds the detail
_LEAST_SCORED_SIDE = 2 * kernel_steps.SMALLEST_SIDE  # a smaller crop says too little
_SEARCHED_SIDE = 2048  # the finest detail is looked for within this many pixels a side
_FINEST_SIDE = kernel_steps.SMALLEST_SIDE  # small enough to lie within a face
_DOUBTFUL_ODDS = 1.5  # within these log odds of a tone curve, the scorer is asked too,
_ODDS_PER_DECIBEL = 2.0  # and its preference counts this much
_GLANCE = 64  # at this side, noise and hot pixels have averaged out,
_FAINT = 0.1  # and an edge under this share of the strongest is empty ground


@dataclass
class Ranking:
    """The kernels that have been proposed for a picture, each scored on one crop.

    Attributes
    ----------
    size : the kernel's largest side, if the caller set one.
    stated_curve, curve_odds : the tone curve if it is settled, and else the log odds of sRGB.
    """

    models: Models
    views: Views
    size: int | None = None
    stated_curve: ToneCurve | None = None
    curve_odds: float = 0.0
    reporter: Reporter = field(default_factory=Reporter)
    proposals: list[Proposal] = field(default_factory=list)
    _crops: dict[float, ScoringCrops] = field(default_factory=dict)
    _curves: dict[Proposal, ToneCurve] = field(default_factory=dict)
    _scores: dict[tuple[Proposal, float], Scored] = field(default_factory=dict)
    _finest_scores: dict[Proposal, Scored] = field(default_factory=dict)

    def add(self, proposal: Proposal) -> None:
        self.proposals.append(proposal)
        vars(self).pop("ranked", None)

    @property
    def finest_scale(self) -> float:
        return min(1.0, _FULL_SIZE_SIDE / min(self.views.whole.shape))

    @property
    def chance_of_blur(self) -> float:
        """By the kernels so far. Streaks of light look sharp, but then there is much to gain."""
        if self.best.gain > _MORE_THAN_IF_SHARP:
            return 1.0
        return max(self.best.blurry, sum(each.blurry for each in self.ranked) / len(self.ranked))

    @cached_property
    def scene_side(self) -> float:
        """The picture's shorter side, or the length of a lone object on an empty ground."""
        side = min(self.views.whole.shape)
        scale = min(1.0, _GLANCE / side)
        values = self.views.at(scale, max(self.views.whole.shape)).planes[0]
        edges = (values - gaussian_blur(values, 2)).abs()
        return min(side, max(bounding_box(edges >= _FAINT * edges.max())[2:]) / scale)

    @property
    def likely_curve(self) -> ToneCurve:
        """Before any kernel has tested it."""
        return self.stated_curve or (SRGB if self.curve_odds > 0 else NO_CURVE)

    @cached_property
    def curve(self) -> ToneCurve:
        """It takes a kernel to test the tone curve, so this follows the first proposal."""
        return self.curve_for(self.proposals[0])

    def curve_for(self, proposal: Proposal) -> ToneCurve:
        """Kernels that are alike share one test. A soft lens is too slight to show a curve."""
        if proposal.is_gauged:
            return self.likely_curve
        for tested, curve in self._curves.items():
            if tested is proposal or likeness(tested, proposal) >= ALIKE:
                return curve
        if self.stated_curve or self.reporter.cancelled:
            return self.stated_curve or NO_CURVE
        crop = PilotCrop.of(self.models.restorer, self.views, proposal.at(1))
        odds = self.curve_odds + crop.curve_odds()
        if abs(odds) < _DOUBTFUL_ODDS:
            odds += _ODDS_PER_DECIBEL * self._lead_of_srgb(proposal)
        self._curves[proposal] = SRGB if odds > 0 else NO_CURVE
        return self._curves[proposal]

    def _lead_of_srgb(self, proposal: Proposal) -> float:
        """How many dB more the scorer expects of the kernel under that curve than under none."""
        view = self._scored_view(scale := self.scale_for(proposal))
        curved, plain = (
            self.score_on(self.crops_of(view, curve), proposal, scale) for curve in (SRGB, NO_CURVE)
        )
        return curved.gain - plain.gain

    @property
    def best(self) -> Scored:
        return self.ranked[0]

    @cached_property
    def ranked(self) -> list[Scored]:
        """A smaller picture flatters any kernel, so all are compared at the best one's scale."""
        contenders = self.proposals
        beaten: list[Scored] = []
        while True:
            scale = min(map(self.scale_for, contenders))
            scores = [self.score(proposal, scale) for proposal in contenders]
            scores.sort(key=lambda score: -score.gain)
            if self.scale_for(scores[0].proposal) == scale:
                return scores + beaten
            beaten = [s for s in scores if self.scale_for(s.proposal) == scale] + beaten
            contenders = [proposal for proposal in contenders if self.scale_for(proposal) > scale]

    def scale_for(self, proposal: Proposal) -> float:
        """The largest power of ½ at which the kernel network can read this blur."""
        scale = 1.0
        while scale > 1.5 * proposal.scale or (
            proposal.width * scale > 1.15 * kernel_steps.widest_at(self.views, scale)
        ):
            scale /= 2
        return scale

    def crops_of(self, view: View, curve: ToneCurve | None = None) -> ScoringCrops:
        planes, known = view.planes[None], view.known[None]
        return self.models.crops(planes, known, curve or self.curve, self.views.ceiling)

    def score_on(self, crops: ScoringCrops, proposal: Proposal, scale: float) -> Scored:
        return Scored.of(proposal, self.models.score(crops, crops.framed(proposal.at(scale))[None]))

    def _scored_view(self, scale: float) -> View:
        side = round(_SCORED_SHARE * scale * max(self.views.whole.shape))
        return self.views.at(scale, min(max(side, _LEAST_SCORED_SIDE), kernel_steps.SIDE))

    def score(self, proposal: Proposal, scale: float) -> Scored:
        """On the most detailed part of the picture shrunk by `scale`."""
        if (key := (proposal, scale)) in self._scores:
            return self._scores[key]
        if self.reporter.cancelled:
            return Scored(proposal, 0.0, 1.0)
        if scale not in self._crops:
            self._crops[scale] = self.crops_of(self._scored_view(scale))
        shown = self.reporter.part(0, 0, f"scoring: {proposal.source}").showing(lambda k: k, scale)
        shown(Progress(estimate=self._crops[scale].framed(proposal.at(scale))))
        scored = self.score_on(self._crops[scale], proposal, scale)
        self._scores[key] = replace(scored, gain=self.credited(proposal, scored.gain))
        return self._scores[key]

    def score_on_finest_detail(self, proposal: Proposal) -> Scored:
        """A subject in focus speaks against the blur of its background."""
        if proposal not in self._finest_scores:
            scale = self.scale_for(proposal)
            crops = self.crops_of(self.views.at(scale, _SEARCHED_SIDE).finest_part(_FINEST_SIDE))
            self._finest_scores[proposal] = self.score_on(crops, proposal, scale)
        return self._finest_scores[proposal]

    def credited(self, proposal: Proposal, gain: float) -> float:
        """A scene has too few edges to bear out a kernel that spans much of it, unless asked."""
        excess = 0.0 if self.size else max(0.0, proposal.width / self.scene_side - _RARE_WIDTH)
        return gain * (NETWORK_DISCOUNT if proposal.by_network else 1) - _COST_OF_WIDTH * excess
