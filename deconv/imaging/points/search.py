"""The PSF from stars or beads: one kernel that, moved and scaled, explains them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import require_room
from deconv.imaging.picture.points import (
    Array,
    Points,
    above_rim,
    find_points,
    rim_of,
    spread_of,
    stamps_at,
)
from deconv.imaging.results import KernelResult, with_blur
from deconv.operators.convolution import FourierGrid, window
from deconv.penalties.smooth import Huber
from deconv.progress import Progress, Status, worst
from deconv.solvers.driver import Solution, minimise
from deconv.solvers.reporter import Reporter
from deconv.solvers.sabrina import Sabrina

_REACH = 3.0  # the window's reach, in the PSF's widths, holds a star's wings
_REACH_IN_A_VOLUME = 4.5  # out of focus, a bead's light spreads further
_DEPTH_REACH = 2.5  # along depth the width is large already
_FURTHEST = 40  # in pixels: a wider window would hold the neighbours too
_MOST_POINTS = {2: 300, 3: 40}
# Real points differ by about this share of their light, however bright they are.
_LIKENESS = 0.04
# Moving a point by a fraction of a pixel rings by this share of it, which on a noiseless ground
# would outweigh the point itself in its flux.
_RINGING = 1e-3
_HUBER_SIGMAS = 1.345  # Huber's own choice, which is 95% efficient on Gaussian noise
_OUTLIER_SIGMAS = 4.0  # noise hardly ever reaches this
_ROUNDS = 3  # of fitting the points' places and the PSF by turns
_STEPS = 8  # of SABRINA in each, from the last round's PSF
_CELLS_SEARCHED = (1.0, 1.7, 3.0)  # ever wider boxes about a node, in cells, are searched
_ENOUGH_POINTS = 3  # until one has points enough to outvote a bad one
_SMALLEST_SLIDE = 24  # a smaller kernel file has no room for several beads
_BETWEEN_BEADS = 0.04  # the light falls under this share of the peak between two beads,
_FAINTEST_BEAD = 0.15  # and a lower peak than this is only a ring of another


class Copies:
    """k ↦ a copy of k for each point, moved by a fraction of a pixel and then weighted."""

    def __init__(self, shape: Sequence[int], shifts: Tensor) -> None:
        self.grid, self._inside = FourierGrid([n + 2 for n in shape]), window(shape)
        frequencies = self.grid.frequencies(shifts.device)
        columns = shifts.T.reshape(len(shape), -1, *[1] * len(shape))
        self._phases = torch.ones((), device=shifts.device)
        for shift, frequency in zip(columns, frequencies, strict=True):
            turn = (-2j * math.pi * shift * frequency).exp()
            # The highest frequency has no direction, so it can only fade.
            self._phases = self._phases * torch.where(frequency.abs() == 0.5, turn.real, turn)
        self.weights = shifts.new_ones(())

    def moved(self, kernel: Tensor) -> Tensor:
        return self.grid.inverse(self.grid.forward(kernel) * self._phases)[self._inside]

    def moved_back(self, stamps: Tensor) -> Tensor:
        return self.grid.inverse(self.grid.forward(stamps) * self._phases.conj())[self._inside]

    def __call__(self, kernel: Tensor) -> Tensor:
        return self.weights * self.moved(kernel)

    def adjoint(self, stamps: Tensor) -> Tensor:
        return self.moved_back(self.weights * stamps).sum(0)


@dataclass(frozen=True)
class _Stamps:
    """The light about each point, with the axes (point, space...), and its noise in the dark."""

    light: Tensor
    known: Tensor
    shifts: Tensor
    noise: float

    @classmethod
    def of(
        cls, values: Array, places: Array, shape: Sequence[int], device: torch.device
    ) -> "_Stamps":
        centres = places.round().astype(int)
        stamps = stamps_at(values, centres, [n // 2 for n in shape])
        # A ground that rounds to one level shows no spread, but still has the rounding's error.
        step = np.nanmin(np.diff(np.unique(stamps)))
        stamps = above_rim(stamps)
        scale, noise = float(np.nanmax(stamps)), max(spread_of(rim_of(stamps)), step / 12**0.5)
        light, shifts = (
            torch.from_numpy(x).float().to(device) for x in (stamps / scale, places - centres)
        )
        return cls(light.nan_to_num(0), light.isfinite(), shifts, max(float(noise) / scale, 1e-6))


def _fit(stamps: _Stamps, reporter: Reporter) -> tuple[Solution[Tensor], Tensor]:
    """The kernel under Huber's loss, and its deviation at each pixel."""
    light, shape = stamps.light, stamps.light.shape[1:]
    axes, copies = tuple(range(1, light.ndim)), Copies(shape, stamps.shifts)
    core = light[window([3] * len(shape), [n // 2 - 1 for n in shape])].sum(axes, keepdim=True)
    # Neighbours lie elsewhere in each stamp, so the median has none.
    aligned = (copies.moved_back(light) / core).masked_fill(~stamps.known, torch.nan)
    chosen = aligned[:40]
    middle = (chosen.isfinite().sum(0, keepdim=True) // 2).clamp_max(len(chosen) - 1)
    kernel = chosen.nan_to_num(torch.inf).sort(0).values.gather(0, middle)[0].nan_to_num(0, 0)
    deviation = torch.ones_like(light)
    for index in range(_ROUNDS):
        model = copies.moved(kernel)
        trust = stamps.known * model / deviation.clamp_min(_RINGING * core) ** 2
        flux = (trust * light).sum(axes, keepdim=True) / (trust * model).sum(axes, keepdim=True)
        model = model * flux
        deviation = (
            stamps.noise**2
            + (_LIKENESS * model) ** 2
            + _LIKENESS**2 * model.abs() * flux * kernel.max() / 4
        ).sqrt()
        inliers = stamps.known & (
            (light - model).abs() < _OUTLIER_SIGMAS * deviation + 0.3 * model.abs()
        )
        weights = inliers / deviation
        copies.weights = weights * flux
        information = copies.weights.square().sum(0).clamp_min(1e-20)
        objective = Huber(_HUBER_SIGMAS).of(copies, minus=weights * light)
        solver = Sabrina(decay=0, preconditioner=information.reciprocal().mul)
        part = reporter.nth(index, _ROUNDS).showing(lambda k: kernels.normalised(k.clamp_min(0)))
        solution = minimise(
            objective, kernel, solver, iterations=_STEPS, tolerance=1e-3, callback=part
        )
        kernel = solution.estimate
    return solution, information.rsqrt()


def _without_ground(fitted: Array, width: float, lobes: Array) -> Array:
    """Cut off where the light stops falling outwards: beyond that lies the scene, not the PSF."""
    reach = min(fitted.shape[-2:]) // 2
    # Light from further out stays where it is, so that aperture photometry still holds.
    reach = min(reach, max(3, round(_REACH * width))) if fitted.ndim == 2 else reach
    down, across = np.ix_(*(np.arange(n) - n // 2 for n in fitted.shape[-2:]))
    distances = np.min([np.hypot(down - y, across - x) for y, x in [(0, 0), *lobes]], 0)
    flat = fitted.reshape(-1, *distances.shape).mean(0)
    profile = ndimage.mean(flat, distances.round().astype(int), range(reach + 1))
    further = [np.mean(profile[r:][: 2 + round(1.5 * width)]) for r in range(reach + 1)]
    end = next(
        (r for r in range(round(1.5 * width), reach) if profile[r] <= max(further[r], 0)), reach
    )
    return np.asarray(
        (fitted - max(profile[end], 0)) * (end + 0.5 - distances).clip(0, 1), np.float32
    )


def _cleaned(kernel: Tensor, deviation: Tensor, width: float, lobes: Array) -> Tensor:
    """Without negative values. The wings are smoothed first, or their noise would stay as haze."""
    fitted, noise = kernel.cpu().numpy(), np.minimum(deviation.cpu().numpy(), float(kernel.max()))
    faint = (fitted < 5 * noise).astype(np.float32)
    wings = ndimage.gaussian_filter(fitted * faint, 1.2) / np.maximum(
        ndimage.gaussian_filter(faint, 1.2), 0.1
    )
    clean = _without_ground(np.where(faint, wings, fitted), width, lobes)
    clean *= clean > noise / 2**fitted.ndim
    return kernels.normalised(kernels.without_specks(torch.from_numpy(clean).to(kernel), 0, 0.05))


def _window(points: Points, shape: Sequence[int]) -> list[int]:
    deep = len(shape) == 3
    reach = math.ceil((_REACH_IN_A_VOLUME if deep else _REACH) * points.widths[-2:].max()) + 2
    reach += int(abs(points.lobes).max(initial=0))
    reaches = [math.ceil(_DEPTH_REACH * points.widths[0])] * deep + [min(reach, _FURTHEST)] * 2
    return [2 * min(r, (n - 1) // 2) + 1 for r, n in zip(reaches, shape, strict=True)]


def _causes(points: Points) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in points.rejected.items())


def kernel_from_points(
    values: Array,
    ceiling: float,
    size: Sequence[int] | None,
    device: torch.device,
    reporter: Reporter,
) -> KernelResult:
    return _from_found(values, find_points(values, ceiling), size, device, reporter)


def _points_near(values: Array, ceiling: float, node: Array, reach: Array, margin: int) -> Points:
    """Looked for on their own, since the usual width here is not that of the whole frame."""
    first, last = ((node + sign * (reach + margin)).clip(0).astype(int) for sign in (-1, 1))
    points = find_points(values[..., first[0] : last[0], first[1] : last[1]], ceiling)
    places = points.places + np.array([0, *first])[-values.ndim :]
    return replace(points, places=places[(abs(places[:, -2:] - node) <= reach).all(1)])


def field_from_points(
    values: Array,
    ceiling: float,
    size: Sequence[int] | None,
    device: torch.device,
    grid: tuple[int, int],
    reporter: Reporter,
) -> KernelResult:
    """Each node's kernel from the points nearest to it, out to where there are enough of them."""
    frame, cell = values.shape[-2:], np.divide(values.shape[-2:], grid)
    whole = kernel_from_points(values, ceiling, size, device, reporter.part(0, 0.1))
    require_room(frame, grid, max(whole.extent[-2:]))
    each, used, statuses = [whole.kernel] * math.prod(grid), [], [whole.status]
    for index in range(0 if reporter.cancelled else len(each)):
        node = (np.array(divmod(index, grid[1])) + 0.5) * cell
        for reach in _CELLS_SEARCHED:
            points = _points_near(
                values, ceiling, node, reach * cell / 2, whole.kernel.shape[-1] // 2
            )
            if len(points) >= _ENOUGH_POINTS:
                break
        if len(points):
            found = _from_found(values, points, size, device, Reporter())
            each[index] = found.kernel
            used.append(found.points)
            statuses.append(found.status)
        nodes = (
            Blur.of_channels([Blur.of(kernel) for kernel in each]).kernels[0, 0].unflatten(0, grid)
        )
        shown = reporter.part(0.1, 1).showing(lambda k: k.sum(2) if k.ndim == 5 else k)
        if shown(Progress(iteration=index + 1, fraction=(index + 1) / len(each), estimate=nodes)):
            break
    nodes = Blur.of_channels([Blur.of(kernel) for kernel in each]).kernels[0, 0].unflatten(0, grid)
    places = np.unique(np.concatenate(used).round(), axis=0) if used else whole.points
    return replace(
        with_blur(whole, Blur(nodes[:, :, None], (frame[0], frame[1])), nodes),
        status=Status.CANCELLED if reporter.cancelled else worst(statuses),
        settings=whole.settings | {"points": len(places), "size": max(nodes.shape[2:])},
        points=places,
    )


def _from_found(
    values: Array,
    points: Points,
    size: Sequence[int] | None,
    device: torch.device,
    reporter: Reporter,
) -> KernelResult:
    if not len(points):
        seen = (
            f"those found are unusable ({_causes(points)})"
            if points.rejected
            else "none stands out from the noise"
        )
        raise InputError(f"there are no usable stars or beads: {seen}")
    places = points.places[: _MOST_POINTS[values.ndim]]
    shape = [n | 1 for n in size] if size else _window(points, values.shape)
    stamps = _Stamps.of(values, places, shape, device)
    solution, deviation = _fit(stamps, reporter)
    width = max(kernels.full_width_half_maximum(solution.estimate)[-2:])
    width = min(width, float(points.widths.max())) if len(points.lobes) else width
    kernel = _cleaned(solution.estimate, deviation, width, points.lobes)
    settings: dict[str, Any] = {
        "method": "points",
        "size": max(size or shape),
        "region": None,
    }
    return KernelResult(
        kernel=kernels.normalised(kernels.cut_out(kernel, [0] * kernel.ndim, size or shape)),
        status=solution.status,
        settings=settings | {"points": len(places), "rejected": points.rejected},
        warnings=("only one point was usable, so the kernel has its noise",) * (len(places) == 1),
        history=tuple(solution.history.objective),
        points=places,
        uncertainty=0.0,
    )


def kernel_from_beads(kernel: Array) -> KernelResult | None:
    """The PSF, if what was given as one is really a picture of several beads."""
    if min(kernel.shape[-2:]) < _SMALLEST_SLIDE or not np.isfinite(kernel).all():
        return None
    values = np.asarray(kernel / (abs(kernel).max() or 1), np.float32)
    lit = ndimage.gaussian_filter(values - np.median(values), 1)
    # The bright spots of a shake or a diffraction pattern are joined by fainter light.
    islands, _ = ndimage.label(lit > _BETWEEN_BEADS * lit.max(), np.ones((3,) * lit.ndim))
    if len(np.unique(islands[lit > _FAINTEST_BEAD * lit.max()])) < 2:
        return None
    points = find_points(values)
    # Two spots on pure black are a double image.
    if len(points) < (2 if np.median(abs(values)) > 1e-6 else 3):
        return None
    return _from_found(values, points, None, torch.device("cpu"), Reporter())
