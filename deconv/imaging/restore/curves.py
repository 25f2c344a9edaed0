"""Choosing the tone curve that a picture went through after it was blurred."""

from deconv.imaging.picture.tone import NO_CURVE, SRGB


def choose_curve(seen, blur, options):
    return SRGB if options.linear else NO_CURVE
