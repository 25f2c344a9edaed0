"""Restoring one crop first, to learn the tone curve and how far the kernel can be trusted."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import dilate, gaussian_blur
from deconv.imaging.picture.noise import is_white, rough_noise_level
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views, informative_region
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.trial import Trial, root_mean_square
from deconv.operators.linear import inner

_SIDE, _LEAST_SIDE, _WIDEST_KERNEL = 188, 32, 36
# A logistic rule on the two tests of the curve. docs/methods.md says what it was fitted to.
_PER_MISFIT, _PER_SHARE, _EVEN_SHARE = 9.0, 10.0, -0.06
# Noise that is not white has been through a camera's processing.
_PROCESSED = 3.0
_LEAST_COUNTED = 0.4
# A right kernel leaves a misfit of about the noise. Each doubling beyond that adds doubt.
_LEAST_MISFIT, _DOUBT_PER_DOUBLING, _MOST_DOUBT = 0.003, 0.9, 1.3


def _scale_for(kernel: Tensor) -> float:
    scale = _WIDEST_KERNEL / max(kernels.extent(kernel))
    return 1.0 if scale > 0.75 else scale


@dataclass(frozen=True)
class Rehearsal:
    """`crop` is (1, row, column), shrunk with the kernel if that is wide."""

    network: Restorer
    crop: Tensor
    kernel: Tensor
    ceiling: float
    _trials: dict[ToneCurve, Trial] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Restorer, views: Views, kernel: Tensor) -> "Rehearsal":
        scale = _scale_for(kernel)
        kernel = resampled(kernel, scale)
        kernel = kernels.in_window(kernel, [kernels.odd(max(kernels.extent(kernel)) + 6)] * 2)
        return cls(network, views.at(scale, _SIDE).planes[:1], kernel, views.ceiling)

    @classmethod
    def in_picture(cls, network: Restorer, seen: Examination, blur: Blur) -> "Rehearsal":
        """Reads only the part that is rehearsed, with the kernel that holds there."""
        side = round(_SIDE / _scale_for(blur.central))
        left, top, width, height = region = informative_region(seen, side)
        rows, columns = seen.picture.shape
        kernel = blur.at((top + height / 2) / rows, (left + width / 2) / columns)
        return cls.of(network, Views.of(seen, region), kernel)

    @cached_property
    def _sigma(self) -> float:
        return float(self.network.gauge(self.crop[None]).exp())

    def _trial(self, curve: ToneCurve) -> Trial:
        if curve not in self._trials:
            facts = self._sigma, 0.0, self.ceiling
            self._trials[curve] = Trial.of(self.network, self.crop, self.kernel[None], curve, facts)
        return self._trials[curve]

    def doubt(self, curve: ToneCurve) -> float:
        """0 if the kernel explains the crop, and about 1 if it does no better than a blind one."""
        if min(self.crop.shape[1:]) < _LEAST_SIDE:
            return 0.0
        excess = float(self._trial(curve).misfit) / math.hypot(self._sigma, _LEAST_MISFIT)
        return min(_DOUBT_PER_DOUBLING * math.log2(max(1.0, excess)), _MOST_DOUBT)

    def curve_odds(self, *, exact: bool = False) -> float:
        """The log odds of sRGB against no curve.

        The right curve leaves the smaller misfit. And under a curve, light spreads further into
        the dark side of an edge: the second test is the share of that difference which the picture
        shows. Streaks of lamps favour sRGB in both. They are left out if the kernel is `exact`,
        since the rest of the picture can then be trusted.
        """
        if min(self.crop.shape[1:]) < _LEAST_SIDE:
            return 0.0
        plain, curved = self._trial(NO_CURVE), self._trial(SRGB)
        scene = (plain.scene + curved.scene) / 2
        predicted = plain.reblurred(scene)
        seen, expected = (
            gaussian_blur(x - predicted, 1) - gaussian_blur(x - predicted, 4)
            for x in (plain.capture.values[plain.inside], curved.reblurred(scene))
        )
        lamps = ((plain.scene > 1.1 * self.ceiling) & exact).float()
        counted = 1 - dilate(lamps, len(self.kernel) // 2 + 8)[plain.inside]
        expected = expected * counted
        # White paper, or lamps everywhere, would leave too little to fit.
        fitted = counted if counted.mean() > _LEAST_COUNTED else 1
        misfits = [root_mean_square(trial.unexplained * fitted) for trial in (plain, curved)]
        share = float(inner(seen, expected) / inner(expected, expected).clamp_min(1e-12))
        odds = _PER_MISFIT * float((misfits[0] / misfits[1]).log())
        odds += _PER_SHARE * (min(max(share, 0), 1) - _EVEN_SHARE)
        return odds + _PROCESSED * (not is_white(self._sigma, rough_noise_level(self.crop)))
