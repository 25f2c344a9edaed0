"""A blind search under way: the picture, the kernels proposed so far, and their ranking."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from deconv.imaging.estimate.blind import kernel_steps
from deconv.imaging.estimate.blind.features import ScoringCrops
from deconv.imaging.estimate.blind.finalist import Finalist, Rescored
from deconv.imaging.estimate.blind.layers.maps import WIDEST, Survey, Surveys
from deconv.imaging.estimate.blind.proposal import ALIKE, Proposal, Scored, likeness
from deconv.imaging.estimate.blind.scorer import NETWORK_DISCOUNT, Models
from deconv.imaging.picture.filters import gaussian_blur
from deconv.imaging.picture.regions import bounding_box
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.options import Options
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

# What the scorer expects of a kernel on one crop, in dB, decides what else is tried.
WORTHWHILE = 1.0  # a kernel with this gain is worth building on,
PROMISING = 1.8  # one with this is worth confirming,
CLEARLY_RIGHT = 3.7  # and one with this needs only refining

_FULL_SIZE_SIDE = 1400  # the pixels of a larger picture are soft, and say no more than shrunk ones
_MORE_THAN_IF_SHARP = 1.5 * WORTHWHILE  # no kernel gains this much on a sharp picture
_RARE_WIDTH = 0.2  # almost no blur spans more than this share of the scene,
_COST_OF_WIDTH = 40.0  # and beyond it shading passes for blur: in dB, for the whole side
_SCORED_SHARE = 0.75  # of the picture's side: its rim seldom holds the detail
_SCORED_SIDES = (192, 416)  # a smaller crop says too little, and a larger one takes too long
_GLANCE = 64  # at this side, noise and hot pixels have averaged out,
_FAINT = 0.1  # and an edge under this share of the strongest is empty ground


@dataclass
class Search:
    """What every proposer is given.

    Attributes
    ----------
    size : the kernel's largest side, if the caller set one.
    stated_curve, curve_odds : the tone curve if it is settled, and else the log odds of sRGB.
    frame : the picture's rows and columns, of which `views` may show only a part.
    surveys : of the part in which to find where each blur holds.
    has_layers : it is a photograph, whose blur may change at an edge.
    is_exhaustive : finalists are proposed whatever the rescorer says, as for training it.
    history : the objective at each step of the first search's last scale.
    """

    models: Models
    views: Views
    options: Options = field(default_factory=Options)
    size: int | None = None
    stated_curve: ToneCurve | None = None
    curve_odds: float = 0.0
    reporter: Reporter = field(default_factory=Reporter)
    frame: tuple[int, int] = (0, 0)
    surveys: Surveys | None = None
    has_layers: bool = False
    is_exhaustive: bool = False
    history: list[float] = field(default_factory=list)
    proposals: list[Proposal] = field(default_factory=list)
    finalists: list[Finalist] = field(default_factory=list)
    rescored: list[Rescored] = field(default_factory=list)
    _crops: dict[float, ScoringCrops] = field(default_factory=dict)
    _curves: dict[Proposal, ToneCurve] = field(default_factory=dict)
    _scores: dict[tuple[Proposal, float], Scored] = field(default_factory=dict)

    def add(self, proposal: Proposal) -> None:
        self.proposals.append(proposal)
        vars(self).pop("ranked", None)

    @property
    def is_marked(self) -> bool:
        return self.options.only is not None

    @property
    def finest_scale(self) -> float:
        return min(1.0, _FULL_SIZE_SIDE / min(self.views.whole.shape))

    @property
    def first_look(self) -> Survey:
        """The survey at the largest scale."""
        assert self.surveys is not None
        return self.surveys.at()

    def survey_for(self, proposal: Proposal) -> Survey:
        assert self.surveys is not None
        return self.surveys.at(WIDEST / proposal.width)

    @property
    def mostly_moved(self) -> bool:
        """Whether the layer network sees a motion in most of a photograph's detail."""
        return self.has_layers and self.first_look.share_that_is("motion") > 0.5

    @property
    def chance_of_blur(self) -> float:
        """By the kernels so far. Streaks of light look sharp, but then there is much to gain."""
        if self.best.gain > _MORE_THAN_IF_SHARP:
            return 1.0
        return max(self.best.blurry, sum(each.blurry for each in self.ranked) / len(self.ranked))

    @property
    def assured_gain(self) -> float:
        """The highest bound of any finalist so far. Leaving the picture alone has 0."""
        return max([0.0, *(each.bound for each in self.rescored)])

    @property
    def seems_sharp(self) -> bool:
        """To the rescorer, with every finalist so far."""
        return bool(self.rescored) and all(each.blurry < 0.5 for each in self.rescored)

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
        """Kernels that are alike share one test."""
        for tested, curve in self._curves.items():
            if tested is proposal or likeness(tested, proposal) >= ALIKE:
                return curve
        if self.stated_curve or self.reporter.cancelled:
            return self.stated_curve or NO_CURVE
        crop = PilotCrop.of(self.models.restorer, self.views, proposal.at(1))
        self._curves[proposal] = SRGB if self.curve_odds + crop.curve_odds() > 0 else NO_CURVE
        return self._curves[proposal]

    def curve_of(self, finalist: Finalist) -> ToneCurve:
        return self.curve_for(finalist.kernel.proposal) if finalist.kernel else self.likely_curve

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
        scored = Scored.of(proposal, self.models.score(self._crops[scale], kernel[None]))
        self._scores[key] = replace(scored, gain=self.credited(proposal, scored.gain))
        return self._scores[key]

    def credited(self, proposal: Proposal, gain: float) -> float:
        """A scene has too few edges to bear out a kernel that spans much of it, unless asked."""
        excess = 0.0 if self.size else max(0.0, proposal.width / self.scene_side - _RARE_WIDTH)
        return gain * (NETWORK_DISCOUNT if proposal.by_network else 1) - _COST_OF_WIDTH * excess
