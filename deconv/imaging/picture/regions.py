"""Choosing the part of a picture to estimate a kernel from."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, dilate, luminance
from deconv.imaging.picture.picture import Plane
from deconv.operators.convolution import Window, window
from deconv.operators.differences import Differences
from deconv.options import Region

_SCORED_SIDE = 600  # where the edges are shows at this size, and larger ones take long
_SCORED_BOX = 96  # likewise for a box within the picture


def region_window(region: Region, shape: Sequence[int], name: str = "region") -> Window:
    left, top, width, height = region
    rows, columns = shape[-2:]
    if (
        min(left, top) < 0
        or min(width, height) < 1
        or left + width > columns
        or top + height > rows
    ):
        raise InputError(
            f"the {name} {left},{top},{width},{height} (left, top, width, height) does not lie "
            f"inside the picture, which is {columns} wide and {rows} high"
        )
    return window((height, width), (top, left))


def bounding_box(pixels: Tensor, margin: int = 0) -> Region:
    """Of the true ones among (row, column), with as much of a margin as the picture has."""
    (top, bottom), (left, right) = (
        (max(0, int(line.min()) - margin), min(n, int(line.max()) + 1 + margin))
        for line, n in zip(
            (pixels.any(1).nonzero(), pixels.any(0).nonzero()), pixels.shape, strict=True
        )
    )
    return left, top, right - left, bottom - top


def read_grey(
    examination: Examination, plane: Plane = (), channels: list[int] | None = None
) -> tuple[Tensor, Tensor]:
    """The luminance, and where a channel is clipped."""
    greys, clipped = [], []
    for band in examination.picture.bands(plane):
        band = band[channels] if channels else band
        greys.append(luminance(band))
        clipped.append(band.amax(0) >= examination.ceiling)
    return torch.cat(greys, -2), torch.cat(clipped, -2)


def scoring_step(shape: Sequence[int], side: float) -> int:
    """Every so many pixels are enough to choose a box of this `side`."""
    return max(1, int(side) // _SCORED_BOX, round(math.prod(shape) ** 0.5 / _SCORED_SIDE))


def most_informative(grey: Tensor, unusable: Tensor, side: int) -> Region:
    """The box of at most `side` pixels a side with the most edges in every direction."""
    height, width = (min(side, n) for n in grey.shape)
    if (height, width) == grey.shape:
        return 0, 0, width, height
    factor = min(scoring_step(grey.shape, side), height, width)
    directions = Differences([(0, 1), (1, 0), (1, 1), (1, -1)])
    edges = directions(block_mean(grey, factor)).abs().nan_to_num(0)
    edges *= 1 - dilate(block_mean(unusable.float(), factor).sign(), 2)
    rows, columns = height // factor, width // factor
    table = torch.nn.functional.pad(edges.cpu().double().pow(1.5).cumsum(1).cumsum(2), (1, 0, 1, 0))
    strips = table[:, rows:] - table[:, :-rows]
    score = (strips[..., columns:] - strips[..., :-columns]).amin(0)
    # Blur varies over the frame, and that of the middle suits the rest best.
    down, across = (1 - 0.3 * torch.linspace(-1, 1, n, device="cpu").square() for n in score.shape)
    top, left = divmod(int((score * down[:, None] * across).argmax()), score.shape[1])
    return (
        min(left * factor, grey.shape[1] - width),
        min(top * factor, grey.shape[0] - height),
        width,
        height,
    )
