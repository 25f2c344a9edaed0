"""Propose, score, select: the blind search's one loop, for users and for training alike."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch

from deconv.imaging.blind.finalist import SUBJECT, Finalist
from deconv.imaging.blind.proposal import WORTHWHILE, Proposal
from deconv.imaging.blind.proposers import FINALIST_PROPOSERS, KERNEL_PROPOSERS, Proposer, T
from deconv.imaging.blind.ranking import Ranking
from deconv.imaging.blind.rescoring import Measurement, Rescoring
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.scorer import Forecast
from deconv.imaging.blur import kernels
from deconv.solvers.reporter import Reporter

CAUTION = 0.5  # in deviations: up to here it spares pictures harm, and costs the mean gain nothing

_ENOUGH = 3.5  # in dB: later finalists seldom better one that is assured of this gain
_HEAD_START = 2.5  # in dB, of a subject: its kernel may gain more all over, but spoils the rest
_SHORTLIST = 3  # each costs a pass of the layer network over the whole picture
_UNLIKE = 2.0  # one crop ranks kernels well only within this ratio of widths
_ASKED_DEVIATION = 0.8  # in dB: how far the layer network errs on whole shots


def assured_gain(forecast: Forecast, share_at_stake: float) -> float:
    """A finalist is worth applying if this is above 0, which leaving the picture alone has."""
    return forecast.gain - CAUTION * forecast.deviation * share_at_stake


def standing(source: str, assured: float) -> float:
    """The finalist with the highest wins."""
    return assured + _HEAD_START * (source == SUBJECT)


@dataclass
class Search:
    """What a search found.

    Attributes
    ----------
    finalists : in the order that they came.
    history : the objective at each step of the first proposer's last scale.
    measured, proposer_of : by each candidate's source.
    seconds : what each proposer took, with the scoring of its candidates.
    """

    scope: Scope
    ranking: Ranking
    finalists: list[Finalist] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    measured: dict[str, Measurement] = field(default_factory=dict)
    proposer_of: dict[str, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def is_worth_applying(self, finalist: Finalist) -> bool:
        if finalist.blur.is_layered and self.scope.hints.want_layers:
            return True
        assured = assured_gain(finalist.forecast, finalist.share_at_stake)
        return assured > 0 and not finalist.blur.is_none

    def best_first(self) -> list[Finalist]:
        def precedence(finalist: Finalist) -> tuple[bool, bool, float]:
            assured = assured_gain(finalist.forecast, finalist.share_at_stake)
            score = standing(finalist.source, assured)
            # If nothing is good, --force should take a kernel, and not what does least.
            counts = finalist.is_one_kernel or score > 0
            return self.scope.hints.ask_for(finalist.blur), counts, score

        return sorted(self.finalists, key=precedence, reverse=True)

    @contextmanager
    def _timing(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    def _due(
        self, proposers: Sequence[Proposer[T]], reporter: Reporter
    ) -> Iterator[tuple[Proposer[T], Reporter]]:
        """Each in turn, if it could still do better than the best kernel so far."""
        hints, ranking = self.scope.hints, self.ranking
        for index, proposer in enumerate(proposers):
            if ranking.ranked and (reporter.cancelled or hints.quick):
                return
            gain = ranking.ranked[0].gain if ranking.ranked else 0.0
            chance = 1.0 if hints.say_it_is_blurry else ranking.chance_of_blur
            if proposer.is_due(gain, chance):
                yield proposer, reporter.nth(index, len(proposers))

    def _rank_kernels(self, reporter: Reporter) -> None:
        scope, ranking = self.scope, self.ranking
        best = Proposal("no blur", kernels.no_blur(scope.views.whole.planes))
        for proposer, part in self._due(KERNEL_PROPOSERS, reporter):
            with self._timing(proposer.name):
                part = part if ranking.ranked else replace(part, history=self.history)
                found = list(proposer.propose(scope, best, part))
                # What a cancel cut short is kept only if there is nothing else.
                if found and not (reporter.cancelled and ranking.ranked):
                    ranking.add(found)
                    best = ranking.ranked[0]
                    self.proposer_of |= {each.source: proposer.name for each in found}

    def _shortlist(self) -> Iterator[Finalist]:
        """The best kernel, and rivals that one crop cannot rank against it."""
        best = self.ranking.ranked[0]
        for rank, kernel in enumerate(self.ranking.ranked):
            narrow, wide = sorted((kernel.width, best.width))
            is_rival = kernel.is_gauged or (rank < _SHORTLIST and wide > _UNLIKE * narrow)
            if kernel is best or (is_rival and kernel.gain >= WORTHWHILE):
                tested = replace(kernel, curve=self.ranking.curve_for(kernel))
                yield Finalist.of_kernel(self.scope, tested)

    def _enter(self, new: Iterable[Finalist], rescoring: Rescoring) -> None:
        """A newcomer can speak against the others, so all are rescored."""
        finalists, self.finalists = [*self.finalists, *new], []
        for finalist in finalists:
            if finalist.blur.is_layered and self.scope.hints.want_layers:
                # The scorer has learned to leave a soft part alone, so it is not asked about this.
                forecast = Forecast(finalist.gain_where_restored, _ASKED_DEVIATION)
            else:
                self.measured[finalist.source] = measured = rescoring.measure(finalist, finalists)
                forecast = self.scope.models.scorer.rescore(*measured)
            self.finalists.append(replace(finalist, forecast=forecast))

    def _settles(self, finalist: Finalist) -> bool:
        """A subject's kernel gains much even if it harms a scene behind that has little detail."""
        return assured_gain(finalist.forecast, finalist.share_at_stake) > _ENOUGH and finalist.holds

    def _rescore_finalists(self, reporter: Reporter) -> None:
        hints, rescoring = self.scope.hints, Rescoring(self.ranking)
        wants_more = hints.want_layers or hints.want_a_field
        with self._timing("shortlist"):
            self._enter(self._shortlist(), rescoring)
        for proposer, part in self._due(FINALIST_PROPOSERS, reporter):
            if any(map(self._settles, self.finalists)) and not wants_more:
                return
            with self._timing(proposer.name):
                found = list(proposer.propose(self.scope, self.finalists[0], part))
                if found and not reporter.cancelled:
                    self._enter(found, rescoring)
                    self.proposer_of |= {each.source: proposer.name for each in found}

    @classmethod
    @torch.inference_mode()  # much of the time goes on calling small operations
    def run(cls, scope: Scope, reporter: Reporter) -> "Search":
        search, (first, second) = cls(scope, Ranking(scope, reporter)), reporter.split(2)
        search._rank_kernels(first)
        if not reporter.cancelled:
            search._rescore_finalists(second)
        return search
