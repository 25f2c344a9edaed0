"""The tone curve that a blurry shot went through, as a sharp picture of its scene shows it."""

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.pair.lining_up import Patch
from deconv.imaging.pair.measuring import Measurement
from deconv.imaging.pair.misfit import Misfit
from deconv.imaging.picture.filters import block_mean, resize
from deconv.imaging.picture.regions import most_informative, region_window
from deconv.imaging.picture.tone import CAMERA_CURVE, MILD_CURVE, NO_CURVE, SRGB, ToneCurve
from deconv.operators.convolution import Convolution, frame_within
from deconv.operators.dense import solve_semidefinite

_TESTED_SIDE = 280  # the tone curve is tested on a crop with enough edges,
_TESTED_BLOCK = 6  # averaged over blocks, which hides a rough kernel's error
_SHARE_OF_GAP = 0.4  # a curve shows at least this share of the spread that sRGB would give,
_WORTH_A_CURVE = 0.9  # and leaves at most this share of the squared misfit


def shows_curve(patch: Patch, rough: Tensor) -> bool:
    """Whether the blur happened in linear light, which spreads further into the dark side of edges.

    The blurry picture is regressed on that difference, and on tones that exposure could explain.
    """
    weights = patch.weights
    box = region_window(
        most_informative(patch.blurry.values, weights < 0.5, _TESTED_SIDE + len(rough)),
        weights.shape,
    )
    scene, kernel = patch.sharp.values[box] * patch.sharp.scale, kernels.normalised(rough)
    if min(scene.shape) < len(rough) + 8 * _TESTED_BLOCK:
        return False
    blur = Convolution(kernel, scene.shape)
    plain, shot, known = (
        blur(scene),
        *(frame_within(x[box], rough.shape) for x in (patch.blurry.values, weights)),
    )
    misfit = Misfit.of(shot, plain, (known > 0.5).float(), None, degree=3)
    gap = SRGB.to_values(blur(SRGB.to_light(scene))) - plain
    columns = torch.stack([misfit.evened(shot), gap, plain, plain.square(), plain**0])
    trusted = block_mean(known * resize(misfit.trust, known.shape), _TESTED_BLOCK) > 0.9
    shot, *_ = table = block_mean(columns, _TESTED_BLOCK).flatten(1) * trusted.flatten()
    weights, without = (solve_semidefinite(x @ x.T, x @ shot) for x in (table[1:], table[2:]))
    errors = (
        (shot - table[1:].T @ weights).square().sum(),
        (shot - table[2:].T @ without).square().sum(),
    )
    slope = weights[1] + 2 * weights[2] * plain.mean()
    return bool(weights[0] > _SHARE_OF_GAP * slope and errors[0] < _WORTH_A_CURVE * errors[1])


def straightening_curve(measured: Measurement) -> ToneCurve:
    """For a chart, whose light is known: the curve under which the shot follows the fit best."""
    fit = measured.fit
    shot, predicted = fit.observed[fit.known], (fit.observed - fit.residual)[fit.known]

    def correlation(curve: ToneCurve) -> float:
        light = curve.to_light(shot * measured.patch.blurry.scale)
        return float(torch.corrcoef(torch.stack([light, predicted]))[0, 1])

    return max((NO_CURVE, MILD_CURVE, CAMERA_CURVE, SRGB), key=correlation)
