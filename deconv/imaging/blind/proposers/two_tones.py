"""A search for print and signs, whose sharp picture has only two tones: ink and paper.

The other searches look for edges, which in small print are too close together to be told apart.
"""

from collections.abc import Iterator
from functools import partial

import torch
from skimage.filters import threshold_otsu
from torch import Tensor

from deconv.imaging.blind import kernel_steps, paths
from deconv.imaging.blind.print_tones import GLANCE, PrintTones
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.ranking import UNBEATABLE
from deconv.imaging.blind.state import Search
from deconv.imaging.blur import kernels, shapes
from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.noise import Noise
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.pilot import PilotRestoration
from deconv.operators.convolution import window
from deconv.progress import Progress
from deconv.solvers.reporter import Reporter

_SIDE = 256  # print is dense, so a small view has edges enough
_FIRST_WIDTH = 12  # from the scale where the blur is this wide, which the first disc can reach,
_LAST_WIDTH = 30  # to the one where it is this wide, and the letters are resolved
_FIRST_RADIUS = 3  # from no blur, the rounded picture would be the blurry one
_STEPS = 18  # rounding moves the kernel only a little at each
_FIT_STEPS = 25  # one epoch of iPALM, from the last kernel
_SETTLED = 0.04  # a step that changes the kernel by less than this share ends a scale
_UNCERTAINTY = 1.4  # the early kernels are poor, and ringing would be rounded to ink
_SOFTNESS = 0.06  # of the contrast: real letters have a soft rim
_HAZE = 0.02  # entries under this share of the peak come from misread letters,
_ISLAND = 0.04  # and so do islands with less than this share of the mass
_UNEVENNESS = 0.45  # paper varies by less than this share of the ink's contrast


def _looks_like_print(views: Views) -> bool:
    """Whether the brightest tone near each pixel is much the same everywhere."""
    tones = PrintTones.of(views.at(min(1, GLANCE / min(views.whole.shape)), GLANCE).planes[0])
    return tones.paper_range < _UNEVENNESS * tones.contrast


def _in_two_tones(scene: Tensor) -> Tensor:
    """Split at the threshold of Otsu (1979)."""
    threshold = float(threshold_otsu(scene.cpu().numpy()))
    is_paper = (scene > threshold).float()
    ink, paper = ((scene * x).sum() / x.sum().clamp_min(1) for x in (1 - is_paper, is_paper))
    contrast = (paper - ink).clamp_min(1e-6)
    return ink + contrast * ((scene - threshold) / (_SOFTNESS * contrast)).sigmoid()


def _refined(search: Search, kernel: Tensor, scale: float, reporter: Reporter) -> Tensor:
    """By turns: restore, round the result to two tones, and fit the kernel to that."""
    network, curve, view = search.models.restorer, search.curve, search.views.at(scale, _SIDE)
    values = view.planes[:1]
    sigma, light = Noise(values[None], network.gauge).total, curve.to_light(values[0])
    largest = min(kernel_steps.largest_window(search.size, scale), min(view.shape) / 3)
    for step in range(_STEPS):
        guess = paths.framed(kernel, largest)
        pilot = PilotRestoration.of(
            network,
            values,
            guess[None],
            curve,
            sigma=sigma,
            uncertainty=_UNCERTAINTY,
            ceiling=search.views.ceiling,
        )
        scene = pilot.within(window(view.shape))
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


def _first_level(search: Search) -> int:
    levels = min(
        pyramid.levels_between(min(search.views.whole.shape), _SIDE),
        pyramid.levels_between(search.proposals[0].width, _FIRST_WIDTH),
    )
    return max(0, round(levels))


def _from_a_disc(search: Search, level: int, reporter: Reporter) -> tuple[Tensor, float]:
    start = torch.from_numpy(shapes.disc(_FIRST_RADIUS)).to(search.views.whole.planes)
    refine = partial(_refined, search)
    return kernel_steps.up_to_width(start, level, lambda _: _LAST_WIDTH, refine, reporter)


def propose(search: Search, reporter: Reporter) -> Iterator[Proposal]:
    """Rounding can settle on misread letters, which the scorer overrates: hence three starts."""
    if search.chance_of_blur <= 0.5 or not _looks_like_print(search.views):
        return
    first, second, third = reporter.part(stage="trying ink on paper").split(3)
    kernel, scale = _from_a_disc(search, level := _first_level(search), first)
    yield Proposal("print", kernel, scale)
    if search.best.gain < UNBEATABLE:
        learned, shown = search.proposals[0].at(scale), second.showing(lambda k: k, scale)
        yield Proposal("learned, then print", _refined(search, learned, scale, shown), scale)
    if search.best.gain < UNBEATABLE:
        # The letters may have been too small at the first scale, or else the blur too wide.
        other = level - 1 if level else 1
        yield Proposal("print, from another scale", *_from_a_disc(search, other, third))
