"""Following a kernel from coarse scales to fine ones, in a window that grows with it.

The constants were tuned together; docs/methods.md says on what.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.alternation import Turn, alternate
from deconv.imaging.blind.latent import GreyPicture, PyramidLevel
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture import pyramid
from deconv.solvers.reporter import Reporter

_FIRST_WINDOW = 3  # the smallest that can hold a blur
# An edge must be worth this many noise variances.
_EDGE_COST_IN_NOISE = 5.0


@dataclass(frozen=True)
class Schedule:
    """The turns at one scale.

    Attributes
    ----------
    weight, fall : the ℓ0 weight at the first turn, and what divides it at each later one.
    floor, island : entries below this share of the peak go, and islands below this of the mass.
    """

    turns: int
    weight: float
    fall: float = 1.25
    tightest: float = 10.0
    ridge: float = 3.0
    floor: float = paths.FLOOR
    island: float = paths.ISLAND
    last_softness: float = 0.0

    @classmethod
    def at(cls, scale: float) -> "Schedule":
        turns = 12 if scale < 0.45 else 6
        return cls(turns, min(2e-3 * scale**-1.3, 2e-2), ridge=3.0 if scale > 0.6 else 8.0)


# The faint parts of a path matter, and can be told from noise only at the end.
_POLISH = Schedule(12, 3e-3, 1.3, tightest=60.0, floor=0.005, island=0.01, last_softness=0.4)


def _reframed(kernel: Tensor, largest: int) -> Tensor:
    """Centred in a window with room to grow, but not for much noise."""
    spans = kernels.bounds(kernel, 0.99)
    middle = [int((first + last) / 2) for first, last in spans]
    size = min(kernels.odd(1.5 * max(last - first + 1 for first, last in spans) + 6), largest)
    framed = kernels.cut_out(kernel, middle, (size, size))
    return kernels.normalised(framed) if framed.any() else kernels.no_blur(framed, size)


def _refined(start: Tensor, picture: GreyPicture, schedule: Schedule, reporter: Reporter) -> Tensor:
    level = PyramidLevel(picture, start)
    contrast = (max(level.edge_energy, 1e-8) / 0.01) ** 0.75

    def turn(kernel: Tensor, index: int) -> Turn | None:
        weight = contrast * max(schedule.weight / schedule.fall**index, 2e-4)
        fitted, misfit = level.improve(
            kernel,
            max(weight, _EDGE_COST_IN_NOISE * picture.sigma**2),
            tightest=schedule.tightest,
            ridge=schedule.ridge,
            softness=schedule.last_softness * (index == schedule.turns - 1),
        )
        if not (peak := float(fitted.max())) > 0:
            return None
        tidied = kernels.without_specks(fitted, schedule.floor * peak, schedule.island)
        return Turn(kernels.normalised(tidied), objective=misfit)

    return alternate(start, turn, schedule.turns, reporter)


def follow(picture: GreyPicture, size: int, largest: int, reporter: Reporter) -> Tensor:
    """Start where a blur of `size` pixels is barely visible, and stop one scale short of full."""
    coarsest = max(1, math.ceil(pyramid.levels_between(size, _FIRST_WINDOW) - 0.3))
    start = kernels.no_blur(picture.grey, max(3, kernels.odd(size * pyramid.STEP**coarsest)))

    def refine(kernel: Tensor, scale: float, part: Reporter) -> Tensor:
        shown = part.showing(lambda kernel: kernel, scale)
        return _refined(kernel, picture.scaled(scale), Schedule.at(scale), shown)

    def enlarge(kernel: Tensor, scale: float) -> Tensor:
        return _reframed(resampled(kernel, 1 / pyramid.STEP), max(3, kernels.odd(largest * scale)))

    found, _ = pyramid.coarse_to_fine(start, pyramid.scales(coarsest, 1), refine, enlarge, reporter)
    return enlarge(found, 1.0)


def polished(kernel: Tensor, picture: GreyPicture, largest: int, reporter: Reporter) -> Tensor:
    shown = reporter.showing(lambda kernel: kernel)
    return _refined(_reframed(kernel, largest), picture, _POLISH, shown)
