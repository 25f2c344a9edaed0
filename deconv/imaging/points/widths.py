"""How wide each star or bead is, beside the PSF that was fitted to all."""

import math
from dataclasses import replace

import numpy as np

from deconv.imaging.blur.mtf import NINE_IN_TEN, Array
from deconv.imaging.results import KernelResult
from deconv.operators.convolution import window


def _deviations(values: Array, place: Array, sigmas: Array) -> Array:
    """Along each axis, by moments under a Gaussian weight, which keeps the noise around it out."""
    first = (place - 4 * sigmas - 1).clip(0).astype(int)
    stamp = values[window((8 * sigmas + 4).astype(int).tolist(), first.tolist())]
    squares = (np.indices(stamp.shape).reshape(len(place), -1).T + first - place) ** 2
    weights = np.exp(-(squares / sigmas**2).sum(1) / 2)
    light = (
        np.nan_to_num(stamp.ravel() - np.nanmedian(stamp.ravel()[weights <= np.median(weights)]))
        * weights
    )
    moments = light @ squares / (light.sum() or 1) / sigmas**2
    return np.asarray(sigmas / np.sqrt(1 / moments.clip(0.02, 0.98) - 1))


def with_widths(found: KernelResult, values: Array) -> KernelResult:
    """Their median is the PSF's own width, and their scatter gives its MTF50 an error bar."""
    fwhm = np.array(found.fwhm)
    each = np.array([_deviations(values, at, np.maximum(fwhm / 2.355, 0.7)) for at in found.points])
    each /= np.median(each, 0)
    shares = NINE_IN_TEN * each.std(0) / math.sqrt(max(1, len(each) - 1))
    errors = tuple(x and float(x * share) for x, share in zip(found.mtf50, shares, strict=True))
    return replace(found, widths=each * fwhm, mtf50_error=errors if len(each) > 2 else None)
