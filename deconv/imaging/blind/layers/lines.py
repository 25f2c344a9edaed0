"""Reading the straight motion in a small patch from its autocorrelation.

A line of motion v makes the derivative along v the difference of two sharp copies of the scene,
v apart. That leaves a dip at the lag v in the derivative's autocorrelation, and in the cepstrum.
A network finds the dip among those that the scene has of its own.
"""

import math

import torch
from torch import Tensor, nn

from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.priors.network.unet import UNet
from deconv.operators.convolution import FourierGrid, power

PATCH = 64  # small enough to lie within one subject
LONGEST = 29  # a longer line leaves too little overlap in a patch, and is read at half size
_ROWS_ABOVE = 2  # v and −v are the same line, so only half of the lags are shown, and this margin
_WIDTHS = (32, 48, 64)
_DEPTH = 1
_PLANES = 8


def motions(device: torch.device) -> Tensor:
    """(2, row, column): the motion down and across that each output stands for."""
    down = torch.arange(PATCH // 2, device=device) - _ROWS_ABOVE
    across = torch.arange(PATCH, device=device) - PATCH // 2
    return torch.stack(torch.meshgrid(down, across, indexing="ij")).float()


def _lag_planes(patches: Tensor) -> list[Tensor]:
    """From (patch, values or light, row, column), each scaled to be of order 1."""
    grid, device = FourierGrid((PATCH, PATCH)), patches.device
    laplacian, fade = grid.laplacian(device), taper(grid.shape, [PATCH / 6] * 2, device)
    down, across = motions(device)
    length = down.hypot(across).clamp_min(1)
    sine, cosine = down / length, across / length

    def by_lag(spectrum: Tensor) -> Tensor:
        rolled = grid.inverse(spectrum.to(torch.complex64)).roll((_ROWS_ABOVE, PATCH // 2), (2, 3))
        return rolled[:, :, : PATCH // 2]

    slopes = torch.stack(torch.gradient(patches, dim=(2, 3)), 2)
    spectra = power(grid.forward((patches - patches.mean((2, 3), keepdim=True)) * fade)) * laplacian
    spectra = spectra / (spectra.mean((2, 3), keepdim=True) + 1e-12)
    # Dividing by the local contrast keeps one strong edge from drowning the rest.
    contrast = grid.inverse(
        grid.forward(slopes[:, 0, :1].hypot(slopes[:, 0, 1:])) * (-8 * laplacian).exp()
    )
    y, x = grid.forward(slopes[:, 0] / (contrast.abs() + 0.004) * fade).split(1, 1)
    products = torch.cat([power(y), power(x), (y * x.conj()).real], 1)
    whitened = products / (spectra[:, :1].mean((2, 3), keepdim=True) + 1e-12) * (laplacian + 0.2)

    def along_and_across(each: Tensor) -> tuple[Tensor, Tensor]:
        yy, xx, xy = each.split(1, 1)
        along = sine**2 * yy + cosine**2 * xx + 2 * sine * cosine * xy
        return along, yy + xx - along

    correlations = by_lag(whitened)
    energies = along_and_across(correlations[:, :, _ROWS_ABOVE, PATCH // 2, None, None])
    energies = energies[0].clamp_min(1e-6), energies[1].clamp_min(1e-6)
    pairs = zip(along_and_across(correlations), energies, strict=True)
    planes = [torch.asinh(12 * correlation / energy) for correlation, energy in pairs]
    planes += [torch.asinh(by_lag((spectra + 0.01).log()) * 25)]
    planes += [torch.asinh(by_lag(spectra[:, :1].sqrt()) * 40), (energies[0] / energies[1]).log()]
    return [*planes, *(x.expand_as(planes[0]) for x in (length / 10 - 1, 2 / length))]


class LineNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(_PLANES, 1, 1, _WIDTHS, _DEPTH)

    def forward(self, patches: Tensor) -> Tensor:
        """The log probability of each of the `motions`. No motion includes a defocus."""
        contrast = (patches[:, 0].diff(dim=1).flatten(1).std(1, keepdim=True) + 1e-3).log() + 4
        logits = 4 * self.unet(_lag_planes(patches), contrast)[:, 0].float()
        lags = motions(patches.device)
        logits = logits.masked_fill((lags[0] < 0) | (torch.hypot(*lags) > LONGEST), -1e4)
        chances: Tensor = logits.flatten(1).log_softmax(1).view_as(logits)
        return chances


def motion_of(kernel: Tensor) -> Tensor:
    """The line, down and across, that has a kernel's elongation. A round kernel gives none."""
    places = torch.cartesian_prod(*(torch.arange(n, device="cpu") for n in kernel.shape)).float()
    if len(places) == 1:
        return torch.zeros(2, device="cpu")
    moments = torch.cov(places.T, correction=0, aweights=kernel.flatten().cpu().float())
    (narrow, wide), directions = torch.linalg.eigh(moments)
    return torch.as_tensor(directions[:, 1] * math.sqrt(12 * max(0.0, float(wide - narrow))))
