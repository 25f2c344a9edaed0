"""Kernels from a description such as `gaussian:2` or `motion:15,30`."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from deconv.errors import InputError

Kernel = NDArray[np.float64]
_LARGEST_REACH = 500


def _places(reach: float, samples: int = 1) -> Kernel:
    """`samples` evenly spread places in each pixel, out to `reach` from the centre."""
    if reach > _LARGEST_REACH:
        raise InputError(f"it would be more than {2 * _LARGEST_REACH} pixels wide")
    pixels = 2 * math.ceil(reach) + 1
    return (np.arange(pixels * samples) + 0.5) / samples - pixels / 2


def _radial(profile: Callable[[Kernel], Kernel], reach: float) -> Kernel:
    """A round profile, averaged over each pixel."""
    samples = 9 if reach < 40 else 3
    places = _places(reach, samples)
    fine = profile(np.hypot(places[:, None], places))
    size = len(places) // samples
    return np.asarray(fine.reshape(size, samples, size, samples).mean((1, 3)))


def gaussian(*sigmas: float) -> Kernel:
    kernel = np.ones(())
    for sigma in sigmas * 2 if len(sigmas) == 1 else sigmas:
        kernel = kernel[..., None] * np.exp(-0.5 * (_places(4 * sigma) / sigma) ** 2)
    return kernel


def disc(radius: float) -> Kernel:
    return _radial(lambda r: (r <= radius).astype(float), radius - 0.5)


def motion(length: float, degrees: float = 0.0) -> Kernel:
    """A straight line, anticlockwise from the horizontal."""
    places = _places((length - 1) / 2)
    along = np.linspace(-0.5, 0.5, 32 * len(places)) * max(length - 1, 0)
    down, across = -along * math.sin(math.radians(degrees)), along * math.cos(math.radians(degrees))
    ends = np.ones(len(along))
    ends[[0, -1]] += len(along) / max(length - 1, 1e-9) / 2  # each end covers half a pixel more
    rows, columns = ((1 - abs(places[:, None] - at)).clip(0) for at in (down, across))
    return np.asarray(rows * ends @ columns.T)


def moffat(fwhm: float, beta: float = 2.5) -> Kernel:
    if beta <= 1:
        raise InputError("its beta must be above 1")
    alpha = fwhm / 2 / math.sqrt(2 ** (1 / beta) - 1)
    holding_most_light = alpha * math.sqrt(200 ** min(1 / (beta - 1), 2) - 1)
    return _radial(lambda r: (1 + (r / alpha) ** 2) ** -beta, min(holding_most_light, 8 * fwhm))


def airy(radius: float) -> Kernel:
    """`radius` is that of the first dark ring."""

    def profile(r: Kernel) -> Kernel:
        phase = np.maximum(r, 1e-9) * special.jn_zeros(1, 1)[0] / radius
        return np.asarray((2 * special.j1(phase) / phase) ** 2)

    return _radial(profile, 5 * radius)


# Each shape's function, its most numbers, and how to write it.
SHAPES: dict[str, tuple[Callable[..., Kernel], int, str]] = {
    "gaussian": (gaussian, 3, "gaussian:SIGMA, gaussian:Y,X or gaussian:Z,Y,X"),
    "disc": (disc, 1, "disc:RADIUS"),
    "motion": (motion, 2, "motion:LENGTH,DEGREES"),
    "moffat": (moffat, 2, "moffat:FWHM,BETA"),
    "airy": (airy, 1, "airy:RADIUS"),
}


def kernel_from_shape(text: str) -> Kernel:
    name, _, arguments = text.lower().partition(":")
    if name not in SHAPES:
        raise InputError(f"{text}: this is no kernel shape ({', '.join(SHAPES)})")
    make, most, usage = SHAPES[name]
    try:
        numbers = [float(part) for part in arguments.split(",")]
    except ValueError:
        numbers = []
    sizes = numbers[:1] if make is motion else numbers
    if not (0 < len(numbers) <= most and np.isfinite(numbers).all() and min(sizes) > 0):
        raise InputError(f"{text}: write it as {usage}, with sizes above 0")
    try:
        kernel = make(*numbers)
    except InputError as error:
        raise InputError(f"{text}: {error}") from error
    return np.asarray(kernel / kernel.sum())
