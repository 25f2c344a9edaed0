"""A small stand-in for part of a deblurring problem, quick enough to answer a key press."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deconv.imaging.picture.filters import block_mean, zoom_kernel
from deconv.imaging.picture.picture import as_tensor
from deconv.options import Region

_PREVIEW_SIDE = 320


def preview_problem(
    pixels: NDArray[Any], kernel: NDArray[Any], region: Region
) -> tuple[NDArray[Any], NDArray[Any], Region, int]:
    """The region and a margin, shrunk: its pixels, its kernel, its place, and the factor."""
    left, top, width, height = region
    margin = max(kernel.shape)
    right, bottom = left + width + margin, top + height + margin
    left, top = max(0, left - margin), max(0, top - margin)
    crop = pixels[top:bottom, left:right]
    factor = max(1, min(max(width, height) // _PREVIEW_SIDE, min(crop.shape[:2]) // 16))
    if factor > 1:
        planes = as_tensor(np.atleast_3d(crop), "picture").unbind(-1)
        small = torch.stack([block_mean(plane.float(), factor) for plane in planes], -1).numpy()
        crop = small if crop.ndim == 3 else small[..., 0]
        square = np.pad(
            kernel,
            [(margin // 2 - n // 2, margin - margin // 2 - n + n // 2) for n in kernel.shape],
        )
        kernel = zoom_kernel(torch.from_numpy(square).float(), 1 / factor).numpy()
    return crop, kernel, (left, top, crop.shape[1] * factor, crop.shape[0] * factor), factor
