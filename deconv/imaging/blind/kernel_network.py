"""A network that improves a kernel, and says how well it would restore the picture.

It predicts the gradients of the latent sharp image and of its blurry shot wherever it can read
both. The next kernel is the one that best turns the first into the second (compare Schuler et al.
2016).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.tone import SRGB
from deconv.imaging.priors.network.unet import UNet
from deconv.operators.convolution import FourierGrid, power
from deconv.operators.differences import PeriodicGradient
from deconv.operators.least_squares import FourierLeastSquares

WIDTHS = (32, 48, 80)  # channels at a half, a quarter and an eighth of the size
DEPTH = 2  # residual blocks at the smallest size
CELL = 32  # errors are learned over squares of this side, since single pixels are too noisy

_DAMPINGS = (0.003, 0.03)  # a crisp and a calm Wiener deconvolution, which ring differently
_VERSIONS = 2 * (1 + len(_DAMPINGS))  # the shot and those, in stored values and in light
INPUTS = 2 * _VERSIONS + 3
_FREE_SCALE = 0.03  # a typical gradient, so that the outputs are near 1
_USUAL_LOG_ERROR = -7.0  # likewise, what an output of 0 stands for
_RIDGE = 0.01  # keeps the fit stable at frequencies that the scene lacks
_FIT_STEPS = 16  # enough, since each fit starts from the last kernel
_HAZE = 0.015  # entries of a fitted kernel up to this share of its peak are noise
_ADAPTATION = 12.0  # light is compared with its mean over this many pixels, so shadows count too


def input_planes(views: Tensor, grid: FourierGrid, kernels: Tensor) -> tuple[list[Tensor], Tensor]:
    """What a network is shown of pictures and their kernels, and the gradients among that.

    `views` holds the stored values, their light under sRGB, and the share that is clipped.
    The gradients are (batch, plane, direction, row, column).
    """
    transfer, laplacian = grid.transfer(kernels)[:, None], grid.laplacian(views.device)
    spectra = grid.forward(views[:, :2])
    solvers = (FourierLeastSquares(grid, transfer, d * laplacian) for d in _DAMPINGS)
    versions = torch.cat([views[:, :2], *(grid.inverse(s.solve(spectra)) for s in solvers)], 1)
    around = grid.inverse(spectra[:, 1:] * (-(_ADAPTATION**2) / 2 * laplacian).exp())
    slopes = PeriodicGradient(2)(versions).movedim(0, 2)
    slopes[:, 1::2] *= (around.clamp_min(0).add_(0.01).pow_(-0.58) / SRGB.exponent)[:, None]
    compressed = slopes.abs().add_(0.01).rsqrt_().mul_(4).mul_(slopes)
    planes = [*compressed.unbind(1), 2 * views[:, :1] - 1, views[:, 2:]]
    planes.append(2 * SRGB.to_values(versions[:, -1:]).clamp(-0.2, 2) - 1)
    return planes, slopes


@dataclass(frozen=True)
class Prediction:
    """What the network makes of a picture and a kernel. All are (batch, plane, row, column).

    Attributes
    ----------
    sharp, blurry : the two pictures' gradients.
    log_errors : the squared error of the picture as it is, and as the kernel would restore it.
    """

    sharp: Tensor
    blurry: Tensor
    log_errors: Tensor

    def cell_errors(self, side: int = CELL) -> Tensor:
        return block_mean(self.log_errors.exp(), side)

    def fit(self, grid: FourierGrid, where: Tensor) -> tuple[Tensor, Tensor]:
        """Each picture's normal equations for the pixels `where`, as `KernelFit` takes them."""
        sharp, blurry = grid.forward(self.sharp * where), grid.forward(self.blurry)
        return power(sharp).sum(1), (sharp.conj() * blurry).sum(1)


def kernel_problem(
    grid: FourierGrid, auto: Tensor, cross: Tensor, shape: Sequence[int]
) -> KernelFit:
    energy = auto.mean(grid.axes, keepdim=True) + 1e-9
    return KernelFit(grid, auto / energy + _RIDGE, cross / energy, shape)


def next_kernels(grid: FourierGrid, auto: Tensor, cross: Tensor, start: Tensor) -> Tensor:
    """Fitted, cleared of haze, and normalised. Where nothing was fitted, `start` remains."""
    fitted = kernel_problem(grid, auto, cross, start.shape[-2:]).solve(start, _FIT_STEPS)
    fitted = (fitted - _HAZE * fitted.amax((-2, -1), keepdim=True)).clamp_min(0) + 1e-6 * start
    return fitted / fitted.sum((-2, -1), keepdim=True)


class KernelNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(INPUTS, 1, _VERSIONS + 10, WIDTHS, DEPTH)

    def predict(
        self, views: Tensor, grid: FourierGrid, kernels: Tensor, curved: Sequence[float]
    ) -> Prediction:
        """`curved` is 1 for a picture known to have a tone curve, −1 for one without, else 0."""
        planes, slopes = input_planes(views, grid, kernels)
        outputs = self.unet(planes, views.new_tensor(curved)[:, None]).float()
        gates, own, free, masks, log_errors = outputs.split([_VERSIONS, 2, 4, 2, 2], 1)
        sharp = (slopes[:, -2] + slopes[:, -1]).mul_(0.5).add(free[:, :2], alpha=_FREE_SCALE)
        for slope, gate in zip(slopes.unbind(1), gates.split(1, 1), strict=True):
            sharp = torch.addcmul(sharp, slope, gate)
        blurry = (
            ((own + 0.5)[:, :, None] * slopes[:, :2]).sum(1).add(free[:, 2:], alpha=_FREE_SCALE)
        )
        masks = (2 * masks).sigmoid()
        return Prediction(
            sharp * masks[:, :1],
            blurry * masks[:, 1:],
            (2 * log_errors + _USUAL_LOG_ERROR).clamp(-16, 2),
        )
