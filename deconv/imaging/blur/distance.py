"""How far apart two kernels are, wherever each lies in its window."""

import math

import torch
from torch import Tensor

from deconv.operators.convolution import FourierGrid, power


def aligned(grid: FourierGrid, spectra: Tensor, wanted: Tensor) -> Tensor:
    """The phases that move each of `spectra` to where it correlates best with `wanted`."""
    match = grid.inverse(spectra.detach() * wanted.conj())
    index, rows = match.flatten(1).argmax(1), torch.arange(len(match), device=match.device)
    peak, phase = (index // grid.shape[1], index % grid.shape[1]), match.new_zeros(())
    for axis, frequency in enumerate(grid.frequencies(match.device)):
        before, at, after = (match.roll(step, 1 + axis)[rows, *peak] for step in (1, 0, -1))
        shift = peak[axis] + (after - before) / (4 * at - 2 * (after + before)).clamp_min(1e-20)
        length = grid.shape[axis]
        phase = phase + ((shift + length / 2) % length - length / 2)[:, None, None] * frequency
    return (2j * math.pi * phase).exp()


def kernel_distance(found: Tensor, truth: Tensor) -> Tensor:
    """About the error that restoring with `found` adds to a picture, wherever it lies."""
    grid = FourierGrid([n * 3 // 2 for n in found.shape[-2:]])
    ours, true, laplacian = grid.transfer(found), grid.transfer(truth), grid.laplacian(found.device)
    weights = 1 / ((laplacian + 0.03) * (power(true) + 0.02 * laplacian + 0.01))
    error = power(ours * aligned(grid, ours, true * weights) - true) * weights
    return error.mean((1, 2))
