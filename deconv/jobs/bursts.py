"""Which of a folder's pictures are frames of the same scene as one of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage.transform import resize_local_mean

from deconv.errors import InputError
from deconv.files.formats import suffix_of
from deconv.files.images import read_image
from deconv.files.reading import Wanted
from deconv.files.sequences import FrameSequence, frame_files
from deconv.options import MAX_MEGAPIXELS

_SIDE = 64  # so small a picture shows neither shake nor noise
_BAND = 1.0, 4.0  # the Gaussians between which its detail is kept: unrelated scenes share the rest
_ALIKE = 0.5  # the correlation of that detail, at the best shift
_MOST_STRANGERS = 3  # in a row, after which a burst is taken to have ended


@dataclass(frozen=True)
class _Glance:
    shape: tuple[int, ...]
    detail: NDArray[Any]

    @classmethod
    def of(cls, path: Path) -> Self | None:
        try:
            raster = read_image(path, MAX_MEGAPIXELS, None).as_rgb()
        except InputError:
            return None
        others = tuple(n for n, axis in enumerate(raster.layout) if axis not in "YX")
        grey = np.nan_to_num(raster.pixels.mean(others, np.float32))
        small = resize_local_mean(grey, (_SIDE, _SIDE))
        detail = np.subtract(*(ndimage.gaussian_filter(small, sigma) for sigma in _BAND))
        return cls(raster.pixels.shape, detail / (np.linalg.norm(detail) or 1))

    def resembles(self, other: "_Glance") -> bool:
        return bool(
            self.shape == other.shape and signal.correlate(self.detail, other.detail).max() > _ALIKE
        )


def _run_of(last: _Glance, paths: Iterable[Path]) -> Iterator[Path]:
    """Each is compared with the frame before it, since a scene drifts and its focus moves."""
    strangers = 0
    for path in paths:
        if (glance := _Glance.of(path)) and glance.resembles(last):
            last, strangers = glance, 0
            yield path
        elif (strangers := strangers + 1) == _MOST_STRANGERS:
            return


def burst_of(picture: Path, neighbours: Sequence[Path]) -> list[Path]:
    """The picture, and then its like among `neighbours`, which hold it and are in their order."""
    if len(neighbours) < 2 or not (glance := _Glance.of(picture)):
        return [picture]
    # Each of these leaves out what deconv has made of the frames.
    frames = {x for folder in {x.parent for x in neighbours} for x in frame_files(folder)}
    frames = {
        picture,
        *frames.intersection(FrameSequence(neighbours, Wanted(MAX_MEGAPIXELS, None)).files),
    }
    kin = [x for x in neighbours if x in frames and suffix_of(x) == suffix_of(picture)]
    at = kin.index(picture)
    earlier = [*_run_of(glance, reversed(kin[:at]))]
    return [picture, *reversed(earlier), *_run_of(glance, kin[at + 1 :])]
