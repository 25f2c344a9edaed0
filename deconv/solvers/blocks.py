"""Problems of the form H(x₁, …, xₙ) + Σ gᵢ(xᵢ), for the PALM and Bregman families."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.autograd import is_tracked, pull_back, variable
from deconv.operators.linear import length
from deconv.penalties.proximal import Proximable

Blocks = tuple[Tensor, ...]
Batch = Tensor | None
"""The indices of some samples, or None for all of them."""


def with_block(blocks: Blocks, index: int, block: Tensor) -> Blocks:
    return (*blocks[:index], block, *blocks[index + 1 :])


class BlockProblem(ABC):
    """Give `penalties` and `smooth`; everything else has a default that uses autograd.

    For stochastic gradients, also give the number of `samples`. An override that is written in
    plain torch, and detaches nothing, keeps the run differentiable.
    """

    penalties: Sequence[Proximable]
    samples: int = 1

    @abstractmethod
    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        """H, or its unbiased estimate from the samples in `batch`."""

    def objective(self, blocks: Blocks) -> Tensor:
        if isinstance(blocks, Tensor) or len(blocks) != len(self.penalties):
            raise InputError(f"give a tuple of {len(self.penalties)}: a block for each penalty")
        pairs = zip(self.penalties, blocks, strict=True)
        return sum((penalty.value(block) for penalty, block in pairs), self.smooth(blocks))

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        return pull_back(lambda x: self.smooth(with_block(blocks, index, x), batch), blocks[index])

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        """The Lipschitz constant of the block's gradient.

        The default is the local estimate ‖∇²H g‖ along the unit gradient g (Hertrich and Steidl
        2020, eq. 21). Override it where the constant is known.
        """
        block = variable(blocks[index])
        with torch.enable_grad():
            value = self.smooth(with_block(blocks, index, block), batch)
            (gradient,) = torch.autograd.grad(value, block, create_graph=True)
        along = gradient if (tracked := is_tracked(value, block)) else gradient.detach()
        along = along + ~along.any()  # at a stationary point, any direction will do
        (bent,) = torch.autograd.grad(gradient, block, along / length(along), create_graph=tracked)
        return length(bent)

    def record(self, index: int, blocks: Blocks, batch: Tensor) -> Blocks:
        """What SAGA stores of a batch's gradient. Override both this and `recall` to store less."""
        return (self.gradient(index, blocks, batch),)

    def recall(self, index: int, record: Blocks, batch: Tensor) -> Tensor:
        """The gradient that `record` stands for."""
        return record[0]

    def unrecorded(self, index: int, blocks: Blocks) -> Tensor | float:
        """Any part of the gradient that `record` leaves out because no sample bears on it."""
        return 0.0
