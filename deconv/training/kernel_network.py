"""The kernel network's loss, in searches from coarse to fine that follow its own kernels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from deconv.imaging.blind.kernel_network import (
    CELL,
    KernelNetwork,
    Prediction,
    next_kernels,
)
from deconv.imaging.blind.kernel_steps import SHARE_OF_SIDE, WIDEST
from deconv.imaging.blur import kernels, shapes
from deconv.imaging.blur.distance import aligned, kernel_distance
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.filters import block_mean, resize
from deconv.imaging.picture.tone import NEARLY_CLIPPED, SRGB
from deconv.imaging.simulate.camera import Camera, log_uniform, smoothed
from deconv.operators.convolution import FourierGrid, fast_size, pad_to, power
from deconv.training.blurs import misestimated, random_kernel
from deconv.training.exposure import Exposure, scene_light
from deconv.training.scenes import Scenes, with_soft_background
from deconv.training.setting import Setting

_PICTURES = 6  # in a batch
_SEARCHES_IN_TURN = 8  # so that one step after another sees different scales
_NARROWEST = 4.0  # a narrower blur is learned from the coarse scales of wider ones
# A crop's side, up to each extent of the blur.
_SIDES = ((11, 96), (23, 128), (40, 160), (math.inf, 192))
_SHARP_SHARE = 0.08  # it must also learn to leave no blur as it is
_FOREIGN_SHARE = 0.18  # and to read the kernels of other proposers
_GOOD_ENOUGH = 0.003  # a kernel that is nearer than this restores no better
_INVISIBLE = 0.004  # one step of 8 bits
_WEIGHT_OF_ERRORS = 0.5  # predicting errors matters less than finding the kernel


@dataclass
class _Level:
    """Shots of one size. Each level has new scenes, which spares simulating a large picture."""

    views: Tensor
    scenes: Tensor
    sigma: Tensor
    beliefs: list[float]
    truths: Tensor
    steps_left: int

    @cached_property
    def grid(self) -> FourierGrid:
        return FourierGrid(self.views.shape[2:])

    def to(self, device: torch.device) -> "_Level":
        tensors = "views", "scenes", "sigma", "truths"
        return replace(self, **{name: getattr(self, name).to(device) for name in tensors})

    def errors(self, guesses: Tensor) -> Tensor:
        """Cell by cell, the error before and after a linear restoration."""
        grid = self.grid
        true, ours = grid.transfer(self.truths), grid.transfer(guesses)
        laplacian, scenes = grid.laplacian(true.device), grid.forward(self.scenes)
        after = true * ours.conj() / (power(ours) + (0.001 + 30 * self.sigma**2) * laplacian)
        errors = []
        for passed in (true, after):
            moved = passed * aligned(grid, passed, power(scenes))
            errors.append(grid.inverse((moved - 1) * scenes).square())
        return block_mean(torch.stack(errors, 1), CELL) + (
            _INVISIBLE**2 + self.sigma[:, None] ** 2 / 2
        )


@dataclass
class _Search:
    """The levels that are left, from coarse to fine."""

    levels: list[_Level]
    guesses: list[Tensor]


class KernelNetworkLoss:
    def __init__(self, network: KernelNetwork, setting: Setting) -> None:
        self._network, self._seed, self._device = network, setting.seed, setting.device
        self._draws = setting.draws(_new_search)
        self._waiting: list[_Search] = []

    def __call__(self, step: int) -> Tensor:
        rng = np.random.default_rng([self._seed, step])
        if len(self._waiting) < _SEARCHES_IN_TURN:
            self._waiting.append(self._draws.next(step))
        search = self._waiting.pop(rng.integers(len(self._waiting)))
        level = search.levels[0] = search.levels[0].to(self._device)
        shape = level.truths.shape[1:]
        own = rng.random(_PICTURES) > _FOREIGN_SHARE
        offered = zip(search.guesses, level.truths.cpu(), own, strict=True)
        given = [guess if kept else _foreign_kernel(truth, rng) for guess, truth, kept in offered]
        guesses = torch.stack([kernels.in_window(guess, shape) for guess in given]).to(self._device)

        prediction = self._network.predict(level.views, level.grid, guesses, level.beliefs)
        found = _fitted_inside(prediction, level.grid, guesses)
        loss = (kernel_distance(found, level.truths) + _GOOD_ENOUGH).log().mean()
        error_loss = smooth_l1_loss(
            prediction.cell_errors().log(), level.errors(guesses).log(), beta=0.3
        )

        for index in np.flatnonzero(own | (rng.random(_PICTURES) < 0.3)):
            search.guesses[index] = kernels.without_specks(found[index].detach().cpu(), 1e-5, 0.02)
        level.steps_left -= 1
        if not level.steps_left:
            del search.levels[0]
            search.guesses = [resampled(guess, 1 / pyramid.STEP) for guess in search.guesses]
        if search.levels:
            self._waiting.append(search)
        return loss + _WEIGHT_OF_ERRORS * error_loss


def _new_level(
    scenes: Scenes, extent: float, blurs: list[Tensor], scale: float, rng: Generator
) -> _Level:
    side = next(side for limit, side in _SIDES if extent * scale < limit)
    shot_side = fast_size(round(side / max(scale, 0.5 if side < 160 else pyramid.STEP)))
    # A search does not know the blur's size, so its window is often far too wide.
    window = (
        kernels.odd(min(rng.uniform(1.2, 2.2) * extent * scale + 7, SHARE_OF_SIDE * side)),
    ) * 2
    views, sharp, facts = [], [], []
    for blur in blurs:
        curved = rng.random() < 0.66
        camera = (Camera.random if curved else Camera.plain)(rng, rng.random() < 0.02)
        scene = scenes(shot_side, rng).mean(0, keepdims=True)
        if rng.random() < (0.4 if blur.numel() == 1 else 0.08):
            scene = with_soft_background(scene, rng)
        kernel = blur if blur.numel() == 1 else resampled(blur, scale * shot_side / side)
        exposure = Exposure.of(scene_light(scene, camera, rng), kernel.numpy(), camera, rng)
        shot = torch.from_numpy(exposure.shot)
        clipped = (shot > NEARLY_CLIPPED) * float(camera.clips)
        planes = [shot, SRGB.to_light(shot), clipped, torch.from_numpy(exposure.truth)]
        small = resize(torch.cat(planes), (side, side), "bicubic")
        views.append(small[:3])
        sharp.append(small[3])
        belief = rng.choice((1, 0, -1), p=(0.47, 0.5, 0.03)) * (1 if curved else -1)
        facts.append((exposure.sigma * side / shot_side, belief))
    truths = [blur if blur.numel() == 1 else resampled(blur, scale) for blur in blurs]
    sigma, beliefs = torch.from_numpy(np.array(facts, np.float32)).T
    return _Level(
        torch.stack(views),
        torch.stack(sharp),
        sigma[:, None, None],
        beliefs.tolist(),
        torch.stack([kernels.in_window(truth, window) for truth in truths]),
        int(rng.integers(2, 4)),
    )


def _fitted_inside(prediction: Prediction, grid: FourierGrid, guesses: Tensor) -> Tensor:
    """The crop's edge, where the scene wraps around, is a straighter line than any real one."""
    margin = 2 + guesses.shape[-1] // 5
    inside = taper([n - 2 * margin for n in grid.shape], [4, 4], guesses.device)
    return next_kernels(
        grid, *prediction.fit(grid, pad_to(inside, grid.shape, (margin, margin))), guesses
    )


