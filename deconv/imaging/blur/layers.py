"""Blur that changes at an edge: several kernels or fields, each with a soft mask."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deconv.imaging.picture.filters import is_inside, sampled
from deconv.options import Region

MANY_LAYERS = 3  # fewer are subjects, each with a kernel that much detail bears out

_FULLY_RESTORED = 0.4  # a pixel with this share of blur is restored in full, and others fade out


@dataclass(frozen=True)
class Layers:
    """What the masks leave of a pixel, and all outside `covers`, is the layer with no blur.

    Attributes
    ----------
    frame : the rows and columns of the picture that they were found in.
    kernels : each blurred layer's, with the axes of a blur's. The main layer comes first. If there
        are none, the blur's own kernels hold everywhere but under the overlay.
    masks : (layer, row, column), of any size: each layer's share of the part that they cover.
    overlay : (row, column) at full size, true on captions and logos. They hide the scene.
    """

    frame: tuple[int, int]
    kernels: tuple[Tensor, ...] = ()
    masks: Tensor | None = None
    covers: Region | None = None
    overlay: Tensor | None = None

    def masks_in(self, corner: Sequence[int], shape: Sequence[int], step: int = 1) -> Tensor:
        """At every `step`-th pixel of this box of the frame."""
        assert self.masks is not None
        left, top, width, height = self.covers or (0, 0, *self.frame[::-1])
        down, across = (
            (torch.arange(0, n, step, device=self.masks.device) + at - start + 0.5) * own / length
            - 0.5
            for n, at, start, length, own in zip(
                shape, corner, (top, left), (height, width), self.masks.shape[1:], strict=True
            )
        )
        masks = sampled(self.masks, down[:, None], across, "bilinear")
        return masks.mul_(is_inside(self.masks.shape[1:], down[:, None], across))

    def to(self, device: torch.device) -> "Layers":
        masks, overlay = (x if x is None else x.to(device) for x in (self.masks, self.overlay))
        each = tuple(nodes.to(device) for nodes in self.kernels)
        return replace(self, kernels=each, masks=masks, overlay=overlay)


def restored_share(blurred_share: Tensor) -> Tensor:
    """How much of a restoration is used. Beside an outline a little blur needs all of it."""
    return (blurred_share / _FULLY_RESTORED).clamp_(0, 1)


def width_of_spread(spread: float) -> float:
    """The length of a line with this deviation along it. Of a disc it is 0.87 of the diameter."""
    return math.sqrt(12) * spread
