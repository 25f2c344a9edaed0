"""One patch's kernel: a rough one, the exact fit, and from that a kernel to restore with."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.mtf import Array, Psf
from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.imaging.pair.fitting import HUBER_SIGMAS, Fit, fit_kernel
from deconv.imaging.pair.lining_up import Patch
from deconv.imaging.pair.misfit import despeckled
from deconv.imaging.pair.registration import UNRELATED
from deconv.imaging.pair.rough import (
    fills_its_window,
    nearest_non_negative,
    smallest_kernel,
    without_haze,
)
from deconv.imaging.picture.noise import Noise, robust_sigma
from deconv.imaging.picture.regions import most_informative, region_window
from deconv.operators.convolution import FourierGrid, Window, resize_centred, window
from deconv.options import LARGEST_KERNEL
from deconv.solvers.reporter import Reporter

_RICH_SIDE = 400


def _richest(scene: Tensor, weights: Tensor, side: int) -> Window:
    """A crop that settles a kernel as well as the whole would."""
    if scene.ndim > 2:
        sides = [min(n, side) for n in scene.shape]
        return window(sides, [(n - m) // 2 for n, m in zip(scene.shape, sides, strict=True)])
    return region_window(most_informative(scene, weights < 0.5, side), scene.shape)


def rough_kernel(patch: Patch, reach: int, size: Sequence[int] | None) -> Tensor:
    """In a generous window for a blur of this reach, without its noise."""
    sharp, blurry, weights = patch.sharp.values, patch.blurry.values, patch.weights
    if size:
        kernels.require_fit(tuple(size), tuple(sharp.shape))
    widest = max(kernels.odd(2.4 * reach + 8), max(size or [0]) + 4)
    widths = [min(widest, kernels.odd(n * 0.7)) for n in sharp.shape]
    if weights.mean() < 0.3:  # clipped nearly all over
        weights = torch.ones_like(weights)
    box = _richest(sharp, weights, max(_RICH_SIDE, 8 * max(widths)))
    kernel = smallest_kernel(sharp[box], despeckled(blurry[box]), weights[box], widths)
    if not kernel.any():
        raise InputError(UNRELATED)
    tidied = without_haze(kernel, least=0.01, most=0.3)
    # The reach is from shrunk pictures, where a faint part is easily missed.
    if not size and widest == min(widths) < LARGEST_KERNEL and fills_its_window(kernel, tidied):
        return rough_kernel(patch, round(0.7 * widest), None)
    return tidied


def window_for(rough: Tensor, room: Sequence[int]) -> list[int]:
    """A window with a margin for the faint rim that the rough kernel has lost."""
    reaches = kernels.reach(kernels.centred(rough), 0.998)
    reaches[-2:] = [max(reaches[-2:])] * 2
    sides = zip(reaches, room, strict=True)
    return [kernels.odd(min(2.1 * r + 4, n * 0.6, LARGEST_KERNEL + 8)) for r, n in sides]


def on_pixel_grid(psf: Psf, centre: Array, shape: Sequence[int], like: Tensor) -> Tensor:
    """What a finer PSF adds to the square of a pixel, moved from `centre` to the middle."""
    grid = FourierGrid([2 * n for n in shape])
    down, across = np.fft.fftfreq(grid.shape[0]), np.fft.rfftfreq(grid.shape[1])
    lines = (
        np.exp(2j * np.pi * f * at) / np.sinc(f)
        for f, at in zip((down, across), centre, strict=True)
    )
    transfer = psf.transfer(down, across) * np.outer(*lines)
    spectrum = torch.from_numpy(transfer.astype(np.complex64)).to(like.device)
    # Photographs have the most power at low frequencies, so those are matched best.
    weights = 1 / (grid.laplacian(like.device) + 0.3)
    kernel = KernelFit(grid, weights, weights * spectrum, shape).solve(None, 150)
    return without_haze(kernel, least=0.0, most=0.06)


@dataclass(frozen=True)
class Measurement:
    """`kernel` is for restoring, and `psf` is the same blur on the finest grid that was fitted."""

    patch: Patch
    fit: Fit
    kernel: Tensor
    psf: Psf

    @classmethod
    def of(
        cls,
        patch: Patch,
        start: Tensor,
        reporter: Reporter,
        *,
        tidy: bool = True,
        support: float = 0.0,
    ) -> "Measurement":
        kernels.require_fit(tuple(start.shape), tuple(patch.sharp.values.shape))
        fit = fit_kernel(patch, start + 1e-6 * start.max(), reporter, support)
        if not fit.kernel.sum() > 0:
            raise InputError(UNRELATED)
        psf = Psf(kernels.normalised(fit.kernel).cpu().numpy(), patch.oversampling)
        if patch.fine is None:
            scene = patch.sharp.values
            known = resize_centred(fit.known.float() - 1, scene.shape) + 1
            box = _richest(scene, known, max(_RICH_SIDE, 6 * max(start.shape)))
            kernel = nearest_non_negative(fit.kernel, scene[box], known[box], tidy=tidy)
        else:
            kernel = on_pixel_grid(psf, psf.centroid, start.shape, start)
        kernel = kernels.normalised(kernel)
        return cls(patch, fit, kernel, Psf(kernel.cpu().numpy()) if patch.fine is None else psf)

    @property
    def sharp_noise(self) -> float:
        """It is in the residual too, which tells it from the pattern of a chart of noise."""
        if self.patch.fine is not None:
            return 0.0
        left = robust_sigma(self.fit.residual.masked_fill(~self.fit.known, torch.nan))
        middle = resize_centred(
            self.patch.sharp.values, [min(n, 256) for n in self.patch.sharp.values.shape]
        )
        return min(Noise(middle).white, left / float(self.fit.kernel.norm()))

    @cached_property
    def inliers(self) -> Tensor:
        return self.fit.known & (self.fit.residual.abs() <= 3 * self.fit.threshold / HUBER_SIGMAS)

    @property
    def explained(self) -> float:
        """The share of the inliers' variance."""
        inliers, observed = self.inliers, self.fit.observed
        spread = (observed - (observed * inliers).sum() / inliers.sum().clamp_min(1)) * inliers
        return 1 - float(
            (self.fit.residual * inliers).square().sum() / spread.square().sum().clamp_min(1e-30)
        )
