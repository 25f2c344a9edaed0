"""A focus bracket: every place, at every scale, from the frames that show it sharpest.

Defocus only weakens detail. So in each band of a Laplacian pyramid, the frame with the strongest
detail nearby is the one nearest to the scene (Burt and Kolczynski 1993).
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.frames.sequence import bends, noise_of
from deconv.imaging.frames.similarity import similarity
from deconv.imaging.pair.warp import Warp
from deconv.imaging.picture.filters import (
    block_mean,
    dilate,
    gaussian_blur,
    luminance,
    resize,
)
from deconv.imaging.picture.tone import SRGB

ROUGH_SIDE = 260  # a copy of this size lines frames up well enough to compare their detail,
_EXACT_SIDE = 1000  # and a larger one than this does so no more exactly
_COARSEST = 40  # pixels a side at the top of the pyramid: a larger pixel would span near and far
_THUMBNAIL_SIDE = 12
_CLEAR_CHANGE = 2.0  # times the usual disagreement between places
_WINDOW = 3.0  # the deviation over which detail is measured: in pixels, and at least a band's one
_CHOOSINESS = 8.0  # a frame whose detail is weaker by the noise has e to this power less weight
_LEAST_NOISE = 0.002  # of white: what rounding and resampling add
_DARK = 0.02  # keeps the ratio of two black pixels at 1

_CELL = 8  # frames are compared in cells of this many pixels a side,
_NEARBY = 1.5  # and averaged with this deviation, in cells
_SHARPER = 1.75  # times the energy, in every direction: a shake spares the one along its path
_LEAST_SHARE = 0.008  # of the picture, in which each of two frames must be the sharper one
_SAME_OUTLINES = 0.25  # of their energy: by more than this, the coarse detail is something else's
_STEADY = 0.7  # of the change between neighbours that a random order gives


def _bands(x: Tensor, noise: float) -> Iterator[tuple[Tensor, Tensor]]:
    """The finest first and then what is left, each with the logarithm of its weight.

    A band also counts the detail of the finer ones. Through a tone curve, and beside a near edge,
    defocus changes the coarse detail as well, and only the fine shows which frame is right.
    """
    log, window = torch.zeros_like(x[0]), _WINDOW
    while window == _WINDOW or min(x.shape[1:]) >= 2 * _COARSEST:
        low = resize(x, [n // 2 for n in x.shape[1:]])
        band = x - resize(low, x.shape[1:])
        strength = gaussian_blur(band.square().mean(0), max(1, window)).clamp_min_(0).sqrt_()
        yield band, (log := log + _CHOOSINESS / noise * strength)
        x, log, window = low, resize(log, low.shape[1:]), window / 2
    yield x, log


class FocusStack:
    """Frames are added outwards from the reference. All are (channel, row, column), white at 1."""

    def __init__(self, reference: Tensor, side: int = _EXACT_SIDE) -> None:
        self._side = side
        self._shape, self._outline = reference.shape[1:], _thumbnail(reference)
        self._noise = max(noise_of(luminance(reference)), _LEAST_NOISE)
        self._means, self._logs = map(list, zip(*_bands(reference, self._noise), strict=True))
        self._finest = [block_mean(self._logs[0], _CELL)]

    @property
    def picture(self) -> Tensor:
        x: Tensor = self._means[-1]
        for band in reversed(self._means[:-1]):
            x = band + resize(x, band.shape[-2:])
        return x

    @property
    def shares(self) -> list[float]:
        """Of the fine detail, that each frame gives, in the order in which they were added."""
        return list(torch.stack(self._finest).softmax(0).mean((1, 2)).tolist())

    def _gain(self, frame: Tensor) -> Tensor:
        """Against a change of exposure, if the places agree on one. Defocus changes only some."""
        ratios = self._outline / _thumbnail(frame)
        gain = ratios.nanmedian(1, keepdim=True).values
        spread = (ratios - gain).abs().nanmedian(1, keepdim=True).values
        return torch.where((gain - 1).abs() > _CLEAR_CHANGE * spread, gain, 1)[..., None]

    def _add(self, frame: Tensor) -> None:
        unseen = frame.isnan().any(0)
        bands = _bands(torch.where(unseen, self.picture, frame), self._noise)
        for level, (band, log) in enumerate(bands):
            outside = dilate(resize(unseen.float(), band.shape[1:]), 1) > 0
            log = log.masked_fill(outside, -1e9)
            if level == 0:
                self._finest.append(block_mean(log, _CELL))
            self._logs[level] = self._logs[level].logaddexp(log)
            self._means[level].lerp_(band, (log - self._logs[level]).exp_())

    def added(self, frames: Iterable[tuple[int, Tensor]]) -> Iterator[tuple[int, Tensor, Warp]]:
        """Add a run of neighbours, and give each that shows the scene, as it was lined up.

        A lens zooms as it focuses, so each search starts from the warp of the frame before.
        """
        near, box = Warp(np.eye(3), self._shape), (0, 0, self._shape[1], self._shape[0])
        for number, frame in frames:
            # Defocus spreads the light evenly, but in stored values it moves edges to the dark.
            so_far, grey = (luminance(SRGB.to_light(x)) for x in (self.picture, frame))
            if warp := similarity(so_far, grey * (so_far.mean() / grey.mean()), near, self._side):
                moved, near = torch.stack([warp.view(x, box, 1, exact=True) for x in frame]), warp
                self._add(moved := (moved + _DARK) * self._gain(moved) - _DARK)
                yield number, moved, warp


def _thumbnail(frame: Tensor) -> Tensor:
    """Blur keeps the mean of the light, so frames differ in this by their exposure."""
    light = block_mean(SRGB.to_light(frame), max(1, min(frame.shape[1:]) // _THUMBNAIL_SIDE))
    return SRGB.to_values(light).flatten(1) + _DARK


def _nearby(x: Tensor) -> Tensor:
    return gaussian_blur(block_mean(x, _CELL), _NEARBY).clamp_min_(0)


def _detail(grey: Tensor, noise: float) -> Tensor:
    """The energy of the fine detail by direction and cell, steadied where there is only noise."""
    return torch.stack([_nearby(x.square_()) for x in bends(grey)]) + 6 * noise**2


def _outlines(grey: Tensor) -> Tensor:
    small = block_mean(grey[2:-3, 2:-3], _CELL)
    return gaussian_blur(small, 1) - gaussian_blur(small, 3)


def is_bracket(greys: Sequence[Tensor], reference: int, in_order: bool) -> bool:
    """Whether the reference is sharper than another of these frames here, but softer there.

    They are lined up. Turbulence does the same at random, so many frames must be `in_order`: each
    place then comes into focus once.
    """
    own = greys[reference]
    greys = [torch.where(grey.isnan(), own, grey) for grey in greys]
    noise = max(*map(noise_of, greys), _LEAST_NOISE)
    details = torch.stack([_detail(grey, noise) for grey in greys])
    outlines = torch.stack([_outlines(grey) for grey in greys])
    ours, gains = outlines[reference], details / details[reference]
    misfit, energy = (gaussian_blur(x.square(), _NEARBY) for x in (outlines - ours, ours))
    same = misfit < _SAME_OUTLINES * energy + noise**2
    sharper, softer = gains.amin(1) > _SHARPER, gains.amax(1) < 1 / _SHARPER
    shares = torch.stack([(x & same).float().mean((1, 2)) for x in (sharper, softer)])
    if shares.amin(0).max() < _LEAST_SHARE:
        return False
    logs = details.mean(1).log()
    logs = logs - logs.mean((1, 2), keepdim=True)
    return not in_order or bool(logs.diff(dim=0).square().mean() < _STEADY * 2 * logs.var(0).mean())
