"""BPG, BPGE, BPSG and BPSGE as one loop (Wang, Liu, Cui and Han 2024)."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.linear import inner
from deconv.penalties.proximal import L1, Proximable, WeaklyConvexL1
from deconv.solvers.blocks import BlockProblem, Blocks
from deconv.solvers.driver import State
from deconv.solvers.estimators import Estimator, EstimatorName, estimator_of
from deconv.solvers.inertia import NO_INERTIA, Inertia


def _energy(blocks: Blocks) -> Tensor:
    return torch.stack([inner(block, block) for block in blocks]).sum()


def _concavity(penalty: Proximable) -> float:
    return penalty.concavity if isinstance(penalty, WeaklyConvexL1) else 0.0


@dataclass(frozen=True)
class QuarticKernel:
    """ψ = 3 (‖x‖²/2)² + c ‖x‖²/2 over all blocks (eq. 15 and 16).

    For a weakly convex block, ψ gains the quadratic that cancels its concavity (proposition 3).
    """

    c: float | Tensor

    def curvature(self, blocks: Blocks) -> Tensor:
        """∇ψ(x) is this times x."""
        return 3 * _energy(blocks) + self.c

    def step(
        self, penalties: list[Proximable], at: Blocks, gradients: Blocks, length: Tensor
    ) -> Blocks:
        """argmin h(x) + ⟨g, x⟩ + D_ψ(x, at) / length, by propositions 2 to 4.

        It holds for cones and for ℓ1, whose proxes commute with scaling.
        """
        curvature, directions = self.curvature(at), []
        for penalty, block, gradient in zip(penalties, at, gradients, strict=True):
            mirrored = (curvature + length * _concavity(penalty)) * block - length * gradient
            shrink = L1(penalty.weight) if isinstance(penalty, WeaklyConvexL1) else penalty
            directions.append(shrink.prox(mirrored, length))
        # The real root of 3 E t³ + c t = 1, in a form that loses no digits.
        ratio = (9 * _energy(tuple(directions)) / self.c).sqrt().clamp_min(1e-20)
        t = 2 / ratio * ((1.5 * ratio / self.c).asinh() / 3).sinh()
        return tuple(t * direction for direction in directions)


class _EuclideanKernel:
    """ψ = ‖x‖²/2, whose Bregman step is the usual proximal one."""

    def curvature(self, blocks: Blocks) -> float:
        return 1.0

    def step(
        self, penalties: list[Proximable], at: Blocks, gradients: Blocks, length: Tensor
    ) -> Blocks:
        parts = zip(penalties, at, gradients, strict=True)
        return tuple(penalty.prox(x - length * slope, length) for penalty, x, slope in parts)


def _commutes_with_scaling(penalty: Proximable, block: Tensor) -> bool:
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(block.shape, generator=generator, device="cpu").to(block)
    return isinstance(penalty, WeaklyConvexL1) or all(
        torch.allclose(penalty.prox(scale * probe, scale) / scale, penalty.prox(probe, 1.0))
        for scale in (2.0**-10, 2.0**10)
    )


class BregmanProblem(BlockProblem):
    """A block problem that is smooth relative to a kernel function."""

    @property
    @abstractmethod
    def kernel(self) -> QuarticKernel: ...


@dataclass(frozen=True)
class BregmanState(State[Blocks]):
    previous: Blocks
    steps: int
    estimator: Estimator


@dataclass(frozen=True)
class Bpsge:
    """Algorithm 1: extrapolate all blocks, then take one Bregman proximal step in all at once.

    Without inertia this is BPSG, and with the full gradient BPGE or BPG. A `BregmanProblem` gives
    the kernel function; for any other block problem it is ‖x‖²/2. One step of the driver is an
    epoch.

    Parameters
    ----------
    estimator : as for `Palm`.
    adaptive : take the step length from the local Lipschitz constants, measured against the
        kernel's curvature. Otherwise it is 1, which the global bound allows.
    step_factor : multiplies the step length.
    """

    inertia: Inertia = NO_INERTIA
    estimator: EstimatorName | type[Estimator] = "full"
    batch_size: int = 1
    adaptive: bool = True
    step_factor: float = 1.0
    seed: int = 0

    def init(self, problem: BlockProblem, start: Blocks) -> BregmanState:
        objective = problem.objective(start)
        if isinstance(problem, BregmanProblem) and not all(
            map(_commutes_with_scaling, problem.penalties, start)
        ):
            raise InputError("with the quartic kernel, each penalty must be a cone or an ℓ1 norm")
        estimator = estimator_of(self.estimator)(problem, start, self.batch_size, None, self.seed)
        return BregmanState(start, objective, start, 0, estimator)

    def step(self, problem: BlockProblem, state: BregmanState) -> BregmanState:
        blocks, previous, steps = state.estimate, state.previous, state.steps
        indices, quartic = range(len(blocks)), isinstance(problem, BregmanProblem)
        kernel = problem.kernel if isinstance(problem, BregmanProblem) else _EuclideanKernel()
        for batch in state.estimator.epoch():
            steps += 1
            ahead = tuple(blocks[i].lerp(previous[i], -self.inertia(steps, i)) for i in indices)
            gradients = tuple(state.estimator.gradient(i, ahead, batch) for i in indices)
            length = self.step_factor * blocks[0].real.new_ones(())
            if self.adaptive:
                each = torch.stack([problem.lipschitz(i, ahead, batch) for i in indices])
                # All blocks move at once, and only the quartic kernel allows for their coupling.
                local = each.max() if quartic else each.sum()
                length = length * kernel.curvature(ahead) / local.clamp_min(1e-12)
            previous, blocks = (
                blocks,
                kernel.step(list(problem.penalties), ahead, gradients, length),
            )
        return BregmanState(blocks, problem.objective(blocks), previous, steps, state.estimator)
