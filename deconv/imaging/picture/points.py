"""Finding stars or beads in a plane or a volume, and telling the usable ones from the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

Array = NDArray[Any]
SIGMA_TO_FWHM = 2.355
_FAINTEST = 5.0  # in deviations of the filtered noise: a lower peak may be chance,
_CLEAR = 9.0  # and one under this is too noisy to measure
_DIP = 0.2  # against the highest peaks: a shallower dip may be noise,
_SIDE_LOBE = 0.04  # and in a volume a lower peak is only a lobe of another
_MOST_MEASURED = {2: 1500, 3: 150}
_FIRST_REACH = 7  # the least stamp that shows the sky around a point
_FIRST_LOOK = 1500  # the points' width is settled on this many pixels a side, to save time
_WIDEST = 12.0  # anything with a larger deviation is no point
# A hot pixel's neighbours hold less than this share of it.
_HOT = 0.05
_CROWDING_DISTANCE = 2.2  # a neighbour within so many widths bends a point's shape,
_CROWDING_HEIGHT = 0.12  # if it has this share of its height
_NEARLY_SATURATED = 0.9
_WIDTH_TOLERANCE = 0.22
# Around a point, unlike on a filament or an edge, the light falls to this share on every side.
_ISOLATION = 0.35
_FURTHEST_LOBE = 20.0  # in pixels: a guiding jump seldom goes further
_LOBE_VOTERS = 30  # the brightest peaks, whose other lobes are clear too
_LOBE_SHARE = 0.4  # of them must have a neighbour at the same offset: every other one is a lobe
_LOBE_TOLERANCE = 1.5  # peaks are found to a whole pixel


@dataclass(frozen=True)
class Points:
    """Usable points, the clearest first.

    Attributes
    ----------
    places : (point, axis), to a fraction of a pixel.
    widths : the usual full width at half maximum along each axis.
    rejected : how many clear peaks were left out, for each cause.
    dips : how many dark spots are as clear. Stars and beads have none, but a texture does.
    extended : the places of those that were left out only for their width.
    lobes : (lobe, axis): where each point has a further peak, as after a guiding jump.
    """

    places: Array
    widths: Array
    rejected: dict[str, int]
    dips: int
    extended: Array = field(default_factory=lambda: np.zeros((0, 2)))
    lobes: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def __len__(self) -> int:
        return len(self.places)

    @property
    def is_field(self) -> bool:
        """Whether points are what the picture's detail mostly is."""
        peaks, least = len(self) + sum(self.rejected.values()), 2 if len(self.widths) == 3 else 5
        compact = peaks - self.rejected.get("extended", 0) - self.rejected.get("hot", 0)
        return len(self) >= least and compact >= 0.2 * peaks and self.dips <= 0.25 * peaks


def stamps_at(values: Array, centres: Array, reach: Sequence[int]) -> Array:
    """Boxes about whole-pixel centres, with NaN outside the picture."""
    boxes = np.full((len(centres), *(2 * r + 1 for r in reach)), np.nan, np.float32)
    for box, centre in zip(boxes, centres, strict=True):
        first, last = np.maximum(centre - reach, 0), np.minimum(centre + reach + 1, values.shape)
        inside = tuple(map(slice, first - centre + reach, last - centre + reach))
        box[inside] = values[tuple(map(slice, first, last))]
    return boxes


def rim_of(stamps: Array) -> Array:
    """The outermost rows and columns of each stamp, as (stamp, pixel)."""
    rim = np.ones(stamps.shape[1:], bool)
    rim[..., 1:-1, 1:-1] = False
    return stamps[:, rim]


def above_rim(stamps: Array) -> Array:
    ground = np.array(
        [
            np.median(rim[np.isfinite(rim)]) if np.isfinite(rim).any() else 0
            for rim in rim_of(stamps)
        ],
        np.float32,
    )
    return np.asarray(stamps - ground.reshape(-1, *[1] * (stamps.ndim - 1)))


