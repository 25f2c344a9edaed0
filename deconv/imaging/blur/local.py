"""The blur within one tile of a picture, from which a method builds its forward model."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.filters import block_mean
from deconv.operators.convolution import FourierGrid, extend
from deconv.operators.periodic import LayeredConvolution, PeriodicBlur, PeriodicConvolution

_ABSENT = 0.02  # a layer that has no more of any pixel in a tile is not worth its FFTs


@dataclass(frozen=True)
class LocalBlur:
    """One kernel, or several with `masks` as (kernel, row, column). The rest has no blur."""

    kernels: Sequence[Tensor]
    masks: Tensor | None = None

    @classmethod
    def of(
        cls, blur: Blur, place: Sequence[float], corner: Sequence[int], shape: Sequence[int]
    ) -> "LocalBlur | None":
        """For this box, with the kernels at `place`, in shares of the frame. None if sharp."""
        each = [kernels.trimmed(layer.at(*place)) for layer in blur.each_layer()]
        if not blur.is_layered:
            return cls(each) if each[0].numel() > 1 else None
        assert blur.layers
        masks = blur.layers.masks_in(corner, shape)
        peaks = masks.amax((1, 2)).tolist()
        kept = [n for n, kernel in enumerate(each) if kernel.numel() > 1 and peaks[n] > _ABSENT]
        return cls([each[n] for n in kept], masks[kept]) if kept else None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a window that holds every kernel."""
        return tuple(map(max, zip(*(kernel.shape for kernel in self.kernels), strict=True)))

    def on_grid(self, grid: FourierGrid, corner: Sequence[int]) -> PeriodicBlur:
        """As an operator on (batch, channel, row, column), for a tile at `corner` of the grid."""

        def convolution(kernel: Tensor) -> PeriodicConvolution:
            return PeriodicConvolution(grid, grid.transfer(kernel)[None, None])

        if self.masks is None:
            return convolution(self.kernels[0])
        masks = extend(self.masks, grid.shape, corner)
        each = [*self.kernels, kernels.no_blur(masks)]
        unblurred = (1 - masks.sum(0, keepdim=True)).clamp_min_(0)
        return LayeredConvolution([*map(convolution, each)], [*torch.cat([masks, unblurred])])

    def shrunk(self, factor: int, shape: Sequence[int], start: Sequence[int]) -> "LocalBlur":
        """For the tile at `start` in a box of `shape`, which is then shrunk."""
        each = [resampled(kernel, 1 / factor) for kernel in self.kernels]
        if self.masks is None:
            return LocalBlur(each)
        return LocalBlur(each, block_mean(extend(self.masks, shape, start), factor))
