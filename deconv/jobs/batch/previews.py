"""The pictures of a batch's report. Shrinking hides both blur and harm, so they are cut out."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy import ndimage

from deconv.files.display import Rgb, Tones, fit_within, kernel_rgb, thumbnail
from deconv.jobs.batch.ledger import Previews
from deconv.options import Region

Array = NDArray[Any]
SIDE = 256  # before and after fit side by side, and thousands of them fit in one file
_SMALL_SIDE = 128  # of the kernel, and of the whole picture
_SAMPLES = 700  # along a picture's longer side, in the search for a part
_EDGE = 2  # pixels, across which a difference counts as detail
_BRIGHTER = 1.5  # a result whose peaks have grown more than this gets its own white


def _busiest(first: Array, second: Array, side: int, power: int) -> Region:
    """The square in which two planes differ most."""
    (rows, columns), step = first.shape[:2], 1 + max(first.shape[:2]) // _SAMPLES
    difference = first[::step, ::step].astype(np.float32) - second[::step, ::step]
    sizes = abs(np.atleast_3d(np.nan_to_num(difference, posinf=0, neginf=0))).mean(2, float)
    sums = ndimage.uniform_filter(sizes**power, max(1, side // step), mode="constant")
    y, x = (int(at) * step - side // 2 for at in np.unravel_index(sums.argmax(), sums.shape))
    return max(0, min(x, columns - side)), max(0, min(y, rows - side)), side, side


def most_detailed(plane: Array, side: int) -> Region:
    """A square, cut to the picture where that is smaller."""
    rows, columns = plane.shape[:2]
    left = top = 0
    if min(rows, columns) > _EDGE:
        left, top, _, _ = _busiest(plane[_EDGE:, _EDGE:], plane[:-_EDGE, :-_EDGE], side, 1)
    return left, top, min(side, columns), min(side, rows)


def cut(plane: Array, region: Region) -> Array:
    left, top, width, height = region
    return plane[top : top + height, left : left + width]


def _jpeg(rgb: Rgb) -> bytes:
    """With the colour at full size too, where fringes show."""
    Image.fromarray(rgb).save(
        buffer := io.BytesIO(), "JPEG", quality=88, subsampling=0, optimize=True
    )
    return buffer.getvalue()


def _overview(plane: Array, tones: Tones, region: Region) -> bytes:
    step = 1 + max(plane.shape[:2]) // _SAMPLES
    image = Image.fromarray(fit_within(tones.rgb(plane[::step, ::step]), _SMALL_SIDE, _SMALL_SIDE))
    left, top, width, height = (n * max(image.size) / max(plane.shape[:2]) for n in region)
    ImageDraw.Draw(image).rectangle((left, top, left + width, top + height), outline="#ffd21f")
    image.save(buffer := io.BytesIO(), "JPEG", optimize=True)
    return buffer.getvalue()


def _previews(plane: Array, region: Region, after: Rgb | None, kernel: Array | None) -> Previews:
    tones = Tones.of(plane)
    return Previews(
        _jpeg(tones.rgb(cut(plane, region))),
        None if after is None else _jpeg(after),
        None if kernel is None else thumbnail(kernel_rgb(kernel), _SMALL_SIDE, "PNG"),
        _overview(plane, tones, region),
    )


def of_result(before: Array, after: Array, kernel: Array | None) -> Previews:
    """On the part that changed most. A picture that was left alone shows its finest detail."""
    if np.array_equal(before, after, equal_nan=True):
        return _previews(before, most_detailed(before, SIDE), None, None)
    # Squared, so that ringing in one place outweighs a slight change everywhere.
    region, tones, own = _busiest(before, after, SIDE, 2), Tones.of(before), Tones.of(after)
    if own.white - tones.black > _BRIGHTER * (tones.white - tones.black):
        tones = Tones(tones.black, own.white)
    return _previews(before, region, tones.rgb(cut(after, region)), kernel)


def of_pair(blurry: Array, sharp: Array, kernel: Array) -> Previews:
    """The same share of each frame is cut out, since the two need not be of one size."""
    region = most_detailed(blurry, SIDE)
    ratios = [sharp.shape[axis] / blurry.shape[axis] for axis in (1, 0)] * 2
    left, top, width, height = (int(n * ratio) for n, ratio in zip(region, ratios, strict=True))
    part = Tones.of(sharp).rgb(cut(sharp, (left, top, width, height)))
    return _previews(blurry, region, fit_within(part, *region[2:]), kernel)
