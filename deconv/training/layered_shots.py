"""A simulated shot of several surfaces, each with its own blur, and perhaps a caption on top.

In front of a background b, a surface s with the cover m gives k ∗ (m·s) + (1 − k ∗ m)·b, in light.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from deconv.imaging.blur.shapes import Kernel
from deconv.imaging.picture.filters import luminance
from deconv.imaging.picture.tone import NEARLY_CLIPPED, SRGB
from deconv.imaging.simulate.camera import Camera, Planes, log_uniform, sometimes
from deconv.operators.convolution import FourierGrid
from deconv.training.exposure import scene_light, wrapped
from deconv.training.layered_blurs import Cause, Surface, random_surfaces
from deconv.training.outlines import random_outline, random_overlay
from deconv.training.scenes import Scenes

_CHANCE_OF_OVERLAY = 0.2  # far more than in real pictures, since few of their pixels are overlay
_CHANCE_OF_SOFTNESS = 0.5  # even what is still and in focus is seldom sharp to the pixel,
_SOFTEST = 1.05  # and this much softness belongs to the truth too


def _ramp(count: int, side: int, rng: Generator) -> Tensor:
    """(kernel, row, column): shares that pass from one kernel to the next in some direction."""
    angle, places = rng.uniform(0, 2 * math.pi), torch.linspace(-0.6, 0.6, side)
    along = (0.5 + math.sin(angle) * places[:, None] + math.cos(angle) * places).clamp(0, 1)
    return (1 - (along * (count - 1) - torch.arange(count)[:, None, None]).abs()).clamp_min(0)


def stacked(
    surfaces: list[Surface], light: Callable[[], Planes], side: int, rng: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The sharp and the blurry light, and each kernel's share. The last surface is in front."""
    grid, shares = FourierGrid((side, side)), torch.zeros(0, side, side)
    sharp = blurry = torch.zeros(3, side, side)
    for surface in surfaces:
        outline = random_outline(side, rng) if len(shares) else np.ones((side, side))
        cover = torch.from_numpy(outline).float()[None]
        own = torch.from_numpy(light()).float() * cover
        each = torch.from_numpy(np.stack([wrapped(kernel, grid.shape) for kernel in surface]))
        spread = grid.forward(torch.cat([own, cover])) * grid.transfer(each)[:, None]
        parts = grid.inverse(spread).clamp_min_(0) * _ramp(len(each), side, rng)[:, None]
        behind = (1 - parts[:, 3].sum(0)).clamp_min(0)
        sharp, blurry = own + (1 - cover) * sharp, parts[:, :3].sum(0) + behind * blurry
        shares = torch.cat([shares * behind, parts[:, 3]])
    return sharp, blurry, shares


def _camera(rng: Generator) -> Camera:
    """Often with less noise and compression, as in a picture that was shrunk."""
    camera = (Camera.random if rng.random() < 0.8 else Camera.plain)(rng)
    camera = camera.calmed(log_uniform(rng, 1, 4))
    return replace(camera, clips=True, qualities=camera.qualities * (rng.random() < 0.7))


@dataclass(frozen=True)
class LayeredShot:
    """The scene is periodic. `shot` and `truth` are as in an `Exposure`.

    Attributes
    ----------
    shares : (kernel, row, column): how much of each pixel of the shot was blurred by each kernel.
    overlay : the opacity of the caption, whose pixels belong to the last kernel.
    """

    shot: Tensor
    truth: Tensor
    kernels: list[Kernel]
    shares: Tensor
    overlay: Tensor
    sigma: float
    curved: bool

    @classmethod
    def random(
        cls, scenes: Scenes, side: int, rng: Generator, cause: Cause | None = None
    ) -> "LayeredShot":
        camera, grid = _camera(rng), FourierGrid((side, side))
        softness = sometimes(rng, _CHANCE_OF_SOFTNESS, 0.4, _SOFTEST)
        surfaces = random_surfaces(rng, cause)
        sharp, blurry, shares = stacked(
            surfaces, lambda: scene_light(scenes.sharp(side, rng), camera, rng), side, rng
        )
        kernels = [kernel for surface in surfaces for kernel in surface]
        if softness:
            lens = (-(softness**2) / 2 * grid.laplacian(sharp.device)).exp()
            sharp, blurry = (grid.inverse(grid.forward(x) * lens) for x in (sharp, blurry))
        shot = replace(camera, qualities=()).record(blurry.numpy(), rng)
        pictures = [shot, camera.ideal(blurry.numpy()), camera.ideal(sharp.numpy())]
        opacity = torch.zeros(side, side)
        if rng.random() < _CHANCE_OF_OVERLAY:
            overlay = random_overlay(side, rng)
            pictures = [x + overlay[3] * (overlay[:3] - x) for x in pictures]
            opacity = torch.from_numpy(overlay[3])
            kernels.append(np.ones((1, 1)))
            shares = torch.cat([shares * (1 - opacity), opacity[None]])
        saved, clean, truth = (
            torch.from_numpy(x).float() for x in (camera.saved(pictures[0]), *pictures[1:])
        )
        sigma = float((saved - clean).square().mean().sqrt())
        return cls(saved, truth, kernels, shares, opacity, sigma, camera.gamma > 1)

    @property
    def planes(self) -> Tensor:
        """As in a view of the shot."""
        clipped = (self.shot >= NEARLY_CLIPPED).float().mean(0)
        return torch.stack([luminance(self.shot), luminance(SRGB.to_light(self.shot)), clipped])
