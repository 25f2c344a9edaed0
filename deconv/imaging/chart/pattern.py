"""The chart: black and white noise at every scale, with rings to find it by.

Printed charts stay in use, so this pattern must never change. It is made from a hash and whole
numbers alone, which every machine and library computes alike.
"""

import hashlib
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

SHAPE = 1024, 1536
"""In cells. With its margin it fits a screen of 1920 × 1080."""
MARKS = np.array(list(product((171, 512, 853), (192, 576, 960, 1344)))) - 0.5
RADII = 20, 42, 64
"""Of each mark's black centre, its white ring, and the black ring around that."""

# The side of the squares of each layer of noise, and its weight. Fine layers measure a good lens,
# and coarse ones still show through a large blur.
_LAYERS = {1: 3, 2: 4, 4: 4, 8: 4, 16: 3, 32: 3, 64: 3, 128: 2}


def _noise(side: int) -> NDArray[np.int32]:
    rows, columns = (n // side + 1 for n in SHAPE)
    digest = hashlib.shake_128(f"deconv chart {side}".encode()).digest(rows * columns)
    squares = 2 * np.frombuffer(digest, np.uint8).astype(np.int32).reshape(rows, columns) - 255
    start = side // 3  # or the edges of all layers would fall on the same lines
    return squares.repeat(side, 0).repeat(side, 1)[start:, start:][: SHAPE[0], : SHAPE[1]]


@cache
def pattern() -> NDArray[np.bool_]:
    """True where the chart is white."""
    white: NDArray[np.bool_] = (
        np.sum([weight * _noise(side) for side, weight in _LAYERS.items()], 0) > 0
    )
    line = np.arange(-RADII[-1], RADII[-1]) * 2 + 1
    rings = np.searchsorted(4 * np.square(RADII), line[:, None] ** 2 + line**2)
    for top, left in (MARKS + 0.5 - RADII[-1]).astype(int):
        part = white[top : top + len(line), left : left + len(line)]
        part[rings < len(RADII)] = rings[rings < len(RADII)] == 1
    white.flags.writeable = False
    return white
