"""Simulated shots of one kernel each, for the restoring network to learn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from deconv.imaging.picture.noise import impulse_tolerance
from deconv.imaging.picture.tone import MILD_CURVE, NO_CURVE, SRGB
from deconv.imaging.priors.network.deconvolutions import Conditions, Deconvolutions
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform, sometimes
from deconv.operators.convolution import FourierGrid, pad_to, window
from deconv.operators.periodic import PeriodicConvolution
from deconv.options import LARGEST_KERNEL
from deconv.training.blurs import misestimated, random_kernel
from deconv.training.exposure import Exposure, at_dusk, scene_light, wrapped
from deconv.training.scenes import Scenes
from deconv.training.setting import Setting

# A crop's side, the crops in a batch, and the range of their blurs.
_SMALL_BLURS = (96, 10, 2.5, 36)
_LARGE_BLURS = (192, 3, 18, LARGEST_KERNEL)
_WEIGHT_OUTSIDE = 0.03  # the scene outside the frame matters only to the next pass


@dataclass
class Batch:
    """Shots that are being restored, and the `scene` after their latest pass."""

    deconvolutions: Deconvolutions
    truth: Tensor
    weights: Tensor
    scene: Tensor
    passes_left: int
    noise: tuple[Tensor, Tensor] | None = None
    """Frames for the noise gauge, and the true deviation in each."""
    first: bool = True


def _damaged(shot: Planes, rng: Generator) -> Planes:
    """Sometimes with outliers, and sometimes with holes."""
    if rng.random() < 0.11:
        hit = rng.random(shot.shape[int(rng.integers(2)) :]) < log_uniform(rng, 3e-3, 0.1)
        shot = np.where(hit, rng.random(shot.shape, np.float32) ** rng.choice((0, 1, 1)), shot)
    for _ in range(int(sometimes(rng, 0.05, 1, 5))):
        top, left = rng.integers(shot.shape[1:])
        shot[:, top : top + rng.integers(1, 30), left : left + rng.integers(1, 8)] = np.nan
    return shot.astype(np.float32)


def _uncertainty_and_error(rng: Generator) -> tuple[float, float]:
    """What the network is told of a kernel, and how wrong that kernel really is."""
    if rng.random() < 0.55:
        return 0.0, sometimes(rng, 0.5, 0, rng.choice((0.7, 2.2)))
    uncertainty = 2 * rng.beta(1.5, 2.5)
    return uncertainty, uncertainty * rng.uniform(0.2, 2.0)


def _shots(scenes: Scenes, rng: Generator) -> tuple[bool, tuple[list[Any], ...]]:
    """Whether they have a tone curve, and the shots with their truths, kernels and facts."""
    side, count, narrowest, widest = _SMALL_BLURS if rng.random() < 0.62 else _LARGE_BLURS
    curved, grey, grid = rng.random() < 0.63, rng.random() < 0.3, FourierGrid((side, side))
    shots, truths, kernels, facts = [], [], [], []
    for _ in range(count):
        steady = side == _SMALL_BLURS[0] and rng.random() < 0.17
        camera = (Camera.random if curved else Camera.plain)(
            rng, rng.random() < (0.75 if steady else 0.04)
        )
        extent = narrowest * (widest / narrowest) ** rng.beta(*(1.4, 1) if side < 100 else (1, 2))
        kernel = np.ones((1, 1)) if steady else random_kernel(rng, extent)
        scene = scenes(side, rng)
        scene = at_dusk(scene, rng) if curved else scene
        light = scene_light(scene.mean(0, keepdims=True) if grey else scene, camera, rng)
        exposure = Exposure.of(light, kernel, camera, rng)
        highlights = light.clip(1) ** (1 / (SRGB.exponent if curved else 1)) - 1
        truths.append(exposure.truth + camera.clips * highlights * (exposure.truth > 0.99))
        shots.append(_damaged(exposure.shot, rng))
        uncertainty, error = (0.0, 0.0) if steady else _uncertainty_and_error(rng)
        kernel = misestimated(kernel, error, rng)
        kernels.append(wrapped(kernel, grid.shape)[None])
        told = exposure.sigma * np.exp(rng.normal(scale=0.2 if camera.qualities else 0.07))
        tolerance = impulse_tolerance(torch.from_numpy(kernel))
        facts.append((exposure.sigma, told, uncertainty, 1 if camera.clips else np.inf, tolerance))
    return curved, (shots, truths, kernels, facts)


class OneKernelBatches:
    def __init__(self, setting: Setting) -> None:
        self._device, self._draws = setting.device, setting.draws(_shots)

    def next(self, step: int, rng: Generator) -> Batch:
        curved, (shots, truths, kernels, facts) = self._draws.next(step)
        side = len(shots[0][0])
        grid = FourierGrid((side, side))

        def tensor(arrays: object) -> Tensor:
            return torch.from_numpy(np.array(arrays, np.float32)).to(self._device)

        sigma, *columns = tensor(facts).T[..., None, None, None]
        # The curve is found from the pixels, which sometimes goes wrong.
        chances = (0.03, 0.09, 0.88) if curved else (0.92, 0.06, 0.02)
        conditions = Conditions((NO_CURVE, MILD_CURVE, SRGB)[rng.choice(3, p=chances)], *columns)
        top, left = (int(sometimes(rng, 0.3, 2, side / 6)) for _ in range(2))
        inside = window((side - 2 * top, side - 2 * left), (top, left))
        frames = tensor(shots)[inside]
        blur = PeriodicConvolution(grid, grid.transfer(tensor(kernels)))
        deconvolutions = Deconvolutions(frames, blur, (top, left), conditions)
        weights = pad_to(torch.ones_like(frames[0, 0]), grid.shape, (top, left))
        weights.clamp_min_(_WEIGHT_OUTSIDE)
        start = deconvolutions.start(round(log_uniform(rng, 3, 25)))
        passes = int(rng.choice((2, 3, 4), p=(0.35, 0.45, 0.2)))
        noise = deconvolutions.model.data[inside], sigma.flatten()
        return Batch(deconvolutions, tensor(truths), weights / weights.mean(), start, passes, noise)
