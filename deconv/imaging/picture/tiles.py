"""Restoring a picture in overlapping tiles, which bounds the memory that a method works in.

The picture and its result are still held whole.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import pairwise, product

import torch
from torch import Tensor

from deconv.imaging.picture.arrays import clear_of
from deconv.imaging.picture.picture import Picture
from deconv.operators.convolution import window
from deconv.runtime.devices import free_gpu_memory
from deconv.solvers.reporter import Reporter

_FEATHER = 8  # pixels over which two tiles fade into each other
_BAND = 256  # rows that are copied at a time, which bounds the memory
USUAL_BYTES_PER_PIXEL = 128.0
_TILE = 800_000  # pixels with margins, which take _TILE_BYTES in three channels of the network
_VOLUME_TILE = 4_500_000  # a volume has one channel, and spends more on margins
# A picture may be this much over the budget, which spares it the margins of a cut.
_SLACK = 1.45
_TILE_BYTES = 0.55e9
_SHARE_OF_A_GPU = 0.5  # of its free memory: FFT plans and convolutions need room of their own
_MOST_TILES_IN_ONE = 32  # a larger tile is no faster, and would be long in answering a cancel
_share = ContextVar("share", default=1.0)


@contextmanager
def smaller_tiles() -> Iterator[None]:
    """For a device that has run out of memory."""
    token = _share.set(0.2)
    try:
        yield
    finally:
        _share.reset(token)


@dataclass(frozen=True)
class Span:
    """Along one axis: a tile reads start to stop, and its result is used from first to last."""

    start: int
    first: int
    last: int
    stop: int


Restorer = Callable[[Tensor, Sequence[Span], Reporter], Tensor | None]
"""Restores one tile (channel, space...), given its place. None leaves the tile as it was."""


def plan_tiles(
    shape: Sequence[int],
    margins: Sequence[int],
    budget: int,
    feather: int = _FEATHER,
    cells: Sequence[int] = (1, 1),
) -> list[tuple[Span, ...]]:
    """At least `cells` even tiles, of about `budget` pixels at most if their margins allow."""
    counts = [1] * (len(shape) - len(cells)) + list(cells)

    def length(axis: int, count: int) -> int:
        return math.ceil(shape[axis] / count) + min(count - 1, 2) * margins[axis]

    while math.prod(length(axis, count) for axis, count in enumerate(counts)) > budget:
        cores = [
            n / count / max(m, _FEATHER) for n, count, m in zip(shape, counts, margins, strict=True)
        ]
        if max(cores) < 4:
            break
        counts[cores.index(max(cores))] += 1
    lines = []
    for n, count, margin in zip(shape, counts, margins, strict=True):
        cuts = [round(n * index / count) for index in range(count + 1)]
        lines.append(
            [
                Span(
                    max(0, a - margin),
                    max(0, a - min(margin, feather) // 2),
                    min(n, b + min(margin, feather) // 2),
                    min(n, b + margin),
                )
                for a, b in pairwise(cuts)
            ]
        )
    return list(product(*lines))


class Canvas:
    """The result, which starts as a copy of the picture and has its type.

    With `widen`, an integer result that would overflow turns into floats instead.
    """

    def __init__(self, picture: Picture, *, as_float: bool, widen: bool) -> None:
        dtype = picture.pixels.dtype
        if dtype == torch.bool or (as_float and not dtype.is_floating_point):
            dtype = torch.float32
        self.picture, self.widen = picture, widen
        self.pixels = picture.pixels.to(dtype, copy=True)
        self.overflowed = False

    def paste(
        self, plane: tuple[int, ...], tile: Sequence[Span], values: Tensor, overlaps: Sequence[int]
    ) -> None:
        """Put a tile in place, fading in over the tiles before it."""
        shape = [span.last - span.first for span in tile]
        values = values[window(shape, [span.first - span.start for span in tile])]
        values = self.picture.encode(values).to(self.pixels.device)
        box = window(shape, [span.first for span in tile])
        for axis, (span, overlap) in enumerate(zip(tile, overlaps, strict=True), -len(tile)):
            if span.first and overlap:
                ramp = (torch.arange(overlap, device=values.device).to(values) + 0.5) / overlap
                earlier = self.pixels[plane][box].narrow(axis, 0, overlap).to(values)
                edge = values.narrow(axis, 0, overlap)
                edge.copy_(earlier.lerp(edge, ramp.view(-1, *[1] * (-1 - axis))))
        if not self.pixels.is_floating_point():
            limits = torch.iinfo(self.pixels.dtype)
            below = limits.min < 0 and values.min() < limits.min
            self.overflowed |= bool(below or values.max() > limits.max + 0.5)
            if self.overflowed and self.widen:
                self.pixels = self.pixels.float()
            else:
                wide = values.double() if limits.bits > 16 else values
                values = wide.round().clamp_(limits.min, limits.max)
        self.pixels[plane][box] = clear_of(values.to(self.pixels.dtype), self.picture.no_data)

    def put_back(self, where: Tensor) -> None:
        """Give these pixels exactly the picture's own values."""
        bands = (x.split(_BAND, -2) for x in (self.pixels, self.picture.pixels, where))
        for ours, theirs, chosen in zip(*bands, strict=True):
            ours.copy_(torch.where(chosen, theirs.to(ours.dtype), ours))


def tile_budget(picture: Picture, bytes_per_pixel: float) -> int:
    """The pixels of a tile. A CPU is fastest on small ones, and a GPU on the largest that fit."""
    budget = _VOLUME_TILE if picture.axes == 3 else _TILE * 3 // max(3, picture.channels)
    share = _share.get()
    if picture.device.type != "cpu":
        room = _SHARE_OF_A_GPU * free_gpu_memory(picture.device)
        share *= min(room / _TILE_BYTES, _MOST_TILES_IN_ONE)
    budget = int(budget * share * USUAL_BYTES_PER_PIXEL / bytes_per_pixel)
    pixels = math.prod(picture.shape)
    return max(budget, pixels) if pixels <= _SLACK * budget and picture.axes == 2 else budget


def restore_in_tiles(
    canvas: Canvas,
    restore: Restorer,
    margins: Sequence[int],
    bytes_per_pixel: float,
    reporter: Reporter,
    feather: int = _FEATHER,
    cells: Sequence[int] = (1, 1),
) -> None:
    """Fill the canvas, fading over `feather` pixels. After a cancel the rest stays as it was."""
    picture, budget = canvas.picture, tile_budget(canvas.picture, bytes_per_pixel)
    jobs = list(
        product(picture.planes(), plan_tiles(picture.shape, margins, budget, feather, cells))
    )
    overlaps = [min(margin, feather) // 2 * 2 for margin in margins]
    for index, (plane, tile) in enumerate(jobs):
        if reporter.cancelled:
            break
        corner = [span.start for span in tile]
        box = window([span.stop - span.start for span in tile], corner)
        frame = picture.read(plane, box)
        holes = frame.isnan()
        if holes.all():
            continue
        restored = restore(frame, tile, reporter.nth(index, len(jobs)))
        if restored is None:
            continue
        if holes.any() and picture.pixels.is_floating_point():
            restored = restored.masked_fill(picture.pixels[plane][box].isnan().to(holes), torch.nan)
        if picture.empty is not None:  # or the filling could count as an overflow
            restored = restored.masked_fill(picture.empty[plane][box].to(holes), 0)
        canvas.paste(plane, tile, restored, overlaps)
    if (untouched := picture.untouched) is not None:
        canvas.put_back(untouched)
