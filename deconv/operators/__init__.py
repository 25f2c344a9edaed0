"""Linear maps with their adjoints. The names here are public."""

from deconv.operators.convolution import Convolution
from deconv.operators.differences import Differences
from deconv.operators.functions import Composition, LinearFunction, Stack
from deconv.operators.linear import Mask, Operator

__all__ = [
    "Composition",
    "Convolution",
    "Differences",
    "LinearFunction",
    "Mask",
    "Operator",
    "Stack",
]
