"""The modulation transfer function: the share of contrast that a blur leaves at each frequency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NYQUIST = 0.5
NINE_IN_TEN = 1.645
"""The deviations to each side that an error bar spans."""
_LOWEST = 5e-4  # in cycles per pixel, which is under the MTF50 of the widest kernel
_SHOWN = 6  # a curve is drawn to this many times its MTF50, or as far as it is known
_STEPS = 100


def first_fall(frequencies: Array, curve: Array, level: float = 0.5) -> float | None:
    """The frequency at which a curve first falls to `level`, or None if it stays above."""
    below = np.flatnonzero(curve < level)
    if not len(below) or not (at := below[0]):
        return None
    return float(np.interp(level, curve[[at, at - 1]], frequencies[[at, at - 1]]))


@dataclass(frozen=True)
class Psf:
    """A kernel on a grid `oversampling` times as fine as the pixels.

    On a finer grid it is the camera's own, with the square of its pixels. On the pixel grid it is
    what the blur adds to those squares.
    """

    values: Array
    oversampling: int = 1

    @property
    def limit(self) -> float:
        """The highest frequency that it can show, in cycles per pixel."""
        return min(NYQUIST * self.oversampling, 1.0)

    def _waves(self, frequencies: Array, axis: int) -> Array:
        count, times = self.values.shape[axis], self.oversampling
        waves = np.exp(np.outer(-2j * np.pi * frequencies, (np.arange(count) - count // 2) / times))
        # The sharp picture was averaged over the fine pixels, which hid that much of the blur.
        return np.asarray(waves * np.sinc(frequencies / times * (times > 1))[:, None])

    def transfer(self, down: Array, across: Array) -> Array:
        """The complex transfer function of a flat kernel, on the grid of these frequencies."""
        return np.asarray(
            self._waves(down, 0) @ self.values @ self._waves(across, 1).T / self.values.sum()
        )

    def mtf(self, frequencies: Array, degrees: float) -> Array:
        """For a pattern that varies at this angle, anticlockwise from across, in the mean plane."""
        flat = self.values.reshape(-1, *self.values.shape[-2:]).sum(0)
        down, across = -math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
        waves = self._waves(down * frequencies, -2) @ flat * self._waves(across * frequencies, -1)
        return np.asarray(abs(waves.sum(1) / flat.sum()))

    def mtf50_at(self, degrees: float) -> float | None:
        frequencies = np.geomspace(_LOWEST, self.limit, 400)
        return first_fall(frequencies, self.mtf(frequencies, degrees))

    @property
    def mtf50(self) -> tuple[float | None, ...]:
        """Along each axis. It is None where over half of the contrast is left at the `limit`."""
        flat = self.mtf50_at(90), self.mtf50_at(0)
        return flat if self.values.ndim == 2 else (Psf(self.values.sum(2)).mtf50_at(90), *flat)

    @property
    def centroid(self) -> Array:
        """Down and across from the centre, in pixels."""
        places = (np.indices(self.values.shape).T - np.array(self.values.shape) // 2).T
        return np.asarray(
            (places * self.values).sum((1, 2)) / self.values.sum() / self.oversampling
        )


def middle_psf(nodes: Array, oversampling: int) -> Psf:
    """Of (row, column, channel, kernel...), the middle node's green or first channel."""
    rows, columns, channels = nodes.shape[:3]
    return Psf(nodes[rows // 2, columns // 2, int(channels == 3)], oversampling)


@dataclass(frozen=True, kw_only=True)
class Curve:
    """One MTF, with frequencies in cycles per pixel.

    Attributes
    ----------
    direction : in which the pattern varies: "down", "across" or "deep"; "tangential", which is
        along the line to the frame's middle, or "sagittal", square to it; or an edge's angle.
    place : the row and column in the frame, in pixels.
    lateral_colour : down and across, the pixels by which this colour lies from green.
    """

    direction: str
    frequencies: Array
    values: Array
    mtf50: float | None
    mtf50_error: float | None = None
    channel: str = ""
    place: tuple[float, float] | None = None
    lateral_colour: tuple[float, float] | None = None


def channel_names(count: int) -> Sequence[str]:
    return {1: [""], 3: ["red", "green", "blue"]}.get(
        count, [f"channel {n + 1}" for n in range(count)]
    )


def curves_of(nodes: Array, oversampling: int, frame: Sequence[int] | None) -> list[Curve]:
    """For kernels as (row, column, channel, space...), whose nodes are spread over the `frame`."""
    middle, grid, names = (
        middle_psf(nodes, oversampling),
        nodes.shape[:2],
        channel_names(nodes.shape[2]),
    )
    reach = _SHOWN * max(x or middle.limit for x in middle.mtf50)
    frequencies, curves = np.linspace(0, min(middle.limit, reach), _STEPS + 1), []
    for node in np.ndindex(grid):
        psfs = [Psf(values, oversampling) for values in nodes[node]]
        place, angles = None, {"down": 90.0, "across": 0.0}
        if frame and grid != (1, 1):
            place = (node[0] + 0.5) * frame[0] / grid[0], (node[1] + 0.5) * frame[1] / grid[1]
            outward = math.degrees(math.atan2(frame[0] / 2 - place[0], place[1] - frame[1] / 2))
            angles = {"sagittal": outward + 90, "tangential": outward}
        for name, psf in zip(names, psfs, strict=True):
            fringe = None
            if name in ("red", "blue") and psf.values.ndim == 2:
                fringe = tuple((psf.centroid - psfs[1].centroid).tolist())
            ways = [(way, psf, degrees) for way, degrees in angles.items()]
            ways += [("deep", Psf(psf.values.sum(-1)), 90.0)] * (psf.values.ndim == 3)
            curves += [
                Curve(
                    direction=way,
                    frequencies=frequencies,
                    values=own.mtf(frequencies, degrees),
                    mtf50=own.mtf50_at(degrees),
                    channel=name,
                    place=place,
                    lateral_colour=fringe,
                )
                for way, own, degrees in ways
            ]
    return curves
