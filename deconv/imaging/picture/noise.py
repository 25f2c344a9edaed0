"""Measuring the range and noise of a picture, and spotting outliers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from deconv.imaging.picture.filters import block_mean, local_median_and_spread, quantiles
from deconv.operators.convolution import pad_to
from deconv.operators.dense import eigen
from deconv.runtime.devices import picked

_MAD_TO_SIGMA = 1.4826  # for a Gaussian
_PATCH_SIDE = 6  # gives 36 directions, most of which a scene leaves empty
_PATCHES = 30_000  # for a restoration, whose result depends on the level
_FEW_PATCHES = 6000  # enough for a search

Gauge = Callable[[Tensor], Tensor]
"""A network that gives the logarithm of the noise in each of (crop, channel, row, column)."""


def robust_sigma(residual: Tensor) -> float:
    """The standard deviation of the bulk of zero-mean values."""
    return _MAD_TO_SIGMA * quantiles(residual.abs(), 0.5)[0]


def without_impulses(x: Tensor, sigma: float | Tensor, tolerance: float = 1.5) -> Tensor:
    """`x` with the local median wherever a lone pixel stands far out from its neighbours."""
    median, spread = local_median_and_spread(x)
    return torch.where((x - median).abs_() > spread.mul_(tolerance).add_(3 * sigma), median, x)


def without_hot_pixels(x: Tensor, sigma: float | Tensor, tolerance: float) -> Tensor:
    """The same for a picture with thin lines, which the spread sees along only one axis."""
    upright = without_impulses(x, sigma, tolerance)
    turned = without_impulses(x.mT, sigma.mT if isinstance(sigma, Tensor) else sigma, tolerance)
    return torch.where(upright == turned.mT, upright, x)


def impulse_tolerance(kernel: Tensor) -> float:
    """A point of light must pass for real, so a sharper kernel tolerates sharper peaks."""
    planes = pad_to(kernel, [n + 2 for n in kernel.shape[-2:]], [1, 1])
    median, spread = local_median_and_spread(planes)
    peak = (planes - median).argmax()
    standing_out = float(picked((planes - median), peak) / picked(spread, peak).clamp_min(1e-9))
    return 0.5 + 1.2 * min(20.0, standing_out)


def corner_differences(x: Tensor) -> Tensor:
    rows = x[..., 1:, :] - x[..., :-1, :]
    return (rows[..., 1:] - rows[..., :-1]) / 2


def _white_noise(crops: Tensor, ceiling: float, most_patches: int) -> float:
    """The standard deviation of white noise in the last two axes.

    A scene fills few directions in the space of small patches, and noise fills all of them
    alike: it is the level at which the patches' eigenvalues flatten out.
    """
    if min(crops.shape[-2:]) < 2:
        return 0.0
    # Clipping hides noise, but on a white page the unclipped pixels are all print.
    if (clipped := crops >= ceiling).float().mean() < 0.15:
        crops = crops.masked_fill(clipped, torch.nan)
    differences = corner_differences(crops)
    rough = robust_sigma(differences.masked_fill(differences == 0, torch.nan))
    if min(crops.shape[-2:]) < 4 * _PATCH_SIDE:
        return rough
    stride = max(1, round((crops.numel() / most_patches) ** 0.5))
    windows = (
        without_impulses(crops, rough, 1.0)
        .unfold(-2, _PATCH_SIDE, stride)
        .unfold(-2, _PATCH_SIDE, stride)
    )
    patches = windows.reshape(-1, _PATCH_SIDE**2)
    # Black hides noise too, but in a very dark picture it is everywhere.
    above_black = patches.amin(1) > crops.nan_to_num(torch.inf).min()
    if above_black.float().mean() > 0.1:
        patches = patches[above_black]
    patches = patches - patches.mean(1, keepdim=True)
    energy = patches.square().sum(1)
    # Patches with holes or with no noise at all say nothing; the busiest hold fine texture.
    patches = patches[(energy > 0) & (energy <= quantiles(energy[energy > 0], 0.8)[0])]
    if len(patches) < 10 * _PATCH_SIDE**2:
        return rough
    # What is left of an impulse shows in the directions that the scene leaves empty.
    quiet = (patches @ eigen(patches.T @ patches)[1][:, : _PATCH_SIDE**2 // 2]).square().sum(1)
    patches = patches[quiet <= 2.2 * quiet.median()]
    values = eigen(patches.T @ patches / len(patches))[0][1:].cpu()
    while len(values) > 4 and values.mean() > 1.005 * values.quantile(0.5):
        values = values[:-1]
    return float(values.mean().clamp_min(0).sqrt())


@dataclass(frozen=True)
class Noise:
    """The one measure of noise, as standard deviations. Each is taken when first asked for.

    Shrinking calms noise, so a picture's sample and each of its views have their own.
    """

    crops: Tensor
    gauge: Gauge | None = None
    ceiling: float = torch.inf
    thorough: bool = False

    @cached_property
    def white(self) -> float:
        """The part that is independent from pixel to pixel."""
        return _white_noise(self.crops, self.ceiling, _PATCHES if self.thorough else _FEW_PATCHES)

    @cached_property
    def total(self) -> float:
        """With what demosaicing and JPEG added, which takes the gauge to tell from the scene."""
        return float(self.gauge(self.crops).exp().mean()) if self.gauge else self.white


@dataclass(frozen=True)
class IntensityRange:
    """The map from a picture's units to the working range, in which a scene spans about 0 to 1."""

    black: float
    span: float

    @classmethod
    def of(cls, crops: Tensor) -> "IntensityRange":
        # Averaging first keeps noise and lone pixels from widening the range.
        means = block_mean(crops, min(3, *crops.shape[-2:]))
        least, low, high, most = quantiles(means, 0, 0.002, 0.998, 1)
        return cls(low, max(high - low, 0.02 * (most - least)) or abs(high) or 1.0)

    def to_working(self, values: Tensor) -> Tensor:
        return (values - self.black) / self.span

    def from_working(self, values: Tensor) -> Tensor:
        return values * self.span + self.black


def is_white(total: float, finest: float) -> bool:
    """Demosaicing and JPEG leave far less noise at the finest scale than there is in all."""
    return total < 1.3 * finest + 0.006
