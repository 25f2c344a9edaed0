"""A network that improves a kernel, and says how well it would restore the picture.

It draws the gradients of a sharp picture and of its blurry shot wherever it can read both. The
next kernel is the one that best turns the first into the second (compare Schuler et al. 2016).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from deconv.imaging.estimate.kernel_fit import KernelFit
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.tone import SRGB
from deconv.imaging.priors.network.layers import UNet
from deconv.operators.convolution import FourierGrid, power
from deconv.operators.least_squares import FourierLeastSquares

_WIDTHS, _DEPTH = (32, 48, 80), 2
STRIDE, CELL = 2 ** len(_WIDTHS), 32
"""The grid's sides are multiples of the first. Errors are predicted over squares of the second."""

_DAMPINGS = (0.003, 0.03)
_VERSIONS = 2 * (1 + len(_DAMPINGS))
_FREE_SCALE, _USUAL_LOG_ERROR = 0.03, -7.0
_RIDGE, _FIT_STEPS = 0.01, 16
# Entries of a fitted kernel up to this share of its peak are noise.
_HAZE = 0.015
# Light is compared with its mean over about this many pixels.
_ADAPTATION = 12.0


def _gradients(x: Tensor) -> Tensor:
    """(batch, plane, direction, row, column), on a periodic grid."""
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x], 2)


@dataclass(frozen=True)
class Reading:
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


def without_haze(fitted: Tensor, start: Tensor) -> Tensor:
    """Normalised. Where nothing was fitted, `start` remains."""
    fitted = (fitted - _HAZE * fitted.amax((-2, -1), keepdim=True)).clamp_min(0) + 1e-6 * start
    return fitted / fitted.sum((-2, -1), keepdim=True)


def next_kernels(grid: FourierGrid, auto: Tensor, cross: Tensor, start: Tensor) -> Tensor:
    return without_haze(
        kernel_problem(grid, auto, cross, start.shape[-2:]).solve(start, _FIT_STEPS), start
    )


class Finder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(2 * _VERSIONS + 3, 1, _VERSIONS + 10, _WIDTHS, _DEPTH)

    def read(
        self, views: Tensor, grid: FourierGrid, kernels: Tensor, curved: Sequence[float]
    ) -> Reading:
        """`views` holds the stored values, their light under sRGB, and the share that is clipped.

        `curved` is 1 for a picture known to have a tone curve, −1 for one without, and else 0.
        """
        transfer, laplacian = grid.transfer(kernels)[:, None], grid.laplacian(views.device)
        spectra = grid.forward(views[:, :2])
        solvers = (FourierLeastSquares(grid, transfer, d * laplacian) for d in _DAMPINGS)
        versions = torch.cat([views[:, :2], *(grid.inverse(s.solve(spectra)) for s in solvers)], 1)
        around = grid.inverse(spectra[:, 1:] * (-(_ADAPTATION**2) / 2 * laplacian).exp())
        slopes = _gradients(versions)
        slopes[:, 1::2] *= (around.clamp_min(0).add_(0.01).pow_(-0.58) / SRGB.exponent)[:, None]
        flat = slopes.flatten(1, 2)
        planes = [flat * flat.abs().add_(0.01).rsqrt_().mul_(4), 2 * views[:, :1] - 1, views[:, 2:]]
        planes.append(2 * SRGB.to_values(versions[:, -1:]).clamp(-0.2, 2) - 1)
        outputs = self.unet(planes, views.new_tensor(curved)[:, None]).float()
        gates, own, free, masks, log_errors = outputs.split([_VERSIONS, 2, 4, 2, 2], 1)
        sharp = (slopes[:, -2] + slopes[:, -1]).mul_(0.5).add(free[:, :2], alpha=_FREE_SCALE)
        for slope, gate in zip(slopes.unbind(1), gates.split(1, 1), strict=True):
            sharp = torch.addcmul(sharp, slope, gate)
        blurry = (
            ((own + 0.5)[:, :, None] * slopes[:, :2]).sum(1).add(free[:, 2:], alpha=_FREE_SCALE)
        )
        masks = (2 * masks).sigmoid()
        return Reading(
            sharp * masks[:, :1],
            blurry * masks[:, 1:],
            (2 * log_errors + _USUAL_LOG_ERROR).clamp(-16, 2),
        )
