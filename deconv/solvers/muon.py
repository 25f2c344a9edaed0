"""Muon (Jordan et al. 2024): momentum, with each matrix's step made orthogonal.

torch's own always works in bfloat16, which takes 15 times as long on a processor without it.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deconv.runtime.devices import fast_type

_QUINTIC = (3.4445, -4.775, 2.0315)  # pushes all singular values towards 1
_NEWTON_SCHULZ_STEPS = 5
_SIZE_OF_ADAMW = 0.2  # the root mean square of its steps, so that one rate suits both


def _orthogonal(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    x, (a, b, c) = matrix.to(fast_type(matrix.device)), _QUINTIC
    x = x / x.norm().clamp_min(1e-7)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    def __init__(
        self, matrices: Sequence[Tensor], lr: float, weight_decay: float, momentum: float
    ) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})

    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        rate, momentum = group["lr"], group["momentum"]
        for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            ahead = matrix.grad.lerp(mean.lerp_(matrix.grad, 1 - momentum), momentum)
            size = _SIZE_OF_ADAMW * max(matrix.shape) ** 0.5
            matrix.mul_(1 - rate * group["weight_decay"]).sub_(
                _orthogonal(ahead), alpha=rate * size
            )
