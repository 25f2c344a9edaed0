"""The MTF of each slanted edge in a picture, by the method of ISO 12233."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage, signal, stats
from skimage.feature import canny, structure_tensor
from skimage.transform import downscale_local_mean

from deconv.errors import InputError
from deconv.imaging.blur.mtf import Array, Curve, channel_names, first_fall
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import luminance

_SEARCHED_SIDE = 1500
_SMOOTHING = 2.0  # pixels, in the search
_COHERENCE = 0.9  # lower near a corner, where slopes run more than one way
_SHORTEST = 20  # pixels along an edge
_CROOKED = 0.4, 0.004  # an edge may stray this many pixels and this share of its length from a line
_MOST_EDGES = 300
_BINS = 4  # to a pixel
# To each side of an edge, as much is read as is clean, since a lens's flare reaches far.
_REACHES = 96, 48, 24, 12
_CORE = 1.2  # over the MTF50: beyond these pixels from the edge, its profile has no fine detail
_FADED = 0.2  # the share of the profile that its window fades
_CLEAN = 0.06  # the scatter about an edge's profile and along its flats, against its height
_MOST_CLIPPED = 0.05
_PARTS = 4  # of an edge, whose differences give its error bar
_FREQUENCIES = np.concatenate([np.linspace(0, 0.1, 50, endpoint=False), np.linspace(0.1, 1, 91)])


@dataclass(frozen=True)
class Edge:
    """`ends` are two (row, column). `curves` are those of the brightness, then of each colour."""

    ends: Array
    curves: tuple[Curve, ...]

    @property
    def degrees(self) -> float:
        """Anticlockwise from across."""
        down, across = self.ends[1] - self.ends[0]
        return math.degrees(math.atan2(-down, across)) % 180


def _segments(grey: Array) -> list[Array]:
    """The ends of each straight stretch of a strong edge, the longest first."""
    factor = math.ceil(max(grey.shape) / _SEARCHED_SIDE)
    rows, columns = (n // factor * factor for n in grey.shape)
    small = downscale_local_mean(grey[:rows, :columns], factor)
    smooth = ndimage.gaussian_filter(small, _SMOOTHING)
    # Canny's thresholds are on Sobel's filter, which is eight times the slope.
    strong = 8 * np.quantile(np.hypot(*np.gradient(smooth)), 0.999)
    crests = canny(small, _SMOOTHING, 0.15 * strong, 0.3 * strong, mode="nearest")
    yy, xy, xx = structure_tensor(smooth, 2 * _SMOOTHING, mode="nearest", order="rc")
    labels = ndimage.label(
        crests & (np.hypot(yy - xx, 2 * xy) > _COHERENCE * (yy + xx)), np.ones((3, 3))
    )[0]
    found = []
    for indices in ndimage.value_indices(labels, ignore_value=0).values():
        points = np.transpose(indices).astype(float)
        if len(points) * factor >= _SHORTEST and len(points) > 8:
            axes = np.linalg.eigh(np.cov(points.T))[1]
            stray, along = ((points - points.mean(0)) @ axes).T
            if stray.std() < _CROOKED[0] + _CROOKED[1] * np.ptp(along):
                ends = points.mean(0) + np.outer([along.min(), along.max()], axes[:, 1])
                found.append((ends + 0.5) * factor - 0.5)
    return sorted(found, key=lambda ends: -math.dist(*ends))[:_MOST_EDGES]


@dataclass(frozen=True)
class _Strip:
    """The pixels beside an edge that runs down the rows, and their distances from it."""

    rows: Array
    columns: Array
    distances: Array
    reach: float

    @classmethod
    def along(cls, grey: Array, rows: Array, line: Polynomial, reach: float) -> "_Strip | None":
        """The edge is a curve through the centre of mass of each row's slope."""
        stretch = math.hypot(1, line.deriv()(rows.mean()))
        room = min(line(rows).min(), grey.shape[1] - 1 - line(rows).max())
        if (half := int(min(reach * stretch + 2, room - 1))) < _REACHES[-1] / 2:
            return None
        columns = line(rows).round().astype(int)[:, None] + np.arange(-half, half + 1)
        slopes, between = np.diff(grey[rows[:, None], columns]), columns[:, 1:] - 0.5
        for _ in range(2):
            weights = (
                slopes
                * np.cos(
                    (np.pi * (between - line(rows)[:, None]) / half).clip(-np.pi / 2, np.pi / 2)
                )
                ** 2
            )
            if (weights.sum(1) * weights.sum() <= 0).any():
                return None
            # A lens bends a long edge.
            line = Polynomial.fit(
                rows, (weights * between).sum(1) / weights.sum(1), min(5, 1 + len(rows) // 60)
            )
        return cls(rows, columns, (columns - line(rows)[:, None]) / stretch, (half - 2) / stretch)

    def profile(self, plane: Array, part: slice = slice(None)) -> tuple[Array, Array, bool]:
        """The distances and the means in bins finer than a pixel, and whether none is empty."""
        values, distances = plane[self.rows[part, None], self.columns[part]], self.distances[part]
        places = np.arange(-int(self.reach * _BINS), int(self.reach * _BINS) + 1) / _BINS
        edges = np.append(places, places[-1] + 1 / _BINS) - 0.5 / _BINS
        counts, sums, middles = (
            np.histogram(distances, edges, weights=x)[0]
            for x in (None, values.astype(float), distances)
        )
        full = counts > 0
        # A bin's pixels need not lie evenly about its middle.
        return (
            places,
            np.interp(places, middles[full] / counts[full], sums[full] / counts[full]),
            full.mean() > 0.95,
        )

    def mtf(self, plane: Array, part: slice = slice(None)) -> Array:
        places, profile, _ = self.profile(plane, part)
        spread = np.diff(profile) * signal.windows.tukey(len(places) - 1, _FADED)
        waves = np.exp(-2j * np.pi * np.outer(_FREQUENCIES, places[1:]))
        # Smoothing the flanks takes out their noise.
        core = _CORE / (first_fall(_FREQUENCIES, abs(waves @ spread / spread.sum())) or 1)
        far = (abs(places[1:]) / core - 1).clip(0, 1)
        sharp = np.cumsum(spread)
        calm = ndimage.gaussian_filter1d(sharp, _BINS * core / 4, mode="nearest")
        spectrum = abs(waves @ np.diff(sharp + far * (calm - sharp), prepend=0))
        # The standard corrects for the difference, which blurs as a box of one bin does.
        return np.asarray(spectrum / spectrum[0] / np.sinc(_FREQUENCIES / _BINS))

    def is_usable(self, grey: Array, clipped: Array) -> bool:
        """Slanted, between two flats, and with all of its tones."""
        places, profile, is_slanted = self.profile(grey)
        height, pixels = abs(profile[-1] - profile[0]), (self.rows[:, None], self.columns)
        scatter = (grey[pixels] - np.interp(self.distances, places, profile)).std()
        flats = max(np.ptp(profile[side * places > self.reach / 2]) for side in (-1, 1))
        return bool(
            is_slanted
            and max(scatter, flats) < _CLEAN * height
            and clipped[pixels].mean() < _MOST_CLIPPED
        )


def _strip_for(grey: Array, clipped: Array, ends: Array) -> _Strip | None:
    """The widest usable one, short of the corners at the edge's ends."""
    line = Polynomial.fit(ends[:, 0], ends[:, 1], 1)
    first, last = sorted(ends[:, 0].clip(0, len(grey) - 1))
    slant = abs(line.deriv()(first))
    for reach in _REACHES:
        trim = reach * slant
        rows = np.arange(math.ceil(first + trim), int(last - trim) + 1)
        strip = (
            _Strip.along(grey, rows, line, reach) if len(rows) > max(reach, _SHORTEST / 2) else None
        )
        if strip and strip.is_usable(grey, clipped):
            return strip
    return None


def _curve(strip: _Strip, plane: Array, channel: str) -> Curve:
    values, bounds = strip.mtf(plane), np.linspace(0, len(strip.rows), _PARTS + 1).astype(int)
    parts = [first_fall(_FREQUENCIES, strip.mtf(plane, slice(*x))) for x in pairwise(bounds)]
    error = stats.t.ppf(0.95, _PARTS - 1) * stats.sem(parts) if all(parts) else None
    mtf50 = first_fall(_FREQUENCIES, values)
    return Curve(
        direction="",
        frequencies=_FREQUENCIES,
        values=values,
        mtf50=mtf50,
        mtf50_error=error,
        channel=channel,
    )


def _edges(planes: dict[str, Array], clipped: Array) -> Iterator[Edge]:
    for ends in _segments(planes[""]):
        is_level = np.ptp(ends[:, 1]) > np.ptp(ends[:, 0])
        turned = {name: plane.T if is_level else plane for name, plane in planes.items()}
        unusable, own = (clipped.T, ends[:, ::-1]) if is_level else (clipped, ends)
        if strip := _strip_for(turned[""], unusable, own):
            down, across = ends.mean(0).tolist()
            curves = (_curve(strip, plane, name) for name, plane in turned.items())
            way = "down" if is_level else "across"
            yield Edge(ends, tuple(replace(x, direction=way, place=(down, across)) for x in curves))


def measure_edges(examination: Examination) -> list[Edge]:
    """From the top left, for a flat picture in linear light."""
    channels = examination.picture.read().cpu()
    clipped = ((channels >= examination.ceiling) | channels.isnan()).any(0).numpy()
    planes = {"": luminance(channels.nan_to_num_(0)).numpy()}
    if len(channels) > 1:
        planes |= dict(zip(channel_names(len(channels)), channels.numpy(), strict=True))
    found = list(_edges(planes, clipped)) if min(clipped.shape) > _REACHES[-1] else []
    if not found:
        raise InputError(
            "there is no usable edge: shoot a straight one between two unclipped greys, "
            f"at least {2 * _SHORTEST} px long and about 5° off level or upright"
        )
    return sorted(found, key=lambda edge: tuple(edge.ends.mean(0)))
