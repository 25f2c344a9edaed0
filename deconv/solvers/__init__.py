"""Optimisation methods. They know nothing of images. The names here are public."""

from deconv.solvers.blocks import BlockProblem
from deconv.solvers.bregman import Bpsge, BregmanProblem, QuarticKernel
from deconv.solvers.driver import minimise
from deconv.solvers.estimators import Saga, Sarah, Sgd
from deconv.solvers.inertia import ConstantInertia, DynamicInertia
from deconv.solvers.palm import Palm
from deconv.solvers.sabrina import Sabrina

__all__ = [
    "BlockProblem",
    "Bpsge",
    "BregmanProblem",
    "ConstantInertia",
    "DynamicInertia",
    "Palm",
    "QuarticKernel",
    "Sabrina",
    "Saga",
    "Sarah",
    "Sgd",
    "minimise",
]
