"""What the judge learns from: the searches' kernels for simulated shots, and their true gains."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from deconv.imaging.blur import kernels
from deconv.imaging.blur.distance import aligned
from deconv.imaging.estimate.blind import learned
from deconv.imaging.estimate.blind.candidates import EdgeSearch, Proposal, clean_shapes, relearned
from deconv.imaging.estimate.blind.finder_lessons import foreign_kernel
from deconv.imaging.estimate.blind.judge import FEATURES, Hearing, Judge, Models
from deconv.imaging.estimate.kernel_fit import taper
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import resize
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.simulate.blurs import misjudged, random_kernel
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform, sometimes
from deconv.imaging.simulate.exposure import Exposure, at_dusk, scene_light
from deconv.imaging.simulate.scenes import Scenes, with_soft_background
from deconv.metadata import Metadata
from deconv.operators.convolution import FourierGrid, fast_size, resize_centred
from deconv.solvers.reporter import Reporter

_SHARP_SHARE, _EDGE_SHARE, _NEW_SEARCH_SHARE = 0.17, 0.2, 0.6
_NARROWEST, _WIDEST, _SCENES_TRIED = 2.5, 60.0, 2
_GAINS, _INVISIBLE = (-3.0, 9.0), 0.008
_BATCH, _JITTER = 256, 0.12


def _detail(scene: Planes, rng: Generator) -> float:
    """Some chance is mixed in, or print would always win."""
    return float(np.abs(scene[4:, 4:] - scene[:-4, :-4]).mean()) * log_uniform(rng, 1, 4)


def _shot(scenes: Scenes, rng: Generator) -> tuple[Planes, Planes, Tensor, Camera]:
    """A shot, its truth, its kernel and its camera. The blur often varies, as real blur does."""
    sharp = rng.random() < _SHARP_SHARE
    extent = _NARROWEST * (_WIDEST / _NARROWEST) ** rng.beta(1.5, 1)
    kernel = np.ones((1, 1)) if sharp else random_kernel(rng, extent)
    side, margin = int(max(rng.uniform(128, 160), 3.6 * extent)), math.ceil(0.6 * extent) + 2
    camera = (Camera.random if rng.random() < 0.72 else Camera.plain)(rng, rng.random() < 0.03)
    # The judge hears the most telling part of a picture, often after shrinking has calmed it.
    calm = log_uniform(rng, 1, 3)
    camera = replace(
        camera, photons=camera.photons * calm**2, read_noise=camera.read_noise / calm, clips=True
    )
    tried = (scenes(fast_size(side + 2 * margin), rng) for _ in range(_SCENES_TRIED))
    scene = max((x.mean(0, keepdims=True) for x in tried), key=lambda x: _detail(x[0], rng))
    if rng.random() < (0.35 if sharp else 0.08):
        scene = with_soft_background(scene, rng)
    light = scene_light(at_dusk(scene, rng) if camera.gamma > 1 else scene, camera, rng)
    exposure = Exposure.of(light, kernel, camera, rng)
    shot = exposure.shot
    if variation := sometimes(rng, 0.5, 0.5, 3):
        other = Exposure.of(light, misjudged(kernel, variation, rng), camera, rng).shot
        where = resize(torch.from_numpy(rng.normal(size=(3, 3))), shot.shape[1:], "bicubic") > 0
        shot = np.where(where.numpy(), other, shot)
    inside = np.s_[0, margin : margin + side, margin : margin + side]
    return shot[inside], exposure.truth[inside], torch.from_numpy(kernel).float(), camera


def _error(image: Tensor, truth: Tensor) -> Tensor:
    """After the best shift, since a kernel that lies off centre only moves the picture."""
    grid, fade = FourierGrid(truth.shape), taper(truth.shape, [10, 10], truth.device)
    ours, true = (grid.forward((x - truth.mean()) * fade)[None] for x in (image, truth))
    moved = grid.inverse(
        ours * aligned(grid, ours, true * grid.laplacian(truth.device).sqrt()) - true
    )
    return moved.square().sum() / fade.square().sum() + _INVISIBLE**2


def _proposals(
    models: Models, views: Views, curve: ToneCurve, truth: Tensor, rng: Generator
) -> list[Proposal]:
    """Right and wrong. In a whole picture the searches come near the truth more often than here."""
    silent, found = Reporter(), clean_shapes(views, curve, 1.0, None)
    side, width = min(views.whole.shape), max(kernels.extent(truth))
    if rng.random() < _NEW_SEARCH_SHARE or truth.numel() == 1:
        found.append(Proposal("", *learned.follow(models.finder, views, None, None, silent)[:2]))
    if rng.random() < _EDGE_SHARE:
        size = min(int(width * log_uniform(rng, 0.6, 2.5)) + 8, side // 3)
        search = EdgeSearch(views, curve, 1.0, size)
        rough = search.rough(None, silent)
        found += [rough, search.polished(rough, silent)]
        found.append(relearned(models.finder, views, curve, rough, size, silent))
    if truth.numel() > 1:
        near = torch.from_numpy(misjudged(truth.cpu().double().numpy(), rng.uniform(0, 2), rng))
        far = foreign_kernel(resize_centred(truth.cpu(), [len(truth) + 6] * 2), rng)
        for start in (near, far):
            kernel, steps = start.to(truth), int(rng.integers(3))
            kernel = learned.refined(models.finder, views.whole, kernel, side, steps, None, silent)[
                0
            ]
            found.append(Proposal("", kernel))
    return found


def examples(models: Models, scenes: Scenes, rng: Generator) -> Tensor:
    """For one new shot, a row for each candidate: its features, its gain, and 1 if it is blurry."""
    shot, truth, kernel, camera = _shot(scenes, rng)
    device = next(models.finder.parameters()).device
    picture = Picture.of((shot * 255).round().astype(np.uint8), device=str(device))
    views = Views.of(Examination(picture, Metadata(kind="photograph")))
    curve = SRGB if (camera.gamma > 1) == (rng.random() < 0.9) else NO_CURVE
    hearing, rows = Hearing.of(models, views, views.whole, curve), []
    for proposal in _proposals(models, views, curve, kernel.to(device), rng):
        features, _, trial = hearing.evidence(hearing.framed(proposal.at(1.0))[None])
        true = torch.from_numpy(truth).to(device)[trial.inside]
        before, after = (
            _error(each.within(trial.inside)[0, 0], true) for each in (hearing.unblurred, trial)
        )
        gain = (10 * (before / after).log10()).clamp(*_GAINS)
        rows.append(torch.cat([features[0], gain[None], gain.new_tensor([kernel.numel() > 1])]))
    return torch.stack(rows).cpu()


class JudgingLesson:
    """The gain's Gaussian likelihood. Noise on the features stands for what real shots add."""

    def __init__(self, judge: Judge, rows: Tensor, seed: int) -> None:
        self._judge, self._rows = judge, rows
        self._generator = torch.Generator().manual_seed(seed)
        judge.centre.copy_(rows[:, :FEATURES].mean(0))
        judge.spread.copy_(rows[:, :FEATURES].std(0, correction=0) + 1e-3)

    def __call__(self, step: int) -> Tensor:
        rows = self._rows[torch.randint(len(self._rows), (_BATCH,), generator=self._generator)]
        features, (gain, blurry) = rows[:, :FEATURES], rows[:, FEATURES:].T
        noise = torch.randn(features.shape, generator=self._generator) * self._judge.spread
        gains, log_deviations, odds = self._judge(features + _JITTER * noise).unbind(-1)
        errors: Tensor = (gains - gain).square() / 2
        spread: Tensor = errors.detach() * (-2 * log_deviations).exp() + log_deviations
        return (
            errors.mean()
            + spread.mean()
            + binary_cross_entropy_with_logits(odds, blurry.expand_as(odds))
        )
