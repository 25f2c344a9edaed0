"""Images that stay on disk, and are read a box at a time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Box = tuple[slice, ...]


def placeholder(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """An array that has only a shape and a type, and takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


@dataclass(frozen=True)
class PlanesInFile:
    """Uncompressed planes, each at its own offset. A plane's index runs over the leading axes."""

    path: Path
    shape: tuple[int, ...]
    dtype: Any
    offsets: NDArray[np.int64]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        # The map is dropped after each box, or all that was ever read would count as memory.
        whole, offsets = np.memmap(self.path, mode="r"), self.offsets[box[:-2]]
        planes = [
            np.ndarray(self.shape[-2:], self.dtype, whole, int(at))[box[-2:]]
            for at in np.ravel(offsets)
        ]
        return np.stack(planes).reshape(*np.shape(offsets), *planes[0].shape)


@dataclass(frozen=True)
class Reordered:
    """An array with the `stored` axes, seen with the `shown` ones. Others have a length of 1."""

    array: Any
    stored: str
    shown: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[self.stored.index(axis)] for axis in self.shown)

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def __getitem__(self, box: Box) -> NDArray[Any]:
        slices = dict(zip(self.shown, box, strict=True))
        values = np.asarray(self.array[tuple(slices.get(axis, 0) for axis in self.stored)])
        kept = [axis for axis in self.stored if axis in slices]
        return values.transpose([kept.index(axis) for axis in self.shown])
