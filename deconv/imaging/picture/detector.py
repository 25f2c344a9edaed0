"""What a picture shows of how its photons were counted, and of the kind of scene."""

from dataclasses import dataclass

from torch import Tensor

from deconv.imaging.picture.filters import block_mean, quantiles
from deconv.imaging.picture.noise import corner_differences, robust_sigma

# Limits on `_ground`. For taking photon noise unasked, by the number of axes: haze fills a volume.
_COUNTED = {2: 0.1, 3: 0.4}
# For taking the darkest level to be a background, and not a shadow in the scene.
_FLAT = 0.17
# The weight that suits an extended scene is about this over its squared slope, up to a limit.
_USUAL_SLOPE, _MOST_SMOOTHING = 2.0, 12.0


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
