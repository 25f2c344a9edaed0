"""What a pair says about each frequency, with no model of the kernel, and how surely."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.mtf import NINE_IN_TEN, NYQUIST, Array, Psf
from deconv.imaging.pair.fitting import Fit
from deconv.imaging.picture.filters import block_mean, gaussian_blur
from deconv.imaging.picture.noise import Noise
from deconv.operators.convolution import fast_size, power

_TILE_IN_KERNELS = 3.5  # a smaller tile would smooth the transfer function's ripples away
_LEAST_TILE, _USUAL_TILE = 32, 192  # the ripples of a blur that the sharp picture has are as fine
_MOST_PIXELS = 300_000  # in all tiles together
_WILD = 3  # times Huber's threshold: an outlier pulls the fit no further
_RAISED = 1.4  # two shots' own sharpening differs by less than this
_NOISE_ONLY = 0.3  # in cycles per pixel: beyond this a blurry shot has little else
_ABOVE_NOISE = 30  # in power: a camera's noise is this much stronger at low frequencies
_MOST_RAISED = 0.02  # the share of the frequencies that may be raised by chance
_ONE_WAY = 0.012  # the least detail along the poorest direction, against that along the richest
_DIRECTION_SIDE = 300
_BLIND_ERROR = (
    0.1  # the usual error in the transfer function of a blind kernel, whose uncertainty is 1
)
_TELLING = 0.3  # a transfer that is less sure than this says nothing against a kernel
_UNSEEN_ERROR = 0.001  # of an MTF50, which lining up and resampling leave and no residual shows


def require_all_directions(sharp: Tensor) -> None:
    """An edge measures only the blur across it. The structure tensor tells if all run one way."""
    small = block_mean(
        sharp, max(1, min(round(sharp.numel() ** 0.5 / _DIRECTION_SIDE), min(sharp.shape) // 12))
    )
    down, across = torch.stack(torch.gradient(gaussian_blur(small, 2)))[:, 3:-3, 3:-3].flatten(1)
    slopes = torch.stack([down - down.median(), across - across.median()]).cpu().double().numpy()
    (poorest, richest), directions = np.linalg.eigh(slopes @ slopes.T / len(down))
    if poorest > richest / 4:  # as in a chart of noise, which would be taken for a camera's noise
        return
    # That of a slope of white noise after this smoothing.
    noise = Noise(small).white ** 2 / (8 * math.pi * 2**4)
    if poorest - noise < _ONE_WAY * richest:
        degrees = round(math.degrees(math.atan2(-directions[0, 0], directions[1, 0]))) % 180
        raise InputError(
            f"all edges of the scene run at {degrees}°, so the blur along them cannot be measured: "
            "shoot a scene with detail in every direction, or the target that deconv chart makes"
        )


@dataclass(frozen=True)
class Evidence:
    """Welch's estimate over tiles, at the frequencies of one tile's `rfft2`.

    Attributes
    ----------
    transfer : the fitted kernel's, corrected by whatever the residual still holds of the scene.
    variance : of that, from how the tiles differ.
    noise_share : of the sharp picture's power. The transfer reads that much too low.
    scene_power, shot_power : at the same exposure.
    """

    transfer: Array
    variance: Array
    noise_share: Array
    scene_power: Array
    shot_power: Array

    @classmethod
    def of(cls, scene: Tensor, fit: Fit, fitted: Tensor, noise: float) -> "Evidence":
        """`scene` lines up with the residual. `fitted` is the fit's kernel on the pixel grid."""
        extent = max(
            kernels.extent(
                kernels.without_specks(fitted.clamp_min(0), 0.03 * float(fitted.max()), 0.02)
            )
        )
        shortest = min(scene.shape)
        wanted = max(_TILE_IN_KERNELS * extent, min(shortest / 4, _USUAL_TILE), _LEAST_TILE)
        side = min(fast_size(round(wanted)), max(2, shortest // 3 * 2))
        stride = max(side // 2, round(side * (scene.numel() / _MOST_PIXELS) ** 0.5))
        stride = min(stride, max(1, (min(scene.shape) - side) // 2))
        residual = fit.residual / fit.kernel.sum()
        wild = _WILD * fit.threshold / float(fit.kernel.sum())
        shot = fit.observed / fit.kernel.sum() - residual * ~fit.known
        scenes, shots, residuals, known = (
            x.unfold(0, side, stride).unfold(1, side, stride).flatten(0, 1)
            for x in (scene, shot, (residual * fit.known).clamp(-wild, wild), fit.known.float())
        )
        fade = torch.hann_window(side, device=scene.device)
        fade = fade.outer(fade)
        shares = (known * fade**2).sum((1, 2), keepdim=True) / fade.square().sum()
        ours, theirs, left = (
            torch.fft.rfft2((x - (x * fade).sum((1, 2), keepdim=True) / fade.sum()) * fade)
            for x in (scenes, shots, residuals)
        )
        energies = shares * power(ours)
        energy, pulls = energies.sum(0).clamp_min(1e-20), ours.conj() * left
        change = pulls.sum(0) / energy
        variance = power(pulls - change * energies).sum(0) / energy**2
        noise_share = (noise**2 * fade.square().sum() * shares.sum() / energy).clamp_max(1)
        own = Psf(fitted.cpu().numpy()).transfer(np.fft.fftfreq(side), np.fft.rfftfreq(side))
        variance *= max(1, side / stride / 1.5) ** 2  # tiles that overlap are not independent
        others = variance, noise_share, energy, (shares * power(theirs)).sum(0)
        return cls(own + change.cpu().numpy(), *(x.cpu().numpy() for x in others))

    @cached_property
    def _frequencies(self) -> tuple[Array, Array]:
        return np.fft.fftfreq(len(self.transfer)), np.fft.rfftfreq(len(self.transfer))

    @cached_property
    def _radius(self) -> Array:
        return np.asarray(np.hypot(self._frequencies[0][:, None], self._frequencies[1]))

    @property
    def raises_detail(self) -> bool:
        """Whether the blurry picture holds what the sharp one lacks, which no blur can do."""
        floor = np.median(self.shot_power[self._radius > _NOISE_ONLY])
        clear = (self.shot_power > _ABOVE_NOISE * floor) & (self._radius > 0)
        raised = self.shot_power - floor > _RAISED**2 * self.scene_power
        return bool(raised[clear].sum() > _MOST_RAISED * clear.sum())

    def _mean_where_passed(self, squares: Array, own: Array) -> float:
        """A root mean square, in the error of a blind kernel."""
        weights = (
            abs(own) ** 2 * (self._radius > 0) * (1 - self.noise_share) / (self._radius + 0.02)
        )
        return math.sqrt(max(0, (weights * squares).sum() / (weights.sum() + 1e-20))) / _BLIND_ERROR

    def uncertainties(self, kernel: Tensor) -> tuple[float, float]:
        """The kernel's error at the frequencies that it passes: by noise alone, and in all."""
        own = Psf(kernel.cpu().numpy()).transfer(*self._frequencies)
        # A kernel has fewer numbers than a tile, and so less noise.
        share = min(1, int(kernel.count_nonzero()) / len(self.transfer) ** 2)
        # Where the sharp picture has nothing, the kernel is a guess, but no worse than that.
        scatter = np.minimum(
            share * self.variance + abs(self.noise_share * own) ** 2, abs(own) ** 2
        )
        misfit = (abs(self.transfer - own) ** 2 - self.variance) / (
            1 + (self.variance / _TELLING**2) ** 2
        )
        by_noise = self._mean_where_passed(scatter, own)
        return by_noise, math.hypot(by_noise, self._mean_where_passed(misfit, own))

    def mtf50_errors(self, psf: Psf, kernel: Tensor) -> tuple[float | None, ...]:
        """Down and across, the half-widths of bars that hold the truth nine times in ten."""
        own = Psf(kernel.cpu().numpy()).transfer(*self._frequencies)
        # The kernel's transfer function is smoother than a tile's, which evens out the noise.
        ripple = max(1, round(len(own) / len(kernel) / 2)) | 1
        misread = abs(self.transfer) - abs(own) * (1 - self.noise_share)
        misread = ndimage.uniform_filter(misread, ripple, mode=("wrap", "mirror"))
        errors = np.maximum(self.variance / 2 / ripple**2, misread**2)
        lines = errors[: errors.shape[1], 0], errors[0]
        bars: list[float | None] = []
        for at, line, degrees in zip(psf.mtf50, lines, (90, 0), strict=True):
            if at is None:
                bars.append(None)
                continue
            before, after = psf.mtf(np.array([0.9, 1.1]) * at, degrees)
            error = np.interp(min(at, NYQUIST), self._frequencies[1][1:], line[1:]) ** 0.5
            share = 0.2 * error / max(before - after, 0.01)
            bars.append(NINE_IN_TEN * at * math.hypot(share, _UNSEEN_ERROR))
        return tuple(bars)
