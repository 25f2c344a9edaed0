"""Conjugate gradients, as a building block of other solvers' steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from deconv.operators.linear import inner

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(matrix: Map, rhs: Tensor, precondition: Map, steps: int) -> Tensor:
    """Nearly matrix⁻¹ rhs, for a positive definite matrix. A fixed count needs no device sync."""
    solution, residual = torch.zeros_like(rhs), rhs
    direction = precondition(residual)
    energy = inner(residual, direction)
    for _ in range(steps):
        image = matrix(direction)
        bend = inner(direction, image)
        length = torch.where(bend > 1e-30, energy / bend.clamp_min(1e-30), 0)
        solution, residual = solution + length * direction, residual - length * image
        preconditioned = precondition(residual)
        previous, energy = energy, inner(residual, preconditioned)
        direction = preconditioned + energy / previous.clamp_min(1e-30) * direction
    return solution
