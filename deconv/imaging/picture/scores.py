"""Scoring a picture against a reference."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.metrics import structural_similarity

from deconv.errors import InputError
from deconv.imaging.picture.arrays import as_tensor, describe, white_of


def psnr_and_ssim(
    image: NDArray[Any], reference: NDArray[Any], colour: bool, where: NDArray[Any] | bool = True
) -> tuple[float, float | None]:
    """Integers count as 0 to 1, as do floats unless the reference is far outside that range."""
    if image.shape != reference.shape:
        raise InputError(
            f"the pictures differ in shape: {describe(image.shape)} against "
            f"{describe(reference.shape)}"
        )
    a, b = (x.astype(np.float32) for x in (image, reference))
    in_counts = any(x.dtype.kind == "f" and np.nanmax(abs(x)) > 2 for x in (image, reference))
    if in_counts:
        span = float(np.nanmax(b) - np.nanmin(b)) or 1.0
    else:
        span = 1.0
        for scaled, source in ((a, image), (b, reference)):
            scaled /= white_of(as_tensor(source, "picture"))
    known = np.isfinite(a) & np.isfinite(b) & where
    if not known.any():
        raise InputError("the pictures have no pixel that is a number in both")
    error = float(np.square(a - b).mean(where=known, dtype=float))
    psnr = 10 * math.log10(span**2 / error) if error else math.inf
    if min(a.shape[:-1] if colour else a.shape) < 7:
        return psnr, None
    a, b = (np.where(known, x, 0) for x in (a, b))
    ssim, each = structural_similarity(
        a, b, data_range=span, channel_axis=-1 if colour else None, full=True
    )
    return psnr, float(ssim if known.all() else each[known].mean())
