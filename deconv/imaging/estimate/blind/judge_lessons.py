"""What the judge learns from: the searches' kernels for simulated shots, and their true gains."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from deconv.imaging.blur import kernels
from deconv.imaging.blur.distance import aligned
from deconv.imaging.estimate.blind import learned
from deconv.imaging.estimate.blind.candidates import Proposal, blend, by_edges, clean_shapes
from deconv.imaging.estimate.blind.finder_lessons import foreign_kernel
from deconv.imaging.estimate.blind.judge import FEATURES, Hearing, Judge, Models
from deconv.imaging.estimate.kernel_fit import taper
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import resize
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.picture.views import Views
from deconv.imaging.simulate.blurs import misjudged, random_kernel
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform, sometimes
from deconv.imaging.simulate.exposure import Exposure, scene_light
from deconv.imaging.simulate.scenes import Scenes, with_soft_background
from deconv.metadata import Metadata
from deconv.operators.convolution import FourierGrid, fast_size, resize_centred
from deconv.solvers.reporter import Reporter

_SHARP_SHARE, _EDGE_SHARE = 0.22, 0.3
_GAINS, _INVISIBLE = (-5.0, 9.0), 0.006
_BATCH, _JITTER = 256, 0.12


def _shot(scenes: Scenes, rng: Generator) -> tuple[Planes, Planes, Tensor, Camera]:
    """A shot, its truth, its kernel and its camera. The blur often varies, as real blur does."""
    sharp, extent = rng.random() < _SHARP_SHARE, log_uniform(rng, 2.5, 48)
    kernel = np.ones((1, 1)) if sharp else random_kernel(rng, extent)
    side, margin = int(max(rng.uniform(112, 176), 4.3 * extent)), math.ceil(0.6 * extent) + 2
    camera = (Camera.random if rng.random() < 0.72 else Camera.plain)(rng, rng.random() < 0.04)
    scene = scenes(fast_size(side + 2 * margin), rng).mean(0, keepdims=True)
    if rng.random() < (0.35 if sharp else 0.08):
        scene = with_soft_background(scene, rng)
    light = scene_light(scene, camera, rng)
    exposure = Exposure.of(light, kernel, camera, rng)
    shot = exposure.shot
    if variation := sometimes(rng, 0.35, 0.5, 3):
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


def examples(models: Models, scenes: Scenes, rng: Generator) -> Tensor:
    """For one new shot, a row for each candidate: its features, its gain, and 1 if it is blurry."""
    shot, truth, kernel, camera = _shot(scenes, rng)
    device = next(models.finder.parameters()).device
    picture = Picture.of(
        (shot * 255).round().astype(np.uint8) if camera.clips else shot, device=str(device)
    )
    views, silent = Views.of(Examination(picture, Metadata(kind="photograph"))), Reporter()
    curve = SRGB if (camera.gamma > 1) == (rng.random() < 0.93) else NO_CURVE
    found, scale, _ = learned.follow(models.finder, views, None, 0, silent)
    proposals = [
        Proposal("learned", found, scale),
        *clean_shapes(views, curve, 1.0, None)[: rng.integers(1, 3)],
    ]
    if rng.random() < _EDGE_SHARE:
        size = int(max(kernels.extent(kernel)) * rng.uniform(1.2, 2.5)) + 6
        proposals += by_edges(models.finder, views, curve, 1.0, min(size, len(shot) // 3), silent)
        proposals.append(blend(proposals[0], proposals[-3])[0])
    elif kernel.numel() > 1:
        proposals.append(
            Proposal(
                "other",
                foreign_kernel(resize_centred(kernel, [len(kernel) + 6] * 2), rng).to(device),
            )
        )
    hearing, rows = Hearing.of(models, views, views.whole, curve), []
    for proposal in proposals:
        features, _, trial = hearing.evidence(hearing.framed(proposal.at(1.0))[None])
        true = torch.from_numpy(truth).to(device)[trial.inside]
        before, after = (
            _error(x[0, 0], true) for x in (trial.capture.values[trial.inside], trial.restored)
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
