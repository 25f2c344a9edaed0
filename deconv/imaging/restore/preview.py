"""A small stand-in for part of a deblurring problem, quick enough to answer a key press."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.arrays import as_tensor
from deconv.imaging.picture.filters import block_mean
from deconv.options import Region

_PREVIEW_SIDE = 320


def preview_problem(
    pixels: NDArray[Any], blur: Blur, region: Region
) -> tuple[NDArray[Any], Blur, Region, int]:
    """The region and a margin, shrunk: its pixels, its blur, its place, and the factor."""
    left, top, width, height = region
    kernel = blur.at((top + height / 2) / len(pixels), (left + width / 2) / pixels.shape[1])
    margin = max(kernel.shape)
    right, bottom = left + width + margin, top + height + margin
    left, top = max(0, left - margin), max(0, top - margin)
    crop = pixels[top:bottom, left:right]
    factor = max(1, min(max(width, height) // _PREVIEW_SIDE, min(crop.shape[:2]) // 16))
    if factor > 1:
        planes = as_tensor(np.atleast_3d(crop), "picture").unbind(-1)
        small = torch.stack([block_mean(plane.float(), factor) for plane in planes], -1).numpy()
        crop = (small if crop.ndim == 3 else small[..., 0]).astype(crop.dtype)
        kernel = resampled(kernel, 1 / factor)
    return (
        crop,
        replace(Blur.of(kernel, blur.doubt), curved=blur.curved),
        (left, top, crop.shape[1] * factor, crop.shape[0] * factor),
        factor,
    )
