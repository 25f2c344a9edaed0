"""Frames that are read one at a time, and the first look at each of them."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, fill_holes, luminance, resize
from deconv.imaging.picture.noise import corner_differences, robust_sigma
from deconv.imaging.picture.picture import Picture
from deconv.imaging.results import FrameFacts

Reader = Callable[[Collection[int] | None], Iterator[tuple[int, Picture]]]
"""Gives the frames of these numbers in order, or all, each with the reference's kind of pixels."""

ANOTHER_SCENE = "it does not show the reference's scene"

_SURVEYED_SIDE = 1400  # a larger frame's blur is as clear at half size
_THUMBNAIL = (12, 12)  # so small that neither blur nor a shift changes it much
_TYPICAL = 0.6  # of the usual likeness to all frames: one with less may show another scene
_SAME_SIZE = 0.01
_GAP = 2  # differences over this many pixels show the detail that blur takes first


def grey_of(picture: Picture) -> Tensor:
    """With white at 1, and no holes."""
    return fill_holes(torch.cat([luminance(band) for band in picture.bands()])) / picture.white


def conformed(picture: Picture, reference: Picture) -> Picture:
    """With the reference's channels and white, and its size if it is only a scaled copy."""
    zooms = [n / m for n, m in zip(reference.shape, picture.shape, strict=True)]
    scaled = abs(zooms[0] - 1) > _SAME_SIZE and abs(zooms[0] / zooms[1] - 1) < _SAME_SIZE
    if not scaled and (picture.channels, picture.white) == (reference.channels, reference.white):
        return replace(picture, unit=reference.unit)
    values = picture.read() * (reference.white / picture.white)
    if picture.channels != reference.channels:
        values = luminance(values).expand(reference.channels, -1, -1)
    values = resize(values, reference.shape, "bicubic") if scaled else values
    return replace(reference, pixels=values * reference.unit)


def _detail(grey: Tensor) -> tuple[float, complex]:
    """A frame's sharpness, and how far, and at which doubled angle, its detail leans one way."""
    grey = block_mean(grey, math.ceil(max(grey.shape) / _SURVEYED_SIDE))
    noise = robust_sigma(corner_differences(corner_differences(grey[::3]))) / 1.5
    calm = (grey[1:] + grey[:-1])[:, 1:] + (grey[1:] + grey[:-1])[:, :-1]
    middle = calm[_GAP:-_GAP, _GAP:-_GAP]
    near, far = slice(None, -2 * _GAP), slice(2 * _GAP, None)
    pairs = (
        (calm[near, _GAP:-_GAP], calm[far, _GAP:-_GAP]),
        (calm[_GAP:-_GAP, near], calm[_GAP:-_GAP, far]),
        (calm[near, near], calm[far, far]),
        (calm[near, far], calm[far, near]),
    )
    # Each second difference holds six times the variance of a sum of four pixels.
    down, across, falling, rising = (
        max(float((a + b).sub_(middle, alpha=2).square_().mean()) - 24 * noise**2, 1e-12)
        for a, b in pairs
    )
    contrast = float(block_mean(grey, min(8, *grey.shape)).var(correction=0)) + 1e-12
    # A shake spares the detail along its own path, so the directions count as a product.
    sharpness = ((down * across * falling * rising) ** 0.25 / contrast) ** 0.5
    return sharpness, complex(math.log(down / across), math.log(falling / rising))


class Survey:
    """What one look at each frame shows. It keeps a few hundred bytes of each."""

    def __init__(self) -> None:
        self.facts: list[FrameFacts] = []
        self._thumbnails: dict[int, Tensor] = {}
        self._directions: list[complex] = []

    def add(self, name: str, picture: Picture) -> None:
        grey = grey_of(picture)
        sharpness, direction = _detail(grey)
        small = resize(block_mean(grey, max(1, min(grey.shape) // 48)), _THUMBNAIL).flatten().cpu()
        self._thumbnails[len(self.facts)] = (small - small.mean()) / (small.std() + 1e-30)
        self._directions.append(direction)
        self.facts.append(FrameFacts(name, sharpness))

    def leave_out(self, name: str, cause: str) -> None:
        self.facts.append(FrameFacts(name, left_out=cause))

    @property
    def change_of_direction(self) -> float:
        """From frame to frame, in the direction that the detail leans to."""
        return float(np.median(abs(np.diff(self._directions)))) if self._directions[1:] else 0.0

    def ranked(self) -> list[int]:
        """The sharpest first, but any that is unlike the others last, however sharp it is."""
        if not self._thumbnails:
            return []
        each = torch.stack(list(self._thumbnails.values()))
        likeness = each @ each.median(0).values
        unlike = dict(zip(self._thumbnails, likeness < _TYPICAL * likeness.median(), strict=True))
        return sorted(unlike, key=lambda n: (bool(unlike[n]), -self.facts[n].sharpness))
