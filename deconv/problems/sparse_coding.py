"""The convolutional LASSO with fixed filters, by ADMM with its least squares solved by FFT."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import CACHED, FourierGrid, power
from deconv.operators.linear import inner, length
from deconv.penalties.proximal import L1
from deconv.solvers.blocks import Blocks
from deconv.solvers.driver import State

_RELAXATION = 1.9  # it must stay below 2, and the nearer the faster
# ρ changes only the speed. For filters of norm 1, the best is near this times √(λ / contrast).
_COUPLING = 2.7


@dataclass(frozen=True)
class CodingState(State[Blocks]):
    """`points` are the codes before shrinking, in groups, and the other two are spectra."""

    points: list[Tensor]
    of_points: Tensor
    of_codes: Tensor


class CodingAdmm:
    """Minimises ½‖Dv − s‖² + λ‖v‖₁. At each frequency D is one row, so DDᵀ + ρ is a number.

    A step takes a few filters at a time, so that their codes stay in the processor's cache.
    """

    def __init__(
        self, problem: object, filters: Tensor, detail: Tensor, weight: float | Tensor
    ) -> None:
        self._problem, grid = problem, FourierGrid(detail.shape[-2:], exact=True)
        self._grid, self._detail = grid, grid.forward(detail)
        self._group = max(1, CACHED // detail.numel()) if detail.is_cpu else len(filters)
        self._shape = (*detail.shape[:-2], len(filters), *grid.shape)
        transfers = grid.transfer(filters)
        self._transfers = transfers.split(self._group)
        self._conjugates = transfers.conj().resolve_conj().split(self._group)
        self._power = power(transfers).sum(0)

        norm = length(filters) / len(filters) ** 0.5
        contrast = (length(detail) / math.sqrt(detail.numel())).clamp_min(1e-12)
        typical = weight.mean() if isinstance(weight, Tensor) else weight
        self._coupling = (_COUPLING * (norm**3 * typical / contrast).sqrt()).clamp_min(1e-12)
        self._penalties = [L1(weight)] * len(self._transfers)
        if isinstance(weight, Tensor):
            self._penalties = [L1(x) for x in weight.expand(self._shape).split(self._group, -3)]

    def init(self, problem: object, start: Blocks) -> CodingState:
        if problem is not self._problem:
            raise InputError("this solver was made for another problem: call solver() on each")
        return self._state(start[0].split(self._group, -3))

    def step(self, problem: object, state: CodingState) -> CodingState:
        multipliers = state.of_points - state.of_codes
        pull = (self._detail - state.of_codes + multipliers) / (self._power + self._coupling)
        pull = _RELAXATION * pull
        codes = state.estimate[0].split(self._group, -3)
        points = (
            self._grid.inverse(pull.unsqueeze(-3) * back).add_(code.lerp(point, 1 - _RELAXATION))
            for back, code, point in zip(self._conjugates, codes, state.points, strict=True)
        )
        of_points = state.of_codes + (1 - _RELAXATION) * multipliers + self._power * pull
        return self._state(points, of_points)

    def _state(self, points: Iterable[Tensor], of_points: Tensor | None = None) -> CodingState:
        """Without `of_points`, the points are the codes themselves."""
        kept, norms, of_codes = [], [], torch.zeros_like(self._detail)
        codes = self._power.new_empty(self._shape)
        groups = zip(points, self._penalties, self._transfers, strict=True)
        for index, (point, penalty, transfers) in enumerate(groups):
            code = point if of_points is None else penalty.prox(point, 1 / self._coupling)
            kept.append(point)
            codes.narrow(-3, index * self._group, len(transfers)).copy_(code)
            norms.append(penalty.value(code))
            for spectrum, transfer in zip(
                self._grid.forward(code).unbind(-3), transfers, strict=True
            ):
                of_codes.addcmul_(spectrum, transfer)
        misfit = self._grid.inverse(of_codes - self._detail)
        objective = inner(misfit, misfit) / 2 + torch.stack(norms).sum()
        of_points = of_codes if of_points is None else of_points
        return CodingState((codes,), objective, kept, of_points, of_codes)
