"""Lining up a sharp picture with a blurry one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur.kernels import centroid, odd, reach, without_specks
from deconv.imaging.estimate.kernel_fit import KernelFit, taper
from deconv.imaging.picture.filters import (
    block_mean,
    dilate,
    fill_holes,
    is_inside,
    local_median_and_spread,
    sampled,
)
from deconv.imaging.picture.noise import robust_sigma
from deconv.imaging.picture.pyramid import coarse_to_fine
from deconv.operators.convolution import FourierGrid, Window, convolve_same, pad_to, power, window
from deconv.operators.dense import solve_semidefinite
from deconv.operators.differences import Differences
from deconv.operators.linear import inner
from deconv.solvers.reporter import Reporter

Matrix = NDArray[np.float64]
_ANGLES = (0.0, -2.0, 2.0, -4.0, 4.0)
_ZOOMS = (1.0, 0.965, 1.035)
_COARSEST = 112  # the side at which trying every turn and zoom is cheap
_FINEST = 700  # a longer side gives the warp no more exactly
# Resampling softens the sharp picture, so a smaller distortion than this is left alone.
_NEGLIGIBLE_PIXELS = 0.4
_LEAST_AGREEMENT = 0.55
_KERNEL_STEPS = 75  # with a few long edges a kernel narrows slowly, and a wide one misleads
_DAMPING = 0.01  # of the evidence for a shift: a bend that the edges hardly show stays small
UNRELATED = "the two pictures do not show the same scene: no shift or small turn lines them up"


def _translation(down: float, across: float) -> Matrix:
    return np.array([[1, 0, down], [0, 1, across], [0, 0, 1]], float)


def _rescaled(matrix: Matrix, factor: float) -> Matrix:
    """The same map for pixels `factor` times as large."""
    zoom = _translation((factor - 1) / 2, (factor - 1) / 2) @ np.diag([factor, factor, 1])
    return np.asarray(np.linalg.inv(zoom) @ matrix @ zoom)


@dataclass(frozen=True)
class Warp:
    """A homography from (row, column) in the blurry frame, of `shape`, to the sharp one."""

    matrix: Matrix
    shape: tuple[int, ...]

    def _map(self, point: Matrix) -> Matrix:
        mapped = self.matrix @ [*point, 1]
        return np.asarray(mapped[:2] / mapped[2])

    @property
    def _middle(self) -> Matrix:
        return np.array([(n - 1) / 2 for n in self.shape])

    @property
    def offset(self) -> Matrix:
        return self._map(self._middle) - self._middle

    @property
    def distortion(self) -> float:
        """How many pixels the worst corner is from a plain shift."""
        corners = np.array(list(product(*((0, n - 1) for n in self.shape))), float)
        return max(float(np.hypot(*(self._map(c) - c - self.offset))) for c in corners)

    @property
    def rotation_and_zoom(self) -> tuple[float, float]:
        """Of the blurry picture against the sharp one: degrees anticlockwise, and a ratio."""
        (a, c), (b, d) = (self._map(self._middle + e) - self._map(self._middle) for e in np.eye(2))
        return math.degrees(math.atan2(b - c, a + d)), 1 / math.sqrt(abs(a * d - b * c))

    def as_shift(self) -> "Warp":
        """The nearest shift by whole pixels, which needs no resampling."""
        return Warp(_translation(*self.offset.round()), self.shape)

    def rescaled(self, factor: float) -> Matrix:
        return _rescaled(self.matrix, factor)

    def source_of(
        self, corner: Sequence[int], shape: Sequence[int], limits: Sequence[int]
    ) -> tuple[Window, "Warp"]:
        """The part of a picture of the shape `limits` that a box needs, and the warp into it."""
        corners = product(*((at, at + n) for at, n in zip(corner, shape, strict=True)))
        places = np.array([self._map(np.array(place, float)) for place in corners])
        first = (places.min(0) - 3).clip(0, np.subtract(limits, 2)).astype(int)
        last = (places.max(0) + 3).clip(first + 2, limits).astype(int)
        box = window((last - first).tolist(), first.tolist())
        return box, Warp(_translation(*-first) @ self.matrix, self.shape)

    def apply(self, sharp: Tensor, shape: Sequence[int], corner: Sequence[int] = (0, 0)) -> Tensor:
        """`sharp` resampled onto a box of the blurry frame, with NaN where it has no pixels."""
        rows, columns = (
            torch.arange(at, at + n, device=sharp.device)
            for at, n in zip(corner, shape, strict=True)
        )
        y, x, w = (a * rows[:, None] + (b * columns + c) for a, b, c in self.matrix.tolist())
        y, x = y / w, x / w
        return sampled(sharp[None], y, x)[0].masked_fill_(~is_inside(sharp.shape, y, x), torch.nan)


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


def agreement(a: Tensor, b: Tensor, known: Tensor) -> float:
    """The correlation of two pictures' gradients."""
    slopes = Differences.along_axes(a.ndim)
    first, second = (slopes(x.masked_fill(~known, torch.nan)).nan_to_num(0) for x in (a, b))
    lengths = inner(first, first).sqrt() * inner(second, second).sqrt()
    return float(inner(first, second) / lengths.clamp_min(1e-30))


