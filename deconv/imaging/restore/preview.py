"""A small stand-in for part of a deblurring problem, quick enough to answer a key press."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import Layers
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.arrays import as_tensor
from deconv.imaging.picture.filters import block_mean
from deconv.operators.convolution import window
from deconv.options import Region

_PREVIEW_SIDE = 256


def _cropped(layers: Layers, corner: tuple[int, int], shape: Sequence[int], factor: int) -> Layers:
    frame, masks, overlay = (shape[0] // factor, shape[1] // factor), None, None
    if layers.masks is not None:
        masks = layers.masks_in(corner, shape, factor)
    if layers.overlay is not None:
        overlay = block_mean(layers.overlay[window(shape, corner)].float(), factor) > 0
    return Layers(frame, layers.kernels, masks, None, overlay)


def preview_problem(
    pixels: NDArray[Any], blur: Blur, region: Region
) -> tuple[NDArray[Any], Blur, Region, int]:
    """The region and a margin, shrunk: its pixels, its blur, its place, and the factor."""
    left, top, width, height = region
    place = (top + height / 2) / len(pixels), (left + width / 2) / pixels.shape[1]
    each = [layer.at(*place) for layer in blur.each_layer()]
    margin = max(max(kernel.shape) for kernel in each)
    right, bottom = left + width + margin, top + height + margin
    left, top = max(0, left - margin), max(0, top - margin)
    crop = pixels[top:bottom, left:right]
    factor = max(1, min(round(max(width, height) / _PREVIEW_SIDE), min(crop.shape[:2]) // 16))
    layers = blur.layers if blur.layers and blur.layers.frame == pixels.shape[:2] else None
    layers = layers and _cropped(layers, (top, left), crop.shape[:2], factor)
    if factor > 1:
        planes = as_tensor(np.atleast_3d(crop), "picture").unbind(-1)
        small = torch.stack([block_mean(plane.float(), factor) for plane in planes], -1).numpy()
        crop = (small if crop.ndim == 3 else small[..., 0]).astype(crop.dtype)
        each = [resampled(kernel, 1 / factor) for kernel in each]
    if layers and layers.kernels:
        layers = replace(layers, kernels=tuple(Blur.of(kernel).kernels for kernel in each))
    return (
        crop,
        replace(Blur.of(each[0], blur.uncertainty), curved=blur.curved, layers=layers),
        (left, top, crop.shape[1] * factor, crop.shape[0] * factor),
        factor,
    )
