"""Stacking exposures of stars: aligned on the stars, weighted, and without what only one shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np
import torch
from scipy import spatial
from torch import Tensor

from deconv.imaging.frames.sequence import Reader
from deconv.imaging.pair.warp import Warp
from deconv.imaging.picture.background import smooth_background
from deconv.imaging.picture.filters import dilate, fill_holes, gaussian_blur, quantiles
from deconv.imaging.picture.noise import corner_differences, robust_sigma
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.points import Array, find_points, stamps_at
from deconv.imaging.results import FrameFacts
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_PAIRED = 14  # the brightest stars, among which two frames share some pairs
_MOST_STARS = 300
_SAME_PLACE = 2.0  # in pixels
_LEAST_MATCHES = 4  # chance lines up fewer,
_LEAST_MATCHED_SHARE = 0.2  # and a smaller share of the stars
_APERTURE = 2.0  # a radius in widths, so that it holds the same share of a star in any seeing
_SKY_RING = 2.5, 3.5  # in widths: large, since its error counts once for each pixel of the aperture
_TEMPLATE_FRAMES = 5  # a trail is in at most one or two of them at any place
_OUTLIER_SIGMAS = 4.0
_FAINT_SIGMAS = 1.4  # the same after smoothing, which shows a faint trail
_STAR_REACH = 3.0  # in widths
_STAR_CHANGE = 0.6  # of a star's peak: other seeing changes its pixels by no more
_SKY_SIDE = 500  # so many rows and columns are enough to compare two skies
_BARE_SKY = 0.2  # the share of the frame that is taken for it
_NO_MATCH = "its stars do not match the reference's"


def _fluxes(grey: Array, places: Array, width: float) -> Array:
    """Aperture photometry: the light in a circle, above the median of a ring around it."""
    centres, reach = places.round().astype(int), int(_SKY_RING[1] * width) + 1
    stamps = stamps_at(grey, centres, [reach, reach])
    rows, columns = np.arange(-reach, reach + 1) - (places - centres).T[..., None]
    radii = np.hypot(rows[:, :, None], columns[:, None])
    ring = (radii > _SKY_RING[0] * width) & (radii < _SKY_RING[1] * width + 1)
    sky = torch.from_numpy(np.where(ring, stamps, np.nan)).flatten(1).nanmedian(1).values.numpy()
    inside = (_APERTURE * width + 0.5 - radii).clip(0, 1)
    return np.asarray(np.nansum(inside * (stamps - sky[:, None, None]), (1, 2)))


@dataclass(frozen=True)
class Stars:
    """A frame's stars, the brightest first, their usual width, and its noise."""

    places: Array
    fluxes: Array
    width: float
    noise: float

    @classmethod
    def of(cls, picture: Picture) -> "Stars":
        values = fill_holes(picture.read()).mean(0)
        grey = values.cpu().numpy()
        points = find_points(grey, float(grey.max()) if (grey == grey.max()).sum() > 4 else np.inf)
        places, width = points.places[:_MOST_STARS], float(points.widths.prod() ** 0.5)
        fluxes = _fluxes(grey, places, width) if len(places) else np.zeros(0)
        # Over two pixels, since a mosaic's missing colours are means of their neighbours.
        noise = robust_sigma(corner_differences(values[::2, ::2]))
        return cls(places, fluxes, width, noise)

    @property
    def quality(self) -> float:
        """In proportion to a faint star's signal over noise, squared, at the same flux."""
        return 1 / (self.width * self.noise + 1e-30) ** 2


def _as_complex(places: Array) -> Array:
    return np.asarray(places @ [1, 1j])


def _matches(ours: Array, tree: spatial.KDTree) -> tuple[Array, Array]:
    distances, nearest = tree.query(np.stack([ours.real, ours.imag], -1))
    return distances < _SAME_PLACE, nearest


def _alignment(reference: Stars, stars: Stars) -> tuple[Array, float] | None:
    """The matrix from the reference's pixels to the frame's, and the ratio of their fluxes.

    Any two pairs of stars that are equally far apart suggest a turn and a shift.
    """
    if min(len(reference.places), len(stars.places)) < _LEAST_MATCHES:
        return None
    ours, theirs = _as_complex(reference.places), _as_complex(stars.places)
    a = ours[np.array(list(combinations(range(min(_PAIRED, len(ours))), 2)))]
    b = theirs[np.array(list(permutations(range(min(_PAIRED, len(theirs))), 2)))]
    spans = a[:, 1] - a[:, 0], b[:, 1] - b[:, 0]
    i, j = np.nonzero(abs(abs(spans[0])[:, None] - abs(spans[1])) < _SAME_PLACE)
    if not len(i):
        return None
    turns, tree = spans[1][j] / spans[0][i], spatial.KDTree(stars.places)
    tried = turns[:, None] * (ours - a[i, :1]) + b[j, :1]
    moved = tried[_matches(tried[:, : 3 * _PAIRED], tree)[0].sum(1).argmax()]
    design = np.stack([ours, np.ones_like(ours)], 1)
    for _ in range(3):
        found, nearest = _matches(moved, tree)
        turn, shift = np.linalg.lstsq(design[found], theirs[nearest[found]])[0]
        moved = turn * ours + shift
    if found.sum() < max(_LEAST_MATCHES, _LEAST_MATCHED_SHARE * min(len(ours), len(theirs))):
        return None
    bright = found & (np.cumsum(found) <= _PAIRED)
    ratio = float(np.median(stars.fluxes[nearest[bright]] / reference.fluxes[bright]))
    rows = [[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag], [0, 0, 1]]
    return np.array(rows), ratio if ratio > 0 else 1.0


