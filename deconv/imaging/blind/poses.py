"""A camera's path as the time that it spent at each roll and shift."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.imaging.blind.paths import FLOOR
from deconv.imaging.blur import kernels
from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.operators.convolution import FourierGrid, window
from deconv.operators.linear import inner
from deconv.penalties.proximal import NonNegative
from deconv.solvers.blocks import Batch, BlockProblem, Blocks
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm

_STEPS = 120  # the poses are many and alike, so iPALM needs more steps than for one kernel


class _Rolls:
    """weights ↦ the kernel at each place: each angle's plane of shifts, moved by angle × place."""

    def __init__(self, angles: Tensor, places: Tensor, size: int) -> None:
        shifts = angles[:, None, None] * torch.stack([places[:, 1], -places[:, 0]], 1)
        self._grid = FourierGrid([size + math.ceil(float(shifts.abs().max())) + 1] * 2)
        self._inside, self._phases = window((size, size)), torch.ones((), device=angles.device)
        # Between two whole shifts, so that no weight turns negative.
        for shift, frequency in zip(
            shifts.unbind(-1), self._grid.frequencies(angles.device), strict=True
        ):
            shift, turn = shift[..., None, None], -2j * math.pi * frequency
            self._phases = (
                self._phases * (turn * shift.floor()).exp() * (1 + shift % 1 * (turn.exp() - 1))
            )
        self._conjugates = self._phases.conj().resolve_conj()

    def __call__(self, weights: Tensor) -> Tensor:
        return self._grid.inverse((self._grid.forward(weights)[:, None] * self._phases).sum(0))[
            self._inside
        ]

    def adjoint(self, each: Tensor) -> Tensor:
        return self._grid.inverse((self._grid.forward(each) * self._conjugates).sum(1))[
            self._inside
        ]


@dataclass(frozen=True)
class Poses:
    """`weights` is (angle, row, column), and `angles` are in radians."""

    weights: Tensor
    angles: Tensor

    @classmethod
    def still(cls, kernel: Tensor, roll: float, count: int) -> "Poses":
        weights = kernel.new_zeros(count, *kernel.shape)
        weights[count // 2] = kernel
        return cls(weights, torch.linspace(-roll, roll, count, device=kernel.device))

    def kernels_at(self, places: Tensor) -> Tensor:
        each = (
            _Rolls(self.angles, places, self.weights.shape[-1])(self.weights).clamp_min(0) + 1e-12
        )
        return each / each.sum((1, 2), keepdim=True)


class PoseFit(BlockProblem):
    """The kernel fits of all places at once, over weights ≥ 0. A place counts by its `detail`."""

    penalties = (NonNegative(),)

    def __init__(self, poses: Poses, places: Tensor, fit: KernelFit, detail: Tensor) -> None:
        self._poses, self._fit = poses, fit
        self._rolls = _Rolls(poses.angles, places, poses.weights.shape[-1])
        self._votes = (detail / (detail + detail.mean() + 1e-20))[:, None, None]
        self._bound = (self._votes * fit.lipschitz(0, ())).sum() * len(poses.angles)

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        each = self._rolls(blocks[0])
        return inner(self._votes * each, self._fit.gram(each) / 2 - self._fit.pull)

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        return self._rolls.adjoint(self._votes * self._fit.gradient(0, (self._rolls(blocks[0]),)))

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        return self._bound

    def solve(self) -> Poses:
        start: Blocks = (self._poses.weights,)
        (weights,) = minimise(
            self, start, Palm(DynamicInertia(), steps_per_epoch=_STEPS), iterations=1
        ).estimate
        return replace(
            self._poses, weights=kernels.normalised((weights - FLOOR * weights.max()).clamp_min(0))
        )
