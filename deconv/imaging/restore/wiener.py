"""Wiener deconvolution, with free borders."""

import torch
from torch import Tensor

from deconv.imaging.restore.method import GaussianMethod, Restored, Tile
from deconv.imaging.restore.observation import Observation
from deconv.operators.least_squares import FourierLeastSquares
from deconv.progress import Status
from deconv.solvers.inertia import DynamicInertia

# The weight of the gradients, in noise variances.
_DAMPING = 200
_FILLS = 19


class Wiener(GaussianMethod):
    """argmin ‖k ∗ x − y‖² + weight · ‖∇x‖², with what lies outside the frame filled in by turns."""

    label = "Wiener deconvolution"
    uses = ("strength", "sigma")

    def restore(self, tile: Tile, kernel: Tensor | None) -> Restored:
        assert kernel is not None
        observation = Observation(tile.frame, kernel, self.sigma)
        grid, known = observation.grid, observation.known
        weight = self.options.strength * _DAMPING * self.sigma**2
        step = FourierLeastSquares(
            grid, observation.transfer, weight * grid.laplacian(known.device)
        )

        def complete(predicted: Tensor) -> Tensor:
            return torch.where(known, observation.observed, predicted)

        data = grid.forward(complete(observation.data))
        data = step.fill(data, complete, _FILLS, inertia=lambda n: DynamicInertia()(n, 0))
        return observation.crop(grid.inverse(step.solve(data))), Status.CONVERGED
