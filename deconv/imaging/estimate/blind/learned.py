"""Following a kernel from coarse scales to fine ones with the finder."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.estimate.blind.finder import Finder, Reading
from deconv.imaging.estimate.blind.views import View, Views
from deconv.imaging.estimate.kernel_fit import taper
from deconv.imaging.picture import pyramid
from deconv.imaging.priors.network.restorer import stride_grid
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

SIDE = 640
"""The finder looks at no more than this many pixels a side."""

WIDEST = 56
"""The widest blur that it was taught. A wider one is followed and judged in a smaller picture."""

_FIRST_SIDE, _STEPS = 72, 3
_SMALLEST_WINDOW, _SHARE_OF_SIDE, _ISLAND = 11, 0.42, 0.02


def width_of(kernel: Tensor) -> int:
    return max(last - first + 1 for first, last in kernels.bounds(kernel, 0.96))


def framed(kernel: Tensor, largest: float) -> Tensor:
    """In a window with room to grow."""
    size = min(
        max(_SMALLEST_WINDOW, kernels.odd(1.45 * width_of(kernel) + 6)), kernels.odd(largest)
    )
    return kernels.in_window(kernel, (size, size))


@dataclass(frozen=True)
class Look:
    """What the finder read from one view with one kernel. `inside` is where that can be used."""

    reading: Reading
    grid: FourierGrid
    inside: Tensor
    kernel: Tensor

    @classmethod
    def at(cls, finder: Finder, view: View, kernel: Tensor, curved: float = 0.0) -> "Look":
        size = max(kernel.shape)
        grid = stride_grid([n + size // 2 + 4 for n in view.shape])
        reading = finder.read(
            close_periodically(view.planes, grid.shape)[None], grid, kernel[None], [curved]
        )
        margins = [min(2 + size // 5, n // 4) for n in view.shape]
        inside = taper(
            [n - 2 * m for n, m in zip(view.shape, margins, strict=True)], [4, 4], kernel.device
        )
        inside = pad_to(inside, view.shape, margins) * view.known
        return cls(reading, grid, pad_to(inside, grid.shape), kernel)

    def improved(self) -> Tensor:
        fitted = self.reading.kernel(self.grid, self.inside, self.kernel[None])[0]
        return kernels.normalised(kernels.without_specks(fitted, 1e-5, _ISLAND))

    def mean(self, planes: Tensor) -> Tensor:
        return (planes[0] * self.inside).sum((1, 2)) / self.inside.sum().clamp_min(1)

    @property
    def curve_odds(self) -> float:
        return float(self.mean(self.reading.curve))


def refined(
    finder: Finder,
    view: View,
    kernel: Tensor,
    largest: float,
    steps: int,
    curved: float,
    reporter: Reporter,
) -> tuple[Tensor, Look]:
    """The kernel after some steps at one scale, and the last look."""
    for step in range(steps):
        look = Look.at(
            finder, view, framed(kernel, min(largest, _SHARE_OF_SIDE * min(view.shape))), curved
        )
        kernel, error = look.improved(), float(look.mean(look.reading.log_errors[:, 1:].exp()))
        if reporter(
            Progress(
                iteration=step + 1, fraction=(step + 1) / steps, objective=error, estimate=kernel
            )
        ):
            break
    return kernel, look


def follow(
    finder: Finder, views: Views, size: int | None, curved: float, reporter: Reporter
) -> tuple[Tensor, float, Look]:
    """The kernel, the scale that it was followed to, and the last look."""
    levels = pyramid.levels_between(min(views.whole.shape), _FIRST_SIDE)
    if size:
        levels = min(levels, pyramid.levels_between(size, 5))
    kernel, scales = kernels.no_blur(views.whole.planes), pyramid.scales(max(0, round(levels)))
    for index, scale in enumerate(scales):
        part = reporter.nth(index, len(scales)).showing(lambda kernel: kernel, scale)
        largest = size * scale + 4 if size else torch.inf
        kernel, look = refined(finder, views.at(scale, SIDE), kernel, largest, _STEPS, curved, part)
        if scale == 1 or width_of(kernel) > WIDEST * 0.85 or reporter.cancelled:
            break
        kernel = resampled(kernel, 1 / pyramid.STEP)
    return kernel, scale, look
