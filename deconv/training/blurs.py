"""Kernels drawn at random, and the ways in which an estimate of one goes wrong."""

import math

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from deconv.imaging.blur import shapes
from deconv.imaging.blur.shapes import Kernel
from deconv.imaging.simulate.camera import log_uniform, sometimes

_PATH_POINTS = 400


def shake(rng: Generator, extent: float) -> Kernel:
    """A hand's path over `extent` pixels: a drift, with tremors that can nearly stop it."""
    busyness, drift = log_uniform(rng, 0.7, 7), sometimes(rng, 0.6, 0, 2)
    tremor = rng.normal(size=(3 * _PATH_POINTS, 2))
    tremor = ndimage.gaussian_filter1d(tremor, _PATH_POINTS / 4 / busyness, 0, mode="wrap")
    speed = tremor[:_PATH_POINTS] / tremor.std() * (1, rng.uniform(0.3, 1)) + (drift, 0)
    angle = rng.uniform(0, 2 * math.pi)
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    path = speed.cumsum(0) @ turn
    path = (path - path.mean(0)) * max(extent - 1, 0.5) / np.ptp(path, axis=0).max()
    reach = math.ceil(abs(path).max())
    rows, columns = ((1 - abs(np.arange(-reach, reach + 1)[:, None] - at)).clip(0) for at in path.T)
    return np.asarray(rows @ columns.T / _PATH_POINTS)


def softened(kernel: Kernel, sigma: float) -> Kernel:
    return np.asarray(ndimage.gaussian_filter(np.pad(kernel, math.ceil(2.5 * sigma)), sigma))


def _lens(rng: Generator, extent: float) -> Kernel:
    sigma = 0.35 + extent / 8
    if rng.random() < 0.3:
        wings = shapes.moffat(2 * sigma, rng.uniform(2.5, 4.5))
        return np.asarray(wings / wings.sum())
    kernel = shapes.gaussian(sigma, sigma)
    stretch = np.eye(2) + sometimes(rng, 0.5, 0, 0.25) * rng.normal(size=(2, 2))
    return warped(kernel, stretch)


def warped(kernel: Kernel, matrix: Kernel) -> Kernel:
    middle = np.array(kernel.shape) // 2
    return np.asarray(ndimage.affine_transform(kernel, matrix, middle - matrix @ middle, order=1))


def random_kernel(rng: Generator, extent: float) -> Kernel:
    """A shake, a line, a disc or a soft lens that is about `extent` pixels wide."""
    kind = rng.choice(("shake", "line", "disc", "lens"), p=(0.62, 0.1, 0.15, 0.13))
    if kind == "shake":
        kernel = shake(rng, extent)
    elif kind == "line":
        kernel = shapes.motion(extent, rng.uniform(0, 180))
    elif kind == "disc":
        kernel = shapes.disc(0.6 + 0.55 * extent**0.85)
    else:
        kernel = _lens(rng, 1.2 * extent**0.7)
    if softness := sometimes(rng, 0.45, 0.3, 0.6 + extent / 80):
        kernel = softened(kernel, softness)
    return np.asarray(kernel / kernel.sum())


def misestimated(kernel: Kernel, amount: float, rng: Generator) -> Kernel:
    """`kernel` as an estimate might give it. An `amount` of 1 is usual for a blind one."""
    if not amount or kernel.size == 1:
        return kernel
    truth = np.pad(kernel, 2)
    found = warped(truth, np.eye(2) + 0.03 * amount * rng.normal(size=(2, 2)))
    found = truth + min(1.0, 2 * amount * rng.random()) * (found - truth)
    if rng.random() < 0.4:
        found = ndimage.gaussian_filter(found, rng.uniform(0.3, 0.6) * amount**0.3)
    if rng.random() < 0.3:  # as if it were found under the wrong tone curve
        found = found.clip(0) ** math.exp(0.2 * amount * rng.normal())
    ripples = ndimage.gaussian_filter(rng.normal(size=found.shape), log_uniform(rng, 0.5, 3))
    found *= np.exp(amount * rng.uniform(0.05, 0.3) * ripples / ripples.std())
    found = (found - min(0.3, amount * sometimes(rng, 0.5, 0, 0.1)) * found.max()).clip(0)
    specks = rng.random(found.shape) ** 12 * ndimage.gaussian_filter(found, 1 + len(found) / 8)
    found = found / found.sum() + amount * sometimes(rng, 0.5, 0, 0.08) * specks / specks.sum()
    # A kernel that lies off centre only moves the picture, which is no error.
    shift = np.subtract(ndimage.center_of_mass(truth), ndimage.center_of_mass(found))
    found = ndimage.shift(found, shift.round(), order=0)
    return np.asarray(found / found.sum())