def spread_of(values: Array) -> float:
    """The noise's deviation about zero, even where most values are rounded to the same."""
    sizes = abs(values.ravel()[:: (values.size // 200_000) | 1])
    sizes = np.sort(sizes[np.isfinite(sizes)])
    return (
        float(np.sqrt(np.mean(sizes[: len(sizes) * 4 // 5 + 1] ** 2)) / 0.662)
        if len(sizes)
        else 0.0
    )


def _peaks(values: Array, sigmas: Array) -> tuple[Array, Array, int]:
    """The places of the peaks, highest first, their heights over the noise, and the clear dips."""
    detail = ndimage.gaussian_filter(values, sigmas, truncate=2.5)
    detail -= ndimage.uniform_filter(detail, 2 * round(4.5 * sigmas[-1]) + 1, axes=(-2, -1))
    noise = max(spread_of(detail), 1e-5 * float(detail.max()), 1e-30)
    around = 2 * np.ceil(1.5 * sigmas).astype(int) + 1
    places = np.argwhere(
        (detail > _FAINTEST * noise) & (detail == ndimage.maximum_filter(detail, around))
    )
    heights = detail[tuple(places.T)] / noise
    # The filter itself digs a moat around each peak, so dips are only counted far from any.
    step = (slice(None, None, 2),) * values.ndim
    deep = max(_CLEAR, _DIP * np.median(np.sort(heights)[-20:]) if len(heights) else 0)
    low, high = detail[step] < -deep * noise, detail[step]
    if low.any():
        low &= -high > ndimage.maximum_filter(high, 2 * round(3 * sigmas[-1]) + 1)
    order = np.argsort(-heights, kind="stable")
    return places[order], heights[order], ndimage.label(low)[1]


def _lobes(peaks: Array) -> Array:
    """The offsets at which most bright peaks have a neighbour. On a lattice, those go on."""
    voters, tree = peaks[:_LOBE_VOTERS], spatial.KDTree(peaks)
    if peaks.shape[1] == 3 or len(voters) < _LOBE_VOTERS / 3:
        return peaks[:0]

    def has_peak(offset: Array) -> Array:
        return np.asarray(tree.query(voters + offset)[0] <= _LOBE_TOLERANCE)

    near = tree.query_ball_point(voters, _FURTHEST_LOBE)
    offsets = [peaks[j] - peaks[i] for i, some in enumerate(near) for j in some if j > i]
    lobes: list[Array] = []
    for offset, _ in Counter(map(tuple, offsets)).most_common(3):
        step = np.array(offset)
        known = any(min(np.hypot(*(step - x)), np.hypot(*(step + x))) < 3 for x in lobes)
        if not known and (has_peak(step) & ~has_peak(2 * step)).mean() >= _LOBE_SHARE:
            lobes.append(step)
    return np.reshape(lobes, (-1, 2))


def _main_lobes(peaks: Array, lobes: Array) -> Array:
    """True for the peaks that are not another's further lobe."""
    main = np.ones(len(peaks), bool)
    for lobe in lobes:
        main &= spatial.KDTree(peaks + lobe).query(peaks)[0] > _LOBE_TOLERANCE
    return main


def _moments(stamps: Array, sigmas: Array) -> tuple[Array, Array]:
    """Each stamp's centre and width, under a Gaussian window that adapts to it."""
    count, axes = len(stamps), stamps.ndim - 1
    lines = [np.arange(n, dtype=np.float32) - n // 2 for n in stamps.shape[1:]]
    centres, sigmas = np.zeros((count, axes)), np.tile(sigmas, (count, 1))
    light = np.nan_to_num(stamps)
    for _ in range(8):
        weighted = light
        for axis, line in enumerate(lines):
            window = np.exp(-0.5 * ((line - centres[:, [axis]]) / sigmas[:, [axis]]) ** 2)
            weighted = weighted * window.astype(np.float32).reshape(
                count, *[1] * axis, -1, *[1] * (axes - 1 - axis)
            )
        for axis, line in enumerate(lines):
            profile = weighted.sum(tuple(a + 1 for a in range(axes) if a != axis))
            # Noise can leave a stamp with no light, or less than none.
            least = 1e-6 * np.abs(profile).sum(1, keepdims=True) + 1e-30
            profile /= np.maximum(profile.sum(1, keepdims=True), least)
            centres[:, axis] = mean = (profile @ line).clip(line[0] / 2, line[-1] / 2)
            sigmas[:, axis] = np.sqrt(2 * (profile @ line**2 - mean**2).clip(0.15, line[-1] ** 2))
    return centres, sigmas


def _is_isolated(stamps: Array, sigmas: Array) -> Array:
    plane = np.nan_to_num(stamps[:, stamps.shape[1] // 2] if stamps.ndim == 4 else stamps)
    plane = ndimage.gaussian_filter(plane, sigmas[-2:] / 2, axes=(1, 2))
    down, across = (
        (np.arange(n) - n // 2) / s for n, s in zip(plane.shape[1:], sigmas[-2:], strict=True)
    )
    ring = abs(np.hypot(down[:, None], across) - 3.3) < max(0.4, 0.75 / sigmas[-2:].min())
    return np.asarray(
        plane[:, ring].max(1, initial=0) < _ISOLATION * plane[:, len(down) // 2, len(across) // 2]
    )


def _look(values: Array, ceiling: float, sigmas: Array) -> Points:
    peaks, heights, dips = _peaks(values, np.maximum(1, 0.8 * sigmas))
    main = _main_lobes(peaks, lobes := _lobes(peaks))
    peaks, heights = peaks[main], heights[main]
    least = _SIDE_LOBE * np.median(heights[:3]) if values.ndim == 3 and len(heights) else 0
    clear = peaks[heights > max(_CLEAR, least)][: _MOST_MEASURED[values.ndim]]
    if not len(clear):
        return Points(np.zeros((0, values.ndim)), SIGMA_TO_FWHM * sigmas, {}, dips)
    stamps = stamps_at(
        values, clear, np.maximum(_FIRST_REACH, np.ceil(4.5 * sigmas)).astype(int).tolist()
    )
    core = (slice(None), *(slice(n // 2 - 2, n // 2 + 3) for n in stamps.shape[1:]))
    saturated = np.nanmax(stamps[core].reshape(len(clear), -1), 1) >= ceiling
    stamps = above_rim(stamps)
    shifts, sizes = _moments(stamps, sigmas)
    places = clear + shifts
    rows = np.nan_to_num(stamps[core]).reshape(len(clear), -1)
    brightest = -np.sort(-rows, 1)
    hot = brightest[:, 1:5].mean(1) < _HOT * brightest[:, 0]

    # Nothing real is narrower than a point, so the usual width is among the smaller ones.
    size = np.sqrt(sizes[:, -2:].prod(1))
    sound = np.flatnonzero(~(hot | saturated))[:60]
    if not len(sound):
        return Points(
            places[:0],
            SIGMA_TO_FWHM * sigmas,
            {"hot": int(hot.sum()), "saturated": int((saturated & ~hot).sum())},
            dips,
        )
    votes = (abs(np.log(size[sound, None] / size[sound])) < 0.1).sum(1) / size[sound]
    usual = np.median(
        sizes[sound][abs(np.log(size[sound] / size[sound][votes.argmax()])) < 0.15], 0
    )
    excess = np.log(sizes / usual)
    widths = SIGMA_TO_FWHM * usual
    apart = spatial.KDTree(peaks[:, -2:] / widths[-2:]).query_ball_point(
        clear[:, -2:] / widths[-2:], _CROWDING_DISTANCE
    )
    crowded = [
        any(
            heights[j] > _CROWDING_HEIGHT * heights[i]
            and (abs(peaks[j] - peaks[i])[-2:] > widths[-2:] / 2).any()
            for j in near
        )
        or min(near) < i
        for i, near in enumerate(apart)
    ]
    room = widths * ([0.75] * (values.ndim - 2) + [2, 2])
    causes = {
        "hot": hot | (excess[:, -2:].mean(1) < -2 * _WIDTH_TOLERANCE),
        "saturated": saturated,
        "cut off": ((places < room) | (places > np.subtract(values.shape, 1) - room)).any(1),
        "crowded": np.array(crowded),
        "extended": (excess.max(1) > 1.5 * _WIDTH_TOLERANCE)
        | (excess.mean(1) > _WIDTH_TOLERANCE)
        | ~(_is_isolated(stamps, usual) | bool(len(lobes))),
    }
    usable, left_out = np.ones(len(clear), bool), {}
    for cause, applies in causes.items():
        left_out[cause], usable = places[usable & applies], usable & ~applies
    rejected = {cause: len(some) for cause, some in left_out.items() if len(some)}
    return Points(places[usable], widths, rejected, dips, left_out["extended"], lobes)


def find_points(values: Array, ceiling: float = np.inf) -> Points:
    """In float32 `values` without NaN. A first look at the middle tells how wide points are."""
    ceiling = _NEARLY_SATURATED * ceiling if ceiling > 0 else ceiling
    middle = tuple(
        slice(max(0, (n - _FIRST_LOOK) // 2), (n + _FIRST_LOOK) // 2) for n in values.shape
    )
    sigmas = np.full(values.ndim, 1.2)
    for _ in range(3):
        found = _look(values[middle], ceiling, sigmas)
        sigmas, earlier = (found.widths / SIGMA_TO_FWHM).clip(0.5, _WIDEST), sigmas
        if (sigmas < 1.3 * earlier).all():
            break
    return found if max(values.shape) <= _FIRST_LOOK else _look(values, ceiling, sigmas)
