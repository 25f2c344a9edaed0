"""A search for print and signs, whose sharp picture has only two tones: ink and paper.

The other searches look for edges, which in small print are too close together to be told apart.
"""

from collections.abc import Iterator
from functools import partial

import torch
from skimage.filters import threshold_otsu
from torch import Tensor

from deconv.imaging.blind import kernel_steps, paths
from deconv.imaging.blind.alternation import Turn, alternate, change_from
from deconv.imaging.blind.proposal import Proposal
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blur import kernels, shapes
from deconv.imaging.forward.kernel_fit import KernelFit
from deconv.imaging.picture import pyramid
from deconv.imaging.picture.filters import dilate, quantiles
from deconv.imaging.picture.noise import Noise
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.picture.views import Views
from deconv.imaging.restore.pilot import PilotRestoration
from deconv.operators.convolution import window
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
_GLANCE = 128  # at this side,
_REACH = 6  # paper shows within this reach of any pixel,
_UNEVENNESS = 0.45  # and varies by less than this share of the ink's contrast


def _looks_like_print(views: Views) -> bool:
    """Whether the brightest tone near each pixel is much the same everywhere."""
    glance = views.at(min(1, _GLANCE / min(views.whole.shape)), _GLANCE).planes[0]
    paper, ink = dilate(glance, _REACH), -dilate(-glance, _REACH)
    dim, bright = quantiles(paper, 0.1, 0.9)
    return bright - dim < _UNEVENNESS * quantiles(paper - ink, 0.8)[0]


def _in_two_tones(scene: Tensor) -> Tensor:
    """Split at the threshold of Otsu (1979)."""
    threshold = float(threshold_otsu(scene.cpu().numpy()))
    is_paper = (scene > threshold).float()
    ink, paper = ((scene * x).sum() / x.sum().clamp_min(1) for x in (1 - is_paper, is_paper))
    contrast = (paper - ink).clamp_min(1e-6)
    return ink + contrast * ((scene - threshold) / (_SOFTNESS * contrast)).sigmoid()


def _refined(
    scope: Scope, curve: ToneCurve, start: Tensor, scale: float, reporter: Reporter
) -> Tensor:
    """By turns: restore, round the result to two tones, and fit the kernel to that."""
    network, view = scope.models.restorer, scope.views.at(scale, _SIDE)
    values = view.planes[:1]
    sigma, light = Noise(values[None], network.gauge).total, curve.to_light(values[0])
    largest = min(kernel_steps.largest_window(scope.hints.size, scale), min(view.shape) / 3)

    def turn(kernel: Tensor, index: int) -> Turn | None:
        guess = paths.framed(kernel, largest)
        pilot = PilotRestoration.of(
            network,
            values,
            guess[None],
            curve,
            sigma=sigma,
            uncertainty=_UNCERTAINTY,
            ceiling=scope.views.ceiling,
        )
        scene = curve.to_light(_in_two_tones(pilot.within(window(view.shape))[0, 0]))
        fitted = KernelFit.between(scene, light, guess.shape).solve(guess, _FIT_STEPS)
        if not (peak := float(fitted.max())) > 0:
            return None
        fitted = (fitted - _HAZE * peak).clamp_min_(0)
        kernel = kernels.normalised(kernels.without_specks(fitted, _HAZE * peak, _ISLAND))
        return Turn(kernel, change_from(guess, kernel))

    return alternate(start, turn, _STEPS, reporter.part(stage="trying ink on paper"), _SETTLED)


def propose(scope: Scope, best: Proposal, reporter: Reporter) -> Iterator[Proposal]:
    """Rounding can settle on misread letters, which the scorer overrates: hence two starts."""
    if not _looks_like_print(scope.views):
        return
    refine, (first, second) = partial(_refined, scope, best.curve), reporter.split(2)
    levels = min(
        pyramid.levels_between(min(scope.views.whole.shape), _SIDE),
        pyramid.levels_between(best.width, _FIRST_WIDTH),
    )
    disc = torch.from_numpy(shapes.disc(_FIRST_RADIUS)).to(scope.views.whole.planes)
    kernel, scale = kernel_steps.up_to_width(disc, levels, lambda _: _LAST_WIDTH, refine, first)
    yield Proposal("print", kernel, scale, "print")
    kernel = refine(best.at(scale), scale, second.showing(lambda kernel: kernel, scale))
    yield Proposal(f"{best.source}, then print", kernel, scale, "print")
