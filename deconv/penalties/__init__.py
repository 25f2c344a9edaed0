"""Losses, priors and constraints. The names here are public."""

from deconv.penalties.proximal import L0, L1, Box, NonNegative, Proximable, Simplex
from deconv.penalties.smooth import Huber, Quadratic, hyperbolic_tv

__all__ = [
    "L0",
    "L1",
    "Box",
    "Huber",
    "NonNegative",
    "Proximable",
    "Quadratic",
    "Simplex",
    "hyperbolic_tv",
]
