"""Choosing the tone curve that a picture went through after it was blurred."""

from collections.abc import Callable

from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.tone import NO_CURVE, SRGB, Stretch, ToneCurve
from deconv.imaging.restore.pilot_crop import PilotCrop

# The log odds of a curve before the pixels are tested.
_FROM_A_CAMERA = 2.5  # nearly all that cameras save has one
_EIGHT_BIT_COLOUR = 0.5  # such a picture has one too, but may have been blurred after it
_OTHERWISE = -4.0  # grey and deep pictures mostly come from a sensor or a simulation


def stated_curve(examination: Examination, linear: bool | None) -> ToneCurve | None:
    """The curve, if the caller, the file or the kind of picture settles it."""
    return declared_curve(examination, linear) or (
        NO_CURVE if examination.kind == "measurement" else None
    )


def declared_curve(examination: Examination, linear: bool | None) -> ToneCurve | None:
    """The same without looking at the pixels, which takes time."""
    if linear is not None:
        return SRGB if linear else NO_CURVE
    if examination.metadata.midtones:
        return Stretch.of(examination.metadata.midtones)
    if examination.metadata.tone == "linear":
        return NO_CURVE
    return SRGB if examination.metadata.tone == "srgb" else None


def prior_odds(examination: Examination) -> float:
    """A profile says how to show a picture, but not whether it was blurred before that curve."""
    if examination.metadata.kind == "photograph" or examination.metadata.tone == "display":
        return _FROM_A_CAMERA
    return (
        _EIGHT_BIT_COLOUR
        if examination.has_eight_bits and examination.picture.channels == 3
        else _OTHERWISE
    )


def choose_curve(
    examination: Examination,
    blur: Blur | None,
    linear: bool | None,
    pilot_crop: Callable[[], PilotCrop],
) -> ToneCurve:
    stated = stated_curve(examination, linear)
    if stated or blur is None or blur.central.numel() == 1:
        return stated or NO_CURVE
    if blur.curved is not None:
        return SRGB if blur.curved else NO_CURVE
    return SRGB if prior_odds(examination) + pilot_crop().curve_odds(exact=True) > 0 else NO_CURVE
