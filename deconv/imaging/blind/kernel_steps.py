"""Improving a kernel with the kernel network: one step, one scale, and from coarse to fine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from deconv.imaging.blind import paths
from deconv.imaging.blind.alternation import Turn, alternate, change_from
from deconv.imaging.blind.kernel_network import KernelNetwork, Prediction, next_kernels
from deconv.imaging.blur import kernels
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.tone import SRGB, ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.priors.network.restorer import stride_grid
from deconv.operators.convolution import FourierGrid, close_periodically, pad_to
from deconv.solvers.reporter import Reporter

SIDE = 416  # the network looks at no more pixels a side: more cost time, and add little
SMALLEST_SIDE = 96  # the smallest crop that it was trained on
WIDEST = 56  # the widest blur that it was trained on; a wider one is found in a smaller picture
SHARE_OF_SIDE = 0.42  # a kernel's window spans at most this much of the crop that it is read from

_FIRST_SIDE = 72  # the picture's side at the coarsest scale, where a usual blur is a few pixels
# The most steps, up to each side of the picture. A path takes its shape at the middle scales.
_STEPS = ((120, 4), (230, 10), (330, 4), (math.inf, 3))
_SETTLED = 0.11  # a step that changes the kernel by less than this share only moves its noise
_LARGE_SIDE = 1250  # from here on a crop shows little of the picture, and that is soft


def widest_at(views: Views, scale: float) -> float:
    """The widest blur to work with at this scale."""
    return WIDEST if scale * min(views.whole.shape) < _LARGE_SIDE else WIDEST / 2


def largest_window(size: int | None, scale: float) -> float:
    """What a `size` that was asked for allows at this scale."""
    return size * scale + 4 if size else math.inf


@dataclass(frozen=True)
class KernelStep:
    """The network's prediction for crops, each with its kernel, and where it can be used."""

    prediction: Prediction
    grid: FourierGrid
    inside: Tensor
    kernels: Tensor
    turned: bool = False

    @classmethod
    def at(
        cls,
        network: KernelNetwork,
        crops: Tensor,
        known: Tensor,
        guesses: Tensor,
        curve: ToneCurve | None,
        turned: bool = False,
    ) -> "KernelStep":
        """`crops` is (crop, plane, row, column), and `known` has no planes. None is any `curve`.

        The network's errors lean to one side. They cannot build up if every other step is `turned`.
        """
        if turned:
            step = cls.at(network, crops.flip(2, 3), known.flip(1, 2), guesses.flip(1, 2), curve)
            return replace(step, kernels=guesses, turned=True)
        size, shape = max(guesses.shape[1:]), crops.shape[2:]
        grid = stride_grid([max(n + size // 2 + 4, 2 * size) for n in shape])
        curved = 0 if curve is None else 1 if curve == SRGB else -1
        prediction = network.predict(
            close_periodically(crops, grid.shape), grid, guesses, [curved] * len(crops)
        )
        margins = [min(2 + size // 5, n // 4) for n in shape]
        inside = taper(
            [n - 2 * m for n, m in zip(shape, margins, strict=True)], [4, 4], crops.device
        )
        return cls(
            prediction, grid, pad_to(pad_to(inside, shape, margins) * known, grid.shape), guesses
        )

    def equations(self) -> tuple[Tensor, Tensor]:
        auto, cross = self.prediction.fit(self.grid, self.inside[:, None])
        return auto, cross.conj().resolve_conj() if self.turned else cross

    def improved(self) -> Tensor:
        return next_kernels(self.grid, *self.equations(), self.kernels)

    def mean(self, planes: Tensor) -> Tensor:
        weights = self.inside[:, None]
        return (planes * weights).sum((2, 3)) / weights.sum((2, 3)).clamp_min(1)


def _refined(
    network: KernelNetwork,
    view: View,
    kernel: Tensor,
    largest: float,
    steps: int,
    curve: ToneCurve | None,
    reporter: Reporter,
) -> Tensor:
    """The kernel after at most `steps` at one scale. The objective is the predicted error."""

    def turn(kernel: Tensor, index: int) -> Turn:
        kernel = paths.tidied(kernel, last=False) if index else kernel
        guess = paths.framed(kernel, min(largest, SHARE_OF_SIDE * min(view.shape)))
        step = KernelStep.at(
            network, view.planes[None], view.known[None], guess[None], curve, index % 2 == 1
        )
        fitted = step.improved()[0]
        change = change_from(guess, paths.tidied(fitted, last=False)) if index else math.inf
        return Turn(fitted, change, float(step.mean(step.prediction.log_errors[:, 1:].exp())))

    return paths.tidied(alternate(kernel, turn, steps, reporter, _SETTLED), last=True)


def up_to_width(
    start: Tensor,
    levels: float,
    widest: Callable[[float], float],
    refine: Callable[[Tensor, float, Reporter], Tensor],
    reporter: Reporter,
) -> tuple[Tensor, float]:
    """Refine a kernel at each scale until it is over the `widest` there. Also gives that scale."""
    return pyramid.coarse_to_fine(
        start,
        pyramid.scales(max(0, round(levels))),
        lambda kernel, scale, part: refine(kernel, scale, part.showing(lambda k: k, scale)),
        lambda kernel, _: resampled(kernel, 1 / pyramid.STEP),
        reporter,
        is_final=lambda kernel, scale: paths.width_of(kernel) > widest(scale),
    )


def follow(
    network: KernelNetwork,
    views: Views,
    size: int | None,
    curve: ToneCurve | None,
    reporter: Reporter,
) -> tuple[Tensor, float]:
    """From no blur: the kernel, and the scale that it was followed to."""
    levels = pyramid.levels_between(min(views.whole.shape), _FIRST_SIDE)
    if size:
        levels = min(levels, pyramid.levels_between(size, 5))

    def refine(kernel: Tensor, scale: float, part: Reporter) -> Tensor:
        view, largest = views.at(scale, SIDE), largest_window(size, scale)
        steps = next(count for side, count in _STEPS if min(view.shape) < side)
        return _refined(network, view, kernel, largest, steps, curve, part)

    start = kernels.no_blur(views.whole.planes)
    return up_to_width(start, levels, lambda s: 0.85 * widest_at(views, s), refine, reporter)
