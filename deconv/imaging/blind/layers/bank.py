"""The plain kernels that the parts of a picture are tried with: lines and discs."""

import math

import torch
from scipy import ndimage
from torch import Tensor

from deconv.imaging.blur import kernels, shapes

RADII = (1.1, 1.6, 2.2, 3.0, 4.0, 5.3, 7.0, 9.2)
"""A defocus between two of these is restored well by a blend of both."""

_RIM = 0.17  # a real lens softens a disc's rim by about this share of its radius


def line_kernel(down: float, across: float) -> Tensor:
    line = shapes.motion(
        max(1.0, math.hypot(down, across)), math.degrees(math.atan2(-down, across))
    )
    return kernels.normalised(torch.from_numpy(line).float())


def defocus_kernel(radius: float) -> Tensor:
    softness = _RIM * radius**0.7 + 0.2
    disc = torch.nn.functional.pad(torch.from_numpy(shapes.disc(radius)), [round(2 * softness)] * 4)
    return kernels.normalised(torch.from_numpy(ndimage.gaussian_filter(disc, softness)).float())
