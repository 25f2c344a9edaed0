"""Bayer mosaics, in which each pixel of a 2×2 block records its own colour."""

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.picture.filters import quantiles
from deconv.operators.convolution import Window, convolve_same

LATTICES: list[Window] = [
    (..., slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)
]
_LEAST_CONTRAST = 0.4  # a mosaic's colours differ by at least this share of the noise,
_GREENS_ALIKE = 0.3  # and its two greens by less than this share of that
_LEAST_SIDE = 32


def is_mosaic(crops: Tensor) -> bool:
    """Whether two diagonal lattices agree and the others differ. Crops start on even pixels."""
    height, width = (n // 2 * 2 for n in crops.shape[-2:])
    if min(height, width) < _LEAST_SIDE:
        return False
    colours = [crops[..., :height, :width][lattice] for lattice in LATTICES]
    # Against the next block's mean too, so that a slope does not pass for a colour.
    mean = sum(colours, torch.zeros_like(colours[0])) / 4
    levels = []
    for (y, x), colour in zip(np.ndindex(2, 2), colours, strict=True):
        level = mean.lerp(mean.roll(1 - 2 * y, -2), 0.25).lerp(mean.roll(1 - 2 * x, -1), 0.25)
        levels.append(quantiles(colour - level, 0.5)[0])
    noise = quantiles(colours[0].diff().abs(), 0.5)[0]
    contrast = max(levels) - min(levels)
    greens = min(abs(levels[0] - levels[3]), abs(levels[1] - levels[2]))
    return contrast > _LEAST_CONTRAST * noise > 0 and greens < _GREENS_ALIKE * contrast


def equalised(mosaic: Tensor) -> Tensor:
    """The mosaic as a grey sensor would have seen a white star on a black sky."""
    grey = mosaic.clone()
    for lattice in LATTICES:
        grey[lattice] -= quantiles(grey[lattice], 0.5)[0]
    height, width = (n // 2 for n in mosaic.shape[-2:])
    colours = torch.stack(
        [grey[lattice][..., :height, :width] for lattice in LATTICES]
    ).nan_to_num_(0)
    total = colours.sum(0)
    low, high = quantiles(total, 0.997, 0.9999)
    brightness = (colours * ((total > low) & (total <= high))).flatten(1).sum(1)
    for lattice, gain in zip(
        LATTICES, (brightness.mean() / brightness).nan_to_num(1).clamp(0.2, 5), strict=True
    ):
        grey[lattice] *= gain
    return grey


def likeliest_pattern(crops: Tensor) -> str:
    """The two greens are alike. Nothing tells red from blue, so it is the commoner pattern."""
    first, second, third, fourth = (quantiles(crops[lattice], 0.5)[0] for lattice in LATTICES)
    return "RGGB" if abs(second - third) <= abs(first - fourth) else "GRBG"


def demosaiced(mosaic: Tensor, pattern: str) -> Tensor:
    """Red, green and blue, each interpolated linearly, which keeps a star's flux."""
    masks = mosaic.new_zeros(3, *mosaic.shape)
    for lattice, colour in zip(LATTICES, pattern, strict=True):
        masks["RGB".index(colour)][lattice] = 1
    line = mosaic.new_tensor([1.0, 2.0, 1.0])
    sums, weights = (convolve_same(x, line.outer(line)) for x in (masks * mosaic, masks))
    return torch.where(masks > 0, mosaic, sums / weights)
