"""The network itself: one part improves a scene, and the other measures noise."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from deconv.imaging.picture.filters import block_mean, resize
from deconv.imaging.priors.network.deconvolutions import DECONVOLUTIONS, Deconvolutions
from deconv.imaging.priors.network.layered import LAYER_PLANES, layer_planes
from deconv.imaging.priors.network.unet import UNet
from deconv.operators.convolution import FourierGrid, fast_size
from deconv.problems.patches.basis import opponent_colours

_WIDTHS = (48, 64, 96)  # channels at a half, a quarter and an eighth of the size
_DEPTH = 3  # residual blocks at the smallest size
STRIDE = 2 ** len(_WIDTHS)
"""The network sees a picture in the same way only if it is moved by a multiple of this."""

_BRIGHTEST = 12.0  # in stored values: no simulated highlight is brighter
_CELL = 4  # pixels over which detail is told from its surroundings
# Colour is coarser than brightness, and blends only two smooth fits and its own detail.
_FOR_COLOUR = (1, 3, DECONVOLUTIONS)


def stride_grid(shape: Sequence[int]) -> FourierGrid:
    """A grid that holds `shape`, and suits both FFTs and the network."""
    return FourierGrid([STRIDE // 2 * fast_size(-(-2 * n // STRIDE)) for n in shape])


def _opponent(x: Tensor) -> Tensor:
    """(batch, 1 or 3, row, column) as brightness and two colour differences."""
    if x.shape[1] == 1:
        return torch.cat([x, torch.zeros_like(x).expand(-1, 2, -1, -1)], 1)
    return (opponent_colours(3, x.device) / math.sqrt(3) @ x.flatten(2)).view(x.shape)


def _from_opponent(x: Tensor, channels: int) -> Tensor:
    if channels == 1:
        return x[:, :1]
    return (opponent_colours(3, x.device).T * math.sqrt(3) @ x.flatten(2)).view(x.shape)


class NoiseGauge(nn.Module):
    """Reads the noise from the energy in learned bands, where the scene leaves them empty."""

    def __init__(self, bands: int = 32, width: int = 48) -> None:
        super().__init__()
        self.bands = nn.Conv2d(3, bands, 6, 2, bias=False)
        self.reader = nn.Sequential(
            nn.Conv2d(bands + 2, width, 1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, 2, 1),
        )

    def forward(self, frames: Tensor) -> Tensor:
        """The logarithm of the noise's deviation in each frame, whose sides are at least 12."""
        planes = _opponent(frames)
        filters = self.bands.weight - self.bands.weight.mean((2, 3), keepdim=True)
        energy = avg_pool2d(torch.conv2d(planes, filters, stride=2).square(), _CELL)
        levels = (energy + 1e-8).log() / 2 + 4.5
        brightness = avg_pool2d(planes[:, :1, 2:-2, 2:-2], 2 * _CELL)
        colour = torch.full_like(brightness, frames.shape[1] > 1)
        change, trust = self.reader(torch.cat([levels / 2, brightness, colour], 1)).unbind(1)
        local = (levels.mean(1) + change - 4.5).flatten(1)
        return torch.logsumexp(2 * local + trust.flatten(1).log_softmax(1), 1) / 2


class Restorer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        inputs = 3 * DECONVOLUTIONS + 9 + LAYER_PLANES
        self.unet = UNet(inputs, 5, DECONVOLUTIONS + 7, _WIDTHS, _DEPTH)
        self.gauge = NoiseGauge()

    def improve(self, deconvolutions: Deconvolutions, scene: Tensor, *, first: bool) -> Tensor:
        """One pass: blend the deconvolutions pixel by pixel, and add a correction.

        `scene` is in stored values, above white at saturated highlights.
        """
        model, known, channels = deconvolutions.model, deconvolutions.conditions, scene.shape[1]
        assert model.clipped is not None
        scene = scene.clamp(-1, _BRIGHTEST)
        changes, misfit = deconvolutions.changes(scene)
        unit = 0.04 + 1.5 * known.sigma
        shown = _opponent(scene.clamp_max(1.3))
        smooth = resize(block_mean(shown, _CELL), shown.shape[-2:])
        changes = [_opponent(change).div_(unit) for change in changes]
        changes.append((shown - smooth).div_(2 * unit))
        planes = [
            *changes,
            smooth.mul_(2),
            misfit.mean(1, keepdim=True).div_(unit / 4).clamp_(-8, 8),
            (model.known * (1 - 2 * model.clipped.float())).mean(1, keepdim=True).sub_(1),
            scene.clamp_min(1).mean(1, keepdim=True).log_(),
            *layer_planes(model.blur),
        ]
        facts = [(known.sigma + 0.001).log() + 4.5, known.uncertainty]
        facts += [torch.full_like(unit, x) for x in (first, known.curve.exponent - 1, channels > 1)]
        outputs = self.unet(planes, torch.cat(facts, 1).flatten(1))
        brightness, colour, gates, colour_gates = outputs.split([1, 2, len(changes), 3], 1)
        for change, gate in zip(changes, gates.split(1, 1), strict=True):
            brightness = torch.addcmul(brightness, gate, change[:, :1])
        for index, gate in zip(_FOR_COLOUR, colour_gates.split(1, 1), strict=True):
            colour = torch.addcmul(colour, gate, changes[index][:, 1:])
        correction = _from_opponent(torch.cat([brightness, colour], 1), channels)
        return torch.addcmul(scene, correction, unit)
