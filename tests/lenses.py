"""Shots through a soft lens, made without the product's own model of one."""

import numpy as np
from scipy import ndimage

from tests.scenes import PHONE, to_bytes


def through_lens(scene, middle, corners=None, fringe=0.0, camera=PHONE, seed=0):
    """(truth, 8-bit shot). In the corners red lies `fringe` px too far out, and blue too far in."""
    light = np.moveaxis(scene**2.2, -1, 0).astype("f4")
    places = np.indices(light.shape[1:]).astype(float)
    outward = places - places.mean((1, 2), keepdims=True)
    outward /= np.hypot(*outward).max()
    count = 1 if corners is None else 5
    steps = np.square(outward).sum(0) * (count - 1)
    variances = np.linspace(middle**2, (corners or middle) ** 2, count)
    soft = sum(
        ndimage.gaussian_filter(light, variance**0.5, axes=(1, 2)) * (1 - abs(steps - n)).clip(0)
        for n, variance in enumerate(variances)
    )
    planes = [
        ndimage.map_coordinates(plane, places + side * fringe * outward, mode="mirror")
        for plane, side in zip(soft, (-1, 0, 1), strict=True)
    ]
    shot = camera.record(np.stack(planes).astype("f4"), np.random.default_rng(seed))
    return np.moveaxis(camera.ideal(light), 0, -1), to_bytes(np.moveaxis(shot, 0, -1))


def colour_gain(image, shot, truth):
    """By how many dB the error in the differences between the colours has fallen."""
    after, before = (np.diff(x / 255 - truth).var() for x in (image, shot))
    return float(10 * np.log10(before / after))
