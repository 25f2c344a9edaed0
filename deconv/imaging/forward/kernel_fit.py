"""The non-negative kernel that best turns one picture into another, by iPALM."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from deconv.operators.convolution import FourierGrid, power, window
from deconv.operators.linear import inner
from deconv.penalties.proximal import NonNegative
from deconv.progress import Callback
from deconv.solvers.blocks import Batch, BlockProblem, Blocks
from deconv.solvers.conjugate import conjugate_gradients
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm


def taper(shape: Sequence[int], widths: Sequence[float], device: torch.device) -> Tensor:
    """A window that falls smoothly to 0 over the outer `widths` pixels."""
    result = torch.ones((), device=device)
    for n, width in zip(shape, widths, strict=True):
        place = torch.arange(n, device=device) + 0.5
        inset = (place.minimum(n - place) / min(width, n / 2)).clamp_max(1)
        result = result[..., None] * (inset * torch.pi / 2).sin().square()
    return result


class KernelFit(BlockProblem):
    """½⟨k, Gk⟩ − ⟨b, k⟩ over k ≥ 0: least squares through its normal equations.

    G is Toeplitz, so it acts by FFTs of twice the kernel's size, whatever the picture's size.
    `auto` and `cross` are the spectra |X|² and X̄Y on `grid`. Leading axes are a batch.
    """

    penalties = (NonNegative(),)

    def __init__(
        self, grid: FourierGrid, auto: Tensor, cross: Tensor, shape: Sequence[int]
    ) -> None:
        self.shape = tuple(shape)
        self.pull = grid.around_origin(cross, shape)
        lags = [2 * n - 1 for n in shape]
        self._grid = FourierGrid(lags)
        correlation = grid.around_origin(auto.to(cross.dtype), lags)
        self._spectrum = self._grid.transfer(correlation).real.to(cross.dtype)
        # The triangular window makes the circulant that is nearest to G, which stays positive.
        for axis, n in enumerate(shape):
            triangle = 1 - torch.arange(1 - n, n, device=auto.device).abs() / n
            correlation = correlation * triangle.view(-1, *[1] * (len(shape) - 1 - axis))
        self._smoothed = self._grid.transfer(correlation).real
        highest, smoothed = (
            x.detach().amax(grid.axes, keepdim=True) for x in (self._spectrum.real, self._smoothed)
        )
        self._bound = highest.minimum(2 * smoothed)

    @classmethod
    def between(
        cls, sharp: Tensor, blurry: Tensor, shape: Sequence[int], *, whiten: bool = True
    ) -> "KernelFit":
        """For two aligned pictures; with `whiten`, for their gradients."""
        grid = FourierGrid([n + m // 2 for n, m in zip(sharp.shape, shape, strict=True)])
        fade = taper(sharp.shape, [max(8, m) for m in shape], sharp.device)

        def spectrum(picture: Tensor) -> Tensor:
            return grid.forward((picture - inner(picture, fade) / fade.sum()).mul_(fade))

        x = spectrum(sharp)
        auto, cross = power(x), x.conj() * (x if blurry is sharp else spectrum(blurry))
        if whiten:
            laplacian = grid.laplacian(sharp.device)
            auto, cross = auto.mul_(laplacian), cross.mul_(laplacian)
        return cls(grid, auto, cross, shape)

    def _filtered(self, kernel: Tensor, spectrum: Tensor) -> Tensor:
        return self._grid.inverse(self._grid.forward(kernel) * spectrum)[window(self.shape)]

    def gram(self, kernel: Tensor) -> Tensor:
        return self._filtered(kernel, self._spectrum)

    def approximate_inverse(self, kernel: Tensor, smoothing: float = 0.0) -> Tensor:
        """Nearly (G + smoothing · ∇ᵀ∇)⁻¹, as a preconditioner."""
        stiffness = smoothing * self._grid.laplacian(kernel.device)
        spectra = (
            self._spectrum + stiffness,
            1 / (self._smoothed + stiffness).clamp_min(1e-7 * self._bound),
        )
        matrix, circulant = (partial(self._filtered, spectrum=x) for x in spectra)
        return conjugate_gradients(matrix, kernel, circulant, max(15, max(self.shape) // 2))

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        return inner(blocks[0], self.gram(blocks[0]) / 2 - self.pull)

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        return self.gram(blocks[0]) - self.pull

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        return self._bound

    def solve(self, start: Tensor | None, steps: int, callback: Callback | None = None) -> Tensor:
        first: Blocks = (torch.zeros_like(self.pull) if start is None else start,)
        solver = Palm(DynamicInertia(), steps_per_epoch=min(steps, 25))
        epochs = -(-steps // 25)
        return minimise(self, first, solver, iterations=epochs, callback=callback).estimate[0]
