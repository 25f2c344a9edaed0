"""Optimisation methods. They know nothing of images. The names here are public."""

from deconv.solvers.blocks import BlockProblem
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import ConstantInertia, DynamicInertia
from deconv.solvers.palm import Palm
from deconv.solvers.sabrina import Sabrina

__all__ = ["BlockProblem", "ConstantInertia", "DynamicInertia", "Palm", "Sabrina", "minimise"]
