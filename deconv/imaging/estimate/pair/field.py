"""A kernel for each place and colour of a lined-up pair."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.grids import neighbours_mean, node_boxes
from deconv.imaging.estimate.kernel_fit import KernelFit, taper
from deconv.imaging.estimate.pair.fitting import without_haze
from deconv.imaging.estimate.pair.lining_up import Grey
from deconv.imaging.picture.filters import dilate
from deconv.imaging.picture.noise import robust_sigma
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to, power
from deconv.operators.differences import PeriodicGradient
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_ROUNDS = 5  # each lets the neighbours' support spread by one node
_STEPS = 50  # of iPALM in each round, from the last one's kernels
_LONGEST_SIDE = 640  # more pixels about a node only cost time
# The pull towards the neighbours, as a share of the usual node's detail.
_SUPPORT = 0.01
_HUBER_SIGMAS = 4.0
# Nodes that lie further apart than this, in pixels, show that the pictures are distorted.
_IN_PLACE = 1.5


def fit_nodes(
    sharp: Grey,
    blurry: Grey,
    boxes: Sequence[tuple[slice, ...]],
    grid: Sequence[int],
    start: Tensor,
    reporter: Reporter,
) -> Tensor:
    """(row, column, kernel...), each by robust least squares on the gradients in its box.

    The normal equations are those of a periodic picture, and each round corrects them with the
    true residual.
    """
    size = len(start)
    scenes, shots, unusable = (
        torch.stack([x[box] for box in boxes])
        for x in (sharp.values, blurry.values, blurry.unusable)
    )
    shape, gradient = scenes.shape[1:], PeriodicGradient(2)
    fourier = FourierGrid([n + size for n in shape])
    margins = [min(size // 3, n // 4) for n in shape]
    inner = [n - 2 * m for n, m in zip(shape, margins, strict=True)]
    weights = pad_to(taper(inner, [n / 3 for n in inner], scenes.device), fourier.shape, margins)
    trusted = 1 - dilate(unusable.float(), 1)
    weights = weights * pad_to(
        torch.where(trusted.mean((1, 2), keepdim=True) > 0.3, trusted, 1), fourier.shape
    )
    slopes, observed = (gradient(close_periodically(x, fourier.shape)) for x in (scenes, shots))
    spectra = fourier.forward(slopes)
    auto = power(fourier.forward(slopes * dilate(weights, size // 6).sqrt())).sum(0)
    support = _SUPPORT * auto.mean() + 1e-12
    each = start.expand(len(boxes), -1, -1)
    for index in range(_ROUNDS):
        transfers = fourier.transfer(each)
        residual = observed - fourier.inverse(spectra * transfers)
        bound = (
            _HUBER_SIGMAS * robust_sigma(residual.masked_fill(weights < 0.5, torch.nan))
            + 0.2 * observed.abs()
        )
        pull = (spectra.conj() * fourier.forward(residual.clamp(-bound, bound) * weights)).sum(0)
        nearby = fourier.transfer(neighbours_mean(each.unflatten(0, grid)).flatten(0, 1))
        each = KernelFit(
            fourier, auto + support, auto * transfers + pull + support * nearby, start.shape
        ).solve(each, _STEPS)
        shown = reporter.showing(lambda k: k.unflatten(0, grid))
        if shown(Progress(iteration=index + 1, fraction=(index + 1) / _ROUNDS, estimate=each)):
            break
    cleaned = [
        without_haze(kernel, least=0.01, most=0.06) if kernel.any() else start for kernel in each
    ]
    return torch.stack([kernels.normalised(kernel) for kernel in cleaned]).view(*grid, size, size)


def boxes_for(
    frame: Sequence[int],
    corner: Sequence[int],
    shape: Sequence[int],
    grid: Sequence[int],
    size: int,
) -> list[tuple[slice, ...]]:
    """About the nodes of `frame`, inside the part at `corner` that both pictures show."""
    sides = [
        min(n, _LONGEST_SIDE + size, round(1.3 * total / count) + size)
        for n, total, count in zip(shape, frame, grid, strict=True)
    ]
    boxes = []
    for middle in node_boxes(frame, grid, (1, 1))[1]:
        limits = zip(middle, corner, sides, shape, strict=True)
        starts = [
            min(max(round(at - first - side / 2), 0), n - side) for at, first, side, n in limits
        ]
        boxes.append(tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True)))
    return boxes


def in_common_position(nodes: Tensor) -> Tensor:
    """For (row, column, channel, kernel...). A node's colours move together."""
    offsets = torch.tensor(
        [kernels.centroid(node.mean(0)) for node in nodes.flatten(0, 1)], device="cpu"
    )
    offsets -= offsets.median(0).values
    if offsets.abs().max() < _IN_PLACE:
        return nodes
    each = torch.stack(
        [
            kernels.moved(node, (-at).tolist())
            for node, at in zip(nodes.flatten(0, 1), offsets, strict=True)
        ]
    )
    return (each / each.sum((2, 3), keepdim=True)).view(nodes.shape)
