"""Where each pixel of one picture lies in another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyval2d, polyvander2d
from numpy.typing import NDArray
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, is_inside, sampled, spline_sampled
from deconv.operators.convolution import Window, window
from deconv.options import Region

Matrix = NDArray[Any]
BEND_DEGREE = 3  # a lens's barrel or pincushion is a cubic


def translation(down: float, across: float) -> Matrix:
    return np.array([[1, 0, down], [0, 1, across], [0, 0, 1]], float)


def similarity(degrees: float, zoom: float) -> Matrix:
    c, s = zoom * math.cos(math.radians(degrees)), zoom * math.sin(math.radians(degrees))
    return np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])


def shrinking(factor: float) -> Matrix:
    """From the places of pixels `factor` times as large to those of the picture's own."""
    return np.asarray(translation((factor - 1) / 2, (factor - 1) / 2) @ similarity(0, factor))


def projected(matrix: Matrix, points: Matrix) -> Matrix:
    """Points are (..., 2), as rows and columns."""
    mapped = points @ matrix[:, :2].T + matrix[:, 2]
    return np.asarray(mapped[..., :2] / mapped[..., 2:])


def points_over(box: Region, count: int) -> Matrix:
    left, top, width, height = box
    lines = np.linspace(top, top + height - 1, count), np.linspace(left, left + width - 1, count)
    return np.array(list(product(*lines)))


def homography(points: Matrix, targets: Matrix) -> Matrix:
    """The nearest one, by the normalised direct linear transform (Hartley 1997)."""
    to_unit = [
        similarity(0, 1 / x.std(0).mean()) @ translation(*-x.mean(0)) for x in (points, targets)
    ]
    ours = np.c_[projected(to_unit[0], points), np.ones(len(points))]
    down, across = projected(to_unit[1], targets).T[..., None]
    rows = np.block([[ours, 0 * ours, -down * ours], [0 * ours, ours, -across * ours]])
    matrix = np.linalg.eigh(rows.T @ rows)[1][:, 0].reshape(3, 3)
    return np.asarray(np.linalg.inv(to_unit[1]) @ (matrix / matrix[2, 2]) @ to_unit[0])


@dataclass(frozen=True)
class Bend:
    """What a homography leaves, as a polynomial in the distances from `middle` over `radius`."""

    coefficients: Matrix
    middle: Matrix
    radius: Matrix

    @classmethod
    def through(cls, points: Matrix, steps: Matrix) -> "Bend":
        middle, radius = points.mean(0), np.ptp(points, axis=0) / 2
        y, x = ((points - middle) / radius).T
        terms = polyvander2d(y, x, [BEND_DEGREE] * 2)
        fitted = np.linalg.lstsq(terms, steps)[0].T.reshape(2, BEND_DEGREE + 1, -1)
        return cls(fitted, middle, radius)

    def at(self, points: Matrix) -> Matrix:
        y, x = ((points - self.middle) / self.radius).clip(-1, 1).T
        return np.stack([polyval2d(y, x, part) for part in self.coefficients], -1)

    def over(self, rows: Tensor, columns: Tensor) -> Tensor:
        down, across = (
            torch.vander(((line - middle) / radius).clamp(-1, 1), BEND_DEGREE + 1, True)
            for line, middle, radius in zip((rows, columns), self.middle, self.radius, strict=True)
        )
        return down @ rows.new_tensor(self.coefficients) @ across.T


