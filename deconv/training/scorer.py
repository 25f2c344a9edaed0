"""Fitting the scorer to a table of searches, which takes seconds."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from deconv.imaging.blind.scorer import INPUTS, MEMBERS, Ensemble, Scorer
from deconv.imaging.blind.verdict import COVERAGE, DEVIATIONS
from deconv.imaging.priors.network.unet import with_weights
from deconv.models.archive import lineage_of, read_model
from deconv.solvers.descent import Descent
from deconv.solvers.driver import minimise
from deconv.training.table import Record

_GAINS = (-3.0, 12.0)  # beyond these, in dB, the decision is the same
_HUBER = 2.0  # in dB: a larger error counts less than its square
_HARMFUL = -1.5  # in dB: candidates that lose more need to be turned down, but not ranked,
_WEIGHT_OF_HARMFUL = 0.1  # so they count this little in the ranking
_JITTER = 0.2  # in deviations of each feature, and alike for the candidates of one shot
_RATE, _STEPS = 1e-2, 400  # each step sees all the rows
# The cost of moving a weight, in each stage, which keeps a little of what earlier tables taught it.
_ANCHOR_ON_CROP, _ANCHOR_ON_WHOLE = 0.003, 0.02


def starting_scorer(path: Path) -> Scorer:
    """That of a file, for today's features. It ignores those that it has not seen."""
    weights = {name: torch.from_numpy(x) for name, x in read_model(path, "scorer")[1].items()}
    for stage, known in lineage_of(path).features.items():
        columns = [known.index(name) if name in known else -1 for name in INPUTS[stage]]
        for name, x in weights.items():
            if name.startswith(stage) and name.endswith(Ensemble.READING_FEATURES):
                unseen = torch.full_like(x[..., :1], name.endswith("spread"))
                weights[name] = torch.cat([x, unseen], -1)[..., columns]
    return with_weights(Scorer, weights)


@dataclass(frozen=True)
class Rows:
    """For each candidate: its features, its true gain, 1 if its shot is blurred, and that shot."""

    features: Tensor
    gains: Tensor
    blurred: Tensor
    shots: Tensor

    @classmethod
    def of(cls, features: Tensor, each: Sequence[tuple[float, Record, int]]) -> "Rows":
        gains, blurred, shots = torch.tensor([(x, r.blur != "sharp", n) for x, r, n in each]).T
        return cls(features, gains, blurred, shots.long())

    @property
    def left_out(self) -> Tensor:
        """(member, row). Each member learns from all but its own share of the shots."""
        return self.shots % MEMBERS == torch.arange(MEMBERS)[:, None]


def kernel_rows(table: Sequence[Record]) -> Rows:
    each = [(row, record, n) for n, record in enumerate(table) for row in record.kernels]
    features = torch.tensor([row.features for row, *_ in each])
    return Rows.of(features, [(row.gain, record, n) for row, record, n in each])


def finalist_rows(table: Sequence[Record], scorer: Scorer) -> Rows:
    each = [(row, record, n) for n, record in enumerate(table) for row in record.finalists]
    whole, crops = (
        torch.tensor([x[0].whole for x in each]),
        torch.tensor([x[0].crops for x in each]),
    )
    return Rows.of(scorer.second_inputs(whole, crops), [(row.gain, r, n) for row, r, n in each])


class _Loss:
    """The error of each gain, and again of its lead over the other candidates of the same shot."""

    def __init__(self, stage: Ensemble, rows: Rows, anchor: float, seed: int) -> None:
        self._stage, self._rows, self._anchor = stage, rows, anchor
        self._start = [x.clone() for x in stage.members.parameters()]
        self._generator = torch.Generator().manual_seed(seed)

    def _mean_of_its_shot(self, errors: Tensor, weights: Tensor) -> Tensor:
        shots = self._rows.shots
        sums = errors.new_zeros(MEMBERS, int(shots.max()) + 1).index_add(1, shots, errors * weights)
        return sums[:, shots] / torch.bincount(shots, weights)[shots]

    def __call__(self, step: int) -> Tensor:
        stage, rows, learned = self._stage, self._rows, ~self._rows.left_out
        noise = torch.randn(int(rows.shots.max()) + 1, len(stage.spread), generator=self._generator)
        jittered = rows.features + _JITTER * noise[rows.shots] * stage.spread
        gains, log_deviations, odds = stage(jittered).unbind(-1)
        errors = gains - rows.gains.clamp(*_GAINS)
        weights = torch.where(rows.gains > _HARMFUL, 1.0, _WEIGHT_OF_HARMFUL)
        shared = self._mean_of_its_shot(errors, weights)
        losses = (
            huber_loss(errors, torch.zeros_like(errors), reduction="none", delta=_HUBER)
            + weights * huber_loss(errors, shared, reduction="none", delta=_HUBER)
            + errors.detach().square() / 2 * (-2 * log_deviations).exp()
            + log_deviations
            + binary_cross_entropy_with_logits(odds, rows.blurred.expand_as(odds), reduction="none")
        )
        means: Tensor = (losses * learned).sum(1) / learned.sum(1).clamp_min(1)
        pairs = zip(stage.members.parameters(), self._start, strict=True)
        return means.sum() + self._anchor * sum((x - start).square().sum() for x, start in pairs)


def _fit(stage: Ensemble, rows: Rows, anchor: float, seed: int) -> None:
    readers = (x for name, x in stage.members.named_parameters() if name.endswith("weight"))
    is_new = ~next(readers).any(0)
    stage.centre[is_new] = rows.features.mean(0)[is_new]
    stage.spread[is_new] = rows.features.std(0, correction=0)[is_new] + 1e-2
    solver = Descent(stage, _RATE, _STEPS)
    minimise(_Loss(stage, rows, anchor, seed), stage, solver, iterations=_STEPS)
    stage.load_state_dict(solver.averaged)


def left_out_forecasts(stage: Ensemble, rows: Rows) -> tuple[Tensor, Tensor]:
    """Each row's gain and deviation, by the member that did not learn from it."""
    gains, log_deviations, _ = stage(rows.features).movedim(0, 1)[rows.left_out.T].T
    return gains, log_deviations.exp()


def _calibrate(scorer: Scorer, rows: Rows) -> None:
    """On the finalists that would be chosen, since the winner of a contest is often overrated.

    Sharp shots are left out, so an interval holds only if the picture is blurry.
    """
    gains, deviations = left_out_forecasts(scorer.on_whole, rows)
    best = gains.new_zeros(int(rows.shots.max()) + 1).scatter_reduce(0, rows.shots, gains, "amax")
    if (chosen := (gains == best[rows.shots]) & (rows.blurred > 0)).any():
        errors = ((gains - rows.gains) / deviations)[chosen].abs()
        scorer.calibration.fill_(errors.quantile(COVERAGE) / DEVIATIONS)


@torch.no_grad()
def fitted_scorer(start: Scorer, table: Sequence[Record], seed: int) -> Scorer:
    """It stays near its `start`, and so keeps what that has learned from earlier tables."""
    scorer = deepcopy(start)
    _fit(scorer.on_crop, kernel_rows(table), _ANCHOR_ON_CROP, seed)
    _fit(scorer.on_whole, rows := finalist_rows(table, scorer), _ANCHOR_ON_WHOLE, seed)
    _calibrate(scorer, rows)
    return scorer
