"""Wiener deconvolution, with free borders."""

import torch
from torch import Tensor

from deconv.imaging.restore.observation import Observation
from deconv.solvers.inertia import DynamicInertia


def wiener(shot: Observation, weight: float) -> Tensor:
    """argmin ‖k ∗ x − y‖² + weight · ‖∇x‖², with what lies outside the frame filled in by turns."""
    grid = shot.grid
    inverse = shot.conjugate / (shot.power + weight * grid.laplacian(shot.data.device))
    blurred = earlier = shot.data
    for step in range(1, 21):
        ahead = torch.lerp(blurred, earlier, -DynamicInertia()(step, 0))
        spectrum = grid.forward(torch.where(shot.known, shot.observed, ahead)) * inverse
        blurred, earlier = grid.inverse(spectrum * shot.transfer), blurred
    return shot.crop(grid.inverse(spectrum))
