"""Finding the chart in a picture: by its rings, or failing that by its coarsest pattern."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.imaging.chart.pattern import MARKS, RADII, pattern
from deconv.imaging.pair.guesses import consensus, look_for
from deconv.imaging.pair.warp import Matrix, homography, projected, shrinking
from deconv.imaging.picture.filters import block_mean

_SIDES = 1400, 560, 224  # the picture is searched at these sizes, for rings of 4 to 30 px
_LOCAL = 45  # pixels, over which the level between black and white is taken
_LEAST_AREA = 16
_RING_SPREAD = 1.15, 2.4  # a ring's spread over that of a disc of its area; the mark's is 1.6
_MOST_RINGS = 150
_LIKE_A_MARK = 0.7  # the correlation with its rings,
_LIKE_ITS_SURROUNDINGS = 0.7  # and with the noise around it, which tells which mark it is
_LIKE_THE_CHART = 0.55  # the same for the coarse pattern. Photographs reach 0.4
_LEAST_SHARE = 0.4  # of the picture's side: looking for a smaller chart that way takes long
_ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
_INSIDE, _AROUND = np.linspace(2, 60, 16), np.linspace(74, 160, 12)
_CALMED = 4  # cells that are averaged before the surroundings are compared


def _polar(picture: Matrix, centre: Matrix, axes: Matrix, radii: Matrix) -> Matrix:
    """(radius, angle), with no mean and unit length. `axes` lead from cells to pixels."""
    circle = axes @ np.array([np.sin(_ANGLES), np.cos(_ANGLES)])
    places = centre[:, None, None] + circle[:, None] * radii[:, None]
    values = ndimage.map_coordinates(picture, places, order=1, mode="nearest")
    return np.asarray((values - values.mean()) / (np.linalg.norm(values - values.mean()) + 1e-20))


@cache
def _references() -> tuple[Matrix, Matrix]:
    """The inside of a mark, and the spectra of each one's surroundings."""
    small = block_mean(torch.from_numpy(pattern().astype(np.float32)), _CALMED).numpy()
    small, axes = ndimage.gaussian_filter(small, 1.2), np.eye(2) / _CALMED
    centres = projected(np.linalg.inv(shrinking(_CALMED)), MARKS)
    around = [_polar(small, centre, axes, _AROUND) for centre in centres]
    return _polar(small, centres[0], axes, _INSIDE), np.fft.rfft(around).conj()


def _rings(picture: Matrix) -> Iterator[tuple[Matrix, Matrix]]:
    """The centre and the axes of each bright ring about a dark middle, the largest first."""
    bright = picture > ndimage.uniform_filter(picture, _LOCAL)
    labels = ndimage.label(bright)[0][bright]
    y, x = np.nonzero(bright)
    area = np.bincount(labels, minlength=1).clip(1)
    down, across, yy, xy, xx = (
        np.bincount(labels, v, 1) / area for v in (y, x, y * y, x * y, x * x)
    )
    centres = np.stack([down, across], 1)
    spreads = (
        np.stack([yy, xy, xy, xx], 1).reshape(-1, 2, 2) - centres[:, None] * centres[..., None]
    )
    ratio = 4 * np.pi * np.sqrt(abs(np.linalg.det(spreads))) / area
    hollow = ~bright[*centres.round().astype(int).T]
    rings = (area >= _LEAST_AREA) & hollow & (ratio > _RING_SPREAD[0]) & (ratio < _RING_SPREAD[1])
    for index in sorted(np.flatnonzero(rings), key=lambda n: -area[n])[:_MOST_RINGS]:
        values, vectors = np.linalg.eigh(spreads[index] * 4 / (RADII[0] ** 2 + RADII[1] ** 2))
        yield centres[index], vectors * np.sqrt(abs(values)) @ vectors.T


def _marks(picture: Matrix) -> Iterator[tuple[int, Matrix]]:
    """Each mark's number, and where its centre and four points around that lie."""
    (inside, surroundings), calm = _references(), ndimage.gaussian_filter(picture, 1)
    for centre, axes in _rings(picture):
        if np.vdot(_polar(picture, centre, axes, _INSIDE), inside) > _LIKE_A_MARK:
            own = np.fft.rfft(_polar(calm, centre, axes, _AROUND))
            match = np.fft.irfft((own * surroundings).sum(1))
            number, turn = np.unravel_index(match.argmax(), match.shape)
            if match.max() > _LIKE_ITS_SURROUNDINGS:
                yield int(number), centre + _cross(_ANGLES[turn]) @ axes.T


def _cross(angle: float) -> Matrix:
    angles = angle + np.arange(4) * np.pi / 2
    return np.vstack([[0, 0], RADII[1] * np.stack([np.sin(angles), np.cos(angles)], 1)])


def by_marks(grey: Tensor) -> Matrix | None:
    """The homography from the picture to the chart, if any of its marks can be read."""
    found: dict[int, Matrix] = {}
    for factor in sorted({max(1, round(max(grey.shape) / side)) for side in _SIDES}, reverse=True):
        if min(grey.shape) >= 8 * factor and len(found) < len(MARKS) / 2:
            marks = _marks(block_mean(grey, factor).cpu().numpy())
            found |= {number: projected(shrinking(factor), points) for number, points in marks}
    if not found:
        return None
    points, targets = np.vstack([*found.values()]), np.vstack([MARKS[n] + _cross(0) for n in found])
    if len(found) == 1:
        return np.vstack([np.linalg.lstsq(np.c_[points, np.ones(5)], targets)[0].T, [0, 0, 1]])
    agreed = consensus(points, targets, RADII[0])
    return homography(points, targets) if agreed is None else agreed


def by_pattern(grey: Tensor, chart: Tensor) -> Matrix | None:
    """The same for a chart that is seen from the front, however blurred it is."""
    score, matrix = max(look_for(chart, grey, _LEAST_SHARE), key=lambda each: each[0])
    return np.linalg.inv(matrix) if score > _LIKE_THE_CHART else None
