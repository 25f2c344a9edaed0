"""A step of a solver asks for the same costly values several times."""

from collections.abc import Callable

import torch
from torch import Tensor


class Remembered:
    """A function's last two results, by the identity of its argument."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._results: list[tuple[Tensor, bool, Tensor]] = []

    def __call__(self, x: Tensor) -> Tensor:
        # An optimiser changes what it learns in place, and a graph serves only one backward pass.
        if x.requires_grad:
            return self._function(x)
        recording = torch.is_grad_enabled()
        for known, recorded, result in self._results:
            if known is x and recorded == recording:
                return result
        result = self._function(x)
        if not result.requires_grad:
            self._results = [*self._results[-1:], (x, recording, result)]
        return result
