"""One simulated exposure, from a sharp scene to the file."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator

from deconv.imaging.blur.shapes import Kernel
from deconv.imaging.picture.tone import SRGB
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform
from deconv.operators.convolution import FourierGrid
from deconv.training.scenes import with_highlights

_CHANCE_OF_HIGHLIGHTS = 0.2  # blurry shots are often taken among lights
_CHANCE_OF_DUSK = 0.18  # and in dimmer light than the given pictures
_DARK = 0.2  # a scene with a lower mean is three times as likely to have highlights


def wrapped(kernel: Kernel, shape: tuple[int, ...]) -> Planes:
    """The same blur on a periodic grid, which may be smaller than the kernel."""
    folded = np.zeros(shape, np.float32)
    sides = zip(kernel.shape, shape, strict=True)
    np.add.at(folded, np.ix_(*((np.arange(m) - m // 2 + n // 2) % n for m, n in sides)), kernel)
    return folded


def at_dusk(scene: Planes, rng: Generator) -> Planes:
    """Now and then with darker shadows, which also makes highlights likelier."""
    return scene ** log_uniform(rng, 1.3, 2.6) if rng.random() < _CHANCE_OF_DUSK else scene


def among_lamps(light: Planes, rng: Generator) -> Planes:
    """The second set of highlights also makes some of the first glare."""
    return with_highlights(with_highlights(light, rng), rng)


def scene_light(scene: Planes, camera: Camera, rng: Generator) -> Planes:
    """The light behind a stored picture. A camera with no tone curve may film a print as it is."""
    if camera.gamma == 1 and rng.random() < 0.88:
        light = scene
    else:
        light = SRGB.to_light(torch.from_numpy(scene)).numpy()
    chance = (
        _CHANCE_OF_HIGHLIGHTS
        * (3 if scene.mean() < _DARK else 1)
        * (1 if camera.gamma > 1 else 0.4)
    )
    if camera.clips and rng.random() < chance:
        return with_highlights(light, rng)
    return light * np.float32(log_uniform(rng, 1, 2.5)) if rng.random() < 0.1 else light


@dataclass(frozen=True)
class Exposure:
    """The scene is periodic, so that no pixel is spent on a margin.

    Attributes
    ----------
    truth : what a steady, noiseless camera of the same style would have saved.
    sigma : the root mean square of all that the noise and the compression added.
    """

    light: Planes
    truth: Planes
    shot: Planes
    sigma: float

    @classmethod
    def of(cls, light: Planes, kernel: Kernel, camera: Camera, rng: Generator) -> "Exposure":
        grid = FourierGrid(light.shape[1:])
        transfer = grid.transfer(torch.from_numpy(wrapped(kernel, grid.shape)))
        blurred = grid.inverse(grid.forward(torch.from_numpy(light).float()) * transfer).numpy()
        shot = camera.record(blurred, rng)
        sigma = float(np.sqrt(np.square(shot - camera.ideal(blurred)).mean()))
        return cls(light, camera.ideal(light).astype(np.float32), shot, sigma)
