"""A search for print and signs, whose sharp picture has only two tones: ink and paper.

The other searches look for edges, which in small print are too close together to be told apart.
"""

import torch
from skimage.filters import threshold_otsu
from torch import Tensor

from deconv.imaging.blur import kernels, shapes
from deconv.imaging.estimate.blind import learned
from deconv.imaging.estimate.kernel_fit import KernelFit
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.filters import dilate, quantiles
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import View, Views
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.trial import Trial
from deconv.operators.convolution import window
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

# It looks at this many pixels a side, from the scale where a blur has the first width to the last.
_SIDE, _FIRST_WIDTH, _LAST_WIDTH = 256, 12, 30
_FIRST_RADIUS, _STEPS, _FIT_STEPS, _SETTLED = 3, 18, 25, 0.04
_DOUBT, _SOFTNESS = 1.4, 0.06
_HAZE, _ISLAND = 0.02, 0.04
# At this side, paper shows within this reach of any pixel, and varies by this share of the ink.
_GLANCE, _REACH, _UNEVENNESS = 128, 6, 0.45


def looks_like_print(views: Views) -> bool:
    """Whether the brightest tone near each pixel is much the same everywhere."""
    values = views.at(min(1, _GLANCE / min(views.whole.shape)), _GLANCE).planes[0]
    paper, ink = dilate(values, _REACH), -dilate(-values, _REACH)
    dullest, brightest = quantiles(paper, 0.1, 0.9)
    return brightest - dullest < _UNEVENNESS * quantiles(paper - ink, 0.8)[0]


def _in_two_tones(scene: Tensor) -> Tensor:
    """Split at the threshold of Otsu (1979)."""
    threshold = float(threshold_otsu(scene.cpu().numpy()))
    is_paper = (scene > threshold).float()
    ink, paper = ((scene * x).sum() / x.sum().clamp_min(1) for x in (1 - is_paper, is_paper))
    contrast = (paper - ink).clamp_min(1e-6)
    return ink + contrast * ((scene - threshold) / (_SOFTNESS * contrast)).sigmoid()


def _refined(
    network: Restorer,
    view: View,
    ceiling: float,
    kernel: Tensor,
    largest: float,
    curve: ToneCurve,
    reporter: Reporter,
) -> Tensor:
    """By turns: restore, round the result to two tones, and fit the kernel to that."""
    values = view.planes[:1]
    facts = float(network.gauge(values[None]).exp()), _DOUBT, ceiling
    light, largest = curve.to_light(values[0]), min(largest, min(view.shape) / 3)
    for step in range(_STEPS):
        guess = learned.framed(kernel, largest)
        scene = Trial.of(network, values, guess[None], curve, facts).within(window(view.shape))
        fit = KernelFit.between(curve.to_light(_in_two_tones(scene[0, 0])), light, guess.shape)
        fitted = fit.solve(guess, _FIT_STEPS)
        if not (peak := float(fitted.max())) > 0:
            break
        fitted = (fitted - _HAZE * peak).clamp_min_(0)
        kernel = kernels.normalised(kernels.without_specks(fitted, _HAZE * peak, _ISLAND))
        progress = Progress(iteration=step + 1, fraction=(step + 1) / _STEPS, estimate=kernel)
        if reporter(progress) or (kernel - guess).norm() < _SETTLED * kernel.norm():
            break
    return kernel


def follow(
    network: Restorer,
    views: Views,
    size: int | None,
    width: float,
    curve: ToneCurve,
    reporter: Reporter,
) -> tuple[Tensor, float]:
    """The kernel, and the scale that it was followed to. `width` is a rough guess at its own."""
    levels = min(
        pyramid.levels_between(min(views.whole.shape), _SIDE),
        pyramid.levels_between(width, _FIRST_WIDTH),
    )

    def refine(kernel: Tensor, scale: float, part: Reporter) -> Tensor:
        view, largest = views.at(scale, _SIDE), learned.largest_window(size, scale)
        return _refined(network, view, views.ceiling, kernel, largest, curve, part)

    start = torch.from_numpy(shapes.disc(_FIRST_RADIUS)).to(views.whole.planes)
    return learned.coarse_to_fine(start, levels, lambda _: _LAST_WIDTH, refine, reporter)
