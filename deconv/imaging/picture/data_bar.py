"""The strip of text and scales that an instrument draws along a side, which is no data."""

import torch
from torch import Tensor

from deconv.imaging.picture.filters import quantiles
from deconv.imaging.picture.picture import Picture

_SAMPLES = 120  # along each line, which is enough to find where the bar may end
_THINNEST = 8  # lines: a thinner strip holds no writing
_NARROWEST = 48  # and nor does a shorter one
_MOST = 0.35  # of the side
_EVEN_SHARE = 0.7  # of the bar's last line: boxes and letters may touch it
_CLIFF = 4.0  # the picture lies this many times further from that line's level than the line does,
_ABRUPT = 0.6  # and has come this share of the way in its first line
_FLAT = 0.04  # of a drawing's contrast: JPEG leaves smaller steps than this in its ground,
_FLAT_SHARE = 0.55  # which is at least this share of it,
_CRISP = 0.35  # and its strokes take steps of this. Under any blur that matters they are smaller
_LEAST_STROKES = 0.002  # of the steps: hot pixels are fewer
_GROUND = 0.4  # this share of the steps lies in the ground, away from strokes,
_CLEANER = 0.4  # and a bar, which is drawn after the shot, has less than this of its grain
_BOLD = 0.3  # of the picture's contrast: the rounding of an even sky has less


def _is_drawn(strip: Tensor, least_contrast: float) -> bool:
    """Whether (row, column) is sharp strokes on an even ground."""
    if (contrast := strip.max() - strip.min()) <= least_contrast:
        return False
    for axis in 0, 1:
        steps = strip.diff(dim=axis).abs() / contrast
        strokes = steps[steps > _FLAT]
        if not _LEAST_STROKES < len(strokes) / steps.numel() < 1 - _FLAT_SHARE:
            return False
        if strokes.square().sum() < _CRISP * strokes.sum():
            return False
    return True


def _grain(strip: Tensor) -> float:
    return quantiles(strip.diff().abs(), _GROUND)[0]


def _grey(lines: Tensor) -> Tensor:
    return lines.float().mean(0).nan_to_num(0, 0, 0).cpu()


def _thickness(pixels: Tensor, from_the_end: bool) -> int:
    """Of the bar that (channel, line, sample) starts or ends with. 0 if there is none."""

    def lines(first: int, stop: int, step: int = 1) -> Tensor:
        if from_the_end:
            return _grey(pixels[:, count - stop : count - first, ::step]).flip(0)
        return _grey(pixels[:, first:stop, ::step])

    count = pixels.shape[1]
    if (depth := int(_MOST * count)) <= _THINNEST or pixels.shape[2] < _NARROWEST:
        return 0
    sparse = lines(0, depth + 4, 1 + pixels.shape[2] // _SAMPLES)
    levels = sparse[:depth].median(1, keepdim=True).values

    def distance(ahead: int, share: float) -> Tensor:
        away = (sparse[ahead : depth + ahead] - levels).abs()
        return away.kthvalue(1 + int(share * away.shape[1]), 1).values

    # The bar's last line is even along most of the side, and the picture differs along most of it.
    own = distance(0, _EVEN_SHARE)
    beside, beyond = (distance(ahead, 1 - _EVEN_SHARE) for ahead in (1, 4))
    ends = (beside > _CLIFF * own) & (beside > _ABRUPT * beyond) & (beyond > _CLIFF * own)
    if not (edges := (ends[_THINNEST - 1 :].nonzero()[:, 0] + _THINNEST).tolist()):
        return 0
    dark, bright = quantiles(lines(0, count, 1 + pixels.shape[2] // _SAMPLES), 0.01, 0.99)
    bold = _BOLD * (bright - dark)
    # The innermost end counts, since a bar may have rules of its own.
    for edge in reversed(edges):
        if _is_drawn(strip := lines(0, edge), bold):
            # A sharp page or chart is drawn all over, and its margin has the same grain.
            inside = lines(edge, edge + depth)
            is_apart = _grain(strip) <= _CLEANER * _grain(inside) and not _is_drawn(inside, bold)
            return int(edge) * is_apart
    return 0


def data_bar(picture: Picture) -> Tensor | None:
    """(row, column): true on such bars, as the middle plane shows them. None if it has none."""
    if picture.empty is not None:  # the edge of what was cut out is as crisp as writing
        return None
    pixels = picture.pixels
    plane = pixels[*(n // 2 for n in pixels.shape[: -picture.axes - 1])]
    plane = plane[:, plane.shape[1] // 2] if picture.axes == 3 else plane
    top, bottom, left, right = (
        _thickness(lines, from_the_end)
        for lines in (plane, plane.transpose(1, 2))
        for from_the_end in (False, True)
    )
    if not top + bottom + left + right:
        return None
    bar = torch.ones(plane.shape[1:], dtype=torch.bool, device=pixels.device)
    bar[top : len(bar) - bottom, left : bar.shape[1] - right] = False
    return bar
