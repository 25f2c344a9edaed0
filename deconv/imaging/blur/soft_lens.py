"""A lens that is slightly soft, more so towards its corners, and has colour fringes."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from deconv.imaging.blur.blur import LEAST_BLIND, Blur
from deconv.operators.convolution import resize_centred

CRISP = 0.3
"""A Gaussian of this σ leaves the pixels as they are."""

WIDEST = 2.5
"""No lens is softer than this σ where it is in focus."""

_NODES = 5  # along each axis: enough different radii to read the lens back from its kernels
_REACH = 4  # in σ: a Gaussian is negligible beyond this
_SAME = 2e-3  # kernels that differ by less have only been rounded or trimmed

Fringe = tuple[float, float]
"""A colour lies a·r + b·r³ pixels further out than green, where r is 1 in the corners."""
NO_FRINGE = (0.0, 0.0)


def outward(down: Tensor, across: Tensor, frame: tuple[int, int]) -> Tensor:
    """(2, ...): from the frame's middle to these pixels, with a length of 1 in its corners."""
    offsets = torch.broadcast_tensors(down - (frame[0] - 1) / 2, across - (frame[1] - 1) / 2)
    return torch.stack(offsets) / (math.hypot(*frame) / 2)


def fringe_shifts(fringe: Fringe, places: Tensor) -> Tensor:
    """(2, ...): by how many pixels a colour is moved at `places`, which are from `outward`."""
    return places * (fringe[0] + fringe[1] * places.square().sum(0))


def gaussian_lines(sigmas: Tensor, reach: int) -> Tensor:
    """(..., 2·reach + 1): the profiles of Gaussians, each summing to 1."""
    steps = torch.arange(-reach, reach + 1, device=sigmas.device)
    return (-0.5 * (steps / sigmas[..., None]) ** 2).softmax(-1)


def _node_places(frame: tuple[int, int]) -> Tensor:
    down, across = ((torch.arange(_NODES, device="cpu") + 0.5) * n / _NODES - 0.5 for n in frame)
    return outward(down[:, None], across, frame)


def _fitted(first: Tensor, second: Tensor, values: Tensor) -> tuple[float, float]:
    """The weights of two terms whose sum is nearest to `values`."""
    terms = torch.stack([first.flatten(), second.flatten()], 1)
    a, b = np.linalg.lstsq(terms.numpy(), values.flatten().numpy())[0]
    return float(a), float(b)


@dataclass(frozen=True)
class SoftLens:
    """A Gaussian blur whose variance grows with the square of the distance from the middle.

    Attributes
    ----------
    frame : the picture's rows and columns.
    middle, corners : the Gaussian's σ there, in pixels.
    fringes : of red and of blue, or none for a picture that does not have three colours.
    """

    frame: tuple[int, int]
    middle: float
    corners: float
    fringes: tuple[Fringe, ...] = ()

    def sigmas(self, places: Tensor) -> Tensor:
        """At `places`, which are from `outward`."""
        squares = places.square().sum(0)
        return (self.middle**2 + (self.corners**2 - self.middle**2) * squares).sqrt()

    @property
    def fringe_widths(self) -> tuple[float, ...]:
        """The furthest that each colour lies from green, in pixels, and positive if outwards."""
        radii = np.linspace(0, 1, 11)
        return tuple(float(max(a * radii + b * radii**3, key=abs)) for a, b in self.fringes)

    @property
    def reach(self) -> int:
        """How many pixels away a point's light can fall."""
        widest = max(self.middle, self.corners)
        return math.ceil(_REACH * widest + max(map(abs, self.fringe_widths), default=0))

    def blur(self) -> Blur:
        """As a field with a kernel for each colour, which any method can undo."""
        places, reach = _node_places(self.frame), self.reach
        colours = (self.fringes[0], NO_FRINGE, self.fringes[1]) if self.fringes else (NO_FRINGE,)
        shifts = torch.stack([fringe_shifts(fringe, places) for fringe in colours], -1)
        steps = torch.arange(-reach, reach + 1, device="cpu")
        moves = (1 - (steps[:, None] - steps - shifts[..., None, None]).abs()).clamp_min(0)
        down, across = moves @ gaussian_lines(self.sigmas(places), reach)[:, :, None, :, None]
        each = down * across.mT
        return Blur(each / each.sum((3, 4), keepdim=True), self.frame, LEAST_BLIND)

    @classmethod
    def of(cls, blur: Blur) -> Self | None:
        """The lens that made this blur, if one did. So a lens needs no file format of its own."""
        shaped = blur.grid == (_NODES, _NODES) and blur.axes == 2 and blur.channels in (1, 3)
        if not shaped or blur.is_measured or blur.layers or blur.frame is None:
            return None
        each, places = blur.kernels.cpu(), _node_places(blur.frame)
        squares, green = places.square().sum(0), blur.channels // 2
        down, across = (torch.arange(n, device="cpu") - n // 2.0 for n in blur.shape)
        # A narrow Gaussian's samples spread less than its σ says, so σ is looked up.
        tried, reach = torch.linspace(0.9 * CRISP, 1.1 * WIDEST, 200, device="cpu"), 12
        spreads = (
            gaussian_lines(tried, reach) @ torch.arange(-reach, reach + 1.0, device="cpu") ** 2
        )
        sigmas = np.interp(each[:, :, green].sum(3) @ down**2, spreads, tried)
        base, growth = _fitted(squares**0, squares, torch.from_numpy(sigmas).float() ** 2)
        if min(base, base + growth) <= 0:
            return None
        shifts = torch.stack([each.sum(4) @ down, each.sum(3) @ across])
        colours = (0, 2) if blur.channels == 3 else ()
        fringes = tuple(_fitted(places, places * squares, shifts[..., c]) for c in colours)
        lens = cls(blur.frame, base**0.5, (base + growth) ** 0.5, fringes)
        misfit = resize_centred(lens.blur().kernels, blur.shape) - each
        return lens if misfit.abs().max() < _SAME else None
