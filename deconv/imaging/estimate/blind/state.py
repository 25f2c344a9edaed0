"""A blind search under way: the picture, the kernels proposed so far, and their ranking."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.estimate.blind import kernel_steps
from deconv.imaging.estimate.blind.enlarging import enlarged_kernel
from deconv.imaging.estimate.blind.features import ScoringCrops
from deconv.imaging.estimate.blind.layers.maps import Surveys
from deconv.imaging.estimate.blind.proposal import Proposal, VaryingProposal
from deconv.imaging.estimate.blind.scorer import Models
from deconv.imaging.estimate.blind.verdict import uncertainty_for
from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.regions import bounding_box
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.imaging.results import Candidate
from deconv.options import Options
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

FULL_SIZE_SIDE = 1400  # the pixels of a larger picture are soft, and say no more than shrunk ones
PROMISING = 1.8  # a kernel with this gain, in dB, is worth confirming
CLEARLY_RIGHT = 3.7  # and one with this needs only refining

_SCORED_SHARE = 0.75  # of the picture's side: its rim seldom holds the detail
_SCORED_SIDES = (192, 416)  # a smaller crop says too little, and a larger one takes too long
_GLANCE = 64  # at this side, noise and hot pixels have averaged out,
_FAINT = 0.1  # and an edge under this share of the strongest is empty ground


@dataclass(frozen=True)
class Scored:
    """A proposal's gain in dB and its deviation, and the chance that the picture is blurry."""

    proposal: Proposal
    gain: float
    blurry: float
    deviation: float = 0.0
    change_over_misfit: float = 0.0


@dataclass
class Search:
    """What every proposer is given.

    Attributes
    ----------
    size : the kernel's largest side, if the caller set one.
    stated_curve, curve_odds : the tone curve if it is settled, and else the log odds of sRGB.
    credit : what a proposal is credited with, given its predicted gain.
    frame : the picture's rows and columns, of which `views` may show only a part.
    surveys : of the part in which to look for layers, if the picture is a photograph.
    has_soft_parts : some of it is out of focus beside a sharp part, and was left so.
    is_blurry : the verdict, once the kernels are ranked for the last time.
    history : the objective at each step of the first search's last scale.
    """

    models: Models
    views: Views
    options: Options = field(default_factory=Options)
    size: int | None = None
    stated_curve: ToneCurve | None = None
    curve_odds: float = 0.0
    reporter: Reporter = field(default_factory=Reporter)
    credit: Callable[[Proposal, float], float] = lambda _, gain: gain
    frame: tuple[int, int] = (0, 0)
    surveys: Surveys | None = None
    has_soft_parts: bool = False
    is_blurry: bool = True
    history: list[float] = field(default_factory=list)
    proposals: list[Proposal] = field(default_factory=list)
    varying: list[VaryingProposal] = field(default_factory=list)
    _crops: dict[float, ScoringCrops] = field(default_factory=dict)
    _candidates: dict[Scored, Candidate] = field(default_factory=dict)
    _scores: dict[tuple[Proposal, float], Scored] = field(default_factory=dict)

    def add(self, proposal: Proposal | VaryingProposal) -> None:
        if isinstance(proposal, VaryingProposal):
            self.varying.append(proposal)
        else:
            self.proposals.append(proposal)
            vars(self).pop("ranked", None)

    @property
    def is_marked(self) -> bool:
        return self.options.only is not None

    @property
    def mostly_moved(self) -> bool:
        """Whether the layer network sees a motion in most of the detail."""
        survey = self.surveys.at() if self.surveys else None
        return survey is not None and survey.share_of(survey.chance_of("motion")) > 0.5

    @cached_property
    def scene_side(self) -> float:
        """The picture's shorter side, or the length of a lone object on an empty ground."""
        side = min(self.views.whole.shape)
        scale = min(1.0, _GLANCE / side)
        values = self.views.at(scale, max(self.views.whole.shape)).planes[0]
        edges = (values - gaussian_blur(values, 2)).abs()
        return min(side, max(bounding_box(edges >= _FAINT * edges.max())[2:]) / scale)

    def candidates(self) -> list[Candidate]:
        """All that was proposed, at full size, and the best first."""
        each = [self._candidates.get(score) or self._candidate(score) for score in self.ranked]
        for varying in self.varying:
            each.insert(0 if varying.leads else len(each), varying.candidate)
        return each

    def lower_gains(self, decibels: float) -> None:
        """Of all the candidates so far, which keep their order."""

        def lowered(candidate: Candidate) -> Candidate:
            return replace(candidate, gain=candidate.gain - decibels)

        self.candidates()
        self._candidates = {score: lowered(each) for score, each in self._candidates.items()}
        self.varying = [replace(each, candidate=lowered(each.candidate)) for each in self.varying]

    def _candidate(self, score: Scored) -> Candidate:
        kernel = enlarged_kernel(score.proposal.kernel, score.proposal.scale)
        blur = Blur.of(kernels.trimmed(kernels.centred(kernel)), uncertainty_for(score.gain))
        self._candidates[score] = Candidate(
            source=score.proposal.source, gain=score.gain, deviation=score.deviation, blur=blur
        )
        return self._candidates[score]

    @property
    def likely_curve(self) -> ToneCurve:
        """Before any kernel has tested it."""
        return self.stated_curve or (SRGB if self.curve_odds > 0 else NO_CURVE)

    @cached_property
    def curve(self) -> ToneCurve:
        """It takes a kernel to test the tone curve, so this follows the first proposal."""
        return self.curve_for(self.proposals[0])

    def curve_for(self, proposal: Proposal) -> ToneCurve:
        if self.stated_curve or self.reporter.cancelled:
            return self.stated_curve or NO_CURVE
        crop = PilotCrop.of(self.models.restorer, self.views, proposal.at(1))
        return SRGB if self.curve_odds + crop.curve_odds() > 0 else NO_CURVE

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

    def crops_of(self, view: View) -> ScoringCrops:
        planes, known = view.planes[None], view.known[None]
        return self.models.crops(planes, known, self.curve, self.views.ceiling)

    def score(self, proposal: Proposal, scale: float) -> Scored:
        """On the most detailed part of the picture shrunk by `scale`."""
        if (key := (proposal, scale)) in self._scores:
            return self._scores[key]
        if self.reporter.cancelled:
            return Scored(proposal, 0.0, 1.0)
        if scale not in self._crops:
            side = round(_SCORED_SHARE * scale * max(self.views.whole.shape))
            side = min(max(side, _SCORED_SIDES[0]), _SCORED_SIDES[1])
            self._crops[scale] = self.crops_of(self.views.at(scale, side))
        kernel = self._crops[scale].framed(proposal.at(scale))
        shown = self.reporter.part(0, 0, f"scoring: {proposal.source}").showing(lambda k: k, scale)
        shown(Progress(estimate=kernel))
        score = self.models.score(self._crops[scale], kernel[None])
        self._scores[key] = Scored(
            proposal,
            self.credit(proposal, float(score.gain)),
            float(score.blurry),
            float(score.deviation),
            float(score.features.change_over_misfit),
        )
        return self._scores[key]
