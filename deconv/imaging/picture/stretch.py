"""Noticing a star field that was stretched for display, and finding its stretch.

In light, all stars have the same width. A stretch widens the bright ones, so the right curve is
the one whose undoing makes bright and dim stars equally wide.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, resize
from deconv.imaging.picture.points import Array, Points, above_rim, find_points, stamps_at
from deconv.imaging.picture.tone import Stretch

_LEAST_SKEW = 1.5  # stars are all brighter than the sky, and a scene's detail goes both ways
_MOST_DIPS = 0.02  # for each peak: lamps in a street have dark spots among them, and stars none
_LEAST_STARS = 20  # fewer do not show how their width follows their height
_LEAST_USABLE = 0.3  # of the peaks: lamps come in all shapes, and stars in one
_GUESSES = (0.3, 0.03)  # stars stand out from a nebula only once the stretch is about undone
_MIDTONES = np.geomspace(0.004, 0.5, 22)  # from the strongest usual stretch to none
_TREND_NOISE = 0.03  # stars of one width differ by this much between their halves


def may_be_stars(crops: Tensor) -> bool:
    """A cheap first test, on (crop, channel, row, column)."""
    if min(crops.shape[-2:]) < 32:
        return False
    grey = block_mean(crops.mean(1), 2)
    detail = (grey - resize(block_mean(grey, 4), grey.shape[-2:])).nan_to_num(0)
    return bool(detail.pow(3).mean() > _LEAST_SKEW * detail.square().mean() ** 1.5)


def _width_trend(stamps: Array, stretch: Stretch) -> float:
    """How much wider the brighter half of the stars is than the dimmer, as a logarithm."""
    light = above_rim(stretch.to_light(torch.from_numpy(stamps)).numpy())
    middle = light.shape[1] // 2
    core = light[:, middle - 1 : middle + 2, middle - 1 : middle + 2].sum((1, 2))
    wings = light.sum((1, 2)) / np.maximum(core, 1e-9)
    dim, bright = np.array_split(wings[np.argsort(stamps[:, middle, middle])], 2)
    return math.log(max(np.median(bright), 1e-9) / max(np.median(dim), 1e-9))


def _points(values: Array, guess: Stretch) -> Points:
    return find_points(guess.to_light(torch.from_numpy(values)).numpy(), 1.0)


def stretch_of_stars(values: Array) -> Stretch | None:
    """For a grey picture with white at 1. None unless its detail is stars that show a curve."""
    points = max((_points(values, Stretch.of(x)) for x in _GUESSES), key=len)
    peaks = len(points) + sum(points.rejected.values())
    if len(points) < max(_LEAST_STARS, _LEAST_USABLE * peaks) or points.dips > _MOST_DIPS * peaks:
        return None
    # The brightest stars say most, though the stretch has made them too wide to be usable.
    places = np.concatenate([points.places, points.extended]).round().astype(int)
    stamps = stamps_at(values, places, [math.ceil(1.3 * points.widths.max())] * 2)
    stamps = stamps[np.isfinite(stamps).all((1, 2))]
    trends = np.array([_width_trend(stamps, Stretch.of(x)) for x in _MIDTONES])
    best = abs(trends).argmin()
    # Where the curve hardly changes the widths, as of trails or discs, the least trend is chance.
    if trends[-1] - trends[0] < _TREND_NOISE + 2 * abs(trends[best]):
        return None
    stretch = Stretch.of(_MIDTONES[best])
    return stretch if _points(values, stretch).is_field else None
