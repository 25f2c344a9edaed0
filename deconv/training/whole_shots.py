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
from deconv.training.drawing import pick
from deconv.training.exposure import among_lamps, at_dusk, scene_light
from deconv.training.layered_blurs import Surface
from deconv.training.layered_shots import stacked
from deconv.training.outlines import smooth_noise
from deconv.training.scenes import Scenes

_SIDES = (320, 384)  # from where fields are tried
_SMALL_SIDES = (140, 280)
_LARGE_SIDE = 1000  # bears out a wide blur, and takes five times as long
_CHANCE_OF_SMALL = 0.2
_MARGIN = 0.06  # of the side, which is cut off: the blur wraps around there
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


def _soft_lens(rng: Generator, side: int) -> list[Surface]:
    kernel = shapes.gaussian(rng.uniform(0.7, 1.6))
    return [[kernel / kernel.sum()]]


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


_BLURS: dict[str, Blurring] = {
    "sharp": _of_surfaces(_still),
    "uniform": _of_surfaces(_uniform),
    "wide": _of_surfaces(_wide),
    "lens": _of_surfaces(_soft_lens),
    "seeing": _of_surfaces(_seeing),
    "subject": _of_surfaces(_subject),
    "parallax": _of_surfaces(_parallax),
    "depth": _of_surfaces(_depth),
    "roll": _rolling,
    "street": _walking,
}


def photograph(photo: Planes, rng: Generator) -> Planes:
    return photo


def night(photo: Planes, rng: Generator) -> Planes:
    return np.asarray(photo ** rng.uniform(1.3, 2.5))


def _as_drawn(scene: Planes, camera: Camera, rng: Generator) -> Planes:
    return np.asarray(scene**camera.gamma)


def _at_any_hour(scene: Planes, camera: Camera, rng: Generator) -> Planes:
    return scene_light(at_dusk(scene, rng) if camera.gamma > 1 else scene, camera, rng)


def _by_lamps(scene: Planes, camera: Camera, rng: Generator) -> Planes:
    return among_lamps(scene**camera.gamma, rng)


@dataclass(frozen=True, eq=False)
class _Scenery:
    """Scenes of one kind, the weight of each blur on them, and the light that they give.

    A `measured` share of their shots is grey and linear.
    """

    drawings: tuple[hard_scenes.Drawing, ...]
    blurs: dict[str, float]
    lighting: Callable[[Planes, Camera, Generator], Planes] = _as_drawn
    measured: float = 0.2


_EVEN: dict[str, float] = {"sharp": 24, "uniform": 36, "lens": 13, "seeing": 4, "wide": 0.7}
_UNEVEN: dict[str, float] = {"roll": 18, "subject": 11, "parallax": 9, "depth": 5, "street": 20}
_AT_NIGHT: dict[str, float] = {"sharp": 15, "uniform": 45, "roll": 12, "wide": 5, "street": 6}
_ON_HARD_SCENES: dict[str, float] = {"sharp": 36, "uniform": 30, "roll": 10, "subject": 6}
_SCENERIES = {
    _Scenery((photograph,), _EVEN | _UNEVEN, _at_any_hour, 0.25): 46.0,
    # The networks err most among lamps, whose streaks look sharp.
    _Scenery((night,), _AT_NIGHT, _by_lamps, 0): 8,
    _Scenery(hard_scenes.LOOK_BLURRED, _ON_HARD_SCENES | {"seeing": 10}): 15,
    _Scenery((hard_scenes.portrait,), {"sharp": 70, "roll": 10, "uniform": 12, "lens": 8}): 4,
    _Scenery(hard_scenes.SMOOTH, _ON_HARD_SCENES | {"seeing": 15}): 18,
    _Scenery((hard_scenes.planet,), {"sharp": 25, "uniform": 10, "seeing": 65}, measured=0.7): 4,
    _Scenery((hard_scenes.small_print,), {"sharp": 15, "uniform": 80, "roll": 5}, measured=0.1): 5,
}


def _camera(is_measurement: bool, rng: Generator) -> Camera:
    camera = Camera.plain(rng) if is_measurement else Camera.random(rng)
    return camera.calmed(log_uniform(rng, 1, 8 if is_measurement else 2.5))


@dataclass(frozen=True)
class WholeShot:
    """`pixels` are as a file would hold them, and `truth` is as in an `Exposure`."""

    pixels: Planes
    truth: Planes
    scene: str
    blur: str

    def examined(self, device: torch.device) -> Examination:
        pixels = np.moveaxis(self.pixels, 0, -1).squeeze()
        return Examination.of(Picture.of(pixels, device=str(device)), Metadata())

    @classmethod
    def random(cls, scenes: Scenes, rng: Generator) -> "WholeShot":
        scenery = pick(rng, _SCENERIES)
        draw, blur = scenery.drawings[rng.integers(len(scenery.drawings))], pick(rng, scenery.blurs)
        side = int(rng.integers(*_SMALL_SIDES if rng.random() < _CHANCE_OF_SMALL else _SIDES))
        side = _LARGE_SIDE if blur == "wide" else side
        is_measurement = rng.random() < scenery.measured
        camera, margin = _camera(is_measurement, rng), round(_MARGIN * side)

        def light(side: int) -> Planes:
            scene = draw(scenes.sharp(side, rng), rng).clip(0, 1).astype(np.float32)
            scene = scene.mean(0, keepdims=True).repeat(3, 0) if is_measurement else scene
            return scenery.lighting(scene, camera, rng)

        whole = fast_size(side + 2 * margin)
        inside = np.s_[: 1 if is_measurement else 3, margin : margin + side, margin : margin + side]
        sharp, blurry = (x[inside] for x in _BLURS[blur](partial(light, whole), whole, rng))
        depth = np.uint8 if camera.clips else np.uint16
        pixels = (camera.record(blurry, rng).clip(0, 1) * np.iinfo(depth).max).round().astype(depth)
        return cls(pixels, camera.ideal(sharp).clip(0, 1), draw.__name__, blur)
