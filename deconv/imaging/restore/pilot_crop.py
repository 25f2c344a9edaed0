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
from deconv.imaging.picture.noise import Noise, is_white
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views, informative_region
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.pilot import PilotRestoration, root_mean_square
from deconv.operators.linear import inner

_SIDE = 188  # with its margin, a fast size for the network
_LEAST_SIDE = 32  # a smaller crop is all border
_WIDEST_KERNEL = 36  # a wider blur is tested in a smaller picture, so that the crop shows enough
# A logistic rule on the two tests of the curve. docs/methods.md says what it was fitted to.
_PER_MISFIT = 9.0  # log odds for each e-fold between the two misfits
_PER_SHARE = 10.0  # log odds for the whole of the spread that sRGB predicts
_EVEN_SHARE = -0.06  # the share at which that test says nothing
_FAINT_SPREAD = 0.25  # of the noise. At low contrast both curves predict the same, so it says less
_PROCESSED = 3.0  # log odds if the noise is not white, and so has been through a camera
_LEAST_COUNTED = 0.4  # white paper, or highlights everywhere, would leave less than this to fit
_LEAST_MISFIT = 0.003  # a right kernel leaves about the noise, and at least this
_UNCERTAINTY_PER_DOUBLING = 0.9  # of the misfit beyond that
_MOST_UNCERTAINTY = 1.3  # as for the worst blind kernel that is applied


def _scale_for(kernel: Tensor) -> float:
    scale = _WIDEST_KERNEL / max(kernels.extent(kernel))
    return 1.0 if scale > 0.75 else scale


@dataclass(frozen=True)
class PilotCrop:
    """`crop` is (1, row, column), shrunk with the kernel if that is wide."""

    network: Restorer
    crop: Tensor
    kernel: Tensor
    ceiling: float
    _pilots: dict[ToneCurve, PilotRestoration] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Restorer, views: Views, kernel: Tensor) -> "PilotCrop":
        scale = _scale_for(kernel)
        kernel = resampled(kernel, scale)
        kernel = kernels.in_window(kernel, [kernels.odd(max(kernels.extent(kernel)) + 6)] * 2)
        return cls(network, views.at(scale, _SIDE).planes[:1], kernel, views.ceiling)

    @classmethod
    def in_picture(cls, network: Restorer, examination: Examination, blur: Blur) -> "PilotCrop":
        """Reads only the part that is restored, with the kernel that holds there."""
        side = round(_SIDE / _scale_for(blur.central))
        left, top, width, height = region = informative_region(examination, side)
        rows, columns = examination.picture.shape
        kernel = blur.at((top + height / 2) / rows, (left + width / 2) / columns)
        return cls.of(network, Views.of(examination, region), kernel)

    @cached_property
    def _noise(self) -> Noise:
        return Noise(self.crop[None], self.network.gauge)

    def _pilot(self, curve: ToneCurve) -> PilotRestoration:
        if curve not in self._pilots:
            self._pilots[curve] = PilotRestoration.of(
                self.network,
                self.crop,
                self.kernel[None],
                curve,
                sigma=self._noise.total,
                uncertainty=0.0,
                ceiling=self.ceiling,
            )
        return self._pilots[curve]

    def uncertainty(self, curve: ToneCurve) -> float:
        """0 if the kernel explains the crop, and about 1 if it does no better than a blind one."""
        if min(self.crop.shape[1:]) < _LEAST_SIDE:
            return 0.0
        excess = float(self._pilot(curve).misfit) / math.hypot(self._noise.total, _LEAST_MISFIT)
        return min(_UNCERTAINTY_PER_DOUBLING * math.log2(max(1.0, excess)), _MOST_UNCERTAINTY)

    def curve_odds(self, *, exact: bool = False) -> float:
        """The log odds of sRGB against no curve.

        The right curve leaves the smaller misfit. And under a curve, light spreads further into
        the dark side of an edge: the second test is the share of that difference which the picture
        shows. Streaks of saturated highlights favour sRGB in both. They are left out if the kernel
        is `exact`, since the rest of the picture can then be trusted.
        """
        if min(self.crop.shape[1:]) < _LEAST_SIDE:
            return 0.0
        plain, curved = self._pilot(NO_CURVE), self._pilot(SRGB)
        scene = (plain.scene + curved.scene) / 2
        predicted = plain.reblurred(scene)
        observed, expected = (
            gaussian_blur(x - predicted, 1) - gaussian_blur(x - predicted, 4)
            for x in (plain.model.data[plain.inside], curved.reblurred(scene))
        )
        fitted: Tensor | float = 1.0
        if exact:
            highlights = (plain.scene > 1.1 * self.ceiling).float()
            counted = 1 - dilate(highlights, len(self.kernel) // 2 + 8)[plain.inside]
            expected = expected * counted
            fitted = counted if counted.mean() > _LEAST_COUNTED else fitted
        misfits = [root_mean_square(pilot.unexplained * fitted) for pilot in (plain, curved)]
        share = float(inner(observed, expected) / inner(expected, expected).clamp_min(1e-12))
        odds = _PER_MISFIT * float((misfits[0] / misfits[1]).log())
        spread = float(expected.square().mean())
        seen = spread / (spread + (_FAINT_SPREAD * self._noise.total) ** 2 + 1e-12)
        odds += _PER_SHARE * seen * (min(max(share, 0), 1) - _EVEN_SHARE)
        return odds + _PROCESSED * (not is_white(self._noise.total, self._noise.white))
