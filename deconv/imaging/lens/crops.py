"""Small crops from all over a picture, each with its place in the lens's field."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from deconv.imaging.blur.grids import node_boxes
from deconv.imaging.blur.soft_lens import outward
from deconv.imaging.lens.gauge import SIDE
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.regions import region_window
from deconv.options import Region

_MOST = 160  # more say no more about six numbers
_STEP = 0.75 * SIDE  # in a small picture they overlap a little
_MOST_HOLES = 0.05  # what is filled in would pass for a blur


@dataclass(frozen=True)
class Crops:
    """`values` are (crop, channel, row, column) with white at 1, and `places` are (2, crop)."""

    values: Tensor
    places: Tensor

    @classmethod
    def of(cls, examination: Examination, region: Region | None = None) -> Self | None:
        """From the middle plane of a stack. None if every crop has too many holes."""
        picture, planes = examination.picture, list(examination.picture.planes())
        frame, (left, top) = (picture.shape[0], picture.shape[1]), (region or (0, 0))[:2]
        part = picture.part(region_window(region, frame)) if region else picture
        step = max(_STEP, math.sqrt(math.prod(part.shape) / _MOST))
        grid = [max(1, round(n / step)) for n in part.shape]
        boxes, middles = node_boxes(part.shape, grid, (SIDE, SIDE))
        values = torch.stack([part.read(planes[len(planes) // 2], box) for box in boxes])
        down, across = values.new_tensor(middles).T - 0.5
        whole = values.isnan().flatten(1).float().mean(1) < _MOST_HOLES
        if not whole.any():
            return None
        values = examination.tonal_range.to_working(fill_holes(values[whole]))
        return cls(values, outward(down + top, across + left, frame)[:, whole])