def _search(sharp: Tensor, blurry: Tensor) -> Matrix:
    middle = _translation(*(n / 2 for n in sharp.shape))
    turns = []
    for degrees, zoom in product(_ANGLES, _ZOOMS):
        c, s = zoom * math.cos(math.radians(degrees)), zoom * math.sin(math.radians(degrees))
        turns.append(middle @ np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) @ np.linalg.inv(middle))
    turned = torch.stack([Warp(turn, sharp.shape).apply(sharp, sharp.shape) for turn in turns])
    index, offset = best_shift(turned, blurry)
    return np.asarray(turns[index] @ _translation(*offset))


def _correction(predicted: Tensor, blurry: Tensor, known: Tensor) -> Matrix:
    """One robust Gauss-Newton step for the homography that takes `predicted` to `blurry`."""
    height, width = blurry.shape
    radius, stride = max(height, width) / 2, 1 + max(height, width) // 400
    predicted_, blurry_, known_, down, across = (
        x[::stride, ::stride] for x in (predicted, blurry, known, *torch.gradient(predicted))
    )
    y = (torch.arange(0, height, stride, device=blurry.device)[:, None] - height / 2) / radius
    x = (torch.arange(0, width, stride, device=blurry.device) - width / 2) / radius
    outward, one = -(down * y + across * x), torch.ones_like(down)
    geometry = [down * y, down * x, down, across * y, across * x, across, outward * y, outward * x]
    design = torch.stack([*geometry, predicted_, one, one * y, one * x]).flatten(1)
    residual, weights = (blurry_ - predicted_).flatten(), known_.flatten().float()
    weighted = design * weights
    bends = design.new_tensor([1, 1, 0, 1, 1, 0, 1, 1, 0, 0, 0, 0])
    damping = bends.diag() * _DAMPING * ((down.square() + across.square()) * known_).sum()
    for _ in range(2):
        step = solve_semidefinite(weighted @ design.T + damping, weighted @ residual)
        left = residual - step @ design
        weighted = design * (weights / (1 + (left / (3 * robust_sigma(left) + 1e-9)).square()))
    change = np.eye(3) + np.append(step[:8].cpu().numpy() / radius, 0).reshape(3, 3)
    to_pixels = _translation(height / 2, width / 2) @ np.diag([radius, radius, 1])
    return np.asarray(to_pixels @ change @ np.linalg.inv(to_pixels))


