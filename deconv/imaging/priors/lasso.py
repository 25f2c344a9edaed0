"""The convolutional LASSO (Pock and Sabach 2016, section 5.3): learning filters."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import (
    FourierGrid,
    convolve_same,
    power,
)
from deconv.operators.linear import inner
from deconv.penalties.proximal import L1, ZeroMeanUnitBall
from deconv.progress import Callback, Status
from deconv.solvers.blocks import Batch, BlockProblem, Blocks
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm

_CROP = 128


def low_pass(side: int, device: torch.device | str) -> Tensor:
    """The fixed first filter: a Gaussian that fills the window."""
    places = torch.arange(side, device=device) - side // 2
    line = (-0.5 * (4.5 * places / side) ** 2).exp()
    return line.outer(line) / line.sum() ** 2


class _Remembered:
    """A function's last two results: a step asks for the same spectra several times."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._results: list[tuple[Tensor, Tensor]] = []

    def __call__(self, x: Tensor) -> Tensor:
        if not any(x is known for known, _ in self._results):
            self._results = [*self._results[-1:], (x, self._function(x))]
        return next(result for known, result in self._results if known is x)


class SparseCoding(BlockProblem):
    """½‖Σ dⱼ ∗ vⱼ − detail‖² + weight · ‖v‖₁, over the codes v of (picture, filter, row, column).

    The convolutions are periodic, and `detail` must have a fast FFT size.
    """

    def __init__(self, detail: Tensor, filters: Tensor, weight: float) -> None:
        self.grid, self.filters = FourierGrid(detail.shape[-2:]), filters
        self.penalties = [L1(weight)]
        self._target = self.grid.forward(detail)
        self._code_spectra = _Remembered(self.grid.forward)
        self._filter_spectra = _Remembered(self.grid.transfer)
        self._conjugates = _Remembered(lambda spectra: spectra.conj().resolve_conj())
        self._bound = _Remembered(lambda spectra: power(spectra).sum(0).max())
        self.no_codes = detail.new_zeros(len(detail), len(filters), *self.grid.shape)

    def _transfers(self, blocks: Blocks) -> Tensor:
        return self._filter_spectra(self.filters)

    def synthesis(self, blocks: Blocks) -> Tensor:
        """The spectrum of Σ dⱼ ∗ vⱼ."""
        codes, transfers = self._code_spectra(blocks[0]), self._transfers(blocks)
        total = torch.zeros_like(self._target)
        for code, transfer in zip(codes.unbind(1), transfers, strict=True):
            total.addcmul_(code, transfer)
        return total

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        residual = self.grid.inverse(self.synthesis(blocks) - self._target)
        return inner(residual, residual) / 2

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        residual = (self.synthesis(blocks) - self._target)[:, None]
        return self.grid.inverse(residual * self._conjugates(self._transfers(blocks)))

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        return self._bound(self._transfers(blocks))


class ConvolutionalLasso(SparseCoding):
    """The same over the blocks (codes, filters), each filter of mean 0 and norm at most 1."""

    def __init__(self, detail: Tensor, filters: Tensor, weight: float) -> None:
        super().__init__(detail, filters, weight)
        self.penalties = [L1(weight), ZeroMeanUnitBall()]
        self.start: Blocks = self.no_codes, filters

    def _transfers(self, blocks: Blocks) -> Tensor:
        return self._filter_spectra(blocks[1])

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        if index == 0:
            return super().gradient(index, blocks)
        residuals = (self.synthesis(blocks) - self._target).conj().resolve_conj()
        total = torch.zeros_like(self._transfers(blocks))
        for codes, residual in zip(self._code_spectra(blocks[0]), residuals, strict=True):
            total.addcmul_(codes, residual)
        return self.grid.around_origin(total.conj(), self.filters.shape[1:])

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        """For the filters, only a first guess for backtracking to correct."""
        return blocks[0].square().sum((0, 2, 3)).max() if index else super().lipschitz(0, blocks)


def random_filters(count: int, side: int, generator: torch.Generator) -> Tensor:
    return ZeroMeanUnitBall().prox(torch.randn(count, side, side, generator=generator), 0)


def collect_detail(
    planes: Iterable[Tensor], side: int, pixels: int, generator: torch.Generator
) -> Tensor:
    """Crops of what the low-pass filter leaves, busy ones preferred, from one picture at a time."""
    kept: list[tuple[float, Tensor]] = []
    for plane in planes:
        detail = plane - convolve_same(plane, low_pass(side, "cpu"))
        missing = [-n % _CROP for n in detail.shape[::-1]]
        whole = torch.nn.functional.pad(detail, (0, missing[0], 0, missing[1]))
        for crop in whole.unfold(0, _CROP, _CROP).unfold(1, _CROP, _CROP).flatten(0, 1):
            if (busy := float(crop.std())) > 1e-4:
                luck = -float(torch.rand((), generator=generator).log())
                kept.append((luck / busy**2, crop.clone()))
        kept = sorted(kept, key=lambda pair: pair[0])[: max(1, pixels // _CROP**2)]
    if not kept:
        raise InputError("the pictures are flat, so there is nothing to learn from")
    return torch.stack([crop for _, crop in kept])


def learn_filters(
    planes: Iterable[Tensor],
    *,
    count: int,
    side: int,
    weight: float,
    iterations: int,
    pixels: int,
    device: torch.device,
    seed: int,
    callback: Callback | None = None,
) -> tuple[Tensor, Status]:
    """`count` filters, the first being the low-pass one, from grey planes in [0, 1]."""
    generator = torch.Generator().manual_seed(seed)
    detail = collect_detail(planes, side, pixels, generator).to(device)
    problem = ConvolutionalLasso(
        detail, random_filters(count - 1, side, generator).to(device), weight
    )
    solver = Palm(DynamicInertia(), backtracking=True)
    solution = minimise(problem, problem.start, solver, iterations=iterations, callback=callback)
    return torch.cat([low_pass(side, device)[None], solution.best[1]]), solution.status
