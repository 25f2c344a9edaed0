"""Ranking single kernels by what the scorer expects of them on the most detailed crop."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.proposal import ALIKE, CLEARLY_RIGHT, Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.trial import Crop, Trial
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.restore.pilot_crop import PilotCrop
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_SCORED_SHARE = 0.75  # of the picture's side: its rim seldom holds the detail
_SCORED_SIDES = 2 * kernel_steps.SMALLEST_SIDE, kernel_steps.SIDE  # less says too little
_SLIGHT = 3  # a kernel no wider than this mixes too little light to test a tone curve
_DOUBTFUL_ODDS = 1.5  # within these log odds of a tone curve, the scorer is asked too,
_ODDS_PER_DECIBEL = 2.0  # and its preference counts this much
_MORE_THAN_IF_SHARP = 1.5  # in dB: no kernel gains this much on a sharp picture


@dataclass
class Ranking:
    """The kernels so far, the best first, and for each source the trial that ranked it."""

    scope: Scope
    reporter: Reporter = field(default_factory=Reporter)
    ranked: list[Proposal] = field(default_factory=list)
    trials: dict[str, Trial] = field(default_factory=dict)
    _curves: list[Proposal] = field(default_factory=list)
    _crops: dict[tuple[float, ToneCurve], Crop] = field(default_factory=dict)
    _tried: dict[tuple[str, float, ToneCurve], Trial] = field(default_factory=dict)

    @property
    def chance_of_blur(self) -> float:
        """Streaks of light look sharp, but then there is much to gain."""
        if not self.ranked or self.ranked[0].gain > _MORE_THAN_IF_SHARP:
            return 1.0
        each = [proposal.forecast.blurry for proposal in self.ranked]
        return max(each[0], sum(each) / len(each))

    def add(self, proposals: Iterable[Proposal]) -> None:
        """A smaller picture flatters any kernel, so all are compared at the best one's scale."""
        contenders, beaten = [*self.ranked, *proposals], list[Proposal]()
        curve = self.ranked[0].curve if self.ranked else self.curve_for(contenders[0])
        while True:
            scale = min(map(self.scale_for, contenders))
            scored = sorted(
                (self.scored(x, scale, curve) for x in contenders), key=lambda x: -x.gain
            )
            if self.scale_for(scored[0]) == scale:
                self.ranked = scored + beaten
                return
            beaten = [x for x in scored if self.scale_for(x) == scale] + beaten
            contenders = [x for x in scored if self.scale_for(x) > scale]

    def scale_for(self, proposal: Proposal) -> float:
        """The largest power of ½ at which the kernel network can read this blur."""
        scale = 1.0
        while scale > 1.5 * proposal.scale or (
            proposal.width * scale > 1.15 * kernel_steps.widest_at(self.scope.views, scale)
        ):
            scale /= 2
        return scale

    def scored(self, proposal: Proposal, scale: float, curve: ToneCurve) -> Proposal:
        """On the picture shrunk by `scale`."""
        if self.reporter.cancelled and (proposal.source, scale, curve) not in self._tried:
            return proposal
        self.trials[proposal.source] = trial = self._trial(proposal, scale, curve)
        return replace(
            proposal, forecast=self.scope.models.scorer.score(trial.features), curve=curve
        )

    def _trial(self, proposal: Proposal, scale: float, curve: ToneCurve) -> Trial:
        if (key := (proposal.source, scale, curve)) not in self._tried:
            crop, shown = self._crop(scale, curve), f"scoring: {proposal.source}"
            part = self.reporter.part(0, 0, shown).showing(lambda kernel: kernel, scale)
            part(Progress(estimate=crop.framed(proposal)))
            self._tried[key] = crop.trial(proposal)
        return self._tried[key]

    def _crop(self, scale: float, curve: ToneCurve) -> Crop:
        if (scale, curve) not in self._crops:
            views, (least, most) = self.scope.views, _SCORED_SIDES
            side = min(max(round(_SCORED_SHARE * scale * max(views.whole.shape)), least), most)
            self._crops[scale, curve] = Crop(self.scope, views.at(scale, side), scale, curve)
        return self._crops[scale, curve]

    def curve_for(self, proposal: Proposal) -> ToneCurve:
        """It takes a kernel to test the tone curve. A right one's test stands, or a like one's."""
        scope = self.scope
        is_slight = proposal.is_gauged or proposal.width <= _SLIGHT
        if scope.stated_curve or is_slight or self.reporter.cancelled:
            return scope.likely_curve
        right = {each.source for each in self.ranked if each.gain >= CLEARLY_RIGHT}
        for tested in self._curves:
            if tested.source in right or tested.likeness(proposal) >= ALIKE:
                return tested.curve
        crop = PilotCrop.of(scope.models.restorer, scope.views, proposal.at(1))
        odds = scope.curve_odds + crop.curve_odds()
        if abs(odds) < _DOUBTFUL_ODDS:
            curved, plain = (self._gain_under(curve, proposal) for curve in (SRGB, NO_CURVE))
            odds += _ODDS_PER_DECIBEL * (curved - plain)
        self._curves.append(replace(proposal, curve=SRGB if odds > 0 else NO_CURVE))
        return self._curves[-1].curve

    def _gain_under(self, curve: ToneCurve, proposal: Proposal) -> float:
        """The scorer is not told which curve it is, since it expects more of any camera's shot."""
        features = self._trial(proposal, self.scale_for(proposal), curve).features
        return self.scope.models.scorer.score(features._replace(has_tone_curve=0)).gain
