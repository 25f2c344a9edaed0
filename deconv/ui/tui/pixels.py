"""Pictures in half-block characters: two square pixels in each cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.color import Color
from rich.segment import Segment
from rich.style import Style

from deconv.files.display import Rgb, kernel_rgb

_SHADES = " .:-=+*#%@"
_BARS = " ▁▂▃▄▅▆▇█"


@lru_cache(maxsize=20_000)
def _style(upper: int, lower: int) -> Style:
    return Style.from_color(*(Color.from_rgb(*colour.to_bytes(3)) for colour in (upper, lower)))


def half_block_rows(rgb: Rgb) -> list[list[Segment]]:
    colours = rgb.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    colours = np.pad(colours, [(0, len(colours) % 2), (0, 0)]).tolist()
    return [
        [
            Segment("▀" * len(list(run)), _style(*pair))
            for pair, run in groupby(zip(upper, lower, strict=True))
        ]
        for upper, lower in zip(colours[::2], colours[1::2], strict=True)
    ]


@dataclass(frozen=True)
class HalfBlocks:
    """A picture that rich can print."""

    rgb: Rgb

    def __rich_console__(self, *_: object) -> Iterator[Segment]:
        for row in half_block_rows(self.rgb):
            yield from row
            yield Segment.line()


def kernel_pixels(kernel: NDArray[Any], width: int, height: int) -> Rgb:
    """The kernel at the largest whole zoom that fits. Shrinking keeps peaks, so thin paths show."""
    rgb, width, height = kernel_rgb(kernel), max(1, width), max(1, height)
    if len(rgb) > height or rgb.shape[1] > width:
        rows, columns = np.nonzero(rgb[..., 0] >= 0.04 * rgb.max())
        rgb = rgb[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    shrink = max(-(-len(rgb) // height), -(-rgb.shape[1] // width))
    for axis in (0, 1):
        rgb = np.maximum.reduceat(rgb, np.arange(0, rgb.shape[axis], shrink), axis)
    zoom = min(height // len(rgb), width // rgb.shape[1], 8)
    return rgb.repeat(zoom, 0).repeat(zoom, 1)


def bars(shares: NDArray[Any], width: int) -> str:
    """A curve between 0 and 1, in one line."""
    heights = np.interp(np.linspace(0, len(shares) - 1, width), np.arange(len(shares)), shares)
    return "".join(_BARS[round(height * (len(_BARS) - 1))] for height in heights.clip(0, 1))


def kernel_text(kernel: NDArray[Any]) -> str:
    """The kernel in plain characters, for output that is not a colour terminal."""
    side = min(max(kernel.shape[-2:]) if kernel.ndim < 4 else 39, 39)
    shades = kernel_pixels(kernel, side, side)[..., 0].astype(int) * len(_SHADES) // 256
    lines = ("".join(2 * _SHADES[shade] for shade in row).rstrip() for row in shades)
    return "\n".join(lines).strip("\n")
