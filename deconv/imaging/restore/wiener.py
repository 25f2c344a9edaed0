"""Wiener deconvolution, with free borders."""

import torch
from torch import Tensor

from deconv.imaging.forward.huber import huber_loss
from deconv.imaging.restore.method import GaussianMethod, Restored, Tile
from deconv.operators.least_squares import FourierLeastSquares
from deconv.progress import Status
from deconv.solvers.inertia import DynamicInertia

# The weight of the gradients, in noise variances.
_DAMPING = 200
_FILLS = 19  # with inertia, the border has settled by then


class Wiener(GaussianMethod):
    """argmin ‖k ∗ x − y‖² + weight · ‖∇x‖², with what lies outside the frame filled in by turns."""

    label = "Wiener deconvolution"
    uses = ("strength", "sigma")

    def restore(self, tile: Tile) -> Restored:
        loss = huber_loss(tile.frame, tile.kernel, self.sigma)
        model, grid, known = loss.model, loss.model.blur.grid, loss.model.known > 0
        weight = self.options.strength * _DAMPING * self.sigma**2
        step = FourierLeastSquares(grid, model.blur.transfer, weight * grid.laplacian(known.device))

        def complete(predicted: Tensor) -> Tensor:
            return torch.where(known, model.data, predicted)

        data = grid.forward(complete(loss.start))
        data = step.fill(data, complete, _FILLS, inertia=lambda n: DynamicInertia()(n, 0))
        return grid.inverse(step.solve(data))[model.frame], Status.CONVERGED
