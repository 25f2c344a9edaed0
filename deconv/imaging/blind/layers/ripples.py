"""How well the spectrum around each pixel follows the ripples of a kernel's own.

A line or a disc has zeros in its spectrum, which no scene has. Filtering a whitened picture by the
ripples of log |K|², and multiplying by that picture, gives at each place the correlation of its
power spectrum with them. A network would need long to learn a product over such distances.
"""

import torch
from torch import Tensor

from deconv.operators.convolution import FourierGrid, power

PLANES = 3

_FLOOR = 0.003  # noise fills a kernel's zeros to about this power
_ENVELOPE_REACH = 1.9  # in the kernel's deviations: nearer lags hold its envelope, not its ripples
_WHITENING = 0.6  # a power of the Laplacian that flattens a scene's spectrum
_CALMING = 0.25  # and a slight blur, since the highest frequencies are noise
_CONTRAST_RADIUS = 2.5  # pixels over which contrast is evened out, so that faint edges count too
_FAINTEST = 0.002  # but not the rounding in a flat part
_RADII = (2.5, 7.0)  # the correlation is averaged closely, for outlines, and widely, for certainty


def ripple_planes(views: Tensor, grid: FourierGrid, kernels: Tensor, spreads: Tensor) -> Tensor:
    """(batch, `PLANES`, row, column): about 0 by chance, and near 1 where the kernel holds."""
    laplacian = grid.laplacian(views.device)

    def smoothed(x: Tensor, radius: float) -> Tensor:
        return grid.inverse(grid.forward(x) * (-(radius**2) / 2 * laplacian).exp())

    logarithm = (power(grid.transfer(kernels)) + _FLOOR).log()[:, None]
    down, across = (torch.fft.fftfreq(n, 1 / n, device=views.device) for n in grid.shape)
    reach = (_ENVELOPE_REACH * spreads + 0.1).view(-1, 1, 1, 1)
    near = (-((down[:, None] ** 2 + across**2) / reach**2).square().clamp_max(30)).exp()
    envelope = grid.forward(grid.inverse(logarithm.to(torch.complex64)) * near).real
    ripples = logarithm - envelope
    ripples = ripples / (ripples.square().mean((2, 3), keepdim=True).sqrt() + 1e-3)
    spectrum = grid.forward(views[:, :2].mean(1, keepdim=True))
    spectrum = spectrum * (laplacian**_WHITENING * (-_CALMING * laplacian).exp())
    # Once as it is, and once with most of the kernel's envelope taken out too.
    whitened = grid.inverse(torch.cat([spectrum, spectrum * (-0.35 * envelope).exp()], 1))
    whitened /= smoothed(whitened.square(), _CONTRAST_RADIUS).clamp_min_(0).sqrt_() + _FAINTEST
    products = whitened * grid.inverse(grid.forward(whitened) * ripples)
    closely, widely = _RADII
    return 2 * torch.cat([smoothed(products, closely), 1.5 * smoothed(products[:, 1:], widely)], 1)
