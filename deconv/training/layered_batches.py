"""Layered shots for the restoring network, with the kernels and masks that a search finds."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from deconv.imaging.blind.layers.bank import RADII, defocus_kernel, line_kernel
from deconv.imaging.blind.layers.lines import motion_of
from deconv.imaging.blind.layers.maps import Survey
from deconv.imaging.blind.layers.motions import likeliest_motions
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.blind.layers.partition import Partition
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import MANY_LAYERS, restored_share
from deconv.imaging.picture.filters import dilate, luminance, resize
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.picture.views import View
from deconv.imaging.priors.network.deconvolutions import Conditions, Deconvolutions
from deconv.imaging.restore.network import LAYERED_TOLERANCE, layered_uncertainty
from deconv.imaging.simulate.camera import log_uniform
from deconv.operators.convolution import FourierGrid, resize_centred
from deconv.operators.periodic import LayeredConvolution, PeriodicConvolution
from deconv.training.batches import Batch
from deconv.training.blurs import misestimated
from deconv.training.drawing import pick
from deconv.training.layer_network import SIDE, WINDOW, candidates_for
from deconv.training.layered_blurs import Cause, by_camera, by_depth, by_rigid_subject
from deconv.training.layered_shots import LayeredShot
from deconv.training.scenes import Scenes
from deconv.training.setting import Setting

_SHOTS = 4  # in a batch
_MOST_LINES = 2  # the other kernels stand for what a search finds elsewhere in a picture
_LINE_ERROR = 0.4  # in pixels: a whole subject shows its motion better than this one crop would
_CHANCE_OF_MARK = 0.5
_ROUGHNESS = 8  # pixels by which a mark is too large
_LEAST_RESTORED = 0.08  # a shot with less teaches little, and is drawn again,
_CHANCE_OF_KEEPING = 0.1  # but for a few
_WEIGHT_OF_SHARP = 0.1  # a sharp part is put back as it was, and matters only to the next pass


@dataclass(frozen=True)
class _Case:
    """What blurs a batch's shots, and how many kernels each is offered."""

    cause: Cause
    kernels: int


_CASES = {
    _Case(by_rigid_subject, 1): 0.36,
    _Case(by_depth, 2): 0.17,
    _Case(by_depth, 4): 0.17,
    _Case(by_camera, 4): 0.3,
}


def _shots(scenes: Scenes, rng: Generator) -> tuple[_Case, list[LayeredShot]]:
    case = pick(rng, _CASES)
    return case, [LayeredShot.random(scenes, SIDE, rng, case.cause) for _ in range(_SHOTS)]


def _subject_kernel(shot: LayeredShot, rng: Generator) -> Tensor:
    """For the part that moved furthest: its own kernel, or the nearest line, a little wrong."""
    motions = torch.stack([motion_of(torch.from_numpy(kernel)) for kernel in shot.kernels])
    part = int((motions.norm(dim=1) * shot.shares.mean((1, 2))).argmax())
    if rng.random() < 0.6:
        return torch.from_numpy(misestimated(shot.kernels[part], rng.uniform(0, 0.4), rng)).float()
    return line_kernel(*(motions[part].numpy() + _LINE_ERROR * rng.normal(size=2)))


def _discs(shot: LayeredShot, count: int, rng: Generator) -> list[Tensor]:
    """Neighbours in the bank, about the radius of the shot's defocus."""
    radii = np.array([2 * kernels.spread(torch.from_numpy(k))[1] for k in shot.kernels])
    radius = np.average(radii, weights=shot.shares.mean((1, 2)).numpy() * (radii > 1) + 1e-6)
    first = np.searchsorted(RADII, radius * np.exp(rng.normal(0, 0.12))) - count // 2
    return [defocus_kernel(r) for r in RADII[np.clip(first, 0, len(RADII) - count) :][:count]]


