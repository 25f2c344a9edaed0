"""Following a kernel from coarse scales to fine ones, in a window that grows with it.

The constants were tuned together; docs/methods.md says on what.
"""

import math
from dataclasses import dataclass, field

from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.latent import GreyPicture, PyramidLevel
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture import pyramid
from deconv.progress import Progress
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


@dataclass
class Track:
    """A kernel being followed, with the misfit at each turn of its latest scale."""

    kernel: Tensor
    misfits: list[float] = field(default_factory=list)

    def reframe(self, largest: int) -> None:
        """Centre the kernel in a window with room to grow, but not for much noise."""
        spans = kernels.bounds(self.kernel, 0.99)
        middle = [int((first + last) / 2) for first, last in spans]
        size = min(kernels.odd(1.5 * max(last - first + 1 for first, last in spans) + 6), largest)
        if (framed := kernels.cut_out(self.kernel, middle, (size, size))).any():
            self.kernel = kernels.normalised(framed)
        else:
            self.kernel = kernels.no_blur(framed, size)

    def run(self, picture: GreyPicture, schedule: Schedule, reporter: Reporter) -> None:
        level = PyramidLevel(picture, self.kernel)
        contrast = (max(level.edge_energy, 1e-8) / 0.01) ** 0.75
        self.misfits = []
        for turn in range(schedule.turns):
            weight = contrast * max(schedule.weight / schedule.fall**turn, 2e-4)
            fitted, misfit = level.improve(
                self.kernel,
                max(weight, _EDGE_COST_IN_NOISE * picture.sigma**2),
                tightest=schedule.tightest,
                ridge=schedule.ridge,
                softness=schedule.last_softness * (turn == schedule.turns - 1),
            )
            if not (peak := float(fitted.max())) > 0:
                break
            tidied = kernels.without_specks(fitted, schedule.floor * peak, schedule.island)
            self.kernel = kernels.normalised(tidied)
            self.misfits.append(misfit)
            done = (turn + 1) / schedule.turns
            if reporter(
                Progress(iteration=turn + 1, fraction=done, objective=misfit, estimate=self.kernel)
            ):
                break


def follow(picture: GreyPicture, size: int, largest: int, reporter: Reporter) -> Track:
    """Start where a blur of `size` pixels is barely visible, and stop one scale short of full."""
    coarsest = max(1, math.ceil(pyramid.levels_between(size, _FIRST_WINDOW) - 0.3))
    track = Track(kernels.no_blur(picture.grey, max(3, kernels.odd(size * pyramid.STEP**coarsest))))

    def refine(track: Track, scale: float, part: Reporter) -> Track:
        track.run(picture.scaled(scale), Schedule.at(scale), part.showing(lambda k: k, scale))
        return track

    def enlarge(track: Track, scale: float) -> Track:
        track.kernel = resampled(track.kernel, 1 / pyramid.STEP)
        track.reframe(max(3, kernels.odd(largest * scale)))
        return track

    pyramid.coarse_to_fine(track, pyramid.scales(coarsest, 1), refine, enlarge, reporter)
    return enlarge(track, 1.0)


def polish(track: Track, picture: GreyPicture, largest: int, reporter: Reporter) -> None:
    if not reporter.cancelled:
        track.reframe(largest)
        track.run(picture, _POLISH, reporter.showing(lambda kernel: kernel))
