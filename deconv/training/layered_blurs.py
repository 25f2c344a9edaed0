"""How the surfaces of one scene are blurred: by their own motion, the camera's, or their depth."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator

from deconv.imaging.blur import shapes
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.blur.shapes import Kernel
from deconv.imaging.simulate.camera import log_uniform, sometimes
from deconv.training.blurs import random_kernel, softened, warped

LONGEST = 38  # with its ringing, a longer blur would not fit in a training crop
_NO_BLUR = np.ones((1, 1))
_RAMP_STEPS = 3  # kernels along a ramp, between which the blur is interpolated

Surface = list[Kernel]
"""One kernel, or several that follow each other across the surface."""

Cause = Callable[[Generator, int], list[Surface]]
"""Blurs so many surfaces."""


def _path(motion: complex, bend: float, haste: float, flashes: int) -> Kernel:
    """A nearly straight path. A few `flashes` give the ghosts of blended video frames."""
    motion *= min(1, LONGEST / max(abs(motion), 1e-6))
    time = np.linspace(-0.5, 0.5, flashes or 80)
    path = motion * (time + (haste + 1j * bend) * time**2)
    path -= path.mean()
    reach = math.ceil(abs(path).max())
    places = np.arange(-reach, reach + 1)[:, None]
    rows, columns = ((1 - abs(places - at)).clip(0) for at in (path.imag, path.real))
    return np.asarray(rows @ columns.T / len(time))


def _random_motion(rng: Generator, shortest: float) -> complex:
    length = shortest * (LONGEST / shortest) ** rng.beta(1.6, 1.4)
    angle = rng.normal(0, 0.25) if rng.random() < 0.3 else rng.uniform(0, 2 * math.pi)
    return complex(length * np.exp(1j * angle))


def _moving(rng: Generator, motion: complex, flashes: int) -> Surface:
    """Turning, or coming nearer, changes the motion across a surface."""
    shape = sometimes(rng, 0.5, -0.5, 0.5), sometimes(rng, 0.4, -0.5, 0.5), flashes
    if rng.random() < 0.55:
        return [_path(motion, *shape)]
    change = (0.2 * abs(motion) + 1) * complex(*rng.normal(size=2))
    return [_path(motion + share * change, *shape) for share in np.linspace(-1, 1, _RAMP_STEPS)]


def _defocused(rng: Generator, radius: float, softness: float) -> Surface:
    """A disc, which a real lens makes softer, brighter or dimmer at its rim, and a little oval."""
    rim, stretch = rng.uniform(-0.9, 0.5), np.eye(2) + 0.05 * rng.normal(size=(2, 2))

    def kernel(radius: float) -> Kernel:
        if radius < 0.6:
            return _NO_BLUR
        disc = shapes.disc(radius)
        distances = np.hypot(*(np.indices(disc.shape) - len(disc) // 2)) / radius
        disc = disc * (1 + rim * distances.clip(0, 1) ** 2)
        return warped(softened(disc, 0.2 + softness * radius**0.7), stretch)

    if rng.random() < 0.55:
        return [kernel(radius)]
    change = (0.25 * radius + 0.8) * rng.random()
    return [kernel(abs(radius + share * change)) for share in np.linspace(-1, 1, _RAMP_STEPS)]


def by_depth(rng: Generator, count: int) -> list[Surface]:
    focused, softness = rng.integers(count + 1), rng.uniform(0, 0.4)
    return [
        _defocused(rng, 0 if index == focused else 0.9 * 11 ** rng.beta(1.5, 1.6), softness)
        for index in range(count)
    ]


def by_subjects(rng: Generator, count: int) -> list[Surface]:
    still, flashes = rng.random() < 0.8, int(sometimes(rng, 0.1, 7, 14))
    surfaces = [_moving(rng, _random_motion(rng, 5), flashes) for _ in range(count)]
    if count > 1 or rng.random() < 0.4:
        surfaces[0 if still else -1] = _defocused(rng, sometimes(rng, 0.25, 0, 5), 0.2)
    return surfaces


def by_camera(rng: Generator, count: int) -> list[Surface]:
    """Near things smear more than far ones, and some move by themselves as well."""
    if rng.random() < 0.3:
        shake = torch.from_numpy(random_kernel(rng, log_uniform(rng, 6, 0.75 * LONGEST)))
        return [[resampled(shake, rng.uniform(0.5, 1.2)).numpy()] for _ in range(count)]
    camera, flashes = _random_motion(rng, 3), int(sometimes(rng, 0.25, 7, 14))
    own = (sometimes(rng, 0.6, 0, 9) * complex(*rng.normal(size=2)) for _ in range(count))
    return [_moving(rng, camera * rng.uniform(0.6, 1.3) + motion, flashes) for motion in own]


def by_rigid_subject(rng: Generator, count: int) -> list[Surface]:
    """One subject, which mostly keeps one motion throughout."""
    surfaces = by_subjects(rng, min(count, 2))
    return [[x[len(x) // 2]] for x in surfaces] if rng.random() < 0.7 else surfaces


def random_surfaces(rng: Generator, cause: Cause | None = None) -> list[Surface]:
    """From the furthest to the nearest."""
    count = int(rng.choice((1, 2, 3), p=(0.27, 0.56, 0.17)))
    cause = cause or (by_depth, by_subjects, by_camera)[rng.choice(3, p=(0.34, 0.29, 0.37))]
    return [[kernel / kernel.sum() for kernel in surface] for surface in cause(rng, count)]
