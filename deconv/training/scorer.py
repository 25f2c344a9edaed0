"""The scorer's data and loss: the proposers' kernels for simulated shots, and their true gains."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from deconv.imaging.blind import kernel_steps
from deconv.imaging.blind.features import FEATURES
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.proposers import shapes
from deconv.imaging.blind.proposers.edges import EdgeSearch
from deconv.imaging.blind.scorer import Models, Scorer
from deconv.imaging.blur import kernels
from deconv.imaging.blur.distance import aligned
from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import resize
from deconv.imaging.picture.metadata import Metadata
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform, sometimes
from deconv.operators.convolution import FourierGrid, fast_size, resize_centred
from deconv.solvers.reporter import Reporter
from deconv.training.blurs import misestimated, random_kernel
from deconv.training.exposure import Exposure, at_dusk, scene_light
from deconv.training.kernel_network import foreign_kernel
from deconv.training.scenes import Scenes, with_soft_background

_SHARP_SHARE = 0.17  # enough sharp shots to learn the odds of blur from
_EDGE_SHARE = 0.2  # the edge search is slow, so only this share of the shots gets it,
_NEW_SEARCH_SHARE = 0.6  # and this share gets a whole learned search
_NARROWEST = 2.5  # barely a blur
_WIDEST = 60.0  # a little beyond what is ever scored
_SCENES_TRIED = 2  # the search picks the most detailed part of a picture too
_GAINS = (-3.0, 9.0)  # beyond these, in dB, the decision is the same
_INVISIBLE = 0.008  # an error under this is worth no gain
_BATCH = 256  # rows
_JITTER = 0.12  # in deviations of each feature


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
    # The scorer sees the most telling part of a picture, often after shrinking has calmed it.
    camera = replace(camera.calmed(log_uniform(rng, 1, 3)), clips=True)
    tried = (scenes(fast_size(side + 2 * margin), rng) for _ in range(_SCENES_TRIED))
    scene = max((x.mean(0, keepdims=True) for x in tried), key=lambda x: _detail(x[0], rng))
    if rng.random() < (0.35 if sharp else 0.08):
        scene = with_soft_background(scene, rng)
    light = scene_light(at_dusk(scene, rng) if camera.gamma > 1 else scene, camera, rng)
    exposure = Exposure.of(light, kernel, camera, rng)
    shot = exposure.shot
    if variation := sometimes(rng, 0.5, 0.5, 3):
        other = Exposure.of(light, misestimated(kernel, variation, rng), camera, rng).shot
        where = resize(torch.from_numpy(rng.normal(size=(3, 3))), shot.shape[1:], "bicubic") > 0
        shot = np.where(where.numpy(), other, shot)
    inside = np.s_[0, margin : margin + side, margin : margin + side]
    return shot[inside], exposure.truth[inside], torch.from_numpy(kernel).float(), camera


def aligned_error(image: Tensor, truth: Tensor) -> Tensor:
    """After the best shift, since a kernel that lies off centre only moves the picture."""
    grid, fade = FourierGrid(truth.shape), taper(truth.shape, [10, 10], truth.device)
    ours, true = (grid.forward((x - truth.mean()) * fade)[None] for x in (image, truth))
    moved = grid.inverse(
        ours * aligned(grid, ours, true * grid.laplacian(truth.device).sqrt()) - true
    )
    return moved.square().sum() / fade.square().sum()


def _proposals(
    models: Models, views: Views, curve: ToneCurve, truth: Tensor, rng: Generator
) -> list[Proposal]:
    """Right and wrong. In a whole picture the searches come near the truth more often than here."""
    silent, found = Reporter(), shapes.likeliest(views, curve, 1.0, None)
    side, width = min(views.whole.shape), max(kernels.extent(truth))
    if rng.random() < _NEW_SEARCH_SHARE or truth.numel() == 1:
        found.append(
            Proposal("", *kernel_steps.follow(models.kernel_network, views, None, None, silent)[:2])
        )
    if rng.random() < _EDGE_SHARE:
        size = min(int(width * log_uniform(rng, 0.6, 2.5)) + 8, side // 3)
        search = EdgeSearch(views, curve, 1.0, size)
        rough = search.rough(None, silent)
        found += [rough, search.polished(rough, silent)]
        found.append(search.relearned(models.kernel_network, rough, silent))
    if truth.numel() > 1:
        near = torch.from_numpy(misestimated(truth.cpu().double().numpy(), rng.uniform(0, 2), rng))
        far = foreign_kernel(resize_centred(truth.cpu(), [len(truth) + 6] * 2), rng)
        for start in (near, far):
            kernel, steps = start.to(truth), int(rng.integers(3))
            kernel, _ = kernel_steps.refined(
                models.kernel_network, views.whole, kernel, side, steps, None, silent
            )
            found.append(Proposal("", kernel))
    return found


def examples(models: Models, scenes: Scenes, rng: Generator) -> Tensor:
    """For one new shot, a row for each candidate: its features, its gain, and 1 if it is blurry."""
    shot, truth, kernel, camera = _shot(scenes, rng)
    device = next(models.kernel_network.parameters()).device
    picture = Picture.of((shot * 255).round().astype(np.uint8), device=str(device))
    views = Views.of(Examination(picture, Metadata(kind="photograph")))
    curve = SRGB if (camera.gamma > 1) == (rng.random() < 0.9) else NO_CURVE
    crops, rows = (
        models.crops(views.whole.planes[None], views.whole.known[None], curve, views.ceiling),
        [],
    )
    for proposal in _proposals(models, views, curve, kernel.to(device), rng):
        measured = crops.measure(crops.framed(proposal.at(1.0))[None])
        features, pilot = measured.features.table(), measured.pilot
        true = torch.from_numpy(truth).to(device)[pilot.inside]
        before, after = (
            aligned_error(each.within(pilot.inside)[0, 0], true) + _INVISIBLE**2
            for each in (crops.unblurred, pilot)
        )
        gain = (10 * (before / after).log10()).clamp(*_GAINS)
        rows.append(torch.cat([features[0], gain[None], gain.new_tensor([kernel.numel() > 1])]))
    return torch.stack(rows).cpu()


class ScorerLoss:
    """The gain's Gaussian likelihood. Noise on the features stands for what real shots add."""

    def __init__(self, scorer: Scorer, rows: Tensor, seed: int) -> None:
        self._scorer, self._rows = scorer, rows
        self._generator = torch.Generator().manual_seed(seed)
        scorer.standardise_to(rows[:, :FEATURES])

    def __call__(self, step: int) -> Tensor:
        rows = self._rows[torch.randint(len(self._rows), (_BATCH,), generator=self._generator)]
        features, (gain, blurry) = rows[:, :FEATURES], rows[:, FEATURES:].T
        noise = torch.randn(features.shape, generator=self._generator) * self._scorer.spread
        gains, log_deviations, odds = self._scorer(features + _JITTER * noise).unbind(-1)
        errors: Tensor = (gains - gain).square() / 2
        spread: Tensor = errors.detach() * (-2 * log_deviations).exp() + log_deviations
        return (
            errors.mean()
            + spread.mean()
            + binary_cross_entropy_with_logits(odds, blurry.expand_as(odds))
        )
