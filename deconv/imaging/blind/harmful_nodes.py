"""Leaving alone the cells of a field in which the layer network expects it to do harm."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from deconv.imaging.blind.finalist import Finalist
from deconv.imaging.blind.layers.competitors import Competitor
from deconv.imaging.blind.layers.maps import Maps
from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.grids import neighbours_mean
from deconv.imaging.picture.filters import cell_means
from deconv.operators.convolution import resize_centred

LEAST_GAIN = -0.5  # in dB: the layer network underrates a field by about this much
_NEIGHBOURS_SAY = 0.3  # one cell's gain is noisy, so its neighbours have this share


def _harmful_nodes(field: Finalist) -> Tensor:
    """(row, column)."""
    survey, grid = field.survey, field.blur.grid
    counted = field.gains * ~survey.near_highlights
    sums = cell_means(torch.stack([survey.weights * counted, survey.weights]), grid)
    gains = sums[0] / sums[1].clamp_min(1e-9)
    return gains.lerp(neighbours_mean(gains), _NEIGHBOURS_SAY) < LEAST_GAIN


def _unblurred_at(chosen: Tensor, blur: Blur) -> Blur:
    nodes = blur.kernels.clone()
    nodes[chosen] = resize_centred(kernels.no_blur(nodes), nodes.shape[-2:])
    return replace(blur, kernels=nodes)


def harmless_blur(field: Finalist) -> Blur:
    """The field's blur, with none at its harmful nodes."""
    return _unblurred_at(_harmful_nodes(field), field.blur)


def without_harmful_nodes(field: Finalist) -> Finalist:
    """With that blur, and in those cells the maps that the survey has for no blur."""
    if not (harmful := _harmful_nodes(field)).any():
        return field
    blur = _unblurred_at(harmful, field.blur)
    cells = interpolate(harmful[None, None].float(), field.gains.shape, mode="nearest-exact")[0, 0]
    assert field.competitor
    own, unblurred = field.competitor.maps, field.survey.no_blur
    maps = Maps(own.preference.lerp(unblurred.preference, cells), own.gain * (1 - cells))
    return replace(
        field, blur=blur, gains=field.gains * (1 - cells), competitor=Competitor(blur, maps)
    )
