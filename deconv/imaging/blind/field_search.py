"""Following a field of kernels with the kernel network.

A free kernel at each node, tied to its neighbours, is followed from coarse to fine. It can be put
right on the way by the best camera that shifts and rolls (Whyte et al. 2012).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.alternation import Turn, alternate
from deconv.imaging.blind.kernel_network import KernelNetwork, kernel_problem, next_kernels
from deconv.imaging.blind.kernel_steps import SHARE_OF_SIDE, SMALLEST_SIDE, KernelStep
from deconv.imaging.blind.poses import PoseFit, Poses
from deconv.imaging.blur import kernels
from deconv.imaging.blur.grids import neighbours_mean, node_boxes
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.solvers.reporter import Reporter

Grid = tuple[int, int]

_OVERLAP = 36  # a crop is this much wider than its cell, since its rim cannot be used
_STEPS = 2  # at each scale: one of them upright and one turned
_TIE = 0.25  # the weight of its neighbours' equations in a node's own
_LEAST_ROLL = 9.0  # at the corners, a roll is looked for up to this many pixels each way,
_ROLL_PER_WIDTH = 0.3  # or this share of the blur
_ANGLES = 13  # which puts neighbouring angles about a pixel and a half apart there


@dataclass(frozen=True)
class NodeCrops:
    """A crop about each node. `places` are their middles, from the middle of the view."""

    planes: Tensor
    known: Tensor
    places: Tensor
    frame: tuple[int, int]

    @classmethod
    def of(cls, view: View, grid: Grid) -> "NodeCrops":
        sides = [
            max(n // count + _OVERLAP, SMALLEST_SIDE)
            for n, count in zip(view.shape, grid, strict=True)
        ]
        boxes, middles = node_boxes(view.shape, grid, sides)
        planes, known = (torch.stack([x[box] for box in boxes]) for x in (view.planes, view.known))
        places = planes.new_tensor(middles) - planes.new_tensor(view.shape) / 2
        return cls(planes, known, places, view.shape)

    def in_one_window(self, each: Tensor) -> Tensor:
        """The kernels in a window that suits nine in ten of them, and these crops."""
        largest = SHARE_OF_SIDE * min(self.known.shape[1:])
        size = sorted(len(paths.framed(kernel, largest)) for kernel in each)[len(each) * 9 // 10]
        return torch.stack([kernels.in_window(kernel, (size, size)) for kernel in each])


@dataclass(frozen=True)
class FieldSearch:
    network: KernelNetwork
    views: Views
    grid: Grid
    curve: ToneCurve
    _crops: dict[float, NodeCrops] = field(default_factory=dict)

    def crops(self, scale: float) -> NodeCrops:
        if scale not in self._crops:
            view = self.views.at(scale, max(self.views.whole.shape))
            self._crops[scale] = NodeCrops.of(view, self.grid)
        return self._crops[scale]

    def _step(self, crops: NodeCrops, guesses: Tensor, index: int) -> KernelStep:
        turned = index % 2 == 1
        return KernelStep.at(self.network, crops.planes, crops.known, guesses, self.curve, turned)

    def _shown(self, scale: float, reporter: Reporter) -> Reporter:
        return reporter.showing(lambda each: each.unflatten(0, self.grid), scale)

    def free(self, start: Tensor, scales: Sequence[float], reporter: Reporter) -> Tensor:
        """`start` holds a kernel for every node, at the first of the `scales`."""
        return pyramid.coarse_to_fine(start, scales, self._refined, enlarged_a_step, reporter)[0]

    def _refined(self, start: Tensor, scale: float, reporter: Reporter) -> Tensor:
        crops = self.crops(scale)

        def turn(each: Tensor, index: int) -> Turn:
            step = self._step(crops, guesses := crops.in_one_window(each), index)
            # A node with little detail has small sums, so its neighbours' outweigh them.
            auto, cross = (
                x + _TIE * neighbours_mean(x.unflatten(0, self.grid)).flatten(0, 1)
                for x in step.equations()
            )
            return Turn(_paths_of(next_kernels(step.grid, auto, cross, guesses)))

        return alternate(start, turn, _STEPS, self._shown(scale, reporter))

    def rolling(self, free: Tensor, scale: float, reporter: Reporter) -> Tensor:
        """The camera's path that best explains a free field, and then the picture itself."""
        crops = self.crops(scale)
        start = crops.in_one_window(free)
        size = start.shape[-1]
        roll = max(_LEAST_ROLL, _ROLL_PER_WIDTH * size) / (math.hypot(*crops.frame) / 2)
        poses = Poses.still(start.mean(0), roll, _ANGLES)

        def turn(guesses: Tensor, index: int) -> Turn:
            nonlocal poses
            step = self._step(crops, guesses, index)
            auto, cross = step.equations()
            fit = kernel_problem(step.grid, auto, cross, (size, size))
            poses = PoseFit(poses, crops.places, fit, auto.mean((1, 2))).solve()
            return Turn(poses.kernels_at(crops.places))

        alternate(start, turn, _STEPS, self._shown(scale, reporter))
        middles = crops.places.new_tensor(node_boxes(crops.frame, self.grid, (1, 1))[1])
        return _paths_of(poses.kernels_at(middles - middles.new_tensor(crops.frame) / 2))


def _paths_of(each: Tensor) -> Tensor:
    return torch.stack([paths.path_of(kernel) for kernel in each])


def enlarged_a_step(each: Tensor, _: float = 1.0) -> Tensor:
    return torch.stack([resampled(kernel, 1 / pyramid.STEP) for kernel in each])