class LayeredBatches:
    def __init__(self, setting: Setting) -> None:
        self._device = setting.device
        self._layer_network: LayerNetwork = setting.load("layer-network")[1]
        self._layered = setting.draws(_shots)
        self._drawn: dict[_Case, list[LayeredShot]] = {case: [] for case in _CASES}

    def _shot(self, case: _Case, step: int) -> LayeredShot:
        while not self._drawn[case]:
            drawn_for, shots = self._layered.next(step)
            self._drawn[drawn_for] = shots
        return self._drawn[case].pop()

    def _kernels(self, case: _Case, shot: LayeredShot, rng: Generator) -> Tensor:
        if case.cause is by_rigid_subject:
            each = [_subject_kernel(shot, rng)]
        elif case.cause is by_depth:
            each = _discs(shot, case.kernels, rng)
        else:
            planes, lines = shot.planes.to(self._device), self._layer_network.lines
            motions = likeliest_motions(lines, planes, torch.ones_like(planes[0]), _MOST_LINES)
            each = [motion.kernel for motion in motions]
            each += candidates_for(shot, case.kernels + 1 - len(each), rng)[1:]
        each = [kernels.normalised(resize_centred(kernel, (WINDOW, WINDOW))) for kernel in each]
        return torch.stack([*map(kernels.exactly_centred, each)]).to(self._device)

    def _masks(self, case: _Case, shot: LayeredShot, each: Tensor, rng: Generator) -> Tensor:
        """As the search shares the pixels out. Some subjects are marked, roughly."""
        planes, marked, prior = shot.planes.to(self._device), None, 0.0
        if case.cause is by_rigid_subject and rng.random() < _CHANCE_OF_MARK:
            moved = [bool(motion_of(torch.from_numpy(k)).norm() > 1) for k in shot.kernels]
            marked = dilate((shot.shares[moved].sum(0) > 0.5).float(), _ROUGHNESS).to(planes)
            prior = rng.uniform(1, 4)
        view = View(planes, torch.ones_like(planes[0], dtype=torch.bool), (0, 0, SIDE, SIDE))
        survey = Survey(self._layer_network, view, 1.0, marked, gap=0)
        partition = Partition.of(survey, [survey.maps(Blur.of(kernel)) for kernel in each], prior)
        masks = planes.new_zeros(len(each), SIDE, SIDE)
        masks[partition.kept] = resize(partition.masks, (SIDE, SIDE))
        return masks

    def _example(
        self, case: _Case, step: int, rng: Generator
    ) -> tuple[LayeredShot, Tensor, Tensor]:
        """A shot, its kernels and their masks. The last kernel is no blur."""
        while True:
            shot = self._shot(case, step)
            masks = self._masks(case, shot, each := self._kernels(case, shot, rng), rng)
            if masks.sum(0).mean() > _LEAST_RESTORED or rng.random() < _CHANCE_OF_KEEPING:
                break
        no_blur = resize_centred(kernels.no_blur(each), (WINDOW, WINDOW))
        rest = (1 - masks.sum(0)).clamp_min(0)
        return shot, torch.cat([each, no_blur[None]]), torch.cat([masks, rest[None]])

    @torch.no_grad()
    def next(self, step: int, rng: Generator) -> Batch:
        case = pick(rng, _CASES)
        shots, *found = zip(*(self._example(case, step, rng) for _ in range(_SHOTS)), strict=True)
        (each, masks), grid = map(torch.stack, found), FourierGrid((SIDE, SIDE))
        frames, truths, overlays = (
            torch.stack([getattr(shot, name) for shot in shots]).to(self._device)
            for name in ("shot", "truth", "overlay")
        )
        convolutions = [PeriodicConvolution(grid, x) for x in grid.transfer(each).split(1, 1)]
        if rng.random() < 0.15:
            frames, truths = (luminance(x.movedim(1, 0))[:, None] for x in (frames, truths))
        # Most captions are found, and then hide the scene. The others have to be borne.
        hidden = dilate((overlays > 0.1).float(), 2)[:, None] * (rng.random() < 0.7)
        sigma = frames.new_tensor([shot.sigma * np.exp(rng.normal(0, 0.2)) for shot in shots])
        curve = SRGB if rng.random() < 0.8 else NO_CURVE
        uncertainty = layered_uncertainty(case.kernels)
        usual = Conditions.of(frames, curve, 0, uncertainty, 1, LAYERED_TOLERANCE)
        usual.sigma.copy_(sigma.view(-1, 1, 1, 1))
        deconvolutions = Deconvolutions(
            frames.masked_fill(hidden > 0, torch.nan),
            LayeredConvolution(convolutions, masks.split(1, 1)),
            (0, 0),
            usual,
        )
        few = case.kernels < MANY_LAYERS
        start = deconvolutions.start(round(log_uniform(rng, 3, 16)) if few else 3)
        weights = (1 - hidden) * restored_share(1 - masks[:, -1:]).clamp_min(_WEIGHT_OF_SHARP)
        return Batch(deconvolutions, truths, weights, start, 3 + few)
