"""First guesses at how a blurry picture lies in a sharp one, from the cheapest to the widest."""

import math
from collections.abc import Iterator
from itertools import product
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.pair.warp import (
    Matrix,
    Warp,
    homography,
    projected,
    shrinking,
    similarity,
    translation,
)
from deconv.imaging.picture.filters import block_mean, gaussian_blur, resize, sampled
from deconv.operators.convolution import FourierGrid, power

_NEAR_ANGLES = (0.0, -2.0, 2.0, -4.0, 4.0)
_NEAR_ZOOMS = (1.0, 0.965, 1.035)
_FEATURE_SIDE = 640  # SIFT takes a second at this size
_LEAST_MATCHES = 8
_MATCH_TOLERANCE = 0.012  # of the side: blur and a lens's distortion move features this far
_DISC = 36  # the diameter to which one picture is shrunk, to be looked for in the other
_TURNS = 60  # with these steps of turn and size, that disc's rim is off by a pixel at most
_SIZE_STEP = 1.1
_SMALLEST_PART = 0.2  # the disc's least share of the other picture's side


def best_shift(sharps: Tensor, blurry: Tensor) -> tuple[int, list[int]]:
    """Which of several pictures matches best, and the offset at which `blurry` starts in it."""
    sides = list(zip(sharps.shape[1:], blurry.shape, strict=True))
    grid = FourierGrid([max(pair) + min(pair) // 2 for pair in sides])
    laplacian = grid.laplacian(blurry.device)
    # The band in which a blurred picture still resembles its original.
    band = laplacian.sqrt() * (-laplacian).exp()

    def features(x: Tensor) -> Tensor:
        shape = x.shape[-blurry.ndim :]
        x = (x - x.nanmean()).nan_to_num(0) * taper(shape, [n / 8 for n in shape], x.device)
        return grid.forward(x) * band

    spectra = features(sharps)
    spectra = spectra / power(spectra).sum(grid.axes, keepdim=True).sqrt().clamp_min(1e-30)
    match = grid.inverse(spectra * features(blurry).conj())
    index, *place = (int(i) for i in np.unravel_index(int(match.argmax()), match.shape))
    limits = [n - m + (total - n + m) // 2 for (n, m), total in zip(sides, grid.shape, strict=True)]
    wrapped = zip(place, limits, grid.shape, strict=True)
    return index, [at - total if at > limit else at for at, limit, total in wrapped]


def nearby(sharp: Tensor, blurry: Tensor) -> Matrix:
    """For small pictures that differ by a shift, a few degrees and a few percent of size."""
    middle = translation(*(n / 2 for n in sharp.shape))
    turns = [
        middle @ similarity(degrees, zoom) @ np.linalg.inv(middle)
        for degrees, zoom in product(_NEAR_ANGLES, _NEAR_ZOOMS)
    ]
    ours, theirs = _evened(sharp), _evened(blurry)
    turned = torch.stack([Warp(turn, sharp.shape).apply(ours, sharp.shape) for turn in turns])
    index, offset = best_shift(turned, theirs)
    return np.asarray(turns[index] @ translation(*offset))


def _to_size(picture: Tensor, factor: float) -> tuple[Tensor, Matrix]:
    """The picture about `factor` times smaller, and the map from its pixels to the old ones."""
    whole = max(1, int(factor / 2))
    picture = block_mean(picture, whole)
    small = resize(picture, [max(2, round(n * whole / factor)) for n in picture.shape])
    zooms = np.divide(picture.shape, small.shape)
    return small, shrinking(whole) @ translation(*(zooms - 1) / 2) @ np.diag([*zooms, 1])


def _features(picture: Tensor) -> tuple[Matrix, Matrix]:
    from skimage.feature import SIFT

    small, back = _to_size(picture, max(1, max(picture.shape) / _FEATURE_SIDE))
    values = small.cpu().numpy()
    sift = SIFT(upsampling=1 + (max(small.shape) < _FEATURE_SIDE / 2), c_dog=0.005)
    sift.detect_and_extract((values - values.mean()) / (4 * values.std()))
    return projected(back, np.asarray(sift.positions)), np.asarray(sift.descriptors)


def consensus(points: Matrix, targets: Matrix, tolerance: float) -> Matrix | None:
    """The homography that most of these matches agree on, by RANSAC."""
    from skimage.measure import ransac
    from skimage.transform import AffineTransform

    if len(points) < _LEAST_MATCHES:
        return None
    # An affine map needs fewer right matches to start from. Perspective then wins the rest over.
    inliers = ransac(
        (points, targets),
        AffineTransform,
        3,
        2 * tolerance,
        max_trials=1500,
        stop_probability=0.999,
        rng=0,
    )[1]
    for _ in range(4):
        if inliers is None or len(np.unique(targets[inliers], axis=0)) < _LEAST_MATCHES - 2:
            return None
        matrix = homography(points[inliers], targets[inliers])
        inliers = np.hypot(*(projected(matrix, points) - targets).T) < tolerance
    return matrix


def by_features(sharp: Tensor, blurry: Tensor) -> Matrix | None:
    """For any view of a scene with corners and blobs, by SIFT (Lowe 2004)."""
    from skimage.feature import match_descriptors

    try:
        (points, ours), (targets, theirs) = _features(blurry), _features(sharp)
    except (RuntimeError, IndexError):  # SIFT found nothing, or had no room to look
        return None
    first, second = match_descriptors(ours, theirs, "euclidean", max_ratio=0.9).T
    return consensus(points[first], targets[second], _MATCH_TOLERANCE * max(sharp.shape))


def _evened(picture: Tensor) -> Tensor:
    """Detail of a few pixels, as strong in faint parts as in bold ones."""
    detail = gaussian_blur(picture, 0.7) - gaussian_blur(picture, 2)
    energy = gaussian_blur(detail.square(), 2.5)
    return detail / (energy.clamp_min(0) + 0.01 * energy.mean() + 1e-20).sqrt()


def look_for(
    part: Tensor, whole: Tensor, least: float = _SMALLEST_PART
) -> Iterator[tuple[float, Matrix]]:
    """At each size, how well the middle of `part` matches at its best turn and place in `whole`.

    The score is a correlation, and the matrix leads from `part` to `whole`.
    """
    small, back = _to_size(part, min(part.shape) / _DISC)
    line = torch.arange(_DISC, device=part.device) - (_DISC - 1) / 2
    angles = torch.arange(_TURNS, device=part.device)[:, None, None] * (2 * math.pi / _TURNS)
    middle = [(n - 1) / 2 for n in small.shape]
    down = angles.cos() * line[:, None] - angles.sin() * line + middle[0]
    across = angles.sin() * line[:, None] + angles.cos() * line + middle[1]
    discs = sampled(_evened(small)[None], down.flatten(0, 1), across.flatten(0, 1)).view(down.shape)
    discs *= (inside := line[:, None].hypot(line) < _DISC / 2)
    discs /= (discs.square().sum((1, 2), keepdim=True) * inside.sum()).sqrt() + 1e-20
    whole, shrunk = _to_size(whole, max(1, least * min(whole.shape) / _DISC / 2))
    for step in range(-1, 1 + math.ceil(-math.log(least, _SIZE_STEP))):
        # A long, narrow picture is searched no further than one of the usual shape.
        side = max(min(whole.shape), max(whole.shape) / 2)
        field, forth = _to_size(whole, side / _DISC / _SIZE_STEP**step)
        grid = FourierGrid([n + _DISC // 2 for n in field.shape])
        match = grid.inverse(grid.forward(_evened(field)) * grid.forward(discs).conj())
        turn, *place = np.unravel_index(int(match.argmax()), match.shape)
        at = (np.add(place, _DISC / 2 - 0.5)) % grid.shape
        placed = (
            translation(*at)
            @ similarity(-360 * turn / _TURNS, 1)
            @ translation(*np.negative(middle))
        )
        yield float(match.max()), shrunk @ forth @ placed @ np.linalg.inv(back)


def by_correlation(sharp: Tensor, blurry: Tensor) -> Iterator[Matrix]:
    """For noise, patterns and heavy blur, which have no features. Either may lie in the other."""
    inward, outward = (
        sorted(look_for(*x), key=itemgetter(0)) for x in ((blurry, sharp), (sharp, blurry))
    )
    for rank in (-1, -2):
        yield inward[rank][1]
        yield np.linalg.inv(outward[rank][1])
