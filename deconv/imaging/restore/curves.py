"""Choosing the tone curve that a picture went through after it was blurred."""

from collections.abc import Callable

from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.resampling import resampled
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import dilate, gaussian_blur
from deconv.imaging.picture.noise import is_white, noise_level
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.picture.views import Views, informative_region
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.restore.trial import Trial
from deconv.operators.linear import inner

_SIDE, _LEAST_SIDE, _WIDEST_KERNEL = 208, 32, 36
# A logistic rule on the two tests below. docs/methods.md says what it was fitted to.
_PER_MISFIT, _PER_SHARE, _EVEN_SHARE = 9.0, 10.0, -0.06
# The log odds of a curve before the pixels are tested.
_FROM_A_CAMERA, _EIGHT_BIT_COLOUR, _OTHERWISE = 2.5, 0.5, -4.0
# Noise that is not white has been through a camera's processing.
_PROCESSED = 3.0


def stated_curve(seen: Examination, linear: bool | None) -> ToneCurve | None:
    """The curve, if the caller, the file or the kind of picture settles it."""
    return declared_curve(seen, linear) or (NO_CURVE if seen.kind == "measurement" else None)


def declared_curve(seen: Examination, linear: bool | None) -> ToneCurve | None:
    """The same without looking at the pixels, which takes time."""
    if linear is not None:
        return SRGB if linear else NO_CURVE
    if seen.metadata.tone == "linear":
        return NO_CURVE
    return SRGB if seen.metadata.tone == "srgb" else None


def prior_odds(seen: Examination) -> float:
    """A profile says how to show a picture, but not whether it was blurred before that curve."""
    if seen.metadata.kind == "photograph" or seen.metadata.tone == "display":
        return _FROM_A_CAMERA
    return _EIGHT_BIT_COLOUR if seen.has_eight_bits and seen.picture.channels == 3 else _OTHERWISE


def curve_odds(network: Restorer, views: Views, kernel: Tensor, *, exact: bool = False) -> float:
    """The log odds of sRGB against no curve, from restoring a crop both ways.

    The right curve leaves the smaller misfit. And under a curve, light spreads further into the
    dark side of an edge: the second test is the share of that difference which the picture shows.
    Streaks of lamps always pass that test. They are left out if the kernel is `exact`, since the
    rest of the picture can then be trusted.
    """
    scale = min(1.0, _WIDEST_KERNEL / max(kernels.extent(kernel)))
    scale = 1.0 if scale > 0.75 else scale
    view, kernel = views.at(scale, _SIDE), resampled(kernel, scale)
    if min(view.shape) < _LEAST_SIDE:
        return 0.0
    kernel = kernels.in_window(kernel, [kernels.odd(max(kernels.extent(kernel)) + 6)] * 2)
    facts = float(network.gauge(view.planes[None, :1]).exp()), 0.0, views.ceiling
    plain, curved = (
        Trial.of(network, view.planes[:1], kernel[None], curve, facts) for curve in (NO_CURVE, SRGB)
    )
    scene = (plain.scene + curved.scene) / 2
    predicted = plain.reblurred(scene)
    seen, expected = (
        gaussian_blur(x - predicted, 1) - gaussian_blur(x - predicted, 4)
        for x in (plain.capture.values[plain.inside], curved.reblurred(scene))
    )
    if exact:
        lamps = (plain.scene > 1.1 * views.ceiling).float()
        expected = expected * (1 - dilate(lamps, len(kernel) // 2 + 8)[plain.inside])
    share = float(inner(seen, expected) / inner(expected, expected).clamp_min(1e-12))
    odds = _PER_MISFIT * float((plain.misfit / curved.misfit).log())
    odds += _PER_SHARE * (min(max(share, 0), 1) - _EVEN_SHARE)
    return odds + _PROCESSED * (not is_white(facts[0], noise_level(view.planes[:1])))


def choose_curve(
    seen: Examination, blur: Blur | None, linear: bool | None, network: Callable[[], Restorer]
) -> ToneCurve:
    stated = stated_curve(seen, linear)
    if stated or blur is None or blur.central.numel() == 1:
        return stated or NO_CURVE
    if blur.curved is not None:
        return SRGB if blur.curved else NO_CURVE
    side = _SIDE * max(1, max(kernels.extent(blur.central)) / _WIDEST_KERNEL)
    left, top, width, height = region = informative_region(seen, side)
    rows, columns = seen.picture.shape
    kernel = blur.at((top + height / 2) / rows, (left + width / 2) / columns)
    return (
        SRGB
        if prior_odds(seen) + curve_odds(network(), Views.of(seen, region), kernel, exact=True) > 0
        else NO_CURVE
    )