def _refine(
    sharp: Tensor, blurry: Tensor, matrix: Matrix, size: int
) -> tuple[Matrix, Tensor, float]:
    """Fit a kernel, then the warp between the blurred sharp picture and the blurry one."""
    aligned = Warp(matrix, blurry.shape).apply(sharp, blurry.shape)
    outside = aligned.isnan()
    aligned, shared = fill_holes(aligned), fill_holes(blurry.masked_fill(outside, torch.nan))
    kernel = KernelFit.between(aligned, shared, (size, size)).solve(None, _KERNEL_STEPS)
    kernel = without_specks(kernel, 0.04 * float(kernel.max()), 0.03)
    predicted = convolve_same(aligned, kernel)
    predicted += (shared - predicted).mean()
    rim = pad_to((~outside).float()[1:-1, 1:-1], blurry.shape, [1, 1])
    known = dilate(1 - rim, min(max(reach(kernel, 0.95)) + 1, min(blurry.shape) // 5)) == 0
    recentre = _translation(*(-offset for offset in centroid(kernel)))
    matrix = matrix @ _correction(predicted, blurry, known) @ recentre
    return matrix, kernel, agreement(predicted, blurry, known)


def _shrunk(sharp: Tensor, blurry: Tensor, factor: int) -> tuple[Tensor, Tensor]:
    """Until enough pixels are averaged, outliers would drown the edges."""
    if factor < 4:
        blurry = local_median_and_spread(blurry)[0]
    return block_mean(sharp, factor), block_mean(blurry, factor)


@dataclass(frozen=True)
class _Alignment:
    """After one scale: the warp, the blur's reach in pixels, and the best agreement so far."""

    warp: Warp
    blur_reach: int = 0
    agreement: float = 0.0

    @property
    def is_a_shift(self) -> bool:
        """The larger the blur, the less exactly a warp can be measured."""
        return self.warp.distortion < max(_NEGLIGIBLE_PIXELS, 0.015 * self.blur_reach)


def register(sharp: Tensor, blurry: Tensor, reporter: Reporter) -> tuple[Warp, int]:
    """The warp, found coarse to fine, and a bound on the blur's reach in pixels."""
    shortest, factors = min(*sharp.shape, *blurry.shape), [1]
    while max(blurry.shape) > 1.5 * _COARSEST * factors[0] and shortest >= 96 * factors[0]:
        factors.insert(0, 2 * factors[0])
    coarsest = _shrunk(sharp, blurry, factors[0])

    def refine(earlier: _Alignment, scale: float, part: Reporter) -> _Alignment:
        factor, matrix, best = round(1 / scale), earlier.warp.matrix, earlier.agreement
        if factor == factors[0]:
            small, passes, size = coarsest, 4, odd(min(shortest / 3, 180) / factor + 2)
        else:
            small, passes = _shrunk(sharp, blurry, factor), 2
            size = odd(min(2.2 * earlier.blur_reach, shortest / 2) / factor)
        for _ in range(passes):
            coarse, kernel, agreed = _refine(*small, _rescaled(matrix, factor), size)
            before, matrix, best = matrix, _rescaled(coarse, 1 / factor), max(best, agreed)
            change = Warp(np.linalg.inv(before) @ matrix, blurry.shape).distortion
            if change < 0.15 * factor or not change < shortest / 4:
                break
        if best < _LEAST_AGREEMENT or not change < shortest / 4:
            raise InputError(UNRELATED)
        part()
        blur_reach = (max(reach(kernel, 0.99)) + 2) * factor
        return _Alignment(Warp(matrix, tuple(blurry.shape)), blur_reach, best)

    def is_final(found: _Alignment, scale: float) -> bool:
        return (found.is_a_shift and scale >= 1 / 4) or int(max(blurry.shape) * scale) > _FINEST

    start = _Alignment(Warp(_rescaled(_search(*coarsest), 1 / factors[0]), tuple(blurry.shape)))
    scales = [1 / factor for factor in factors]
    found, _ = coarse_to_fine(start, scales, refine, lambda same, _: same, reporter, is_final)
    return found.warp.as_shift() if found.is_a_shift else found.warp, found.blur_reach
