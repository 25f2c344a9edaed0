"""Restoring photon counts: Poisson's likelihood, with smoothing along structures but not across.

The unknown is the root u of the scene, whose noise is the same at every brightness. The penalty
is about log det(I + J/δ²), where J is the local mean of ∇u∇uᵀ. In flat sky J is small, and all
directions are smoothed; along a filament one is; at a star none is.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from deconv.imaging import kernels, shapes
from deconv.imaging.filters import block_mean
from deconv.imaging.lucy import PhotonCounts
from deconv.imaging.noise import corner_differences
from deconv.imaging.picture import quantiles
from deconv.operators.convolution import convolve_same
from deconv.operators.differences import Differences
from deconv.progress import Callback
from deconv.solvers.driver import State, minimise
from deconv.solvers.inertia import DynamicInertia

Symmetric = dict[tuple[int, int], Tensor]
"""A symmetric matrix at every pixel."""

_DELTA, _NEIGHBOURHOOD = 0.35, 2.0
# By the number of axes. A filament fills less of its neighbourhood in a volume.
_WEIGHTS = {2: 0.4, 3: 0.15}
# Keeps a little smoothing even on a bright star, which would otherwise shrink to one pixel.
_PERSISTENCE = 0.07
_STEPS_BETWEEN_STEERING = 8


@dataclass(frozen=True)
class Detector:
    """counts = (value + pedestal) / gain. The pedestal lifts data whose bias was taken off."""

    gain: float
    background: float
    pedestal: float

    @classmethod
    def of(cls, crops: Tensor, background: float | None) -> "Detector":
        pedestal = max(0.0, -2 * quantiles(crops, 0.001)[0])
        side = max(1, min(8, *(n - 1 for n in crops.shape[-2:])))
        if background is None:
            background = quantiles(block_mean(crops, side), 0.01)[0]
        gain = 0.0
        if side > 1:
            # Poisson noise has the variance gain × mean. Bright blocks also hold structure.
            means = block_mean(crops[..., 1:, 1:], side) + pedestal
            dim = means <= quantiles(means, 0.9)[0]
            gain = float(
                block_mean(corner_differences(crops).square(), side)[dim].nansum()
                / means[dim].sum()
            )
        least = 1e-7 * (abs(quantiles(crops, 1)[0]) + pedestal) or 1.0
        return cls(gain if gain > least else least, max(background, -pedestal), pedestal)


def _inverse(matrix: Symmetric, axes: int) -> tuple[Symmetric, Tensor]:
    """The inverse and the determinant, from cofactors."""
    if axes == 2:
        cofactors = {(0, 0): matrix[1, 1], (0, 1): -matrix[0, 1], (1, 1): matrix[0, 0]}
    else:

        def at(i: int, j: int) -> Tensor:
            return matrix[min(i % 3, j % 3), max(i % 3, j % 3)]

        cofactors = {
            (i, j): at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)
            for i, j in matrix
        }
    determinant = torch.stack([matrix[0, j] * cofactors[0, j] for j in range(axes)]).sum(0)
    determinant.clamp_min_(1)
    return {key: entry / determinant for key, entry in cofactors.items()}, determinant


def _central(forward: Tensor) -> list[Tensor]:
    return [part.roll(1, axis).add_(part).div_(2) for axis, part in enumerate(forward, 1)]


@dataclass(frozen=True)
class SteeredState(State[Tensor]):
    previous: Tensor
    metric: Symmetric
    steps: int


@dataclass(frozen=True)
class SteeredSmoothing:
    """Inertial gradient steps on u, which without the penalty are nearly Richardson-Lucy's."""

    weight: float

    def init(self, problem: PhotonCounts, start: Tensor) -> SteeredState:
        return SteeredState(start, start.new_tensor(torch.inf), start, {}, 0)

    def _steer(self, slopes: list[Tensor]) -> Symmetric:
        """The penalty's majorant ∇uᵀW∇u, with W about (I + J/δ²)⁻¹."""
        axes = len(slopes)
        window = kernels.normalised(
            torch.from_numpy(shapes.gaussian(*[_NEIGHBOURHOOD] * axes)).to(slopes[0])
        )
        tensor = {
            (i, j): convolve_same((slopes[i] * slopes[j]).mean(0), window) / _DELTA**2
            for i, j in combinations_with_replacement(range(axes), 2)
        }
        # Adding a share of the trace keeps rounding from making the matrix indefinite.
        floor = 1 + 1e-4 * torch.stack([tensor[i, i].abs() for i in range(axes)]).sum(0)
        floor += 2e-3 * floor.max()
        for i in range(axes):
            tensor[i, i] += floor
        inverse, determinant = _inverse({key: entry / floor for key, entry in tensor.items()}, axes)
        scale = self.weight * determinant.pow_(_PERSISTENCE) / floor
        return {key: entry.mul_(scale) for key, entry in inverse.items()}

    def step(self, problem: PhotonCounts, state: SteeredState) -> SteeredState:
        inertia = DynamicInertia()(state.steps + 1, 0)
        root = torch.lerp(state.estimate, state.previous, -inertia).clamp_min_(state.estimate / 2)
        back, loss = problem.pull(root.square())
        gradient = (problem.seen - back).mul_(root).mul_(2)

        axes = root.ndim - 1
        differences = Differences.along_axes(axes)
        flux = differences(root)
        slopes = _central(flux)
        metric = state.metric if state.steps % _STEPS_BETWEEN_STEERING else self._steer(slopes)
        curvature = 4 * problem.seen + 1e-3
        for i in range(axes):
            # Pure terms use one-sided differences, since central ones miss a checkerboard.
            mixed = torch.zeros_like(root)
            for j in set(range(axes)) - {i}:
                mixed.addcmul_(metric[min(i, j), max(i, j)], slopes[j])
            flux[i].mul_(metric[i, i] + metric[i, i].roll(-1, i)).add_(mixed).add_(
                mixed.roll(-1, i + 1)
            )
            curvature.add_(metric[i, i], alpha=4)
        gradient.add_(differences.adjoint(flux), alpha=0.5)
        # Where far more is counted than predicted the loss bends sharply, so steps must shorten.
        root = root.addcdiv_(gradient, curvature.maximum(2 * back), value=-1).clamp_min_(1e-3)
        return SteeredState(root, loss, state.estimate, metric, state.steps + 1)


def restore_photons(
    frame: Tensor,
    kernel: Tensor,
    detector: Detector,
    strength: float,
    iterations: int,
    callback: Callback,
) -> Tensor:
    gain, pedestal = detector.gain, detector.pedestal
    problem = PhotonCounts(
        (frame + pedestal) / gain, kernel, (detector.background + pedestal) / gain
    )
    solver, start = (
        SteeredSmoothing(_WEIGHTS[kernel.ndim] * strength),
        problem.blurry_start().sqrt(),
    )
    scene = minimise(
        problem, start, solver, iterations=iterations, callback=callback
    ).estimate.square()
    # Any penalty costs a little flux; scaling gives it back.
    axes = tuple(range(1, scene.ndim))
    counted = (frame + pedestal).div(gain).sub(problem.background).nansum(axes, keepdim=True)
    scene *= (counted / (scene * problem.seen).sum(axes, keepdim=True)).clamp(0, 2)
    return problem.crop(scene) * gain - pedestal
