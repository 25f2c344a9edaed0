"""How sharp and how clean a crop looks, measured without its truth (compare Liu et al. 2013)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.picture.filters import block_mean, gaussian_blur
from deconv.operators.convolution import FourierGrid, fast_size, power

_COARSE = 3  # shrinking by this much hides noise and mild blur
_ECHO_REACH = 20  # ringing lies within about a kernel's width of its edge


def _slopes(crops: Tensor) -> Tensor:
    down, across = crops.diff(dim=-2)[..., 1:], crops.diff(dim=-1)[..., 1:, :]
    return torch.sqrt(down.square() + across.square() + 1e-6)


def _log_norm(slopes: Tensor, order: float) -> Tensor:
    return slopes.pow(order).flatten(1).mean(1).log() / order


@dataclass(frozen=True)
class QualityFeatures:
    """Of crops as (crop, 1, row, column). The numbers are logarithms, one for each crop.

    Attributes
    ----------
    slope : the gradients' root mean square.
    sparsity, coarse_sparsity : how few the edges are, at full size and at a third of it.
    edge_sharpness : how much steeper they are at full size.
    echo : how much the picture repeats itself nearby.
    """

    slope: Tensor
    sparsity: Tensor
    coarse_sparsity: Tensor
    edge_sharpness: Tensor
    echo: Tensor
    coarse_slopes: Tensor

    @classmethod
    def of(cls, crops: Tensor) -> "QualityFeatures":
        crops = crops.clamp(0, 1.2)
        fine, coarse = _slopes(crops), _slopes(block_mean(gaussian_blur(crops, 1), _COARSE))
        slope = _log_norm(fine, 2)
        return cls(
            slope=slope,
            sparsity=slope - _log_norm(fine, 0.5),
            coarse_sparsity=_log_norm(coarse, 2) - _log_norm(coarse, 0.5),
            edge_sharpness=_log_norm(fine, 3) - _log_norm(coarse, 3),
            echo=_echo(crops),
            coarse_slopes=coarse,
        )

    def ripples(self, before: "QualityFeatures") -> Tensor:
        """The slopes that have appeared where there were none nearby."""
        allowed = 1.5 * max_pool2d(before.coarse_slopes, 3, 1, 1)
        new = (self.coarse_slopes - allowed).clamp_min(0).flatten(1).mean(1)
        return (new / before.coarse_slopes.flatten(1).mean(1) + 0.003).log()


def _echo(crops: Tensor) -> Tensor:
    """Blur and ringing both make a picture's curvature resemble itself some pixels away."""
    calm = gaussian_blur(crops, 0.7)
    curvature = calm - gaussian_blur(calm, 1.2)
    curvature = curvature / (gaussian_blur(curvature.abs(), 3) + 0.004)
    grid = FourierGrid([fast_size(n + _ECHO_REACH) for n in crops.shape[2:]])
    spectrum = power(grid.forward(curvature * taper(crops.shape[2:], [4, 4], crops.device)))
    likeness = grid.around_origin(spectrum.to(torch.complex64), [2 * _ECHO_REACH + 1] * 2)[:, 0]
    likeness = likeness / (likeness.amax((1, 2), keepdim=True) + 1e-12)
    likeness[:, _ECHO_REACH - 2 : _ECHO_REACH + 3, _ECHO_REACH - 2 : _ECHO_REACH + 3] = 0
    return (likeness.pow(4).sum((1, 2)) + 1e-5).log() / 4
