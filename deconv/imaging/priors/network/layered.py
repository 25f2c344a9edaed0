"""What the restoring network is shown of layers, to tell an outline from the middle of one."""

import torch
from torch import Tensor

from deconv.operators.periodic import LayeredConvolution, PeriodicBlur, PeriodicConvolution

LAYER_PLANES = 5
_USUAL_MOMENT = 8.0  # in square pixels: that of a line of 10 px


def _second_moments(layer: PeriodicConvolution) -> Tensor:
    """Of the kernel: down, across and mixed, as (batch, 3, 1, 1)."""
    kernel = layer.grid.inverse(layer.transfer)
    down, across = (torch.fft.fftfreq(n, 1 / n, device=kernel.device) for n in layer.grid.shape)
    rows, columns = kernel.sum(-1), kernel.sum(-2)
    moments = rows @ down**2, columns @ across**2, kernel @ across @ down
    return torch.cat(moments, 1)[..., None, None]


def layer_planes(blur: PeriodicBlur) -> list[Tensor]:
    """The local kernel's moments, the share that is blurred, and how far layers overlap.

    The last layer is the one with no blur. One kernel has no such planes.
    """
    if not isinstance(blur, LayeredConvolution):
        return []
    masks = [mask.view(-1, 1, *blur.grid.shape) for mask in blur.masks]
    shapes = (_second_moments(layer).div(_USUAL_MOMENT).asinh() for layer in blur.layers)
    return [
        blur.blended(shape.repeat(1, 1, *blur.grid.shape) for shape in shapes),
        1 - masks[-1],
        2 - 2 * torch.cat(masks, 1).square().sum(1, keepdim=True),
    ]
