"""Blurring a whole picture, with noise and outliers, or as a camera would save it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import node_weights
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tiles import USUAL_BYTES_PER_PIXEL, Canvas, Span, restore_in_tiles
from deconv.imaging.simulate.camera import Camera
from deconv.operators.convolution import convolve_same
from deconv.solvers.reporter import Reporter


def _blurred(frame: Tensor, blur: Blur, spans: Sequence[Span], shape: Sequence[int]) -> Tensor:
    """Each node's blur, weighted by how near it is."""
    down, across = (
        node_weights(torch.arange(span.start, span.stop, device=frame.device), n, count)
        for span, n, count in zip(spans[-2:], shape[-2:], blur.grid, strict=True)
    )
    frame, result = fill_holes(frame), torch.zeros_like(frame)
    if blur.by_depth is not None:
        # Each plane of the scene spreads its light by the PSF of its own depth.
        last = len(blur.by_depth) - 1
        places = torch.arange(spans[0].start, spans[0].stop) * last / max(1, shape[0] - 1)
        for node in range(last + 1):
            share = (1 - (places - node).abs()).clamp_min(0).to(frame)[:, None, None]
            result += _blurred(frame * share, blur.at_depth(node / last), spans, shape).to(result)
        return result.cpu()
    for row, column in np.ndindex(blur.grid):
        if down[row].any() and across[column].any():
            for c, plane in enumerate(frame):
                kernel = blur.kernels[row, column, c % blur.channels].to(plane)
                result[c] += convolve_same(plane, kernel) * down[row].outer(across[column])
    return result.cpu()


def blur_picture(
    picture: Picture,
    blur: Blur,
    *,
    sigma: float,
    outliers: float,
    poisson: bool,
    camera: bool,
    seed: int,
) -> Tensor:
    """The picture blurred, with noise of `sigma` in its units and a share of random pixels.

    With `camera`, the seed also picks a camera, whose own noise, tones and losses come last.
    """
    if not 0 <= outliers <= 1:
        raise InputError("the share of outliers must be between 0 and 1")
    if camera and (picture.axes > 2 or picture.channels not in (1, 3)):
        raise InputError("--camera needs a flat kernel, and a picture in grey or in three colours")
    blur = blur.within(picture.shape, picture.channels)
    generator, rng = torch.Generator().manual_seed(seed), np.random.default_rng(seed)
    white, sigma, model = picture.white, picture.noise_in_units(sigma), Camera.random(rng)
    if picture.pixels.is_floating_point() and not camera:
        white = max(float(band.nan_to_num_(0).max()) for band in picture.bands())

    def shoot(frame: Tensor, spans: Sequence[Span], reporter: Reporter) -> Tensor:
        if camera:
            frame = (frame / white).clamp_(0, 1).pow_(model.gamma).mul_(white)
        shot = _blurred(frame, blur, spans, picture.shape)
        if poisson:
            counts = torch.poisson(shot.double().clamp_min(0) * picture.unit, generator)
            shot = (counts / picture.unit).float()
        shot += sigma * torch.randn(shot.shape, generator=generator)
        hit = torch.rand(shot.shape, generator=generator) < outliers
        shot = torch.where(hit, white * torch.rand(shot.shape, generator=generator), shot)
        if camera:
            # The picture has been through a tone curve once, so it keeps its tones.
            shot = white * torch.from_numpy(
                replace(model, shoulder=0, contrast=0).record((shot / white).numpy(), rng)
            )
        return shot.to(frame)

    # Tiles must not be blended, which would average their noise. A camera takes the whole frame.
    canvas, margins = Canvas(picture, as_float=False, widen=False), [n // 2 for n in blur.shape]
    restore_in_tiles(
        canvas, shoot, margins, 1e-3 if camera else USUAL_BYTES_PER_PIXEL / 4, Reporter(), feather=0
    )
    return picture.unarrange(canvas.pixels)
