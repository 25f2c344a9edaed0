"""Taking out the false colours that a deconvolution leaves in (batch, channel, row, column)."""

from torch import Tensor

from deconv.imaging.picture.filters import block_mean, dilate, gaussian_blur, luminance, resize
from deconv.imaging.picture.tone import NEARLY_CLIPPED

_DIMMEST_HIGHLIGHT = 0.6  # a dimmer pixel is a coloured surface, and keeps its colour
_BRIGHT = 0.88  # a colour starts to count as clipped here, since JPEG smears the ceiling
_CELL = 4  # tints are compared over cells of this side, as colour is coarse
_REACH = 1 / 8  # and within this share of the kernel's width
_DILUTION = 2.0  # blur may have weakened a real tint this many times
_UNSEEN = 0.003  # any tint may be as faint as this


def with_white_highlights(scene: Tensor, shot: Tensor) -> Tensor:
    """A clipped colour says too little to be outshone by another, which would tint a highlight.

    A bright sky keeps the tint that it has in the `shot`, whose ceiling is at 1.
    """
    if scene.shape[1] == 1 or not shot.max() > _BRIGHT:
        return scene
    brightest = scene.amax(1, keepdim=True)
    is_highlight = ((brightest - _DIMMEST_HIGHLIGHT) / (1 - _DIMMEST_HIGHLIGHT)).clamp_(0, 1)
    is_clipped = (shot - _BRIGHT).div_(NEARLY_CLIPPED - _BRIGHT).clamp_(0, 1)
    least = (shot - shot.amax(1, keepdim=True)).add_(brightest)
    return scene.lerp(least.clamp_min_(scene), is_clipped.mul_(is_highlight))


def _tints(colours: Tensor) -> Tensor:
    return colours - luminance(colours.movedim(1, 0))[:, None]


def without_new_hues(scene: Tensor, shot: Tensor, width: int) -> Tensor:
    """A wrong kernel rings in the opposite hue of what is near, which the shot shows nowhere."""
    if scene.shape[1] == 1 or min(scene.shape[2:]) < 4 * _CELL:
        return scene
    after, before = (_tints(gaussian_blur(block_mean(x, _CELL), 1)) for x in (scene, shot))
    reach = int(_REACH * width / _CELL) + 1
    most, least = (_DILUTION * dilate(x, reach).clamp_min(0) + _UNSEEN for x in (before, -before))
    return scene - resize(_tints(after - after.clamp(-least, most)), scene.shape[2:])
