"""Frames that are read one at a time, and the first look at each of them."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress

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
_BRIGHT = 0.97  # so few frames are brighter that they may be strays
_FAINT = 0.15  # of those frames' energy above the ground: one with less shows next to nothing
_BARE = 0.15  # of a frame's range of tones: a rim that varies by less does not cut the subject
_SOME = 0.05  # fewer frames than this share may all be strays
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


def surveyed(frame: Tensor) -> Tensor:
    return block_mean(frame, math.ceil(max(frame.shape[-2:]) / _SURVEYED_SIDE))


def noise_of(grey: Tensor) -> float:
    return robust_sigma(corner_differences(corner_differences(grey[::3]))) / 1.5


def bends(grey: Tensor) -> Iterator[Tensor]:
    """Second differences down, across and along both diagonals, with 24 times a pixel's noise."""
    calm = (grey[1:] + grey[:-1])[:, 1:] + (grey[1:] + grey[:-1])[:, :-1]
    near, middle, far = slice(None, -2 * _GAP), slice(_GAP, -_GAP), slice(2 * _GAP, None)
    for a, b in (
        (calm[near, middle], calm[far, middle]),
        (calm[middle, near], calm[middle, far]),
        (calm[near, near], calm[far, far]),
        (calm[near, far], calm[far, near]),
    ):
        yield (a + b).sub_(calm[middle, middle], alpha=2)


def _detail(grey: Tensor) -> tuple[float, complex]:
    """A frame's sharpness, and how far, and at which doubled angle, its detail leans one way."""
    noise = noise_of(grey)
    down, across, falling, rising = (
        max(float(x.square_().mean()) - 24 * noise**2, 1e-12) for x in bends(grey)
    )
    contrast = float(block_mean(grey, min(8, *grey.shape)).var(correction=0)) + noise**2 + 1e-12
    # A shake spares the detail along its own path, so the directions count as a product.
    sharpness = ((down * across * falling * rising) ** 0.25 / contrast) ** 0.5
    return sharpness, complex(math.log(down / across), math.log(falling / rising))


@dataclass(frozen=True)
class _Look:
    """What is kept of a frame. `is_whole` says that its subject lies inside a bare rim."""

    thumbnail: Tensor
    direction: complex
    is_whole: bool


class Survey:
    """What one look at each frame shows. It keeps a few hundred bytes of each."""

    def __init__(self) -> None:
        self.facts: list[FrameFacts] = []
        self._looks: dict[int, _Look] = {}

    def add(self, name: str, picture: Picture) -> None:
        grey = grey_of(picture)
        sharpness, direction = _detail(surveyed(grey))
        small = block_mean(grey, min(max(4, min(grey.shape) // 48), *grey.shape))
        rim = torch.cat([small[0], small[-1], small[:, 0], small[:, -1]])
        is_whole = bool(rim.max() - rim.min() < _BARE * (small.max() - small.min()))
        thumbnail = resize(small, _THUMBNAIL).flatten().cpu()
        self._looks[len(self.facts)] = _Look(thumbnail, direction, is_whole)
        self.facts.append(FrameFacts(name, sharpness))

    def leave_out(self, name: str, cause: str) -> None:
        self.facts.append(FrameFacts(name, left_out=cause))

    def _thumbnails(self, numbers: Iterable[int]) -> Tensor:
        return torch.stack([self._looks[number].thumbnail for number in numbers])

    def _showing(self) -> list[int]:
        """Without the frames that the subject has left, or in which a cloud hides it."""
        each = self._thumbnails(self._looks)
        lights = (each - each.amin(1).median()).square().mean(1)
        faint = lights < _FAINT * lights.quantile(_BRIGHT, interpolation="lower")
        return [number for number, is_faint in zip(self._looks, faint, strict=True) if not is_faint]

    @property
    def change_of_direction(self) -> float:
        """From frame to frame, in the direction that the detail leans to."""
        directions = [self._looks[n].direction for n in self._showing()] if self._looks else []
        return float(np.median(abs(np.diff(directions)))) if directions[1:] else 0.0

    def ranked(self) -> list[int]:
        """The sharpest first, of those that show all of the subject and are like the others."""
        if not self._looks:
            return []
        showing = self._showing()
        whole = [number for number in showing if self._looks[number].is_whole]
        usual = whole if len(whole) >= max(2, _SOME * len(showing)) else showing
        each = self._thumbnails(usual)
        each = (each - each.mean(1, keepdim=True)) / (each.std(1, keepdim=True) + 1e-30)
        likeness = each @ each.median(0).values
        typical = compress(usual, likeness >= _TYPICAL * likeness.median())
        merits = Counter([*showing, *usual, *typical])
        return sorted(self._looks, key=lambda n: (-merits[n], -self.facts[n].sharpness))
