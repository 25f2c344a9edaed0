"""The same blur for pixels of another size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.imaging.blur.kernels import normalised


def resampled(kernel: Tensor, zoom: float | Sequence[float]) -> Tensor:
    """`kernel` for pixels `zoom` times smaller, about the same centre. One zoom, or one an axis.

    Enlarging interpolates linearly, and shrinking sums what falls in each new pixel.
    """
    zooms = zoom if isinstance(zoom, Sequence) else [zoom] * kernel.ndim
    for axis, (size, factor) in enumerate(zip(kernel.shape, zooms, strict=True)):
        if factor != 1:
            reach = (math.ceil((size | 1) * factor - 1e-9) | 1) // 2
            old = torch.arange(size, device=kernel.device) - size // 2
            new = torch.arange(-reach, reach + 1, device=kernel.device) / factor
            overlaps = ((max(1, 1 / factor) + 1) / 2 - (new[:, None] - old).abs()).clamp(0, 1)
            kernel = (kernel.movedim(axis, -1) @ overlaps.T.to(kernel)).movedim(-1, axis)
    return normalised(kernel)
