"""The checker's loss, on simulated shots that are restored with right and with wrong kernels.

Not on what blind searches restored: from those it learns to give back good parts of real pictures.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean, luminance, resize
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.restore.checker import Checker, Outcome
from deconv.imaging.restore.run import restore_picture
from deconv.imaging.simulate.camera import Camera, log_uniform, sometimes
from deconv.options import Options
from deconv.solvers.reporter import Reporter
from deconv.training.blurs import misestimated, random_kernel
from deconv.training.drawing import pick
from deconv.training.exposure import Exposure, among_lamps, at_dusk, scene_light
from deconv.training.hard_scenes import Drawing, dunes, facade, screenshot
from deconv.training.scenes import Scenes
from deconv.training.setting import Setting

_SIDE, _CROP, _BATCH = 160, 96, 12
_PRIORS = {"network": 0.85, "tv": 0.15}
_STEPS_PER_SHOT = 3  # a shot takes as long to restore as several steps do, so it is used again
_WIDTHS = 3, 28
_WIDE_SHARE = 0.12  # of shots that are twice as large, as is their blur
_NIGHT_SHARE = 0.2  # streaks of light look sharp, and still have to be undone
_MISLEADING_SHARE = 0.25  # a regular pattern that is well restored looks like ringing
_MISLEADING: dict[Drawing, float] = {facade: 3, dunes: 1, screenshot: 1}
_CELL = 16
_INVISIBLE = 0.004
# How the kernel that is given relates to the shot, and how often.
_CASES = {"right": 0.3, "misestimated": 0.15, "unrelated": 0.1, "sharp": 0.2, "partly sharp": 0.25}

Example = tuple[Tensor, float]
"""An outcome's planes, below them the change that is right, and the blur's width."""


def _shot(scenes: Scenes, rng: Generator) -> tuple[Tensor, Tensor, Blur, Camera]:
    """The shot, its truth, and the blur to restore it with."""
    case = pick(rng, _CASES)
    camera = (Camera.random if rng.random() < 0.75 else Camera.plain)(rng, False)
    zoom = 2 if rng.random() < _WIDE_SHARE else 1
    scene = at_dusk(scenes.sharp(zoom * _SIDE, rng), rng)
    if rng.random() < _MISLEADING_SHARE:
        scene = pick(rng, _MISLEADING)(scene, rng).clip(0, 1).astype(np.float32)
    light = scene_light(scene.mean(0, keepdims=True) if rng.random() < 0.5 else scene, camera, rng)
    if camera.clips and rng.random() < _NIGHT_SHARE:
        light = among_lamps(light * log_uniform(rng, 0.05, 0.7), rng)
    given, other = (
        random_kernel(rng, zoom * log_uniform(rng, *_WIDTHS) ** 0.6 * _WIDTHS[1] ** 0.4)
        for _ in range(2)
    )
    steady = random_kernel(rng, 1.5) if rng.random() < 0.3 else np.ones((1, 1))
    exposure = Exposure.of(
        light, {"unrelated": other, "sharp": steady}.get(case, given), camera, rng
    )
    shot = exposure.shot
    if case == "partly sharp":
        bumps = resize(torch.from_numpy(rng.normal(size=(3, 3))), shot.shape[1:], "bicubic").numpy()
        still = Exposure.of(light, other if rng.random() < 0.25 else steady, camera, rng).shot
        shot = np.where(bumps > np.quantile(bumps, rng.uniform(0.2, 0.8)), still, shot)
    hit = rng.random(shot.shape[1:]) < sometimes(rng, 0.06, 0.003, 0.08)
    shot = np.where(hit, rng.random(shot.shape), shot)
    given = misestimated(given, rng.uniform(0.5, 3) * (case == "misestimated"), rng)
    blur = Blur.of(torch.from_numpy(given).float(), sometimes(rng, 0.5, 0.4, 1.3))
    return torch.from_numpy(shot).float(), torch.from_numpy(exposure.truth), blur, camera


def _restored(shot: tuple[Tensor, Tensor, Blur, Camera], prior: str, setting: Setting) -> Example:
    pixels, truth, blur, camera = shot
    before = Picture.of(pixels.clamp(0, 1), channel_axis=0, device=str(setting.device))
    examination = Examination.of(before, Metadata(kind="photograph"))
    options = Options(prior=prior, linear=camera.gamma > 1)
    result = restore_picture(examination, blur, options, setting.load, Reporter())
    after = replace(before, pixels=result.image)
    outcome = Outcome.of(before, after, blur, result.curve or NO_CURVE)
    wanted = block_mean(luminance(truth.to(setting.device)), outcome.factor) - outcome.planes[0]
    return torch.cat([outcome.planes, wanted[None]]).half(), outcome.width


class CheckerLoss:
    """The logarithm of the error in each cell, when its shares of the change are kept."""

    def __init__(self, checker: Checker, setting: Setting) -> None:
        self._checker, self._setting, self._draws = checker, setting, setting.draws(_shot)
        self._examples: list[Example] = []

    def __call__(self, step: int) -> Tensor:
        rng = np.random.default_rng([self._setting.seed, step])
        while not self._examples or step % _STEPS_PER_SHOT == 0:
            with torch.no_grad():
                example = _restored(self._draws.next(step), pick(rng, _PRIORS), self._setting)
            if len(example[0][0]) >= _CROP:
                self._examples.append(example)
                break
        crops, widths = [], []
        for index in rng.integers(len(self._examples), size=_BATCH):
            planes, width = self._examples[index]
            top, left = rng.integers(len(planes[0]) - _CROP + 1, size=2)
            crop = planes[:, top : top + _CROP, left : left + _CROP]
            crop = crop.rot90(int(rng.integers(4)), (1, 2))
            crops.append(crop.flip(2) if rng.random() < 0.5 else crop)
            widths.append(width)
        batch = torch.stack(crops).float()
        change, wanted = batch[:, 1], batch[:, 3]
        shares = self._checker(batch[:, :3], batch.new_tensor(widths))
        errors = block_mean((shares * change - wanted).square(), _CELL) + _INVISIBLE**2
        # Where little is at stake, a share still has to say whether the change is right.
        aligned, energy = (block_mean(change * x, _CELL) for x in (wanted, change))
        best = (aligned / (energy + 1e-9)).clamp(0, 1)
        off = (block_mean(shares, _CELL) - best).square() * energy / (energy + _INVISIBLE**2)
        return errors.log().mean() + 2 * off.mean()
