"""Denoising each patch from the patches near it that look alike.

This is NL-Ridge (Herbreteau and Kervrann 2022), with the patch prior for its first step.
A first estimate X of a group's patches gives the mixing matrix Θ = XXᵀ(XXᵀ + λI)⁻¹, which would
best rebuild X from noisy copies of it. Θ is then applied to the noisy patches themselves.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.operators.dense import inverse_and_log_determinant
from deconv.problems.patches.average import PatchAverage
from deconv.problems.patches.basis import mirrored, patch_pixels
from deconv.progress import Progress
from deconv.runtime.devices import picked
from deconv.solvers.reporter import Reporter

# Groups are led by patches that overlap by half, so a distance is a sum over four cells.
_CELL = 5
_SIDE = 2 * _CELL
_REACH = 10  # likenesses further off are rare, and the time grows with the square
_MEMBERS = 64  # enough to fit a patch's mixture without fitting its noise
_GROUPS_AT_ONCE = 128
# Below 1, since the first estimate has lost some of the scene's contrast.
_RIDGE = 0.6
# The first estimate alone makes patches look more alike than they are.
_NOISE_IN_MATCHING = 0.5


def _groups(guide: Tensor, start: Sequence[int]) -> Tensor:
    """For each patch of the lattice from `start` on, the flat corners of its nearest likenesses."""
    (top, left), width, span = start, guide.shape[1], 2 * _REACH + 1
    rows, columns = ((n - at - _REACH) // _CELL for n, at in zip(guide.shape, start, strict=True))
    steps = torch.arange(-_REACH, _REACH + 1, device=guide.device)
    shifts = (steps[:, None] * width + steps).flatten()
    leaders = left + _CELL * torch.arange(columns - 1, device=guide.device)

    def cell_distances(row: int) -> Tensor:
        band = guide[row - _REACH : row + _CELL + _REACH, left - _REACH :]
        moved = band.unfold(0, _CELL, 1).unfold(1, columns * _CELL, 1)[:, :span]
        squares = (moved - moved[_REACH, _REACH]).square_().sum(2)
        return squares.reshape(span**2, columns, _CELL) @ guide.new_ones(_CELL)

    groups, above = [], cell_distances(top)
    for row in range(top, top + (rows - 1) * _CELL, _CELL):
        below = cell_distances(row + _CELL)
        both = (above + below).T
        distances = both[1:] + both[:-1]
        distances[:, span**2 // 2] = -1  # a leader is in its group even among equals
        nearest = distances.topk(_MEMBERS, largest=False, sorted=False).indices
        groups.append(row * width + leaders[:, None] + shifts[nearest])
        above = below
    return torch.cat(groups)


def _mixing(patches: Tensor, sigma: float) -> Tensor:
    """Θ for each (group, member, pixel), which keeps the group's mean patch."""
    patches = patches - patches.mean(1, keepdim=True)
    gram = patches @ patches.mT
    diagonal = gram.diagonal(0, 1, 2)
    # The floor keeps rounding from making the matrix indefinite when there is hardly any noise.
    ridge = (1e-5 * diagonal.sum(1, keepdim=True)).clamp_min(_RIDGE * (_SIDE * sigma) ** 2)
    diagonal += ridge
    mixing = inverse_and_log_determinant(gram)[0].mul_(-ridge[..., None]).add_(1 / _MEMBERS)
    mixing.diagonal(0, 1, 2).add_(1)
    return mixing


def denoise_by_likeness(
    noisy: Tensor, first: Tensor, sigma: float, phase: Sequence[int], reporter: Reporter
) -> Tensor:
    """A second estimate of (channel, row, column). The first channel decides what looks alike."""
    margin = _REACH + _CELL
    padded, estimate = mirrored(noisy, margin), mirrored(first, margin)
    start = [_REACH + at % _CELL for at in phase]
    batches = _groups(estimate[0].lerp(padded[0], _NOISE_IN_MATCHING), start).split(_GROUPS_AT_ONCE)
    average = PatchAverage(padded, margin, _SIDE)
    for index, corners in enumerate(batches):
        if reporter(Progress(iteration=index, fraction=index / len(batches))):
            return first
        pixels = patch_pixels(corners, _SIDE, padded.shape[-1])
        for channel, (plane, guess) in enumerate(zip(padded, estimate, strict=True)):
            mixing = _mixing(picked(guess, pixels), sigma)
            trust = 1 / mixing.square().sum(-1, keepdim=True)
            average.add(channel, pixels, mixing @ picked(plane, pixels), trust)
    return average.picture()
