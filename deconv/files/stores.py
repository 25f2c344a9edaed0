"""Writing OME-Zarr and BigTIFF a box at a time."""

import math
import os
import shutil
import uuid
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tifffile
from numpy.typing import NDArray

from deconv.errors import InputError, blaming
from deconv.files import ngff, ome
from deconv.files.microscopes.stack import library
from deconv.files.parts import Box, placeholder
from deconv.files.raster import Raster
from deconv.files.replacing import STORE_MARK, require_replaceable
from deconv.files.tiff import carried_tags

_SMALLEST_LEVEL = 512  # a viewer shows this many pixels a side at once
_PIXELS_AT_ONCE = 2**24  # while a level is made
_PYRAMID = 4 / 3  # each level has a quarter of the pixels of the one before
_USUAL_CHUNKS = {"Z": 64, "Y": 256, "X": 256}


class Store(Protocol):
    """Takes boxes with the axes of its raster. It opens as an image only after `finish`."""

    def __setitem__(self, box: Box, values: NDArray[Any]) -> None: ...

    def finish(self) -> None: ...


def is_zarr_name(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def require_room(path: Path, raster: Raster, begun: Path) -> None:
    """`begun` is the result so far, if there is one. Only the blocks in it take up room."""
    files = (file.stat() for file in (begun, *begun.rglob("*")) if file.is_file())
    written = sum(min(x.st_size, 512 * getattr(x, "st_blocks", x.st_size)) for x in files)
    needed = raster.pixels.nbytes * (_PYRAMID if is_zarr_name(path) else 1) - written
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path}: it needs up to {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"
        )


def _ome_axes(layout: str) -> str:
    """Colours are channels. Pages of no stated meaning are depth, and then time."""
    axes = layout.replace("S", "C")
    for meaning in (meaning for meaning in "ZTC" if meaning not in axes):
        axes = axes[::-1].replace("Q", meaning, 1)[::-1]
    if "Q" in axes or len(set(axes)) < len(axes):
        raise InputError(f"the axes {layout} do not fit time, channel, depth, rows and columns")
    return axes


