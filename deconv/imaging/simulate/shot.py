"""Simulating a shot, and scoring a result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from skimage.metrics import structural_similarity
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tiles import Canvas, restore_in_tiles
from deconv.operators.convolution import convolve_same
from deconv.solvers.reporter import Reporter


def blur_picture(
    picture: Picture, kernel: Tensor, *, sigma: float, outliers: float, poisson: bool, seed: int
) -> Tensor:
    """The picture blurred, with noise of `sigma` in its units and a share of random pixels."""
    if not (0 <= sigma < math.inf and 0 <= outliers <= 1):
        raise InputError("sigma must be 0 or more, and the share of outliers between 0 and 1")
    kernels.require_fit(tuple(kernel.shape), picture.shape)
    generator = torch.Generator().manual_seed(seed)
    white, sigma = picture.full_scale, picture.noise_in_units(sigma)
    if picture.pixels.is_floating_point():
        white = float(picture.sample.nan_to_num(0).max())

    def shoot(frame: Tensor, corner: Sequence[int], reporter: Reporter) -> Tensor:
        shot = convolve_same(fill_holes(frame), kernel.to(frame)).cpu()
        if poisson:
            shot = torch.poisson(shot.clamp_min(0), generator)
        shot = shot + sigma * torch.randn(shot.shape, generator=generator)
        wild = torch.rand(shot.shape, generator=generator) < outliers
        return torch.where(wild, white * torch.rand(shot.shape, generator=generator), shot).to(
            frame
        )

    canvas = Canvas(picture, as_float=False, widen=False)
    restore_in_tiles(canvas, shoot, [n // 2 + 4 for n in kernel.shape], 30_000_000, Reporter())
    return picture.unarrange(canvas.pixels)


def psnr_and_ssim(
    image: NDArray[Any], reference: NDArray[Any], colour: bool
) -> tuple[float, float | None]:
    """Integers count as 0 to 1, as do floats unless the reference is far outside that range."""
    if image.shape != reference.shape:
        raise InputError(
            f"the pictures differ in shape: {kernels.describe(image.shape)} against "
            f"{kernels.describe(reference.shape)}"
        )
    a, b = (x.astype(np.float32) for x in (image, reference))
    in_counts = any(x.dtype.kind == "f" and np.nanmax(abs(x)) > 2 for x in (image, reference))
    if in_counts:
        span = float(np.nanmax(b) - np.nanmin(b)) or 1.0
    else:
        span = 1.0
        for scaled, source in ((a, image), (b, reference)):
            scaled /= np.iinfo(source.dtype).max if source.dtype.kind in "iu" else 1
    known = np.isfinite(a) & np.isfinite(b)
    if not known.any():
        raise InputError("the pictures have no pixel that is a number in both")
    error = float(np.square(a - b).mean(where=known, dtype=float))
    psnr = 10 * math.log10(span**2 / error) if error else math.inf
    if min(a.shape[:-1] if colour else a.shape) < 7:
        return psnr, None
    a, b = (np.where(known, x, 0) for x in (a, b))
    ssim = structural_similarity(a, b, data_range=span, channel_axis=-1 if colour else None)
    return psnr, float(ssim)
