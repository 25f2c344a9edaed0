"""Scenes as a camera sees them from another place, and photographs of the chart."""

import numpy as np
from scipy import ndimage, optimize, signal

from deconv.imaging.chart.pattern import pattern


def seen(scene, shape, zoom=1.0, degrees=0.0, keystone=0.0, barrel=0.0, order=3):
    """The middle of a grey scene. Beyond its edges it is mirrored."""
    half = (np.array(shape) - 1) / 2
    places = np.add.outer(1j * (np.arange(shape[0]) - half[0]), np.arange(shape[1]) - half[1])
    places *= 1 + barrel * abs(places) ** 2 / (half @ half)
    places *= np.exp(1j * np.radians(degrees)) / zoom / (1 + keystone * places.real / half[1])
    middle = (np.array(scene.shape) - 1) / 2
    where = places.imag + middle[0], places.real + middle[1]
    return ndimage.map_coordinates(scene, where, order=order, mode="mirror")


def binned(picture, times):
    rows, columns = (n // times for n in picture.shape)
    return picture[: rows * times, : columns * times].reshape(rows, times, -1, times).mean((1, 3))


def blurred(scene, kernel):
    margins = [(n // 2, n // 2) for n in kernel.shape]
    return signal.fftconvolve(np.pad(scene, margins, "reflect"), kernel, "valid")


def noisy(picture, seed=0, sigma=0.004):
    noise = sigma * np.random.default_rng(seed).standard_normal(picture.shape, "f4")
    return ((picture + noise).clip(0, 1) * 255).round().astype(np.uint8)


def mtf50_of(sigma):
    """Of a Gaussian blur in front of square pixels."""
    return optimize.brentq(lambda f: np.exp(-2 * (np.pi * sigma * f) ** 2) * np.sinc(f) - 0.5, 0, 1)


def chart_light(width, shape, times=3, **pose):
    """The chart on a grey wall, `width` pixels wide, on a grid `times` as fine as the pixels."""
    wall = np.pad(
        0.08 + 0.7 * pattern().repeat(2, 0).repeat(2, 1).astype("f4"), 1200, constant_values=0.3
    )
    zoom = times * width / (2 * pattern().shape[1])
    wall = ndimage.uniform_filter(wall, max(1, int(0.5 / zoom) * 2 + 1))
    return seen(wall, np.multiply(shape, times), zoom, order=1, **pose)


def through_lens(light, sigma, times=3, shift=(0, 0)):
    """With a Gaussian blur, moved by whole steps of the fine grid."""
    spread = ndimage.gaussian_filter(light, np.multiply(sigma, times))
    return binned(np.roll(spread, shift, (0, 1)), times)
