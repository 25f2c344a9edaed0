"""One scale of blind estimation: a latent image of the scene, and the kernel that it implies."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.imaging.picture.noise import IntensityRange, Noise, without_impulses
from deconv.imaging.picture.pyramid import shrunk
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import View
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to, power, window
from deconv.operators.differences import PeriodicGradient
from deconv.operators.least_squares import FourierLeastSquares
from deconv.penalties.proximal import L0
from deconv.solvers.driver import minimise
from deconv.solvers.splitting import HalfQuadratic, SplitProblem

_GRADIENT = PeriodicGradient(2)
_SMOOTHNESS = 1e-3  # keeps a wide kernel from speckling
_FILL_DAMPING = 0.02  # the filling only has to be smooth, and free of ringing
# What JPEG and a curve that is not quite sRGB amount to, though small patches do not show it.
_CAMERA_NOISE = 0.012


@dataclass(frozen=True)
class GreyPicture:
    """A grey picture in the working range, a 0/1 map of its usable pixels, and its noise."""

    grey: Tensor
    usable: Tensor
    sigma: float

    @classmethod
    def of(cls, view: View, curve: ToneCurve, jpeg_floor: bool = True) -> "GreyPicture":
        grey = view.planes[int(curve == SRGB)]
        grey = IntensityRange.of(grey).to_working(grey)
        sigma, usable = Noise(grey).white, (view.known & (view.planes[2] < 0.5)).float()
        if usable.mean() < 0.5:
            usable = view.known.float()  # print on a white page is mostly clipped
        floor = _CAMERA_NOISE * (jpeg_floor and curve == SRGB)
        return cls(without_impulses(grey, sigma, 2.5), usable, max(sigma, floor))

    def scaled(self, scale: float) -> "GreyPicture":
        usable = (shrunk(self.usable, scale, "bilinear") > 0.9).float()
        return GreyPicture(shrunk(self.grey, scale), usable, self.sigma * scale)


class _FewEdges(SplitProblem):
    """‖k ∗ x − y‖² + weight · ‖∇x‖₀, its coupling doubling at each step (Xu, Zheng, Jia 2013)."""

    def __init__(
        self, level: "PyramidLevel", transfer: Tensor, weight: float, tightest: float
    ) -> None:
        self._level, self._penalty = level, L0(weight, axes=1)
        self._power, self._pull = power(transfer), transfer.conj() * level.spectrum
        steps = max(1, math.ceil(math.log2(tightest / (4 * weight))))
        self.couplings = [4 * weight * 2**step for step in range(steps)]

    def images(self, x: Tensor) -> list[Tensor]:
        return [_GRADIENT(x)]

    def prox(self, points: list[Tensor], step: int) -> list[Tensor]:
        return [self._penalty.prox(points[0], 0.5 / self.couplings[step])]

    def solve(self, targets: list[Tensor], step: int) -> tuple[Tensor, list[Tensor]]:
        grid, coupling = self._level.grid, self.couplings[step]
        spectrum = torch.add(
            self._pull, grid.forward(_GRADIENT.adjoint(targets[0])), alpha=coupling
        )
        spectrum *= torch.add(self._power, self._level.laplacian, alpha=coupling).reciprocal_()
        scene = grid.inverse(spectrum)
        return scene, self.images(scene)

    def value(self, images: list[Tensor]) -> Tensor:
        """The schedule is fixed, so one entry does: all that is needed is to notice a NaN."""
        return images[0][0, 0, 0]


class PyramidLevel:
    """The picture on a periodic grid, whose unknown pixels are filled in to suit the kernel."""

    def __init__(self, picture: GreyPicture, kernel: Tensor) -> None:
        self.grid = FourierGrid([n + len(kernel) + 4 for n in picture.grey.shape])
        self.laplacian = self.grid.laplacian(kernel.device)
        self.known = pad_to(picture.usable, self.grid.shape)
        self._picture = self._completed = close_periodically(picture.grey, self.grid.shape)
        self.spectrum = self.grid.forward(self._completed)
        self._fill_unknown(self.grid.transfer(kernel), 4)

    @property
    def edge_energy(self) -> float:
        """A mean squared gradient in which the strong edges count most."""
        return float((_GRADIENT(self._picture).square().sum(0) * self.known).square().mean().sqrt())

    def _fill_unknown(self, transfer: Tensor, steps: int) -> None:
        def complete(predicted: Tensor) -> Tensor:
            self._completed = torch.lerp(predicted, self._picture, self.known)
            return self._completed

        fit = FourierLeastSquares(self.grid, transfer, _FILL_DAMPING * self.laplacian)
        self.spectrum = fit.fill(self.spectrum, complete, steps)

    def improve(
        self, kernel: Tensor, weight: float, *, tightest: float, ridge: float, softness: float = 0.0
    ) -> tuple[Tensor, float]:
        """Estimate the latent image, and fit the kernel to it. Also returns the misfit before.

        A latent image's edges are sharper than a real scene's, which widens the kernel;
        `softness` blurs them by that many pixels.
        """
        grid, transfer = self.grid, self.grid.transfer(kernel)
        problem = _FewEdges(self, transfer, weight, tightest)
        steps = len(problem.couplings)
        latent = grid.forward(
            minimise(problem, self._completed, HalfQuadratic(), iterations=steps).estimate
        )
        self._fill_unknown(transfer, 1)
        if softness:
            latent *= (-(softness**2) / 2 * self.laplacian).exp()
        misfit = _GRADIENT(grid.inverse(self.spectrum - latent * transfer)).mul_(self.known)
        auto = power(latent).mul_(self.laplacian)
        cross = torch.addcmul(
            auto * transfer, latent.conj(), grid.forward(_GRADIENT.adjoint(misfit))
        )
        # The more pixels a kernel is spread over, the less each is known, and the more it speckles.
        smoothness = _SMOOTHNESS / kernel.square().sum() ** 2
        fitted = KernelFit(
            grid, auto + ridge + smoothness * self.laplacian, cross, kernel.shape
        ).solve(kernel, min(len(kernel) + 6, 20))
        return fitted, float(misfit.square().mean())


def _restored(picture: GreyPicture, kernel: Tensor) -> tuple[PyramidLevel, Tensor, Tensor]:
    """The level, the kernel's transfer function, and the spectrum of a linear restoration."""
    level = PyramidLevel(picture, kernel)
    transfer, damping = level.grid.transfer(kernel), 0.01 + 50 * picture.sigma**2
    return (
        level,
        transfer,
        FourierLeastSquares(level.grid, transfer, damping * level.laplacian).solve(level.spectrum),
    )


def residual(picture: GreyPicture, kernel: Tensor) -> Tensor:
    """What the kernel and a linear restoration leave unexplained."""
    level, transfer, scene = _restored(picture, kernel)
    left = level.grid.inverse(level.spectrum - scene * transfer) * level.known
    return left[window(picture.grey.shape)]


def scatter(picture: GreyPicture, kernel: Tensor) -> float:
    """2 log ℓ1/ℓ2 of the restored gradients: low for few, clean edges."""
    level, _, scene = _restored(picture, kernel)
    energy = (_GRADIENT(level.grid.inverse(scene)).square().sum(0) * level.known)[
        window(picture.grey.shape)
    ]
    return 2 * float((energy.sqrt().mean() / energy.mean().sqrt().clamp_min(1e-20)).log())
