"""The one reader and the one writer of images."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError, blaming
from deconv.files import fits, heif, stores
from deconv.files.conversion import fitted, is_beyond_white
from deconv.files.disk import decoding, hidden_folder, reading, writing
from deconv.files.formats import BY_NAME, FORMATS, Format, format_of, named_format, sniff, suffix_of
from deconv.files.microscopes.stack import library
from deconv.files.profiles import tone_of_profile
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.options import MAX_MEGAPIXELS, Options

# What these libraries log about a file is either harmless or raised as well.
for _name in ("tifffile", "imagecodecs", "liffile"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)

_LONGEST_SIDES = {"JPEG": 65_500, "WEBP": 16_383}


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Format, Any]]:
    if path.is_dir() and (format := format_of(path)):
        with decoding(path):
            yield format, path
        return
    with reading(path, "an image") as file:
        if (format := sniff(file, path)) is None:
            names = ", ".join(name for name in BY_NAME if name != "other")
            raise InputError(f"this is not an image in one of the formats {names} or the like")
        yield format, file


def read_image(path: Path, megapixels: float = MAX_MEGAPIXELS, series: int | None = None) -> Raster:
    with _opened(path) as (format, source):
        wanted = Wanted(megapixels, series)
        if not (format.count or format.name == "FITS"):
            wanted.among(1)
        raster = format.read(source, wanted)
        tone = raster.metadata.tone or tone_of_profile(raster.icc)
        return replace(
            raster, format=format.name, metadata=replace(raster.metadata, tone=tone)
        ).upright()


def open_by_parts(path: Path, megapixels: float, series: int | None) -> Raster | None:
    """The file without its pixels, if it allows reading them by parts. See `Wanted.by_parts`."""
    if format_of(path) not in (BY_NAME["TIFF"], BY_NAME["OME-Zarr"]):
        return None
    with _opened(path) as (format, source):
        raster = format.read(source, Wanted(megapixels, series, by_parts=True))
    return replace(raster, format=format.name) if "parts" in raster.native else None


def is_large(path: Path, options: Options) -> bool:
    """Whether the file can be read by parts, and is too large to be read whole."""
    raster = open_by_parts(path, options.max_megapixels, options.series)
    # A raised limit says that the picture fits in memory, which a blind search needs.
    limit = min(options.max_megapixels, MAX_MEGAPIXELS if options.kernel else np.inf)
    return raster is not None and raster.pixels.size > limit * 1e6


def count_series(path: Path) -> int:
    """How many images the file holds. One that cannot be read counts as one, and fails later."""
    try:
        with _opened(path) as (format, source):
            return max(1, format.count(source)) if format.count else 1
    except InputError:
        return 1


def output_format(path: Path, raster: Raster) -> Format:
    """The format that `path` names, unless it cannot hold a picture like `raster`."""
    format = named_format(path)
    with blaming(path):
        if format and stores.is_zarr_name(path):
            library("zarr", format.name)
            return format
        if format is None or not format.write:
            suffixes = ", ".join(f.suffixes.split()[0] for f in FORMATS if f.write)
            raise InputError(f"unknown output format: end the name in {suffixes}, .zarr")
        if format.name in ("FITS", "HEIF"):
            (fits if format.name == "FITS" else heif).library()
        if not format.bits:
            return format
        pixels, samples = raster.pixels, np.atleast_3d(raster.pixels).shape[-1]
        if not raster.may_be_colour and (raster.is_stack or ("S" in raster.layout and samples > 4)):
            raise InputError(f"{format.name} cannot hold a stack: use .tif, .fits or .npy")
        longest = max(pixels.shape[raster.layout.index("Y") :])
        if longest > _LONGEST_SIDES.get(format.name, longest):
            raise InputError(
                f"{format.name} cannot hold a side of {longest} pixels: use .png or .tif"
            )
        if raster.format != "FITS" and is_beyond_white(pixels):
            raise InputError(
                f"{format.name} cannot hold these {pixels.dtype} values: use .tif, .fits or .npy"
            )
    return format


def write_image(path: Path, raster: Raster) -> list[str]:
    """Write whole or not at all, and return a warning for each thing that had to be dropped."""
    format = output_format(path, raster)
    raster, warnings = fitted(raster, format)
    if not format.write:
        with hidden_folder(path) as folder:
            store = stores.ZarrStore(folder / "result", raster)
            store[(slice(None),) * raster.pixels.ndim] = raster.pixels
            store.finish()
            stores.publish(folder / "result", path)
        return warnings
    with writing(path) as file:
        format.write(file, raster, suffix_of(path).lower())
    return warnings