@dataclass(frozen=True)
class Warp:
    """A homography from (row, column) in the blurry frame, of `shape`, to the sharp one."""

    matrix: Matrix
    shape: tuple[int, ...]
    bend: Bend | None = None

    def __call__(self, points: Matrix) -> Matrix:
        return projected(self.matrix, points) + (self.bend.at(points) if self.bend else 0)

    def through(self, points: Matrix, targets: Matrix, *, bent: bool) -> "Warp":
        matrix = homography(points, targets)
        bend = Bend.through(points, targets - projected(matrix, points)) if bent else None
        return Warp(matrix, self.shape, bend)

    @property
    def whole(self) -> Region:
        return 0, 0, self.shape[1], self.shape[0]

    @property
    def offset(self) -> Matrix:
        middle = (np.array(self.shape) - 1) / 2
        return np.asarray(self(middle) - middle)

    @property
    def distortion(self) -> float:
        """How many pixels the worst place is from a plain shift."""
        points = points_over(self.whole, 3)
        return float(np.hypot(*(self(points) - points - self.offset).T).max())

    def rotation_and_zoom(self, box: Region) -> tuple[float, float]:
        """Of the blurry picture against the sharp one: degrees anticlockwise, and a ratio."""
        middle = points_over(box, 2).mean(0)
        (a, c), (b, d) = self(middle + np.eye(2)) - self(middle)
        return math.degrees(math.atan2(b - c, a + d)), 1 / math.sqrt(abs(a * d - b * c) or 1)

    def fineness(self, box: Region) -> float:
        """The sharp picture's pixels across one of the blurry one's."""
        return 1 / self.rotation_and_zoom(box)[1]

    def as_shift(self) -> "Warp":
        """The nearest shift by whole pixels, which needs no resampling."""
        return Warp(translation(*self.offset.round()), self.shape)

    def rescaled(self, factor: float) -> Matrix:
        """The same homography for pixels `factor` times as large."""
        return np.asarray(np.linalg.inv(shrinking(factor)) @ self.matrix @ shrinking(factor))

    def overlap(self, limits: Sequence[int]) -> Region | None:
        """The box of the blurry frame that shows a sharp picture of the shape `limits`."""
        points = points_over(self.whole, count := 65)
        places = self(points)
        inside = points[((places >= 0) & (places < limits)).all(1)]
        if len(inside) < 9:
            return None
        step = np.array(self.shape) / (count - 1)
        top, left = (inside.min(0) - step).clip(0).astype(int).tolist()
        bottom, right = np.minimum(inside.max(0) + step + 1, self.shape).astype(int).tolist()
        return left, top, right - left, bottom - top

    def source_of(
        self, corner: Sequence[int], shape: Sequence[int], limits: Sequence[int]
    ) -> tuple[Window, "Warp"]:
        """The part of a picture of the shape `limits` that a box needs, and the warp into it."""
        places = self(points_over((corner[1], corner[0], shape[1] + 1, shape[0] + 1), 5))
        first = (places.min(0) - 3).clip(0, np.subtract(limits, 2)).astype(int)
        last = (places.max(0) + 3).clip(first + 2, limits).astype(int)
        box = window((last - first).tolist(), first.tolist())
        return box, replace(self, matrix=translation(*-first) @ self.matrix)

    def places(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        y, x, w = (a * rows[:, None] + (b * columns + c) for a, b, c in self.matrix.tolist())
        down, across = self.bend.over(rows, columns) if self.bend else (0, 0)
        return (y / w).add_(down), (x / w).add_(across)

    def apply(self, sharp: Tensor, shape: Sequence[int], corner: Sequence[int] = (0, 0)) -> Tensor:
        """`sharp` resampled onto a box of the blurry frame, with NaN where it has no pixels."""
        lines = zip(corner, shape, strict=True)
        y, x = self.places(*(torch.arange(n, device=sharp.device) + float(at) for at, n in lines))
        return sampled(sharp[None], y, x)[0].masked_fill_(~is_inside(sharp.shape, y, x), torch.nan)

    def view(
        self, sharp: Tensor, box: Region, pixel: float, *, exact: bool, drawn: bool = False
    ) -> Tensor:
        """As `apply`, but averaged over square pixels of this size, in those of the blurry frame.

        A picture that is `drawn` consists of flat squares, where a photograph is smooth.
        """
        left, top, width, height = box
        footprint = self.fineness(box) * pixel
        shrink = max(1, int(footprint / (1 + exact) + 0.1))
        samples = math.ceil(max(1, footprint / shrink - 0.25)) if exact else 1
        rows, columns = (
            (torch.arange(int(n / pixel + 1e-6) * samples, device=sharp.device) + 0.5)
            * (pixel / samples)
            + (at - 0.5)
            for at, n in ((top, height), (left, width))
        )
        needed, own = self.source_of((top, left), (height, width), sharp.shape)
        part, places = sharp[needed], own.places(rows, columns)
        outside, shrink = ~is_inside(part.shape, *places), min(shrink, *part.shape)
        y, x = ((at + 0.5) / shrink - 0.5 for at in places)
        part = block_mean(part, shrink)
        if flat := drawn and exact and shrink == 1:
            edge = min(1.0, footprint / samples)
            y, x = (at.floor() + ((at % 1 - 0.5) / edge + 0.5).clamp(0, 1) for at in (y, x))
        if exact and not flat:
            values = spline_sampled(part, y, x)
        else:
            values = sampled(part[None], y, x, "bilinear" if flat else "bicubic")[0]
        return block_mean(values.masked_fill_(outside, torch.nan), samples)
