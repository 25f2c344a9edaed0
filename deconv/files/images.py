"""The one reader and the one writer of images."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from deconv.errors import InputError, blaming
from deconv.files import fits, npy, photos, png, tiff
from deconv.files.disk import reading, writing
from deconv.files.raster import Raster, to_depth
from deconv.options import MAX_MEGAPIXELS

# What these libraries log about a file is either harmless or raised as well.
for _name in ("tifffile", "imagecodecs"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Format:
    """`bits` is the deepest unsigned integer that it holds, or 0 for arrays of any kind."""

    name: str
    signature: bytes
    suffixes: str
    read: Callable[[BinaryIO, float], Raster]
    write: Callable[[BinaryIO, Raster], None]
    bits: int
    holds: str

    @property
    def suffix(self) -> str:
        return self.suffixes.split()[0]


_JPEG, _TIFF = rb"\xff\xd8\xff", rb"II[*+]\0|MM\0[*+]"
_HEIF = rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)"
FORMATS = (
    Format("PNG", rb"\x89PNG", ".png", png.read, png.write, 16, "alpha icc exif dpi"),
    Format("JPEG", _JPEG, ".jpg .jpeg", photos.read, photos.write, 8, "cmyk icc exif dpi"),
    Format("TIFF", _TIFF, ".tif .tiff", tiff.read, tiff.write, 0, "alpha cmyk icc exif dpi"),
    Format("WEBP", rb"RIFF....WEBP", ".webp", photos.read, photos.write, 8, "alpha icc exif"),
    Format("BMP", rb"BM.{13}\0\0\0", ".bmp", photos.read, photos.write, 8, "dpi"),
    Format("HEIF", _HEIF, ".heic .heif", photos.read_heif, photos.write_heif, 16, "alpha icc exif"),
    Format("FITS", rb"SIMPLE  =", ".fits .fit .fts", fits.read, fits.write, 0, ""),
    Format("NPY", rb"\x93NUMPY", ".npy", npy.read, npy.write, 0, "alpha"),
)  # fmt: skip
BY_NAME = {format.name: format for format in FORMATS}
BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes.split()}
_METADATA = {
    "alpha": "transparency",
    "icc": "ICC profile",
    "exif": "EXIF data",
    "dpi": "resolution",
}
_LONGEST_SIDES = {"JPEG": 65_500, "WEBP": 16_383}
_NATIVE = {"fits_header": "FITS", "imagej": "TIFF", "ome": "TIFF"}


def _sniff(file: BinaryIO) -> Format | None:
    head = file.read(32)
    file.seek(0)
    found = next((f for f in FORMATS if re.match(f.signature, head, re.DOTALL)), None)
    if head.startswith(b"\x1f\x8b") and fits.is_gzipped_fits(file):
        found = BY_NAME["FITS"]
    file.seek(0)
    return found


def format_of(path: Path) -> Format | None:
    """The format that the file's content shows, if it is a readable image."""
    try:
        with reading(path, "an image") as file:
            return _sniff(file)
    except InputError:
        return None


def is_image(path: Path) -> bool:
    """Whether the file is an image, or is named like one and so should be reported if it is not."""
    return path.is_file() and (path.suffix.lower() in BY_SUFFIX or format_of(path) is not None)


def result_suffix(source: Path, as_float: bool = False) -> str:
    """The suffix for a result in the format of `source`, or in TIFF if that cannot hold it."""
    format = format_of(source)
    if format and format.bits and as_float:
        return ".tif"
    if format is None or format is BY_SUFFIX.get(source.suffix.lower()):
        return source.suffix
    return format.suffix


def read_image(path: Path, megapixels: float = MAX_MEGAPIXELS) -> Raster:
    with reading(path, "an image") as file:
        format = _sniff(file)
        if format is None:
            raise InputError(f"this is not an image in one of the formats {', '.join(BY_NAME)}")
        return replace(format.read(file, megapixels), format=format.name).upright()


def output_format(path: Path, raster: Raster) -> Format:
    """The format that `path` names, unless it cannot hold a picture like `raster`."""
    format = BY_SUFFIX.get(path.suffix.lower())
    with blaming(path):
        if format is None:
            raise InputError(f"unknown output format: end the name in {', '.join(BY_SUFFIX)}")
        if format.name in ("FITS", "HEIF"):
            (fits.library if format.name == "FITS" else photos.heif_library)()
        pixels = raster.pixels
        if not format.bits:
            return format
        if raster.is_stack or (raster.layout.endswith("S") and pixels.shape[-1] not in (1, 3, 4)):
            raise InputError(f"{format.name} cannot hold a stack: use .tif, .fits or .npy")
        longest = max(pixels.shape[raster.layout.index("Y") :])
        if longest > _LONGEST_SIDES.get(format.name, longest):
            raise InputError(
                f"{format.name} cannot hold a side of {longest} pixels: use .png or .tif"
            )
        counts = pixels.dtype.kind == "f" and np.nanmax(np.abs(pixels)) > 2
        if counts or pixels.dtype.kind == "i" or (pixels.dtype.kind == "u" and pixels.itemsize > 2):
            raise InputError(
                f"{format.name} cannot hold these {pixels.dtype} values: use .tif, .fits or .npy"
            )
    return format


def _fitted(raster: Raster, format: Format) -> tuple[Raster, list[str]]:
    """`raster` reduced to what the format holds, and what that loses."""
    lost = []
    if raster.cmyk and "cmyk" not in format.holds:
        raster = raster.as_rgb()
        lost.append("CMYK colours, so they were turned into RGB")
    for field, name in _METADATA.items():
        if getattr(raster, field) is not None and field not in format.holds:
            raster = replace(raster, **{field: None})  # type: ignore[arg-type]
            lost.append(f"the {name}")
    if any(key in raster.native and home != format.name for key, home in _NATIVE.items()):
        lost.append("the header, with its coordinates or voxel size")
    if format.bits:
        rows = raster.layout.index("Y")
        pixels = np.atleast_3d(raster.pixels[(0,) * rows])
        shallow = format.bits == 8 or pixels.dtype in (np.uint8, np.bool_)
        depth = np.dtype(np.uint8 if shallow else np.uint16)
        if pixels.dtype not in (depth, np.bool_):
            lost.append(f"{pixels.dtype} values, so they were stored in {8 * depth.itemsize} bits")
        pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels
        alpha = None if raster.alpha is None else to_depth(raster.alpha, depth)
        raster = replace(
            raster, pixels=to_depth(pixels, depth), axes="YXS"[: pixels.ndim], alpha=alpha
        )
    return replace(raster, format=format.name), [f"{format.name} cannot hold {x}" for x in lost]


def write_image(path: Path, raster: Raster) -> list[str]:
    """Write whole or not at all, and return a warning for each thing that had to be dropped."""
    format = output_format(path, raster)
    raster, warnings = _fitted(raster, format)
    with writing(path) as file:
        format.write(file, raster)
    return warnings
