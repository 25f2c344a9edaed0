"""EXIF in TIFF files. tifffile does not write its sub-directories, so Pillow encodes them."""

import io
import struct
from typing import Any, BinaryIO

import tifffile
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from deconv.files.raster import ORIENTATION_TAG

_TEXT_TAGS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_INTEROPERABILITY = 40965
# The EXIF and GPS pointers, each with an unused neighbouring code that tifffile lets through.
_STAND_INS = {34665: 34666, 34853: 34854}


def read_exif(file: BinaryIO) -> bytes | None:
    source, kept = Image.Exif(), Image.Exif()
    file.seek(0)
    head = file.read(16)
    source.bigtiff = b"+" in head[2:4]
    source.endian = "<" if head.startswith(b"II") else ">"
    (first,) = struct.unpack_from(source.endian + ("8xQ" if source.bigtiff else "4xI"), head)
    source.load_from_fp(file, first)
    for tag in (ORIENTATION_TAG, *_TEXT_TAGS, *_STAND_INS):
        if tag in source:
            kept[tag] = _directory(source, tag) if tag in _STAND_INS else source[tag]
    return kept.tobytes() if len(kept) else None


def _directory(exif: Image.Exif, tag: int) -> dict[int, Any]:
    return {code: value for code, value in exif.get_ifd(tag).items() if code != _INTEROPERABILITY}


def _loaded(content: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(content or b"")
    return exif


def extra_tags(content: bytes | None) -> list[tuple[Any, ...]]:
    """Tags for tifffile to write, with stand-ins for `attach_directories` to fill."""
    exif = _loaded(content)
    texts = [(tag, "s", 0, str(exif[tag]).encode(), True) for tag in _TEXT_TAGS if tag in exif]
    return [*texts, *((spare, "I", 1, 0, True) for tag, spare in _STAND_INS.items() if tag in exif)]


def attach_directories(file: BinaryIO, content: bytes) -> None:
    """Append the sub-directories to a little-endian classic TIFF, and point to them."""
    exif = _loaded(content)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        entries = {tag.code: tag.offset for tag in tiff.pages.first.tags}
    for tag, spare in _STAND_INS.items():
        if spare in entries:
            directory = ImageFileDirectory_v2(prefix=b"II", group=tag)
            directory.update(_directory(exif, tag))
            file.write(b"\0" * (file.seek(0, io.SEEK_END) % 2))
            place = file.tell()
            file.write(directory.tobytes(place))
            file.seek(entries[spare])
            file.write(struct.pack("<HHII", tag, 4, 1, place))
