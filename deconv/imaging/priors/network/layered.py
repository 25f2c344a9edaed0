"""The restoring network for layers, which is also shown what blurred each pixel."""

import torch
from torch import Tensor

from deconv.imaging.priors.network.restorer import Restorer
from deconv.operators.periodic import LayeredConvolution, PeriodicBlur, PeriodicConvolution

_USUAL_MOMENT = 8.0  # in square pixels: that of a line of 10 px


def _second_moments(layer: PeriodicConvolution) -> Tensor:
    """Of the kernel: down, across and mixed, as (batch, 3, 1, 1)."""
    kernel = layer.grid.inverse(layer.transfer)
    down, across = (torch.fft.fftfreq(n, 1 / n, device=kernel.device) for n in layer.grid.shape)
    rows, columns = kernel.sum(-1), kernel.sum(-2)
    moments = rows @ down**2, columns @ across**2, kernel @ across @ down
    return torch.cat(moments, 1)[..., None, None]


class LayeredRestorer(Restorer):
    """It can then tell an outline, where the model is only rough, from the middle of a layer."""

    blur_planes = 5

    def describe(self, blur: PeriodicBlur) -> list[Tensor]:
        """The local kernel's moments, the share that is blurred, and how far layers overlap.

        The last layer is the one with no blur.
        """
        assert isinstance(blur, LayeredConvolution)
        masks = [mask.view(-1, 1, *blur.grid.shape) for mask in blur.masks]
        shapes = (_second_moments(layer).div(_USUAL_MOMENT).asinh() for layer in blur.layers)
        return [
            blur.blended(shape.repeat(1, 1, *blur.grid.shape) for shape in shapes),
            1 - masks[-1],
            2 - 2 * torch.cat(masks, 1).square().sum(1, keepdim=True),
        ]
