"""A reference picture, lined up with the one that it is to score."""

import numpy as np
import torch

from deconv.errors import InputError
from deconv.imaging.blur.mtf import Array
from deconv.imaging.pair.registration import Registration
from deconv.imaging.pair.warp import Warp
from deconv.imaging.picture.filters import fill_holes, luminance
from deconv.solvers.reporter import Reporter

_SMALLEST_SIDE = 48
_WHOLE = 0.08  # pixels: a warp that is so near a whole shift is one, and spares the resampling


def lined_up(image: Array, reference: Array) -> tuple[Array, Warp] | None:
    """The reference in the picture's frame, with NaN outside it. None if they do not line up.

    Both are (row, column) or (row, column, colour).
    """
    ours, theirs = (
        torch.from_numpy(np.atleast_3d(x).astype(np.float32)).movedim(2, 0)
        for x in (image, reference)
    )
    if min(*ours.shape[1:], *theirs.shape[1:]) < _SMALLEST_SIDE:
        return None
    sharp, blurry = (
        x / x.abs().max().clamp_min(1e-30) for x in map(fill_holes, map(luminance, (theirs, ours)))
    )
    try:
        found = Registration(sharp, blurry).of_any_view(Reporter())
    except InputError:
        return None
    warp = found.warp
    if warp.distortion + abs(warp.offset - warp.offset.round()).max() < _WHOLE * (
        1 + found.blur_reach / 2
    ):
        warp = warp.as_shift()
    planes = torch.stack([warp.view(plane, warp.whole, 1, exact=True) for plane in theirs], -1)
    return planes.view(*image.shape[:2], *reference.shape[2:]).numpy(), warp
