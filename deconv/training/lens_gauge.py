"""The lens gauge's data and loss: crops through a camera, each with the σ of its blur."""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from deconv.imaging.blur import shapes
from deconv.imaging.lens.gauge import SIDE, LensGauge
from deconv.imaging.picture.filters import luminance
from deconv.imaging.simulate.camera import Camera, Planes, smoothed
from deconv.training.scenes import Scenes
from deconv.training.setting import Setting

_BATCH = 32
_NEW_SHOTS = 4  # in each step: simulating takes longer than learning,
_KEPT = 20_000  # so this many are kept, and each is cut and turned anew when it is drawn
_MARGIN = 16  # room to move a crop against JPEG's blocks
_LEAST_SIGMA = 0.25  # a narrower Gaussian leaves the pixels as they are
_SLIGHT_SIGMA = 1.7  # most shots are of a lens's own softness,
_WIDEST_SIGMA = 3.5  # and the others stand for what is out of focus
_SLIGHT_SHARE = 0.85
_DISC_SHARE = 0.15
_PLAIN_SHARE = 0.12  # of cameras that store the light as it is
_CALMING = 3.0  # pictures that are worth sharpening are up to this much cleaner than shaken ones


def _shot(scenes: Scenes, rng: Generator) -> tuple[Planes, float]:
    camera = Camera.plain(rng) if rng.random() < _PLAIN_SHARE else Camera.random(rng)
    light = scenes.sharp(SIDE + _MARGIN, rng).clip(0, 1) ** camera.gamma
    sigma = rng.uniform(0, _SLIGHT_SIGMA if rng.random() < _SLIGHT_SHARE else _WIDEST_SIGMA)
    if sigma > 2 * _LEAST_SIGMA and rng.random() < _DISC_SHARE:
        disc = shapes.disc(2 * sigma)
        light = ndimage.convolve(light, disc[None] / disc.sum())
    else:
        light = smoothed(light, sigma)
    # Enlarging would be a blur that the label leaves out.
    camera = replace(camera.calmed(rng.uniform(1, _CALMING)), shrink=0)
    shot = camera.record(light.astype(np.float32), rng)
    return luminance(torch.from_numpy(shot)).half().numpy(), max(sigma, _LEAST_SIGMA)


class LensGaugeLoss:
    """The negative log-likelihood of the true σ under a Laplace distribution."""

    def __init__(self, gauge: LensGauge, setting: Setting) -> None:
        self._gauge, self._draws = gauge, setting.draws(_shot)
        self._rng, self._shots = np.random.default_rng(setting.seed), list[tuple[Planes, float]]()

    def _crop(self, shot: Tensor) -> Tensor:
        top, left = self._rng.integers(_MARGIN + 1, size=2)
        crop = shot[top : top + SIDE, left : left + SIDE].rot90(int(self._rng.integers(4)))
        return crop.flip(0) if self._rng.random() < 0.5 else crop

    def __call__(self, step: int) -> Tensor:
        self._shots = [*self._shots[-_KEPT:], *(self._draws.next(step) for _ in range(_NEW_SHOTS))]
        drawn = [self._shots[n] for n in self._rng.integers(len(self._shots), size=_BATCH)]
        crops = torch.stack([self._crop(torch.from_numpy(shot)) for shot, _ in drawn])
        crops = crops.to(next(self._gauge.parameters()))
        sigma, error = self._gauge(crops)
        truth = crops.new_tensor([width for _, width in drawn])
        loss: Tensor = ((sigma - truth).abs() / error + error.log()).mean()
        return loss
