"""Deconvolution as least squares on a periodic grid, some of whose pixels may be unknown."""

from collections.abc import Callable

import torch
from torch import Tensor

from deconv.operators.convolution import FourierGrid, power


class FourierLeastSquares:
    """argmin ‖k ∗ x − y‖² + ⟨x − guess, D(x − guess)⟩, where D is a filter. All are spectra.

    `damping` is D: a weight, or a weight times `grid.laplacian` to penalise gradients.
    """

    def __init__(self, grid: FourierGrid, transfer: Tensor, damping: Tensor | float) -> None:
        self.grid, self.transfer = grid, transfer
        inverse = (power(transfer) + damping).reciprocal_()
        self._from_data, self._from_guess = transfer.conj() * inverse, inverse.mul_(damping)

    def solve(self, data: Tensor, guess: Tensor | None = None) -> Tensor:
        scene = data * self._from_data
        return scene if guess is None else scene.addcmul_(guess, self._from_guess)

    def fill(
        self,
        data: Tensor,
        complete: Callable[[Tensor], Tensor],
        steps: int,
        *,
        guess: Tensor | None = None,
        inertia: Callable[[int], float] | None = None,
    ) -> Tensor:
        """`data` with its unknown pixels filled in, by turns, from the solution's own blur.

        `complete` takes a predicted picture, and puts the known pixels back into it.
        """
        earlier = None
        for step in range(steps):
            ahead = predicted = self.grid.inverse(self.solve(data, guess).mul_(self.transfer))
            if inertia and earlier is not None:
                ahead = torch.lerp(predicted, earlier, -inertia(step + 2))
            data, earlier = self.grid.forward(complete(ahead)), predicted
        return data
