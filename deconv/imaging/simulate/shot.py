"""Blurring a whole picture, with noise and outliers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL, Canvas, restore_in_tiles
from deconv.operators.convolution import convolve_same
from deconv.solvers.reporter import Reporter


def blur_picture(
    picture: Picture, blur: Blur, *, sigma: float, outliers: float, poisson: bool, seed: int
) -> Tensor:
    """The picture blurred, with noise of `sigma` in its units and a share of random pixels."""
    if not 0 <= outliers <= 1:
        raise InputError("the share of outliers must be between 0 and 1")
    blur = blur.within(picture.shape, picture.channels)
    generator = torch.Generator().manual_seed(seed)
    white, sigma = picture.white, picture.noise_in_units(sigma)
    if picture.pixels.is_floating_point():
        white = max(float(band.nan_to_num_(0).max()) for band in picture.bands())

    def shoot(frame: Tensor, corner: Sequence[int], reporter: Reporter) -> Tensor:
        planes = enumerate(fill_holes(frame))
        shot = torch.stack(
            [convolve_same(x, blur.channel(c).central.to(x)) for c, x in planes]
        ).cpu()
        if poisson:
            counts = torch.poisson(shot.double().clamp_min(0) * picture.unit, generator)
            shot = (counts / picture.unit).float()
        shot += sigma * torch.randn(shot.shape, generator=generator)
        hit = torch.rand(shot.shape, generator=generator) < outliers
        return torch.where(hit, white * torch.rand(shot.shape, generator=generator), shot).to(frame)

    # Tiles must not be blended, which would average their noise.
    canvas = Canvas(picture, as_float=False, widen=False)
    margins = [n // 2 for n in blur.shape]
    restore_in_tiles(canvas, shoot, margins, USUAL_BYTES_PER_PIXEL / 4, Reporter(), feather=0)
    return picture.unarrange(canvas.pixels)
