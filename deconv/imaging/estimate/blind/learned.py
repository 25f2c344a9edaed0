"""Following a kernel from coarse scales to fine ones with the finder."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind.finder import Finder, Reading, next_kernels
from deconv.imaging.estimate.kernel_fit import taper
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.filters import dilate
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.priors.network.restorer import stride_grid
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

SIDE = 416
"""The finder looks at no more than this many pixels a side."""

WIDEST = 56
"""The widest blur that it was taught. A wider one is followed and judged in a smaller picture."""

FIRST_SIDES = (72, 48)
"""The picture's side at the coarsest scale: as a rule, and on a second try."""

SHARE_OF_SIDE = 0.42
"""The largest window for a kernel, against the side of the crop that it is read from."""

# The most steps, up to each side of the picture. A path takes its shape at the middle scales.
_STEPS = ((120, 4), (230, 10), (330, 4), (math.inf, 3))
# A kernel has settled when a step changes it by this share.
_SETTLED = 0.11
_SMALLEST_WINDOW, _LARGE_SIDE = 11, 1250
# Entries and islands that count as the core, and those that are cut on the way.
_CORE, _CORE_ISLAND, _FLOOR, _ISLAND = 0.22, 0.04, 0.03, 0.03


def widest_at(views: Views, scale: float) -> float:
    """The widest blur to work with. A crop of a large picture shows little, and that is soft."""
    return WIDEST if scale * min(views.whole.shape) < _LARGE_SIDE else WIDEST / 2


def _core_floor(kernel: Tensor) -> float:
    """From the level that half of the mass lies above: a bright head must not hide a long tail."""
    levels = kernel.flatten().cpu().sort().values
    return _CORE * float(levels[(levels.cumsum(0) < levels.sum() / 2).sum()])


def width_of(kernel: Tensor) -> int:
    """Of its core. A window that grew with the haze would gather ever more of it."""
    core = kernels.without_specks(kernel, _core_floor(kernel), _CORE_ISLAND)
    return max(last - first + 1 for first, last in kernels.bounds(core, 0.96))


def framed(kernel: Tensor, largest: float) -> Tensor:
    """In a window with room to grow."""
    size = min(
        max(_SMALLEST_WINDOW, kernels.odd(1.45 * width_of(kernel) + 6)), kernels.odd(largest)
    )
    return kernels.in_window(kernel, (size, size))


