"""Simulated shots that are large enough for a whole blind search, of every scene and blur."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch.nn.functional import grid_sample

from deconv.imaging.blur import shapes
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform, smoothed, sometimes
from deconv.operators.convolution import fast_size
from deconv.training import hard_scenes, layered_blurs
from deconv.training.blurs import random_kernel, shake, softened
from deconv.training.exposure import at_dusk, scene_light
from deconv.training.layered_blurs import Surface
from deconv.training.layered_shots import stacked
from deconv.training.outlines import smooth_noise
from deconv.training.scenes import Scenes, with_highlights

_SIDES = (320, 416)  # from where fields are tried
_SMALL_SIDES = (140, 280)
_LARGE_SIDE = 1000  # bears out a blur of 250 px
_CHANCE_OF_SMALL = 0.2
_CHANCE_OF_LARGE = 0.012  # such a shot takes five times as long
_MARGIN = 0.06  # of the side, which is cut off: the blur wraps around there
_CHANCE_OF_NIGHT = 0.12  # the networks err most among saturated highlights
_CHANCES_OF_MEASUREMENT = (0.18, 0.55)  # grey and linear: in general, and under seeing
_POSES = 24

Blurring = Callable[[Callable[[], Planes], int, Generator], tuple[Planes, Planes]]
"""Gives the sharp and the blurry light, from a maker of scenes with this side."""


def _of_surfaces(surfaces: Callable[[Generator, int], list[Surface]]) -> Blurring:
    def blurring(light: Callable[[], Planes], side: int, rng: Generator) -> tuple[Planes, Planes]:
        sharp, blurry, _ = stacked(surfaces(rng, side), light, side, rng)
        return sharp.numpy(), blurry.numpy()

    return blurring


def _still(rng: Generator, side: int) -> list[Surface]:
    return [[np.ones((1, 1))]]


def _uniform(rng: Generator, side: int) -> list[Surface]:
    return [[random_kernel(rng, log_uniform(rng, 5, side / 6))]]


def _wide(rng: Generator, side: int) -> list[Surface]:
    return [[shake(rng, log_uniform(rng, 70, 250))]]


def _seeing(rng: Generator, side: int) -> list[Surface]:
    wings = shapes.moffat(rng.uniform(3, 8), rng.uniform(2.2, 4.5))
    kernel = wings if rng.random() < 0.7 else softened(shapes.disc(rng.uniform(2, 7)), 0.4)
    return [[kernel / kernel.sum()]]


def _subject(rng: Generator, side: int) -> list[Surface]:
    return layered_blurs.by_subjects(rng, 2)


def _parallax(rng: Generator, side: int) -> list[Surface]:
    return layered_blurs.by_camera(rng, int(rng.integers(1, 4)))


def _depth(rng: Generator, side: int) -> list[Surface]:
    """Out of focus throughout, but more so on one side."""
    nearest, step, softness = rng.uniform(0.8, 3.5), rng.uniform(0.7, 2.5), rng.uniform(0.3, 0.8)
    each = (softened(shapes.disc(nearest + n * step), softness) for n in range(3))
    return [[kernel / kernel.sum() for kernel in each]]


def _random_line(rng: Generator, length: float) -> complex:
    return complex(length * np.exp(2j * math.pi * rng.random()))


def _swept(sharp: Planes, flow: Planes, bend: complex) -> tuple[Planes, Planes]:
    """Each pixel moves along its `flow`, as across + down·i, and all on an arc of this `bend`."""
    scene, side = torch.from_numpy(sharp).float()[None], len(flow)
    blurry, times = torch.zeros_like(scene), np.linspace(-0.5, 0.5, _POSES)
    still = _places(side)
    for time in times:
        places = still + flow * time + bend * (time**2 - np.mean(times**2))
        grid = torch.view_as_real(torch.from_numpy(places * 2 / side)).float()[None]
        blurry += grid_sample(scene, grid, "bilinear", "reflection", False) / _POSES
    return sharp, blurry[0].numpy()


def _places(side: int) -> Planes:
    """From the middle, as across + down·i."""
    steps = np.arange(side) - (side - 1) / 2
    return np.asarray(steps + 1j * steps[:, None])


def _rolling(light: Callable[[], Planes], side: int, rng: Generator) -> tuple[Planes, Planes]:
    """A camera that rolls or zooms, about a sharp point or while it shifts along an arc."""
    shift = _random_line(rng, sometimes(rng, 0.6, 4, 22))
    rate = math.radians(rng.uniform(1, 4.5)) * (1j if rng.random() < 0.85 else 1)
    return _swept(light(), shift + rate * _places(side), 1j * rng.normal() * shift)


def _walking(light: Callable[[], Planes], side: int, rng: Generator) -> tuple[Planes, Planes]:
    """A camera that turns and moves through a street. Near things and passers-by smear more."""
    nearness = 0.5 + rng.uniform(0, 0.9) * (_places(side) / _random_line(rng, side)).real
    own = np.zeros((side, side), complex)
    for _ in range(rng.integers(3, 8)):
        height = smooth_noise(side, int(rng.integers(3, 7)), rng)
        within = smoothed((height > np.quantile(height, rng.uniform(0.7, 0.9))) * 1.0, 3)
        nearness += within * (rng.uniform(0.2, 1.2) - nearness)
        own += within * (_random_line(rng, sometimes(rng, 0.5, 3, 14)) - own)
    turn, sideways = (_random_line(rng, rng.uniform(0, 20)) for _ in range(2))
    forward = sometimes(rng, 0.6, 0, 0.1) * (_places(side) - _random_line(rng, side * rng.random()))
    return _swept(light(), turn + nearness * (sideways + forward) + own, 0.3j * rng.normal() * turn)


_SHARP, _SEEING = _of_surfaces(_still), _of_surfaces(_seeing)
_UNEVEN = *map(_of_surfaces, (_subject, _parallax, _depth)), _walking
_BLURS = _SHARP, _of_surfaces(_uniform), _SEEING, _rolling, *_UNEVEN


def _photograph(photo: Planes, rng: Generator) -> Planes:
    return photo


# Each kind of scene, its share of the shots, and its chance of each of the blurs.
_KINDS = (
    ((_photograph,), 0.62, (0.18, 0.2, 0.02, 0.14, 0.12, 0.12, 0.07, 0.15)),
    (hard_scenes.LOOK_BLURRED, 0.14, (0.45, 0.3, 0.07, 0.1, 0.08, 0, 0, 0)),
    (hard_scenes.SMOOTH, 0.12, (0.35, 0.25, 0.25, 0.1, 0.05, 0, 0, 0)),
    ((hard_scenes.planet,), 0.06, (0.2, 0.15, 0.65, 0, 0, 0, 0, 0)),
    ((hard_scenes.small_print,), 0.06, (0.25, 0.7, 0, 0.05, 0, 0, 0, 0)),
)


def _camera(is_measurement: bool, rng: Generator) -> Camera:
    camera = Camera.plain(rng) if is_measurement else Camera.random(rng)
    return camera.calmed(log_uniform(rng, 1, 8 if is_measurement else 2.5))


@dataclass(frozen=True)
class WholeShot:
    """`pixels` are as a file would hold them, and `truth` is as in an `Exposure`."""

    pixels: Planes
    truth: Planes
    is_blurred: bool

    def examined(self, device: torch.device) -> Examination:
        pixels = np.moveaxis(self.pixels, 0, -1).squeeze()
        return Examination.of(Picture.of(pixels, device=str(device)), Metadata())

    @classmethod
    def random(cls, scenes: Scenes, rng: Generator) -> "WholeShot":
        drawings, _, chances = _KINDS[rng.choice(len(_KINDS), p=[kind[1] for kind in _KINDS])]
        draw = drawings[rng.integers(len(drawings))]
        blurring = _BLURS[rng.choice(len(_BLURS), p=chances)]
        side = int(rng.integers(*_SMALL_SIDES if rng.random() < _CHANCE_OF_SMALL else _SIDES))
        if rng.random() < _CHANCE_OF_LARGE:
            draw, blurring, side = _photograph, _of_surfaces(_wide), _LARGE_SIDE
        is_measurement = rng.random() < _CHANCES_OF_MEASUREMENT[blurring is _SEEING]
        camera, margin = _camera(is_measurement, rng), round(_MARGIN * side)
        is_night = draw is _photograph and camera.gamma > 1 and rng.random() < _CHANCE_OF_NIGHT

        def light(side: int) -> Planes:
            scene = draw(scenes.sharp(side, rng), rng).clip(0, 1).astype(np.float32)
            scene = scene.mean(0, keepdims=True).repeat(3, 0) if is_measurement else scene
            if is_night:
                return with_highlights(scene ** (camera.gamma * rng.uniform(1.3, 2.5)), rng)
            if draw is _photograph:
                return scene_light(at_dusk(scene, rng) if camera.gamma > 1 else scene, camera, rng)
            return np.asarray(scene**camera.gamma)

        whole = fast_size(side + 2 * margin)
        inside = np.s_[: 1 if is_measurement else 3, margin : margin + side, margin : margin + side]
        sharp, blurry = (x[inside] for x in blurring(partial(light, whole), whole, rng))
        depth = np.uint8 if camera.clips else np.uint16
        pixels = (camera.record(blurry, rng).clip(0, 1) * np.iinfo(depth).max).round().astype(depth)
        return cls(pixels, camera.ideal(sharp).clip(0, 1), blurring is not _SHARP)
