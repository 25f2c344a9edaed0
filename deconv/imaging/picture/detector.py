"""What a picture shows of how its photons were counted, and of the kind of scene."""

from dataclasses import dataclass

from torch import Tensor

from deconv.imaging.picture.filters import block_mean, dilate, fill_holes, quantiles, resize
from deconv.imaging.picture.noise import corner_differences, robust_sigma

# Limits on `_ground`. For taking photon noise unasked, by the number of axes: haze fills a volume.
_COUNTED = {2: 0.1, 3: 0.4}
# For taking the darkest level to be a background, and not a shadow in the scene.
_FLAT = 0.17
_USUAL_SLOPE = 2.0  # the weight that suits an extended scene is this over its squared slope,
_MOST_SMOOTHING = 12.0  # up to a limit, since a flat scene has no slope
_BODY_SIDE = 7  # in blocks of 4 pixels: no filament or star covers a square of this side
_BODY_SHARE = 0.5  # of the light, that such squares must hold
_BODY_CONTRAST = 30.0  # in deviations of its noise: on a dimmer body, ringing is lost in the noise
_COLOUR_DETAIL = 0.8  # of that in brightness: photographs have under 0.3, and unrelated colours 2


def _ground(crops: Tensor) -> float:
    """The share of the range that the darker half spans, beyond its noise."""
    side = min(4, *crops.shape[-2:])
    dark, middle, bright = quantiles(block_mean(crops, side), 0.003, 0.5, 0.997)
    noise = robust_sigma(corner_differences(crops)) / side
    return (middle - dark - 3 * noise) / (bright - dark) if bright > dark else 0.0


def has_dark_ground(crops: Tensor, axes: int) -> bool:
    return min(crops.shape[-2:]) >= 16 and _ground(crops) < _COUNTED[axes]


def shows_photon_noise(crops: Tensor, axes: int) -> bool:
    """Is this stars or fluorescence: lights on a dark ground, and noisier than that ground?"""
    if min(crops.shape[-2:]) < 16:
        return False
    # Differences this high leave little of a blurred scene, but all of its noise.
    noise = crops
    for _ in range(4):
        noise = corner_differences(noise)
    means, variances = block_mean(crops[..., 2:-2, 2:-2], 4), block_mean(noise.square(), 4)
    middle, bright = quantiles(means, 0.5, 0.997)
    in_dark = quantiles(variances[means <= middle], 0.5)[0]
    in_light = quantiles(variances[means >= bright], 0.5)[0]
    return in_light > 2 * in_dark and has_dark_ground(crops, axes)


def shows_bright_body(crops: Tensor) -> bool:
    """Is the light mostly in wide areas with little noise? Nothing holds back ringing there."""
    if min(crops.shape[-2:]) < 8 * _BODY_SIDE:
        return False
    filled = fill_holes(crops).mean(1)
    light = block_mean(filled, 4)
    light = (light - quantiles(light, 0.01)[0]).clamp_min(0)
    wide = dilate(-dilate(-light, _BODY_SIDE // 2), _BODY_SIDE // 2)
    if wide.square().sum() <= _BODY_SHARE * light.square().sum():
        return False
    lit = wide > wide.max() / 3
    noise = block_mean(corner_differences(corner_differences(filled)).square(), 4)
    level = quantiles(noise[lit[..., : noise.shape[-2], : noise.shape[-1]]], 0.5)[0] ** 0.5
    return bool(wide[lit].median() > _BODY_CONTRAST * level)


def has_detail_in_colour(crops: Tensor, invisible: float) -> bool:
    """In a photograph, detail lies in the brightness, and the colour changes only slowly."""
    if min(crops.shape[-2:]) < 32:
        return False
    coarse = block_mean(fill_holes(crops), 4)  # noise is unrelated in any picture's colours
    detail = coarse - resize(block_mean(coarse, 3), coarse.shape[-2:])
    brightness = detail.mean(1, keepdim=True)
    colour = (detail - brightness).square().mean()
    least = max(invisible, robust_sigma(corner_differences(crops)) / 2)
    return bool(colour > _COLOUR_DETAIL * brightness.square().mean() + least**2)


def _gain(lifted: Tensor, side: int) -> float:
    """Poisson noise has the variance gain × mean."""
    least = 1e-7 * abs(quantiles(lifted, 1)[0]) or 1.0
    if side == 1:
        return least
    means = block_mean(lifted[..., 1:, 1:], side)
    dim = means <= quantiles(means, 0.9)[0]  # bright blocks also hold structure
    variances = block_mean(corner_differences(lifted).square(), side)
    gain = float(variances[dim].nansum() / means[dim].sum())
    return gain if gain > least else least


def _smoothness(counts: Tensor) -> float:
    """How much more smoothing an extended scene wants than stars and filaments do."""
    if min(counts.shape[-2:]) < 8:
        return 1.0
    root = block_mean(counts, 2).clamp_min(0).sqrt()
    # Noise adds an eighth to the squared differences along each axis.
    slope = sum(float(root.diff(dim=axis).square().nanmean()) - 1 / 8 for axis in (-2, -1))
    return max(1.0, min(_MOST_SMOOTHING, _USUAL_SLOPE / max(slope, 1e-9)))


@dataclass(frozen=True)
class Detector:
    """counts = (value + pedestal) / gain. The pedestal lifts data whose bias was taken off."""

    gain: float
    background: float
    pedestal: float
    smoothness: float

    @classmethod
    def of(cls, crops: Tensor, background: float | None, stars: bool = False) -> "Detector":
        pedestal = max(0.0, -2 * quantiles(crops, 0.001)[0])
        side = max(1, min(8, *(n - 1 for n in crops.shape[-2:])))
        gain, extended = _gain(crops + pedestal, side), not stars and _ground(crops) > _FLAT
        if background is None:
            background = 0.0 - pedestal if extended else quantiles(block_mean(crops, side), 0.01)[0]
        smoothness = _smoothness((crops + pedestal) / gain) if extended else 1.0
        return cls(gain, max(background, -pedestal), pedestal, smoothness)
