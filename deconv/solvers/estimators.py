"""Gradient estimators: full, SGD, SAGA and SARAH."""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import Literal

import torch
from torch import Tensor

from deconv.errors import require_choice
from deconv.solvers.blocks import Batch, BlockProblem, Blocks

EstimatorName = Literal["full", "sgd", "saga", "sarah"]


class Estimator:
    """The exact gradient, one step an epoch; and the base of the stochastic estimators."""

    def __init__(
        self, problem: BlockProblem, start: Blocks, batch_size: int, steps: int | None, seed: int
    ) -> None:
        self.problem = problem
        self.device = start[0].device
        self.batch_size = min(batch_size, problem.samples)
        self.steps = steps
        self.generator = torch.Generator().manual_seed(seed)

    def epoch(self) -> Iterator[Batch]:
        """The batch of each step. Ask for a step's gradients before taking the next batch."""
        return repeat(None, self.steps or 1)

    def gradient(self, index: int, blocks: Blocks, batch: Batch) -> Tensor:
        return self.problem.gradient(index, blocks, batch)

    @property
    def _batch_count(self) -> int:
        return math.ceil(self.problem.samples / self.batch_size)

    def _partition(self) -> list[Tensor]:
        order = torch.randperm(self.problem.samples, generator=self.generator, device="cpu")
        return list(order.to(self.device).tensor_split(self._batch_count))


class Sgd(Estimator):
    """The gradient of a random batch."""

    def epoch(self) -> Iterator[Batch]:
        batches: list[Tensor] = []
        for _ in range(self.steps or self._batch_count):
            batches = batches or self._partition()
            yield batches.pop()


class Sarah(Sgd):
    """The last estimate plus the batch gradient's change (Hertrich and Steidl 2020, eq. 5).

    Each epoch starts from the full gradient.
    """

    def epoch(self) -> Iterator[Batch]:
        self._last: dict[int, tuple[Blocks, Tensor]] = {}
        return super().epoch()

    def gradient(self, index: int, blocks: Blocks, batch: Batch) -> Tensor:
        if index in self._last:
            earlier, estimate = self._last[index]
            change = self.problem.gradient(index, blocks, batch)
            estimate = estimate + (change - self.problem.gradient(index, earlier, batch))
        else:
            estimate = self.problem.gradient(index, blocks)
        self._last[index] = blocks, estimate
        return estimate


class Saga(Estimator):
    """A batch's gradient, minus its stored one, plus the mean of all that are stored.

    The batches are fixed, so one record is stored for each batch rather than for each sample.
    """

    def __init__(
        self, problem: BlockProblem, start: Blocks, batch_size: int, steps: int | None, seed: int
    ) -> None:
        super().__init__(problem, start, batch_size, steps, seed)
        self._batches = self._partition()
        self._slot = 0
        self.records = [
            [problem.record(index, start, batch) for batch in self._batches]
            for index in range(len(start))
        ]
        self._means = [
            problem.gradient(index, start) - problem.unrecorded(index, start)
            for index in range(len(start))
        ]

    def epoch(self) -> Iterator[Batch]:
        slots = torch.randint(
            len(self._batches),
            (self.steps or self._batch_count,),
            generator=self.generator,
            device="cpu",
        )
        for slot in slots.tolist():
            self._slot = slot
            yield self._batches[slot]

    def gradient(self, index: int, blocks: Blocks, batch: Batch) -> Tensor:
        problem, rows = self.problem, self._batches[self._slot]
        stale, fresh = self.records[index][self._slot], problem.record(index, blocks, rows)
        change = problem.recall(index, fresh, rows) - problem.recall(index, stale, rows)
        estimate = self._means[index] + change + problem.unrecorded(index, blocks)
        self._means[index] = self._means[index].add(change, alpha=len(rows) / problem.samples)
        self.records[index][self._slot] = fresh
        return estimate


ESTIMATORS: dict[EstimatorName, type[Estimator]] = {
    "full": Estimator,
    "sgd": Sgd,
    "saga": Saga,
    "sarah": Sarah,
}


def estimator_of(given: EstimatorName | type[Estimator]) -> type[Estimator]:
    if isinstance(given, type):
        return given
    require_choice("estimator", given, ESTIMATORS)
    return ESTIMATORS[given]
