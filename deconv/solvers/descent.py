"""Stochastic descent for convolutional networks, with Muon and AdamW."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from deconv.solvers.driver import State
from deconv.solvers.muon import Muon

Loss = Callable[[int], Tensor]
"""Gives the loss on the batch for a step."""

_WARM_UP_STEPS = 200
_WEIGHT_DECAY = 0.1  # Muon's steps have a fixed size, so nothing else bounds the weights
_MOMENTUM = 0.9  # a little under Muon's default, for runs that are short
_AVERAGED_STEPS = 300
# Muon suits the layers in the middle, which have at least this many channels on both sides.
_WIDE = 32


@dataclass(frozen=True)
class DescentState(State[nn.Module]):
    """Every state shares the one network, which each step changes in place."""


def _as_matrix(filters: Tensor) -> Tensor:
    """Filters in channels-last order as a matrix that shares their memory."""
    return filters.permute(0, 2, 3, 1).reshape(len(filters), -1)


class Descent:
    """A rate that falls in a straight line to 0 at `steps`, and a running mean of the weights."""

    def __init__(self, network: nn.Module, rate: float, steps: int) -> None:
        self.rate, self.steps, self.done = rate, steps, 0
        self._named = dict(network.named_parameters())
        self.averaged = {name: p.detach().clone() for name, p in self._named.items()}
        wide = [p for p in self._named.values() if p.ndim == 4 and min(p.shape[:2]) >= _WIDE]
        self._matrices = [(p, _as_matrix(p.detach())) for p in wide]
        others = [p for p in self._named.values() if not any(p is w for w in wide)]
        self._optimisers: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(others, rate, (0.9, 0.99), weight_decay=0, foreach=True)
        ]
        if matrices := [matrix for _, matrix in self._matrices]:
            self._optimisers.append(Muon(matrices, rate, _WEIGHT_DECAY, _MOMENTUM))

    def init(self, batch_loss: Loss, network: nn.Module) -> DescentState:
        return DescentState(network, torch.tensor(torch.inf, device="cpu"))

    def step(self, batch_loss: Loss, state: DescentState) -> DescentState:
        with torch.enable_grad():
            loss = batch_loss(self.done)
            state.estimate.zero_grad()
            loss.backward()
        # One wild batch must not end hours of work.
        if nn.utils.clip_grad_norm_(self._named.values(), 1.0, foreach=True).isfinite():
            self._descend()
        else:
            loss = state.objective
        self.done += 1
        return DescentState(state.estimate, loss.detach())

    def _descend(self) -> None:
        for filters, matrix in self._matrices:
            matrix.grad = None if filters.grad is None else _as_matrix(filters.grad)
        warm = min(1.0, (self.done + 1) / min(_WARM_UP_STEPS, 1 + self.steps / 10))
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = self.rate * warm * (1 - self.done / self.steps)
            optimiser.step()
        share = 1 / min(_AVERAGED_STEPS, 1 + self.done / 10)
        for name, weights in self._named.items():
            self.averaged[name].lerp_(weights.detach(), share)

    def checkpoint(self) -> dict[str, Tensor]:
        """All that `resume` needs."""
        saved = {f"weights/{name}": p.detach() for name, p in self._named.items()}
        saved |= {f"averaged/{name}": p for name, p in self.averaged.items()}
        for number, optimiser in enumerate(self._optimisers):
            for index, moments in optimiser.state_dict()["state"].items():
                saved |= {f"moments/{number}/{index}/{key}": x for key, x in moments.items()}
        return saved | {"done": torch.tensor(self.done)}

    def resume(self, saved: Mapping[str, Tensor]) -> None:
        self.done = int(saved["done"])
        for name, weights in self._named.items():
            weights.detach().copy_(saved[f"weights/{name}"])
            self.averaged[name].copy_(saved[f"averaged/{name}"])
        for number, optimiser in enumerate(self._optimisers):
            whole = optimiser.state_dict()
            for name in (name for name in saved if name.startswith(f"moments/{number}/")):
                index, key = name.split("/")[2:]
                whole["state"].setdefault(int(index), {})[key] = saved[name]
            optimiser.load_state_dict(whole)
