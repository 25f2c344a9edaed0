"""Black bars and plain frames around a photograph, which are no data."""

import torch
from torch import Tensor

from deconv.imaging.picture.picture import Picture

_SAMPLES = 400  # along each line, which is enough to call it even
_EVEN = 0.012  # three steps of 8 bits: JPEG leaves a bar this uneven away from the picture,
_JPEG_REACH = 16  # and rings this far into it
_EVEN_SHARE = 0.75  # of a line: the rest may be a subtitle
_CLEAR = 0.03  # the picture differs from a bar by at least this,
_CLEAR_SHARE = 0.3  # along this share of its edge
_ABRUPT = 0.72  # and does so at once. Under any blur that matters, an edge takes longer
_WHOLE_SHARE = 0.85  # of the edge, along which it has at least begun to
_THINNEST = 2  # one even line may be chance
_MOST = 0.42  # of the side, for each bar: an upright video in a wide frame has 0.34


def _thickness(lines: Tensor) -> int:
    """Of the bar that (channel, line, sample) starts with, in shares of white. 0 if it has none."""
    level = lines[:, :1].nanmedian(2, keepdim=True).values
    if ((lines[:, :1] - level).abs().mean(0) > _EVEN).float().mean() > 1 - _EVEN_SHARE:
        return 0  # as for nearly every picture, and without sorting all of its lines
    distance = (lines - level).abs().mean(0).nan_to_num_(0)
    ranked = distance.sort(1).values
    uneven, clear = (ranked[:, int(s * ranked.shape[1])] for s in (_EVEN_SHARE, 1 - _CLEAR_SHARE))
    # A subtitle is left out by capping each sample at the picture's usual distance.
    first = int((uneven > _EVEN).int().argmax())
    if not first or len(clear) < first + 4:
        return 0
    stop = min(first + _JPEG_REACH, len(clear) - 3)
    for edge in range(max(first - 1, _THINNEST), stop):
        inside = distance[edge + 1 : edge + 4].mean(0)
        telling = inside > _CLEAR
        if telling.float().mean() < _CLEAR_SHARE:
            continue
        # Each line's distance as a share of the picture's: 0 in the bar, and 1 beyond it.
        shares = distance[edge - 2 : edge + 1, telling] / inside[telling]
        before, last, at = shares.median(1).values
        # The tops of a line of print start at once too, but not all along it.
        whole = (shares[2] > _ABRUPT / 2).float().mean() > _WHOLE_SHARE
        if whole and at > _ABRUPT and before < 1 - _ABRUPT and at - last > 0.3 and last < _ABRUPT:
            return edge
    return 0


def plain_border(picture: Picture) -> Tensor | None:
    """(row, column): true on the even bars that end in a straight, sharp edge. None if none do."""
    rows, columns = picture.shape
    top, bottom, left, right = 0, rows, 0, columns

    def bar(box: tuple[slice, slice], axis: int, from_the_end: bool) -> int:
        step = slice(None, None, 1 + picture.pixels[(0, *box)].shape[1 - axis] // _SAMPLES)
        lines = picture.pixels[(slice(None), *box)].movedim(1 + axis, 1)[:, :, step]
        depth = int(_MOST * lines.shape[1]) + 4
        lines = lines[:, -depth:].float().flip(1) if from_the_end else lines[:, :depth].float()
        return _thickness(lines.cpu() / picture.white)

    # Side bars are looked for between those above and below, and a frame may lie within bars.
    for _ in range(2):
        earlier = top, bottom, left, right
        box = slice(top, bottom), slice(left, right)
        top, bottom = top + bar(box, 0, False), bottom - bar(box, 0, True)
        box = slice(top, bottom), slice(left, right)
        left, right = left + bar(box, 1, False), right - bar(box, 1, True)
        if earlier == (top, bottom, left, right):
            break
    if (bottom - top, right - left) == (rows, columns):
        return None
    border = torch.ones(rows, columns, dtype=torch.bool, device=picture.pixels.device)
    border[top:bottom, left:right] = False
    return border
