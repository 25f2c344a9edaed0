"""A kernel for each place and colour of a lined-up pair."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.grids import node_boxes
from deconv.imaging.blur.mtf import Array, Psf
from deconv.imaging.pair.lining_up import Grey
from deconv.imaging.pair.measuring import Measurement, on_pixel_grid
from deconv.imaging.pair.view import View
from deconv.imaging.picture.regions import region_window
from deconv.operators.convolution import resize_centred
from deconv.operators.differences import Differences
from deconv.options import Region
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_LONGEST_SIDE = 600  # on the finest grid: more pixels about a node only cost time
_SIDE_IN_KERNELS = 5
_SHARE_OF_CELL = 0.8  # a wider box would mix in the blur of the next node
_SUPPORT = 0.02  # the pull towards the neighbours, as a share of the usual node's detail
# Nodes that lie further apart than this, in pixels, show that the pictures are distorted.
_IN_PLACE = 1.5
# A blur that varies passes for a warp of a few pixels, which the nodes can hold themselves.
_SLIGHT_WARP = 3.0
_SHOWN_SIDE = 128  # of each node's residual


@dataclass(frozen=True)
class Field:
    """`kernels` and `fine` are (row, column, channel, kernel...), and `residual` is a mosaic."""

    kernels: Tensor
    fine: Array | None
    oversampling: int
    residual: Tensor
    moved: Tensor
    explained: float
    unseen: int


def _boxes(view: View, grid: Sequence[int], size: int, times: int) -> tuple[list[Region], int]:
    """About the nodes, inside the part that both pictures show, and how many nodes lie outside."""
    frame, (left, top, width, height) = view.blurry.values.shape, view.found.box
    longest = max(_LONGEST_SIDE // times, _SIDE_IN_KERNELS * size) + size
    sides = np.minimum(
        np.minimum((height, width), longest), _SHARE_OF_CELL * np.divide(frame, grid) + size
    ).astype(int)
    wanted = np.array(node_boxes(frame, grid, (1, 1))[1]) - sides / 2
    starts = wanted.round().clip((top, left), (top + height, left + width) - sides).astype(int)
    outside = (abs(starts - wanted) > np.divide(frame, grid) / 2 + sides / 2).any(1)
    return [(x, y, int(sides[1]), int(sides[0])) for y, x in starts.tolist()], int(outside.sum())


def _in_common_position(nodes: Tensor) -> Tensor:
    """For (node, channel, kernel...). A node's colours move together."""
    offsets = np.array([kernels.centroid(node.mean(0)) for node in nodes])
    offsets -= np.median(offsets, 0)
    if abs(offsets).max() < _IN_PLACE:
        return nodes
    each = torch.stack([kernels.moved(node, -at) for node, at in zip(nodes, offsets, strict=True)])
    return each / each.sum((2, 3), keepdim=True)


def _mosaic(tiles: Tensor, grid: Sequence[int]) -> Tensor:
    return torch.unflatten(tiles, 0, grid).transpose(1, 2).flatten(2).flatten(0, 1)


def fit_field(
    view: View,
    colours: Iterable[tuple[Grey, Grey]],
    grid: Sequence[int],
    start: Tensor,
    reporters: Sequence[Reporter],
) -> Field:
    """Each node as a single kernel is fitted, from the richest on, drawn towards its neighbours.

    All `colours` of a node are lined up alike, so their kernels keep the fringes.
    """
    if view.found.warp.distortion < _SLIGHT_WARP:
        view = replace(view, found=replace(view.found, warp=view.found.warp.as_shift()))
    view, times = (
        replace(view, found=replace(view.found, trust=None)),
        view.oversampling(len(start)),
    )
    boxes, unseen = _boxes(view, grid, len(start), times)
    found = [view.within(box).found for box in boxes]
    shots = (view.blurry.values[region_window(box, view.blurry.values.shape)] for box in boxes)
    details = np.array([float(Differences()(shot).square().sum()) for shot in shots])
    places = np.array(list(product(*map(range, grid))))
    residual = start.new_zeros(len(boxes), _SHOWN_SIDE, _SHOWN_SIDE)
    moved, each, fine, explained = residual.clone(), [], [], []
    for (sharp, blurry), reporter in zip(colours, reporters, strict=True):
        own, psfs, done = start.repeat(len(boxes), 1, 1), dict[int, Psf](), list[int]()
        for count, node in enumerate(np.argsort(-details).tolist()):
            near = [n for n in done if abs(places[n] - places[node]).max() <= 1]
            own[node] = own[near].mean(0) if near else start
            with suppress(InputError):  # a node that shows nothing keeps its neighbours' kernel
                patch = View.of(sharp, blurry, found[node]).patch(times)
                measured = Measurement.of(
                    patch, own[node], Reporter(), support=_SUPPORT * details.mean()
                )
                own[node], psfs[node] = measured.kernel, measured.psf
                residual[node] = (
                    resize_centred(measured.fit.residual * measured.fit.known, residual.shape[1:])
                    * blurry.scale
                )
                moved[node] = resize_centred(measured.fit.moved.float(), residual.shape[1:])
                explained.append(measured.explained)
                done.append(node)
            shown = reporter.showing(lambda k: k.unflatten(0, grid))
            if shown(
                Progress(iteration=count + 1, fraction=(count + 1) / len(boxes), estimate=own)
            ):
                break
        each.append(own)
        if times > 1 and done:
            nearest = (min(done, key=lambda n: abs(places[n] - at).sum()) for at in places)
            fine.append(np.stack([psfs[n].values for n in nearest]))
    nodes, finer = torch.stack(each, 1), np.stack(fine, 1) if len(fine) == len(each) else None
    if finer is not None and len(each) > 1:
        for node, psfs_ in zip(nodes, finer, strict=True):
            centre = Psf(psfs_.mean(0), times).centroid
            for kernel, values in zip(node, psfs_, strict=True):
                kernel.copy_(
                    kernels.normalised(
                        on_pixel_grid(Psf(values, times), centre, start.shape, start)
                    )
                )
    return Field(
        _in_common_position(nodes).unflatten(0, grid),
        None if finer is None else finer.reshape(*grid, *finer.shape[1:]),
        times,
        _mosaic(residual, grid),
        _mosaic(moved, grid) > 0,
        float(np.mean(explained or [0])),
        unseen,
    )