@dataclass(frozen=True)
class Look:
    """What the finder read from crops, each with its kernel. `inside` is where that can be used."""

    reading: Reading
    grid: FourierGrid
    inside: Tensor
    kernels: Tensor
    turned: bool = False

    @classmethod
    def at(
        cls,
        finder: Finder,
        crops: Tensor,
        known: Tensor,
        guesses: Tensor,
        curve: ToneCurve | None,
        turned: bool = False,
    ) -> "Look":
        """`crops` is (crop, plane, row, column), and `known` has no planes. None is any `curve`.

        The finder's errors lean to one side. They cannot build up if every other look is `turned`.
        """
        if turned:
            look = cls.at(finder, crops.flip(2, 3), known.flip(1, 2), guesses.flip(1, 2), curve)
            return replace(look, kernels=guesses, turned=True)
        size, shape = max(guesses.shape[1:]), crops.shape[2:]
        grid = stride_grid([max(n + size // 2 + 4, 2 * size) for n in shape])
        curved = 0 if curve is None else 1 if curve == SRGB else -1
        reading = finder.read(
            close_periodically(crops, grid.shape), grid, guesses, [curved] * len(crops)
        )
        margins = [min(2 + size // 5, n // 4) for n in shape]
        inside = taper(
            [n - 2 * m for n, m in zip(shape, margins, strict=True)], [4, 4], crops.device
        )
        return cls(
            reading, grid, pad_to(pad_to(inside, shape, margins) * known, grid.shape), guesses
        )

    def equations(self) -> tuple[Tensor, Tensor]:
        auto, cross = self.reading.fit(self.grid, self.inside[:, None])
        return auto, cross.conj().resolve_conj() if self.turned else cross

    def improved(self) -> Tensor:
        return next_kernels(self.grid, *self.equations(), self.kernels)

    def mean(self, planes: Tensor) -> Tensor:
        weights = self.inside[:, None]
        return (planes * weights).sum((2, 3)) / weights.sum((2, 3)).clamp_min(1)


def tidied(kernel: Tensor, last: bool) -> Tensor:
    """The faint parts of a path matter, but can be told from haze only at a scale's last step."""
    floor = 1e-5 + (0 if last else _FLOOR * float(kernel.max()))
    return kernels.normalised(kernels.without_specks(kernel, floor, _ISLAND))


def path_of(kernel: Tensor) -> Tensor:
    """Without whatever is faint and not beside a brighter part."""
    core = kernels.without_specks(kernel, _core_floor(kernel), 2 * _ISLAND)
    return kernels.normalised(kernel * dilate(core.sign(), 1))


def refined(
    finder: Finder,
    view: View,
    kernel: Tensor,
    largest: float,
    steps: int,
    curve: ToneCurve | None,
    reporter: Reporter,
) -> tuple[Tensor, list[float]]:
    """The kernel after at most `steps` at one scale, and the error that was foreseen at each."""
    errors = []
    for step in range(steps):
        guess = framed(kernel, min(largest, SHARE_OF_SIDE * min(view.shape)))
        look = Look.at(
            finder, view.planes[None], view.known[None], guess[None], curve, step % 2 == 1
        )
        fitted = look.improved()[0]
        kernel = tidied(fitted, last=False)
        settled = step > 0 and (kernel - guess).norm() < _SETTLED * kernel.norm()
        if settled or step == steps - 1:
            kernel = tidied(fitted, last=True)
        errors.append(float(look.mean(look.reading.log_errors[:, 1:].exp())))
        done = (step + 1) / steps
        progress = Progress(
            iteration=step + 1, fraction=done, objective=errors[-1], estimate=kernel
        )
        if reporter(progress) or settled:
            break
    return kernel, errors


def coarse_to_fine(
    kernel: Tensor,
    levels: float,
    widest: Callable[[float], float],
    refine: Callable[[Tensor, float, Reporter], Tensor],
    reporter: Reporter,
) -> tuple[Tensor, float]:
    """Refine `kernel` at each scale until it is over the `widest` there. Also gives that scale."""
    scales = pyramid.scales(max(0, round(levels)))
    for index, scale in enumerate(scales):
        part = reporter.nth(index, len(scales)).showing(lambda kernel: kernel, scale)
        kernel = refine(kernel, scale, part)
        if scale == 1 or width_of(kernel) > widest(scale) or reporter.cancelled:
            break
        kernel = resampled(kernel, 1 / pyramid.STEP)
    return kernel, scale


def largest_window(size: int | None, scale: float) -> float:
    """What a `size` that was asked for allows at this scale."""
    return size * scale + 4 if size else math.inf


def follow(
    finder: Finder,
    views: Views,
    size: int | None,
    curve: ToneCurve | None,
    reporter: Reporter,
    first_side: int = FIRST_SIDES[0],
) -> tuple[Tensor, float, list[float]]:
    """The kernel, the scale that it was followed to, and the errors at that scale."""
    levels = pyramid.levels_between(min(views.whole.shape), first_side)
    if size:
        levels = min(levels, pyramid.levels_between(size, 5))
    errors: list[float] = []

    def refine(kernel: Tensor, scale: float, part: Reporter) -> Tensor:
        view, largest = views.at(scale, SIDE), largest_window(size, scale)
        steps = next(count for side, count in _STEPS if min(view.shape) < side)
        kernel, errors[:] = refined(finder, view, kernel, largest, steps, curve, part)
        return kernel

    start = kernels.no_blur(views.whole.planes)
    found = coarse_to_fine(start, levels, lambda s: 0.85 * widest_at(views, s), refine, reporter)
    return *found, errors
