"""Filters and sparse codes of a picture (Pock and Sabach 2016, section 5.3)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import FourierGrid, convolve_same, power
from deconv.operators.linear import inner, require_match
from deconv.penalties.proximal import L1, ZeroMeanUnitBall
from deconv.penalties.smooth import Number
from deconv.problems.inputs import Values, floats, require_positive
from deconv.problems.remembered import Remembered
from deconv.problems.sparse_coding import CodingAdmm
from deconv.solvers.blocks import Batch, BlockProblem, Blocks
from deconv.solvers.driver import Solver
from deconv.solvers.inertia import DYNAMIC_INERTIA, Inertia
from deconv.solvers.palm import Palm


def low_pass(side: int, device: torch.device | str) -> Tensor:
    """The fixed first filter: a Gaussian that fills the window."""
    places = torch.arange(side, device=device) - side // 2
    line = (-0.5 * (4.5 * places / side) ** 2).exp()
    return line.outer(line) / line.sum() ** 2


def random_filters(count: int, side: int, generator: torch.Generator) -> Tensor:
    return ZeroMeanUnitBall().prox(torch.randn(count, side, side, generator=generator), 0)


class ConvolutionalLasso(BlockProblem):
    """½‖g ∗ f + Σ dⱼ ∗ vⱼ − f‖² + λ Σ‖vⱼ‖₁, where each filter dⱼ has mean 0 and norm at most 1.

    The blocks are the codes v and, if they are learned, the filters d. The convolutions with
    them are periodic.

    Parameters
    ----------
    pictures : f, one grey picture, or several of one size along a first axis.
    filters : the first filters as (filter, row, column), or how many random ones of `side` pixels.
    weight : λ, for pictures from 0 to 1.
    learn_filters : False keeps the filters as they are, which leaves convex sparse coding.
    background : what is not coded. By default it is g ∗ f, for a Gaussian g of the filters' size.

    Attributes
    ----------
    start : codes of zero, and the first filters.
    """

    def __init__(
        self,
        pictures: Values,
        filters: Values | int = 32,
        *,
        weight: Number = 0.2,
        learn_filters: bool = True,
        background: Tensor | float | None = None,
        side: int = 9,
        seed: int = 0,
    ) -> None:
        pictures = floats(pictures, "the pictures")
        if isinstance(filters, int | np.integer):
            require_positive(number_of_filters=int(filters), side=side)
            filters = random_filters(int(filters), side, torch.Generator().manual_seed(seed))
        self._filters = filters = floats(filters, "the filters", pictures)
        require_positive(weight=weight)
        shapes = f"{tuple(pictures.shape)} and {tuple(filters.shape)}"
        if pictures.ndim not in (2, 3) or filters.ndim != 3:
            raise InputError(f"the pictures need two or three axes and the filters three: {shapes}")
        if pictures.shape[-2] < filters.shape[1] or pictures.shape[-1] < filters.shape[2]:
            raise InputError(f"the pictures must be no smaller than the filters: {shapes}")
        if background is None:
            gaussian = low_pass(max(filters.shape[1:]), pictures.device).to(pictures)
            background = convolve_same(pictures, gaussian)
        require_match("the background", background, pictures)

        self._background, self._grid = background, FourierGrid(pictures.shape[-2:], exact=True)
        self._weight = weight
        self._detail = self._grid.forward(pictures - background)
        self._code_spectra = Remembered(self._grid.forward)
        self._transfers = Remembered(self._grid.transfer)
        self._conjugates = Remembered(lambda spectra: spectra.conj().resolve_conj())
        self._bound = Remembered(lambda spectra: power(spectra).sum(0).max())

        codes = pictures.new_zeros(*pictures.shape[:-2], len(filters), *self._grid.shape)
        self.start: Blocks = (codes, filters) if learn_filters else (codes,)
        self.penalties = [L1(weight), ZeroMeanUnitBall()][: len(self.start)]

    def codes(self, blocks: Blocks) -> Tensor:
        """(filter, row, column), after the pictures' own first axis if they have one."""
        return blocks[0]

    def filters(self, blocks: Blocks) -> Tensor:
        return blocks[1] if len(blocks) > 1 else self._filters

    def reconstruction(self, blocks: Blocks) -> Tensor:
        """g ∗ f + Σ dⱼ ∗ vⱼ."""
        return self._background + self._grid.inverse(self._misfit(blocks) + self._detail)

    def _misfit(self, blocks: Blocks) -> Tensor:
        """As a spectrum."""
        codes, transfers = self._code_spectra(blocks[0]), self._transfers(self.filters(blocks))
        total = -self._detail
        for code, transfer in zip(codes.unbind(-3), transfers, strict=True):
            total.addcmul_(code, transfer)
        return total

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        misfit = self._grid.inverse(self._misfit(blocks))
        return inner(misfit, misfit) / 2

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        misfits, transfers = self._misfit(blocks), self._transfers(self.filters(blocks))
        if index == 0:
            return self._grid.inverse(misfits.unsqueeze(-3) * self._conjugates(transfers))
        total = torch.zeros_like(transfers)
        each = self._code_spectra(blocks[0]).reshape(-1, *transfers.shape)
        conjugates = misfits.conj().resolve_conj().reshape(-1, *transfers.shape[1:])
        for codes, misfit in zip(each, conjugates, strict=True):
            total.addcmul_(codes, misfit)
        return self._grid.around_origin(total.conj(), self._filters.shape[1:])

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        """For the filters, only a first guess for backtracking to correct."""
        if index:
            return blocks[0].square().movedim(-3, 0).flatten(1).sum(1).max()
        return self._bound(self._transfers(self.filters(blocks)))

    def solver(self, inertia: Inertia | None = None) -> Solver[BlockProblem, Blocks, Any]:
        """iPALM, by default with the dynamic inertia.

        With fixed filters that is FISTA. ADMM then needs a third of its steps, and is the default.
        """
        learns = len(self.start) > 1
        if learns or inertia:
            return Palm(inertia or DYNAMIC_INERTIA, backtracking=learns)
        return CodingAdmm(self, self._filters, self._grid.inverse(self._detail), self._weight)
