"""The network that tells, from a shot and its restoration, how much of the change is right."""

import math
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor, nn

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.local import LocalBlur
from deconv.imaging.picture.filters import (
    block_mean,
    dilate,
    fill_holes,
    gaussian_blur,
    luminance,
    resize,
)
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.tone import ToneCurve
from deconv.imaging.priors.network.unet import UNet
from deconv.operators.convolution import FourierGrid, extend, window

_WIDTHS = 12, 24, 32, 48
_STRIDE = 2 ** len(_WIDTHS)
_WIDEST = 28  # a wider blur is checked in a smaller picture
_CELL = 8  # pixels over which detail is told from its surroundings
_FAINT = 0.004  # a contrast under this is not made to look stronger
_SATURATED, _DARK = 0.95, 0.5
_TILE = 384  # over which one kernel of a field stands for all


def width_of(blur: Blur) -> int:
    """Of all its kernels together: under a roll, the middle of the frame has no blur at all."""
    return max(max(kernels.extent(layer.kernels.mean((0, 1, 2)))) for layer in blur.each_layer())


def _greys(picture: Picture, factor: int) -> Tensor:
    grey = torch.cat([luminance(band) for band in picture.bands()])
    return block_mean(grey, factor) / picture.white


def _lamps(picture: Picture, light: Tensor, factor: int, width: float) -> Tensor:
    """The share of each pixel that is saturated in any colour, where the ground about it is dark.

    A sky is not, nor is a pale surface on which the restoration overshoots.
    """
    lit = torch.cat([band.amax(0) > _SATURATED * picture.white for band in picture.bands()])
    reach = max(1, round(width / 4))
    ground = dilate(-dilate(-light, reach), reach + 2)
    return block_mean(lit.float(), factor) * (ground < _DARK)


def _light_above_white(missing: Tensor, streaks: Tensor, width: float) -> Tensor:
    """What lamps add to the shot beyond white, where a result cuts them off.

    It is at most twice the multiple of their `streaks` that best fits the `missing` light nearby.
    """
    streaks = gaussian_blur(streaks, width / 10)  # no kernel is exact
    aligned, energy = gaussian_blur(torch.stack([missing, streaks]) * streaks, width / 4)
    # Far from any lamp, rounding leaves both a little above or below 0.
    return streaks.mul(2 * aligned.clamp_min(0) / energy.clamp_min(1e-8))


def _reblurred(light: Tensor, blur: Blur, factor: int) -> Tensor:
    """`light` is `factor` times smaller than the frame that the blur is for."""
    result, margin = light.clone(), _WIDEST
    padded = extend(light, [n + 2 * margin for n in light.shape], [margin] * 2)
    side = min(_TILE, -(-max(light.shape) // max(blur.grid)))
    for corner in product(*(range(0, n, side) for n in light.shape)):
        part = result[window([side] * 2, corner)]
        place = [(at + m / 2) / n for at, m, n in zip(corner, part.shape, light.shape, strict=True)]
        shape = [factor * n for n in part.shape]
        if local := LocalBlur.of(blur, place, [factor * at for at in corner], shape):
            local = local.shrunk(factor, shape, (0, 0))
            grid = FourierGrid(
                [max(n + 2 * margin, m) for n, m in zip(part.shape, local.shape, strict=True)]
            )
            scene = extend(
                padded[window([n + 2 * margin for n in part.shape], corner)], grid.shape, (0, 0)
            )
            part.copy_(
                local.on_grid(grid, [margin] * 2)(scene[None, None])[0, 0][
                    window(part.shape, [margin] * 2)
                ]
            )
    return result


@dataclass(frozen=True)
class Outcome:
    """A restoration in grey, `factor` times smaller, with white at 1.

    Attributes
    ----------
    planes : the shot, the change to it, and what the restoration leaves unexplained of it.
    width : of the blur, in these pixels.
    """

    planes: Tensor
    width: float
    factor: int

    @classmethod
    def of(cls, shot: Picture, restored: Picture, blur: Blur, curve: ToneCurve) -> "Outcome":
        width = width_of(blur)
        factor = max(1, min(math.ceil(width / _WIDEST), min(shot.shape) // 32))
        holes = (before := _greys(shot, factor)).isnan()
        before, after = fill_holes(before), fill_holes(_greys(restored, factor))
        # Blur mixes light, and vivid colours have another brightness in light than as stored.
        seen, scene = (
            fill_holes(_greys(replace(x, curve=curve), factor)) for x in (shot, restored)
        )
        again = most = _reblurred(scene, blur := blur.to(scene.device), factor)
        if (lamps := _lamps(restored, scene, factor, width / factor)).any():
            streaks = _reblurred(lamps, blur, factor)
            most = again + _light_above_white(seen - again, streaks, width / factor)
        misfit = curve.to_values(seen) - curve.to_values(seen.clamp(again, most))
        if holes.any():  # the scene that lies in a hole is not at hand
            misfit *= 1 - dilate(holes.float(), width // factor // 2 + 1)
        change = (after - before).masked_fill_(holes, 0)
        return cls(torch.stack([before, change, misfit]), width / factor, factor)


class Checker(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(6, 1, 1, _WIDTHS, 2)

    def forward(self, planes: Tensor, widths: Tensor) -> Tensor:
        """The share of each pixel's change to keep, from (outcome, plane, row, column)."""
        shape = planes.shape[2:]
        planes = extend(planes, [n + -n % _STRIDE for n in shape], (0, 0))

        def around(x: Tensor) -> Tensor:
            return resize(block_mean(x, _CELL), x.shape[2:])

        shot, change, misfit = planes.split(1, 1)
        detail = shot - around(shot)
        contrast = (around(detail.square() + change.square()) + _FAINT**2).sqrt()
        fine = shot - resize(block_mean(shot, 2), shot.shape[2:])
        shown = [x / contrast for x in (detail, 4 * fine, change, 4 * misfit)]
        shown = [*(x.clamp(-6, 6) for x in shown), contrast.log() + 3.5, 2 * shot.clamp(0, 1) - 1]
        odds = self.unet(shown, widths.log()[:, None] - 2.3)
        return torch.sigmoid(odds[:, 0].float()[window(shape)])