class ZarrStore:
    """OME-Zarr 0.4, which every viewer opens. Its levels halve the rows and columns."""

    def __init__(self, folder: Path, raster: Raster, chunks: tuple[int, ...] | None = None) -> None:
        self._zarr, self._folder, self._raster = library("zarr", "OME-Zarr"), folder, raster
        own = _ome_axes(raster.layout)
        # An axis of one pixel is kept if it says where that pixel lies.
        placed = [
            axis for axis, (_, start, _) in raster.native.get("placements", {}).items() if start
        ]
        self._own = own + "".join(axis for axis in "TZ" if axis in placed and axis not in own)
        self._axes = "".join(axis for axis in "TCZYX" if axis in self._own)
        self._chunks = self._arranged(chunks or [_USUAL_CHUNKS.get(axis, 1) for axis in own], 1)
        self._group = self._zarr.open_group(folder, mode="a", zarr_format=2)
        self._finest = self._level(0, self._arranged(raster.pixels.shape, 1))

    def _arranged(self, along_own_axes: Sequence[Any], elsewhere: Any) -> list[Any]:
        given = dict(zip(self._own, along_own_axes, strict=False))
        return [given.get(axis, elsewhere) for axis in self._axes]

    def _level(self, number: int, shape: list[int]) -> Any:
        return self._group.require_array(
            str(number),
            shape=shape,
            dtype=self._raster.pixels.dtype,
            chunks=list(map(min, self._chunks, shape)),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors={"id": "blosc", "cname": "lz4", "shuffle": 1},
        )

    def __setitem__(self, box: Box, values: NDArray[Any]) -> None:
        if (no_data := self._raster.metadata.no_data) is not None:  # the format has no such mark
            values = np.where(values == no_data, np.nan, values)
        values = values.reshape(*values.shape, *[1] * (len(self._own) - values.ndim))
        order = [self._own.index(axis) for axis in self._axes]
        self._finest[*self._arranged(box, slice(None))] = values.transpose(order)

    def _halved(self, finer: Any, number: int) -> Any:
        coarser = self._level(number, [*finer.shape[:-2], *(-(-n // 2) for n in finer.shape[-2:])])
        side = math.isqrt(_PIXELS_AT_ONCE // 4 // math.prod(coarser.chunks))
        steps = [*coarser.chunks[:-2], *(n * max(1, side) for n in coarser.chunks[-2:])]
        starts = (range(0, n, step) for n, step in zip(coarser.shape, steps, strict=True))
        for corner in product(*starts):
            box = [slice(at, at + step) for at, step in zip(corner, steps, strict=True)]
            fine = finer[*box[:-2], *(slice(2 * s.start, 2 * s.stop) for s in box[-2:])]
            odd = [(0, 0)] * (fine.ndim - 2) + [(0, n % 2) for n in fine.shape[-2:]]
            fine = np.pad(fine, odd, "edge").astype(np.result_type(fine.dtype, np.float32))
            rows = fine[..., ::2, :] + fine[..., 1::2, :]
            mean = (rows[..., ::2] + rows[..., 1::2]) / 4
            coarser[*box] = mean if coarser.dtype.kind == "f" else mean.round()
        return coarser

    def _middle_planes(self, level: Any) -> list[NDArray[Any]]:
        channels = range(level.shape[self._axes.index("C")] if "C" in self._axes else 1)
        sizes = list(zip(self._axes[:-2], level.shape, strict=False))
        return [level[*(c if axis == "C" else n // 2 for axis, n in sizes), ...] for c in channels]

    def finish(self) -> None:
        levels = [self._finest]
        while max(levels[-1].shape[-2:]) > _SMALLEST_LEVEL:
            levels.append(self._halved(levels[-1], len(levels)))
        # OME-Zarr has no place for the optics, so they go where Bio-Formats puts them.
        xml = ome.planes_and_description(self._raster, stored=False)[1]
        self._group.require_group("OME")
        (self._folder / "OME" / "METADATA.ome.xml").write_bytes(xml)
        planes = self._middle_planes(levels[-1])
        described = ngff.attributes(self._raster, self._axes, len(levels), xml, planes)
        self._group.attrs.update(described | STORE_MARK)


class TiffStore:
    """An uncompressed BigTIFF with OME's description, in the raster's own order of axes."""

    def __init__(self, path: Path, raster: Raster) -> None:
        self._path, self._shape, self._dtype = path, raster.pixels.shape, raster.pixels.dtype
        if not path.exists():
            planes, xml = ome.planes_and_description(replace(raster, axes=_ome_axes(raster.layout)))
            new = path.with_name(f"{path.name}.new")
            settings: dict[str, Any] = {"bigtiff": True, "ome": False, "photometric": "minisblack"}
            settings |= {"description": xml, "metadata": None, "software": "deconv"}
            settings |= {"extratags": carried_tags(raster)}
            tifffile.imwrite(new, shape=planes.shape, dtype=self._dtype, **settings)
            new.replace(path)
        with tifffile.TiffFile(path) as tiff:
            self._start = tiff.pages.first.dataoffsets[0]

    def __setitem__(self, box: Box, values: NDArray[Any]) -> None:
        """Row by row: through a memory map, a full disk would kill the process without a word."""
        starts = np.ix_(*(np.arange(s.start, s.stop) for s in box[:-1]), [box[-1].start])
        offsets = self._start + self._dtype.itemsize * np.ravel_multi_index(starts, self._shape)
        rows = np.ascontiguousarray(values, self._dtype).reshape(offsets.size, -1)
        with self._path.open("r+b", buffering=0) as file:
            for offset, row in zip(offsets.ravel().tolist(), rows, strict=True):
                file.seek(offset)
                file.write(row.data)
            os.fsync(file.fileno())

    def finish(self) -> None:
        """The description was written first."""


def as_floats(raster: Raster) -> Raster:
    """The description of a result that is never held."""
    return replace(raster, pixels=placeholder(raster.pixels.shape, np.float32))


def publish(finished: Path, path: Path) -> None:
    """Put a finished file or folder in its place. An earlier store is moved beside `finished`."""
    with blaming(path):
        require_replaceable(path)
    if path.is_dir():
        path.replace(finished.with_name(uuid.uuid4().hex))
    finished.replace(path)
