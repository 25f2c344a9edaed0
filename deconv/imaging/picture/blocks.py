"""An array that is too large to hold: a sample of the whole, and the blocks that it is cut into."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Box = tuple[slice, ...]

CHUNKS = {2: (256, 256), 3: (64, 64, 64)}
"""By the number of axes. Blocks are made of whole chunks, so no two of them write the same one."""

_CROP = {2: (128, 128), 3: (8, 128, 128)}  # by the number of axes
_SAMPLE_SLABS = 12  # each of four crops, which is as much as an examination looks at
_PLASTIC_NUMBER = 1.3247  # multiples of its powers spread points evenly (Roberts 2018)


class ByParts(Protocol):
    """An array that gives any box of itself, as those of NumPy, Zarr and Dask do."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, box: Any, /) -> Any: ...


@dataclass(frozen=True)
class Layout:
    """An array's `shape`, its axes that a kernel spans, and its axis of channels if it has one."""

    shape: tuple[int, ...]
    space: tuple[int, ...]
    channel: int | None = None

    @property
    def extent(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.space)

    @property
    def channels(self) -> int:
        return 1 if self.channel is None else self.shape[self.channel]

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(map(min, self.shape, self.along_space(CHUNKS[len(self.space)], 1)))

    def along_space(self, values: Sequence[int], elsewhere: int) -> tuple[int, ...]:
        """One number for each axis of the array."""
        given = dict(zip(self.space, values, strict=True))
        return tuple(given.get(axis, elsewhere) for axis in range(len(self.shape)))

    def read(self, array: ByParts, box: Box) -> NDArray[Any]:
        """A box that is one deep along the other axes, with only those of space."""
        values = np.asarray(array[box])
        return values.reshape([values.shape[axis] for axis in self.space])

    def sample(self, array: ByParts, channel: int) -> NDArray[Any]:
        """Crops from all over one channel, joined into a small stack."""
        crop = tuple(map(min, self.shape, self.along_space(_CROP[len(self.space)], 1)))
        rates = _PLASTIC_NUMBER ** -np.arange(1.0, len(crop) + 1) % 1

        def nth(index: int) -> NDArray[Any]:
            corner = ((0.5 + index * rates) % 1 * (np.subtract(self.shape, crop) + 1)).astype(int)
            if self.channel is not None:
                corner[self.channel] = channel
            box = tuple(slice(at, at + n) for at, n in zip(corner.tolist(), crop, strict=True))
            values = self.read(array, box)
            return values.reshape(-1, *values.shape[-2:])

        crops = map(nth, range(4 * _SAMPLE_SLABS))
        return np.concatenate(
            [
                np.block([[next(crops), next(crops)], [next(crops), next(crops)]])
                for _ in range(_SAMPLE_SLABS)
            ]
        )


def block_shape(
    layout: Layout, margins: Sequence[int], budget: int, longest: Sequence[int]
) -> tuple[int, ...]:
    """Whole chunks, of at most `budget` pixels with their margins, and about `longest` a side."""
    steps, sides = CHUNKS[len(margins)], list(CHUNKS[len(margins)])

    def pixels(sides: Sequence[int]) -> int:
        each = zip(sides, margins, layout.extent, strict=True)
        return math.prod(min(side + 2 * margin, n) for side, margin, n in each)

    while True:
        # The axis whose margins cost most is the first to grow.
        for axis in sorted(range(len(sides)), key=lambda axis: sides[axis] / (margins[axis] + 1)):
            grown = [side + steps[axis] * (a == axis) for a, side in enumerate(sides)]
            if sides[axis] < longest[axis] and pixels(grown) <= budget:
                sides = grown
                break
        else:
            return layout.along_space(sides, 1)


def boxes(shape: Sequence[int], block: Sequence[int]) -> Iterator[Box]:
    lines = (
        [slice(at, min(at + step, n)) for at in range(0, n, step)]
        for n, step in zip(shape, block, strict=True)
    )
    return product(*lines)
