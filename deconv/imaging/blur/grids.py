"""Grids of nodes, which lie in the middles of a frame's equal cells."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.operators.convolution import Window, window

_SMALLEST_CELL = 16  # fewer pixels a side cannot show a kernel
_CELL_IN_KERNELS = 1.5  # nor can a cell that is hardly wider than it


def require_room(frame: Sequence[int], grid: Sequence[int], kernel_size: int) -> None:
    least = max(_SMALLEST_CELL, round(_CELL_IN_KERNELS * kernel_size))
    most = [max(1, n // least) for n in frame]
    if any(count > limit for count, limit in zip(grid, most, strict=True)):
        raise InputError(
            f"the grid is too fine for a kernel of {kernel_size} px: at most {most[0]},{most[1]}"
        )


def node_boxes(
    frame: Sequence[int], grid: Sequence[int], sides: Sequence[int]
) -> tuple[list[Window], list[tuple[float, ...]]]:
    """Row by row, a box about each node, pushed inside the frame, and that box's middle."""
    sides = [min(side, n) for side, n in zip(sides, frame, strict=True)]
    starts = (
        [
            min(max(round((index + 0.5) * n / count - side / 2), 0), n - side)
            for index in range(count)
        ]
        for n, count, side in zip(frame, grid, sides, strict=True)
    )
    corners = list(product(*starts))
    middles = [
        tuple(at + side / 2 for at, side in zip(corner, sides, strict=True)) for corner in corners
    ]
    return [window(sides, corner) for corner in corners], middles


def neighbours_mean(nodes: Tensor) -> Tensor:
    """For (row, column, ...), the mean of the nodes above, below and beside each."""
    down, across = (
        torch.cat([nodes[:1], nodes, nodes[-1:]]),
        torch.cat([nodes[:, :1], nodes, nodes[:, -1:]], 1),
    )
    return (down[:-2] + down[2:] + across[:, :-2] + across[:, 2:]) / 4


def node_weights(places: Tensor, length: int, count: int) -> Tensor:
    """(node, place): how much each node along one axis counts at each pixel."""
    nodes = ((places + 0.5) * count / length - 0.5).clamp(0, count - 1)
    return (1 - (nodes - torch.arange(count, device=places.device)[:, None]).abs()).clamp_min(0)
