"""Interlaced video frames, whose even and odd rows were exposed one after the other."""

from dataclasses import replace

import numpy as np
import torch
from skimage.registration import optical_flow_ilk
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, gaussian_blur, luminance, resize, sampled
from deconv.imaging.picture.picture import Picture
from deconv.operators.convolution import extend

_BLOCK = 16  # a moving subject combs at least a few blocks of this side
_COMBED = 2.0  # in a scene, and in noise, the next row differs no more than the one after it
_VISIBLE = 0.025  # a fainter comb, in shares of white, may be a sensor's row noise
_LEAST_BLOCKS = 0.02  # of all blocks: fewer may be a fine pattern in the scene
_TALLEST = 1200  # no interlaced format has more rows
_FLOW_RADIUS = 7  # pixels that move together, in a field of square pixels
_MISMATCH = 0.02  # a field that differs from the other by more than this shows something else


def _comb(grey: Tensor) -> Tensor:
    """How far each row is from the mean of its two neighbours."""
    return grey[1:-1] - (grey[:-2] + grey[2:]) / 2


def is_interlaced(picture: Picture) -> bool:
    """Whether rows agree far better with those of their own field than with their neighbours."""
    if not 4 * _BLOCK <= picture.shape[0] <= _TALLEST or picture.shape[1] < 4 * _BLOCK:
        return False
    grey = luminance(picture.read()) / picture.white
    comb, within_field = _comb(grey)[:, 1:-1], (grey[2:] - grey[:-2])[:, 1:-1]
    # What demosaicing and aliasing leave on a crisp edge alternates along the rows too.
    near, *others = (
        block_mean(x.square(), _BLOCK) for x in (comb, within_field, _comb(grey.T).T[1:-1])
    )
    # Scan lines and blinds darken the same field everywhere, but motion favours neither.
    comb[1::2] *= -1
    combed = (near > _COMBED * torch.maximum(*others)) & (near > _VISIBLE**2)
    leaning = block_mean(comb, _BLOCK)[combed].mean().abs() / near[combed].sqrt().mean()
    return bool(combed.float().mean() > _LEAST_BLOCKS and leaning < 0.5)


def _between_rows(field: Tensor, count: int) -> Tensor:
    """The `count` rows that lie between and after those of a field, by cubic interpolation."""
    x = extend(field, [field.shape[-2] + 3, field.shape[-1]], [1, 0])
    return ((9 * (x[:, 1:-2] + x[:, 2:-1]) - x[:, :-3] - x[:, 3:]) / 16)[:, :count]


def _moved_onto(target: Tensor, field: Tensor) -> Tensor:
    """`field` warped by the optical flow, which is found at half the width."""
    rows, columns = field.shape[1:]
    narrow = [resize(luminance(x), (rows, columns // 2)).cpu().numpy() for x in (target, field)]
    flow = np.asarray(optical_flow_ilk(*narrow, radius=_FLOW_RADIUS, num_warp=4, prefilter=True))
    down, across = resize(torch.from_numpy(flow).to(field), (rows, columns))
    y = torch.arange(rows, device=field.device)[:, None] + down
    return sampled(field, y, torch.arange(columns, device=field.device) + 2 * across)


def deinterlaced(picture: Picture) -> Picture:
    """At the moment of the even field. The odd one is moved there, wherever it can be."""
    frame = picture.pixels.to(picture.device, torch.float32) / picture.white
    even, odd = (field.nan_to_num(0) for field in (frame[:, ::2], frame[:, 1::2]))
    rows = guess = _between_rows(even, odd.shape[1])
    # Fine upright detail differs between any two fields, so more is allowed where there is some.
    detail = gaussian_blur(luminance(guess - even[:, : odd.shape[1]]).abs(), 2)
    for field, strictness in ((_moved_onto(guess, odd), 1), (odd, 2)):
        mismatch = gaussian_blur(luminance(field - guess).abs(), 2)
        rows = rows.lerp(field, (2 - 2 * strictness * mismatch / (_MISMATCH + detail)).clamp_(0, 1))
    rows, pixels = rows * picture.white, picture.pixels.clone()
    if not pixels.is_floating_point():
        rows = rows.round_().clamp_(0, picture.white)
    else:
        rows.masked_fill_(frame[:, 1::2].isnan(), torch.nan)
    pixels[:, 1::2] = rows.to(pixels)
    return replace(picture, pixels=pixels)