def _mirrored_alignment(reference: Stars, stars: Stars) -> tuple[Array, float] | None:
    """Programs store the rows in either order, and not all of them say which."""
    found = _alignment(reference, replace(stars, places=stars.places * [-1, 1]))
    return found and (np.diag([-1, 1, 1]) @ found[0], found[1])


def _outliers(frame: Tensor, template: Tensor, noise: float, width: float) -> Tensor:
    """Where a grey frame is brighter than the others: trails, cosmic rays and hot pixels."""
    stars = template - smooth_background(template[None], round(_STAR_REACH * width))[0]
    stars = (stars - _OUTLIER_SIGMAS / 2 * noise).clamp_min_(0)
    allowed = _STAR_CHANGE * dilate(stars, round(width)) + gaussian_blur(stars, 1.5 * width)
    excess = (frame - template).nan_to_num_(0)
    sharp = excess > allowed + _OUTLIER_SIGMAS * noise
    faint = gaussian_blur(excess, 1.5) > allowed + _FAINT_SIGMAS * noise
    return dilate((sharp | faint).float(), 1) > 0


@dataclass
class Exposures:
    """`stars` has those of each frame that could be read."""

    read: Reader
    facts: Sequence[FrameFacts]
    stars: dict[int, Stars]
    reference: int

    def __post_init__(self) -> None:
        first = next(self.read([self.reference]))[1]
        step = max(1, min(first.shape) // _SKY_SIDE)
        self._sparse = ..., slice(None, None, step), slice(None, None, step)
        self._shape, self._sky = first.shape, first.read((), self._sparse)
        # Worse seeing spreads the stars' wings, so skies are compared only far from any star.
        width = max(1, self.stars[self.reference].width / step)
        glow = dilate(gaussian_blur(fill_holes(self._sky).mean(0), width), round(2 * width))
        self._sky.masked_fill_(glow > quantiles(glow, _BARE_SKY)[0], torch.nan)
        self._aligned: dict[int, tuple[Warp, float]] = {}
        own = self.stars[self.reference]
        for index, stars in self.stars.items():
            found = (np.eye(3), 1.0) if stars is own else None
            found = found or _alignment(own, stars) or _mirrored_alignment(own, stars)
            if found is None:
                self.facts[index].left_out = _NO_MATCH
                continue
            warp = Warp(found[0], self._shape)
            self._aligned[index] = warp, found[1]
            self.facts[index].shift = float(warp.offset[0]), float(warp.offset[1])
            self.facts[index].weight = stars.quality * found[1] ** 2

    def _frames(self, chosen: Sequence[int]) -> Iterator[tuple[int, Tensor, Stars]]:
        """In the reference's framing and units, with NaN where they have no data."""
        for index, picture in self.read(set(chosen)):
            (warp, flux), stars = self._aligned[index], self.stars[index]
            frame = torch.stack([warp.apply(plane, self._shape) for plane in picture.read()])
            glows = [quantiles(x, 0.5) for x in frame.div_(flux)[self._sparse] - self._sky]
            frame = frame.sub_(frame.new_tensor(glows)[..., None])
            yield index, frame, replace(stars, noise=stars.noise / flux)

    def ranked(self) -> list[int]:
        return sorted(self._aligned, key=lambda index: -self.facts[index].weight)

    def merged(self, chosen: Sequence[int], reporter: Reporter) -> Tensor:
        """From the `chosen` frames, the best first. A pixel that none of them shows is NaN."""
        best = [frame.mean(0) for _, frame, _ in self._frames(chosen[:_TEMPLATE_FRAMES])]
        template = fill_holes(torch.stack(best).nanmedian(0).values)
        del best
        total = template.new_zeros(len(self._sky), *self._shape)
        count, most = torch.zeros_like(template), max(self.facts[n].weight for n in chosen)
        for done, (index, frame, stars) in enumerate(self._frames(chosen), 1):
            grey = frame.mean(0)
            # A weight too small to matter still fills a pixel where every frame was rejected.
            weight = torch.where(_outliers(grey, template, stars.noise, stars.width), 1e-6, 1.0)
            weight = weight.mul_(self.facts[index].weight / most).masked_fill_(grey.isnan(), 0)
            total, count = total.addcmul_(frame.nan_to_num_(0), weight), count.add_(weight)
            shown = Progress(iteration=done, fraction=done / len(chosen), picture=total / count)
            if reporter.part(stage="stacking")(shown):
                break
        return total / count