def _new_search(scenes: Scenes, rng: Generator) -> _Search:
    extent = _NARROWEST * (WIDEST / _NARROWEST) ** rng.beta(1.7, 1)
    blurs = [
        np.ones((1, 1))
        if rng.random() < _SHARP_SHARE
        else random_kernel(rng, extent * rng.uniform(0.55, 1.05))
        for _ in range(_PICTURES)
    ]
    first = rng.uniform(4, 8) if rng.random() < 0.8 else rng.uniform(8, 16)
    levels = max(0, round(pyramid.levels_between(extent, first)))
    each = [torch.from_numpy(blur).float() for blur in blurs]
    drawn = [_new_level(scenes, extent, each, scale, rng) for scale in pyramid.scales(levels)]
    return _Search(drawn, [torch.ones(1, 1)] * _PICTURES)


def _foreign_kernel(truth: Tensor, rng: Generator) -> Tensor:
    """A kernel such as another search might offer: no blur, a near miss, a shape, or nonsense."""
    kind, true = rng.choice(5, p=(0.15, 0.35, 0.2, 0.15, 0.15)), truth.double().numpy()
    spread = sum(kernels.spread(truth)) + 0.6
    if kind == 0:
        guess = np.ones((1, 1))
    elif kind == 1:
        guess = misestimated(true, rng.uniform(0, 3), rng)
    elif kind == 2:
        width = spread * log_uniform(rng, 0.6, 1.3)
        guess = shapes.disc(width) if rng.random() < 0.5 else shapes.gaussian(width / 2.3)
    elif kind == 3:
        guess = random_kernel(rng, len(true) * rng.uniform(0.25, 0.7))
    else:
        # Part of the truth, with a spike and specks in place of the rest.
        guess = true * (smoothed(rng.normal(size=true.shape), 1 + len(true) / 8) > 0) + 1e-9
        specks = rng.random(true.shape) ** 30
        guess += rng.uniform(0, 0.4) * specks / specks.sum()
        guess.flat[true.argmax()] += rng.uniform(0, 0.4)
    return torch.from_numpy(guess / guess.sum()).float()
