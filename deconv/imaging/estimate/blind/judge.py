"""Weighing kernels against each other, and against no blur."""

from functools import lru_cache

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.estimate.blind.sketch import Evidence, PyramidLevel
from deconv.imaging.estimate.kernel_fit import taper
from deconv.operators.convolution import FourierGrid, power, window
from deconv.operators.dense import solve_semidefinite
from deconv.operators.devices import picked
from deconv.operators.differences import Differences, PeriodicGradient
from deconv.operators.least_squares import FourierLeastSquares

_FREQUENCIES = 16_000
# A frequency far stronger than predicted is a regular texture, and may count only so much.
_TAIL = 8.0


class Spectrum:
    """The likelihood of a picture's power spectrum as a power law times |K|², plus noise.

    The scene is integrated out, so unlike a restoration's energy this does not favour no blur.
    """

    def __init__(self, evidence: Evidence) -> None:
        grey = evidence.grey
        self._grid = FourierGrid(grey.shape)
        fade = taper(grey.shape, [n / 6 for n in grey.shape], grey.device)
        slopes = Differences.along_axes(2)(grey) * fade
        observed = power(self._grid.forward(slopes)).sum(0) / fade.square().sum()
        laplacian = self._grid.laplacian(grey.device)
        # Above three quarters of the band there is little but noise and compression.
        places = ((laplacian > 4e-3) & (laplacian < 4)).flatten().nonzero()[:, 0]
        self._places = places[:: (len(places) // _FREQUENCIES) | 1]
        self._observed, laplacian = picked(observed, self._places), picked(laplacian, self._places)
        self._noise = laplacian * max(evidence.sigma, 1e-3) ** 2
        self._leak = 0.01 / (1 + 4 * laplacian)
        down, across = (
            picked(f.expand_as(observed), self._places) for f in self._grid.frequencies(grey.device)
        )
        radius, angle = laplacian.log() / 4, torch.atan2(down, across)
        # Scenes are rich in upright and level edges, whose power lies along the two axes.
        lines = [(-((80 * f) ** 2)).exp() for f in (down, across)]
        self._basis = torch.stack([radius**0, radius, (2 * angle).cos(), (4 * angle).cos(), *lines])

    def cost(self, kernel: Tensor) -> float:
        """The negative log-likelihood for each frequency, with the scene's spectrum fitted."""
        passed = picked(power(self._grid.transfer(kernel)), self._places)
        passed += self._leak * kernel.square().sum()
        scene = torch.zeros_like(passed) + (self._observed.sum() / passed.sum() + 1e-20).log()
        for _ in range(6):  # Fisher scoring
            signal = scene.exp() * passed
            variance = signal + self._noise
            design, ratio = self._basis * (signal / variance), self._observed / variance
            slope = design @ ((_TAIL + 1) * ratio / (_TAIL + ratio) - 1)
            scene += solve_semidefinite(design @ design.T, slope).clamp(-2, 2) @ self._basis
        variance = scene.exp() * passed + self._noise
        return float(
            (variance.log() + (_TAIL + 1) * (self._observed / variance / _TAIL).log1p()).mean()
        )


def _restored(evidence: Evidence, kernel: Tensor) -> tuple[PyramidLevel, Tensor, Tensor]:
    """The level, the kernel's transfer function, and the spectrum of a linear restoration."""
    level = PyramidLevel(evidence, kernel)
    transfer = level.grid.transfer(kernel)
    damping = (0.01 + 50 * evidence.sigma**2) * level.laplacian
    return level, transfer, FourierLeastSquares(level.grid, transfer, damping).solve(level.spectrum)


def residual(evidence: Evidence, kernel: Tensor) -> Tensor:
    """What the kernel and a linear restoration leave unexplained."""
    level, transfer, scene = _restored(evidence, kernel)
    left = level.grid.inverse(level.spectrum - scene * transfer) * level.known
    return left[window(evidence.grey.shape)]


class Judge:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.spectrum = evidence, Spectrum(evidence)
        self.no_blur = kernels.no_blur(evidence.grey)
        self._edges = lru_cache(2)(self._restored_edges)

    def _restored_edges(self, kernel: Tensor) -> Tensor:
        level, _, scene = _restored(self.evidence, kernel)
        energy = PeriodicGradient(2)(level.grid.inverse(scene)).square().sum(0) * level.known
        return energy[window(self.evidence.grey.shape)]

    def cost(self, kernel: Tensor) -> float:
        """Lower is better. A spectrum cannot tell a kernel from its mirror image, but edges can."""
        return self.spectrum.cost(kernel) + self.edge_cost(kernel)

    def edge_cost(self, kernel: Tensor) -> float:
        return 2 * float(_scatter(self._edges(kernel)))

    def is_uneven(self, kernel: Tensor) -> bool:
        """Whether the kernel smears the edges in a good part of the picture."""
        if kernel.max() > 0.25 and kernels.spread(kernel)[1] > 2:
            return True  # a spike with a long tail is a compromise between sharp and blurred parts
        before, after = self._edges(self.no_blur), self._edges(kernel)
        rows, columns = (n // 3 for n in before.shape)
        before, after = (
            x.unfold(0, rows, rows).unfold(1, columns, columns) for x in (before, after)
        )
        energy = before.sum((-2, -1))
        smeared = _scatter(after) > _scatter(before) + 0.05
        return bool((energy * smeared).sum() > 0.2 * energy.sum())


def _scatter(energy: Tensor) -> Tensor:
    """log ℓ1/ℓ2 of gradients, from their squares: low for few, clean edges."""
    return (energy.sqrt().mean((-2, -1)) / energy.mean((-2, -1)).sqrt().clamp_min(1e-20)).log()
