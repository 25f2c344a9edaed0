"""The part of a picture that the caller marked, as a mask or as a box."""

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.picture.arrays import as_tensor, describe
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.regions import bounding_box, region_window
from deconv.options import Region

_SMALLEST_SIDE = 24  # holds the smallest kernel's window twice


def marked_pixels(only: object | Region, picture: Picture) -> Tensor:
    """(row, column), true where a mask is not zero, or inside a box."""
    if picture.axes == 3 or picture.pixels.ndim > 3:
        raise InputError("--only marks a part of one flat picture, but this is a stack or a volume")
    if isinstance(only, tuple):
        marked = torch.zeros(picture.shape, dtype=torch.bool, device=picture.pixels.device)
        marked[region_window(only, picture.shape, "box")] = True
    else:
        marked = as_tensor(only, "mask for --only").to(picture.pixels.device) != 0
        marked = marked.any(-1) if marked.ndim == 3 and marked.shape[-1] <= 4 else marked
        if marked.shape != picture.shape:
            raise InputError(
                f"the mask for --only is {describe(marked.shape)}, "
                f"but the picture is {describe(picture.shape)}"
            )
        if not marked.any():
            raise InputError("the mask for --only is empty: paint the part to restore in white")
    _, _, width, height = bounding_box(marked)
    if min(width, height) < _SMALLEST_SIDE or marked.sum() < _SMALLEST_SIDE**2 / 2:
        raise InputError(
            f"the part for --only is too small to hold a kernel: "
            f"it needs {_SMALLEST_SIDE} pixels a side"
        )
    return marked
