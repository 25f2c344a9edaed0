"""Choosing the tone curve that a picture went through after it was blurred."""

from collections.abc import Callable

from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.tone import NO_CURVE, SRGB, ToneCurve
from deconv.imaging.restore.rehearsal import Rehearsal

# The log odds of a curve before the pixels are tested.
_FROM_A_CAMERA, _EIGHT_BIT_COLOUR, _OTHERWISE = 2.5, 0.5, -4.0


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


def choose_curve(
    seen: Examination, blur: Blur | None, linear: bool | None, rehearsal: Callable[[], Rehearsal]
) -> ToneCurve:
    stated = stated_curve(seen, linear)
    if stated or blur is None or blur.central.numel() == 1:
        return stated or NO_CURVE
    if blur.curved is not None:
        return SRGB if blur.curved else NO_CURVE
    return SRGB if prior_odds(seen) + rehearsal().curve_odds(exact=True) > 0 else NO_CURVE
