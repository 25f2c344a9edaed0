"""PALM, iPALM, SPRING and iSPALM: one loop, with a choice of inertia and of gradient estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.operators.linear import inner
from deconv.solvers.blocks import Batch, BlockProblem, Blocks, with_block
from deconv.solvers.driver import State
from deconv.solvers.estimators import Estimator, EstimatorName, estimator_of
from deconv.solvers.inertia import NO_INERTIA, Inertia

_MOST_BACKTRACKS = 60


@dataclass(frozen=True)
class PalmState(State[Blocks]):
    previous: Blocks
    lipschitz: list[Tensor]
    steps: int
    estimator: Estimator
    restraint: float = 1.0


@dataclass(frozen=True)
class Palm:
    """For each block: z = x + β(x − x⁻), then x ← prox(z − ∇H(z)/τ) (Pock and Sabach 2016).

    With a stochastic estimator this is SPRING, or with inertia iSPALM (Hertrich and Steidl 2020).
    One step of the driver is an epoch.

    Parameters
    ----------
    estimator : of the gradient: "full", or `Sgd`, `Saga` or `Sarah`, also by its name.
    step_factor : multiplies the step 1/τ; one value, or one for each block.
    backtracking : find L from the descent lemma instead of asking the problem.
    heavy_ball : take the gradient at x instead of z. With one block this is iPiano.
    steps_per_epoch : by default, one pass over the samples.
    warm_start : plain PALM steps before the first epoch.
    lipschitz_memory : L falls to no less than this share of its last value. A local estimate can
        be near zero by chance, and one huge step ruins a run.
    retreat : undo an epoch that raises the objective, and halve the steps from then on.
    """

    inertia: Inertia = NO_INERTIA
    estimator: EstimatorName | type[Estimator] = "full"
    step_factor: float | Sequence[float] = 1.0
    backtracking: bool = False
    heavy_ball: bool = False
    batch_size: int = 1
    steps_per_epoch: int | None = None
    warm_start: int = 0
    lipschitz_memory: float = 0.0
    retreat: bool = False
    seed: int = 0

    def init(self, problem: BlockProblem, start: Blocks) -> PalmState:
        if self.warm_start:
            plain = Palm(backtracking=True)
            state = plain.init(problem, start)
            for _ in range(self.warm_start):
                state = plain.step(problem, state)
            start = state.estimate
        estimator = estimator_of(self.estimator)(
            problem, start, self.batch_size, self.steps_per_epoch, self.seed
        )
        unknown = [block.real.new_zeros(()) for block in start]
        return PalmState(start, problem.objective(start), start, unknown, 0, estimator)

    def step(self, problem: BlockProblem, state: PalmState) -> PalmState:
        blocks, previous, steps = state.estimate, state.previous, state.steps
        lipschitz = list(state.lipschitz)
        for batch in state.estimator.epoch():
            steps += 1
            current = blocks
            for index, block in enumerate(current):
                inertia = self.inertia(steps, index)
                ahead = torch.lerp(block, previous[index], -inertia) if inertia else block
                at = blocks if self.heavy_ball else with_block(blocks, index, ahead)
                gradient = state.estimator.gradient(index, at, batch)
                if self.backtracking:
                    last = lipschitz[index] if steps > 1 else problem.lipschitz(index, at, batch)
                    moved, lipschitz[index] = self._backtrack(
                        problem, index, at, batch, ahead, gradient, last
                    )
                else:
                    floor = self.lipschitz_memory * lipschitz[index]
                    lipschitz[index] = problem.lipschitz(index, at, batch).maximum(floor)
                    cautious = lipschitz[index] * state.restraint
                    moved = self._move(problem, index, ahead, gradient, cautious)
                blocks = with_block(blocks, index, moved)
            previous = current
        objective = problem.objective(blocks)
        if self.retreat and not objective <= state.objective:
            return replace(state, previous=state.estimate, restraint=2 * state.restraint)
        return PalmState(
            blocks, objective, previous, lipschitz, steps, state.estimator, state.restraint
        )

    def _move(
        self, problem: BlockProblem, index: int, ahead: Tensor, gradient: Tensor, lipschitz: Tensor
    ) -> Tensor:
        penalty, factor = problem.penalties[index], self.step_factor
        factor = factor[index] if isinstance(factor, Sequence) else factor
        step = factor / self.inertia.caution(index, penalty.convex) / lipschitz.clamp_min(1e-12)
        return penalty.prox(torch.addcmul(ahead, gradient, step, value=-1), step)

    def _backtrack(
        self,
        problem: BlockProblem,
        index: int,
        at: Blocks,
        batch: Batch,
        ahead: Tensor,
        gradient: Tensor,
        lipschitz: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Try a little less than the last L, and double it until the descent lemma holds."""
        value = problem.smooth(at, batch)
        slope = gradient if batch is None else problem.gradient(index, at, batch)
        rounding = 4 * torch.finfo(value.dtype).eps * value.abs()
        lipschitz = (lipschitz / 1.1).clamp_min(1e-9)
        for _ in range(_MOST_BACKTRACKS):
            moved = self._move(problem, index, ahead, gradient, lipschitz)
            change = moved - at[index]
            bound = value + inner(slope, change) + lipschitz / 2 * inner(change, change)
            if problem.smooth(with_block(at, index, moved), batch) <= bound + rounding:
                break
            lipschitz = 2 * lipschitz
        return moved, lipschitz
