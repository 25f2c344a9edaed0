"""The image formats, and telling which one a file has."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from deconv.errors import InputError
from deconv.files import fits, heif, npy, others, photos, png, raw, tiff
from deconv.files.disk import is_store, reading
from deconv.files.microscopes import leica, nikon, ome_zarr, zeiss
from deconv.files.raster import Raster
from deconv.files.reading import Wanted


@dataclass(frozen=True)
class Format:
    """A reader takes an open file, or the path of a folder. A writer is also told the suffix.

    Attributes
    ----------
    bits : the deepest unsigned integer that it holds, or 0 for arrays of any kind.
    holds : the fields and the native metadata of a raster that it can store.
    instead : for a format that is only read, or is a folder, the suffix of its results.
    count : gives the number of images that a batch should restore.
    """

    name: str
    signature: bytes | None
    suffixes: str
    read: Callable[[Any, Wanted], Raster]
    write: Callable[[BinaryIO, Raster, str], None] | None = None
    bits: int = 0
    holds: str = ""
    instead: str = ""
    count: Callable[[Any], int] | None = None


_FITS = " ".join(a + b for b in ("", ".fz", ".gz", ".bz2") for a in (".fits", ".fit", ".fts"))
_RAW = ".dng .cr2 .cr3 .nef .nrw .arw .orf .rw2 .raf .pef .srw .3fr .iiq"
_PHOTO, _OME = "icc exif xmp", ".ome.tif"
FORMATS = (
    Format("RAW", raw.SIGNATURE, _RAW, raw.read, instead=".tif"),
    Format("PNG", rb"\x89PNG", ".png", png.read, png.write, 16,
           f"{_PHOTO} alpha dpi description png_chunks"),
    Format("JPEG", rb"\xff\xd8\xff", ".jpg .jpeg", photos.read, photos.write, 8,
           f"{_PHOTO} cmyk dpi description iptc"),
    Format("TIFF", rb"II[*+]\0|MM\0[*+]", ".tif .tiff .ome.tif .ome.tiff", tiff.read, tiff.write, 0,
           f"{_PHOTO} alpha cmyk dpi description imagej ome vendor tiff_tags", count=tiff.count),
    Format("WEBP", rb"RIFF....WEBP", ".webp", photos.read, photos.write, 8, f"{_PHOTO} alpha"),
    Format("BMP", rb"BM.{13}\0\0\0", ".bmp", photos.read, photos.write, 8, "dpi"),
    Format("HEIF", rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", ".heic .heif", heif.read, heif.write,
           16, f"{_PHOTO} alpha nclx"),
    Format("FITS", None, _FITS, fits.read, fits.write, 0, "fits_header"),
    Format("NPY", rb"\x93NUMPY", ".npy", npy.read, npy.write, 0, "alpha"),
    Format("ND2", rb"\xda\xce\xbe\x0a", ".nd2", nikon.read, instead=_OME, count=nikon.count),
    Format("CZI", rb"ZISRAWFILE", ".czi", zeiss.read, instead=_OME, count=zeiss.count),
    Format("LIF", rb"p\0\0\0....\*", ".lif", leica.read, instead=_OME, count=leica.count),
    Format("OME-Zarr", None, ".zarr .ome.zarr", ome_zarr.read, holds="ome vendor", instead=_OME,
           count=ome_zarr.count),
    Format("other", others.SIGNATURE, others.SUFFIXES, others.read, instead=".png"),
)  # fmt: skip
BY_NAME = {format.name: format for format in FORMATS}
BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes.split()}


def suffix_of(path: Path) -> str:
    """The name's ending as it is written, with both parts of one such as .ome.tif."""
    double = "".join(path.suffixes[-2:])
    return double if double.lower() in BY_SUFFIX else path.suffix


def named_format(path: Path) -> Format | None:
    return BY_SUFFIX.get(suffix_of(path).lower())


def sniff(file: BinaryIO, path: Path) -> Format | None:
    head = file.read(32)
    found = next(
        (f for f in FORMATS if f.signature and re.match(f.signature, head, re.DOTALL)), None
    )
    file.seek(0)
    if found is BY_NAME["TIFF"] and (named_format(path) is BY_NAME["RAW"] or raw.is_raw_tiff(file)):
        found = BY_NAME["RAW"]
    elif not found and fits.is_fits(file):
        found = BY_NAME["FITS"]
    file.seek(0)
    return found


def format_of(path: Path) -> Format | None:
    """The format that the content shows, if it is a readable image."""
    if not path.is_file():
        return BY_NAME["OME-Zarr"] if path.is_dir() and is_store(path) else None
    try:
        with reading(path, "an image") as file:
            return sniff(file, path)
    except InputError:
        return None


def is_image(path: Path) -> bool:
    """Whether this is an image, or is named like one and so should be reported if it is not."""
    return (path.is_file() and named_format(path) is not None) or format_of(path) is not None


def result_suffix(source: Path, as_float: bool = False) -> str:
    """The suffix for a result: in the format of `source` if that can be written and can hold it."""
    format = format_of(source) or named_format(source)
    if format is None:
        return source.suffix
    suffix = format.instead or (
        suffix_of(source) if format is named_format(source) else format.suffixes.split()[0]
    )
    return ".tif" if as_float and BY_SUFFIX[suffix.lower()].bits else suffix
