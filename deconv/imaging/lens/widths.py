"""The lens's own softness, from what the gauge reads in each crop."""

import math

import torch
from torch import Tensor

from deconv.imaging.blur.grids import node_boxes
from deconv.imaging.blur.soft_lens import CRISP, WIDEST
from deconv.imaging.lens.gauge import SIDE, SMALLEST_SIDE, LensGauge

NOTICEABLE = 0.55
"""From this σ on, a picture is worth calling soft."""

BLURRY = 0.8 * WIDEST
"""A picture that is nowhere sharper than this σ is out of focus, or shaken."""

_TRIED = 111  # widths, 0.02 px apart
_MOST_WIDENING = 2.5  # corners that are softer than this many times the middle are out of focus
_WIDENINGS = 16
_SHARPER = 0.3  # a quantile: a scene only adds to a lens's blur, so its sharper crops tell most
_TYPICAL = 0.55  # another: one kernel for every depth has to suit the typical crop
_READS_CRISP = 0.33  # at the first, no crisp picture that was tried reads more
# A camera's own sharpening hides some blur, so the best σ is the hypotenuse of these two:
_TRUSTED = 0.92  # this share of the reading,
_HIDDEN = 0.45  # and this many pixels
_OUT_OF_FOCUS = 0.5  # in px: a crop that is this much softer than the lens says nothing more
_COST_OF_WIDENING = 0.03  # in px of misfit for each px: a widening has to be borne out


def is_slight(sigma: float) -> bool:
    return NOTICEABLE < sigma < BLURRY


def _fitted(
    gauge: LensGauge, grey: Tensor, quantile: float, squares: Tensor | None = None
) -> tuple[float, float]:
    """σ in the middle and in the corners, by a weighted quantile regression.

    `grey` is (crop, row, column), and `squares` has each crop's squared distance from the middle.
    Without that, the blur is taken to be the same everywhere.
    """
    with torch.inference_mode():
        read, errors = gauge(grey)
    middles = torch.linspace(CRISP, WIDEST, _TRIED, device=read.device)[:, None]
    count = 1 if squares is None else _WIDENINGS
    corners = middles * torch.linspace(1, _MOST_WIDENING, count, device=read.device)
    corners = corners.clamp_max(WIDEST)
    growth = (corners**2 - middles**2)[..., None] * (0 if squares is None else squares)
    excess = read - (middles[..., None] ** 2 + growth).sqrt()
    misfits = (quantile * excess.clamp_max(_OUT_OF_FOCUS)).maximum((quantile - 1) * excess)
    costs = misfits @ errors**-2 / (errors**-2).sum() + _COST_OF_WIDENING * (corners - middles)
    best = int(costs.argmin())
    return float(middles[best // count]), float(corners.flatten()[best])


def lens_widths(gauge: LensGauge, grey: Tensor, squares: Tensor) -> tuple[float, float]:
    """The σ to undo in the middle and in the corners. It is `CRISP` where there is none."""
    middle, corners = (
        CRISP if read < _READS_CRISP else min(math.hypot(_TRUSTED * read, _HIDDEN), WIDEST)
        for read in _fitted(gauge, grey, _SHARPER, squares)
    )
    return middle, corners


def overall_width(gauge: LensGauge, grey: Tensor) -> float:
    """One σ for a whole plane. It is infinite if the plane is too small to tell."""
    if min(grey.shape) < SMALLEST_SIDE:
        return torch.inf
    boxes, _ = node_boxes(grey.shape, [-(-n // SIDE) for n in grey.shape], (SIDE, SIDE))
    return _fitted(gauge, torch.stack([grey[box] for box in boxes]), _TYPICAL)[0]
