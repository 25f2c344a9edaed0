"""Putting overlapping patches back together into a picture."""

import torch
from torch import Tensor

from deconv.runtime.devices import picked


class PatchAverage:
    """The weighted mean of patches of `padded`: (channel, row, column) with a mirrored margin."""

    def __init__(self, padded: Tensor, margin: int, side: int) -> None:
        self._margin, self._side = margin, side
        self._sums, self._corner_weights = (padded.new_zeros(padded.shape) for _ in range(2))
        # Mirrored noise looks like structure, so a patch counts less the further it hangs over.
        lines = []
        for length in padded.shape[-2:]:
            at = torch.arange(length, device=padded.device)
            overhang = (margin - at).maximum(at + side + margin - length).clamp(0, side)
            lines.append(0.3**overhang)
        self._discount = lines[0].outer(lines[1])

    def add(self, channel: int, pixels: Tensor, patches: Tensor, trust: Tensor) -> None:
        """Add `patches`, which are overwritten, at their flat indices `pixels`."""
        corners = pixels[..., :1]
        weights = trust * picked(self._discount, corners)
        sums, totals = self._sums[channel].view(-1), self._corner_weights[channel].view(-1)
        sums.scatter_add_(0, pixels.flatten(), patches.mul_(weights).flatten())
        totals.scatter_add_(0, corners.flatten(), weights.flatten())

    def picture(self) -> Tensor:
        """The mean, without the margin."""
        weights = self._corner_weights
        for axis in (-2, -1):
            spread, length = weights.clone(), weights.shape[axis]
            for step in range(1, self._side):
                reached = spread.narrow(axis, step, length - step)
                reached.add_(weights.narrow(axis, 0, length - step))
            weights = spread
        inside = slice(self._margin, -self._margin)
        return (self._sums / weights)[:, inside, inside]
