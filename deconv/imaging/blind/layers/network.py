"""A network that says where in a picture a kernel holds.

Like the kernel network, it sees the picture deconvolved with the kernel: sharp where that is
right, and ringing where it is wrong. It takes one kernel at a time, so any number can compete.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from deconv.imaging.blind.kernel_network import DEPTH, INPUTS, WIDTHS, input_planes
from deconv.imaging.blind.layers import ripples
from deconv.imaging.blind.layers.lines import LineNetwork
from deconv.imaging.blur import kernels
from deconv.imaging.priors.network.unet import UNet
from deconv.operators.convolution import FourierGrid

KINDS = ("sharp", "defocus", "motion")
_CONDITIONS = 3


@dataclass(frozen=True)
class Support:
    """Maps as (kernel, row, column). The last two are learned only for the kernel of no blur.

    Attributes
    ----------
    preference : its softmax over the kernels is the chance that each restores the pixel best.
    gain : what restoring with the kernel would gain there, in dB.
    overlay : the log odds of a caption or logo.
    kinds : the logits of the `KINDS` of blur, along the second axis.
    """

    preference: Tensor
    gain: Tensor
    overlay: Tensor
    kinds: Tensor


class LayerNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(INPUTS + ripples.PLANES, _CONDITIONS, 3 + len(KINDS), WIDTHS, DEPTH)
        self.lines = LineNetwork()

    def support(self, views: Tensor, grid: FourierGrid, each: Tensor) -> Support:
        """For the planes of a view, and a kernel, for each entry of the batch."""
        narrow, wide = views.new_tensor([kernels.spread(kernel) for kernel in each]).T
        conditions = torch.stack([(narrow + 0.3).log(), (wide + 0.3).log(), wide < 0.05], 1)
        planes = [
            *input_planes(views, grid, each)[0],
            ripples.ripple_planes(views, grid, each, wide),
        ]
        outputs = 3 * self.unet(planes, conditions).float()
        return Support(outputs[:, 0], outputs[:, 1], outputs[:, 2] - 3, outputs[:, 3:])
