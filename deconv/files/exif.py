"""EXIF. Its text is often UTF-8, which Pillow would spoil, so it travels as bytes."""

import io
import re
import struct
from collections.abc import Mapping
from typing import Any, BinaryIO

import tifffile
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from PIL.TiffTags import ASCII

PREFIX = b"Exif\0\0"
_ORIENTATION = 0x0112
_TEXT_TAGS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_INTEROPERABILITY, _MAKER_NOTE = 40965, 37500
_LONGEST_NOTE = 50_000  # a raw file's can be longer, and would not fit in a JPEG with the rest
_JPEG = re.compile(rb"\xff\xd8\xff[\xc0-\xfe].*?\xff\xd9", re.DOTALL)
# The EXIF and GPS pointers, each with an unused neighbouring code that tifffile lets through.
_STAND_INS = {34665: 34666, 34853: 34854}


def with_prefix(exif: bytes | None) -> bytes | None:
    return PREFIX + exif.removeprefix(PREFIX) if exif else None


def for_result(exif: bytes) -> tuple[int, bytes]:
    """The orientation, and the data set to upright and without thumbnails of the old picture.

    Raises ValueError if it is damaged.
    """
    body, found = bytearray(exif.removeprefix(PREFIX)), 1
    try:
        order = {b"II": "<", b"MM": ">"}[bytes(body[:2])]
        (first,) = struct.unpack_from(order + "I", body, 4)
        end = first + 2 + 12 * struct.unpack_from(order + "H", body, first)[0]
        for entry in range(first + 2, end, 12):
            tag, kind = struct.unpack_from(order + "HH", body, entry)
            form = order + ("I" if kind == 4 else "H")
            (orientation,) = struct.unpack_from(form, body, entry + 8)
            if tag == _ORIENTATION and 2 <= orientation <= 8:
                struct.pack_into(form, body, entry + 8, 1)
                found = orientation
    except (KeyError, struct.error) as error:
        raise ValueError("damaged EXIF data") from error
    body[end : end + 4] = bytes(4)  # the link to the thumbnail's directory
    # Makers' notes hold previews too. All else must stay in its place, since offsets point to it.
    wiped = _JPEG.sub(lambda jpeg: bytes(len(jpeg[0]) * (jpeg.end() < len(body))), bytes(body))
    return found, PREFIX + wiped


def _encoded(tags: Mapping[int, Any], place: int, group: int | None = None) -> bytes:
    """A little-endian directory that is to lie at `place`."""
    directory = ImageFileDirectory_v2(prefix=b"II", group=group)
    for code, value in tags.items():
        if isinstance(value, str):
            directory.tagtype[code], value = ASCII, value.encode("latin-1", "replace")
        is_long = code == _MAKER_NOTE and isinstance(value, bytes) and len(value) > _LONGEST_NOTE
        if code != _INTEROPERABILITY and not is_long:
            directory[code] = value
    return directory.tobytes(place)


def assembled(
    main: Mapping[int, Any], directories: Mapping[int, Mapping[int, Any]]
) -> bytes | None:
    """EXIF data of the `main` tags that describe the shot, and of directories by pointer."""
    tags, body = {code: main[code] for code in (*_TEXT_TAGS, _ORIENTATION) if code in main}, b""
    for pointer, directory in directories.items():
        tags[pointer] = place = 8 + len(body)
        body += _encoded(directory, place, pointer)
    start = 8 + len(body)
    header = PREFIX + struct.pack("<4sI", b"II*\0", start)
    return header + body + _encoded(tags, start) if tags else None


def directories_of(source: Image.Exif) -> dict[int, dict[int, Any]]:
    return {pointer: source.get_ifd(pointer) for pointer in _STAND_INS if pointer in source}


def read_from_tiff(file: BinaryIO, first_page: Any) -> bytes | None:
    source = Image.Exif()
    source.bigtiff, source.endian = first_page.parent.is_bigtiff, first_page.parent.byteorder
    # Pillow cannot follow a big-endian BigTIFF, whose camera data is then lost.
    if not (source.bigtiff and source.endian == ">"):
        source.load_from_fp(file, first_page.offset)
    tags: dict[int, Any] = {}
    for tag in (first_page.tags[code] for code in _TEXT_TAGS if code in first_page.tags):
        file.seek(tag.valueoffset)
        tags[tag.code] = file.read(tag.count).rstrip(b"\0").decode("latin-1")
    if _ORIENTATION in first_page.tags:
        tags[_ORIENTATION] = int(first_page.tags[_ORIENTATION].value)
    return assembled(tags, directories_of(source))


def loaded(content: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(content or b"")
    return exif


def tiff_tags(content: bytes | None) -> list[tuple[Any, ...]]:
    """Tags for tifffile to write, with stand-ins for `attach_directories` to fill."""
    exif = loaded(content)
    texts = {tag: str(exif[tag]).encode("latin-1", "replace") for tag in _TEXT_TAGS if tag in exif}
    return [
        *((tag, "s", 0, text, True) for tag, text in texts.items()),
        *((spare, "I", 1, 0, True) for tag, spare in _STAND_INS.items() if tag in exif),
    ]


def attach_directories(file: BinaryIO, content: bytes) -> None:
    """Append the sub-directories to a little-endian classic TIFF, and point to them."""
    exif = loaded(content)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        entries = {tag.code: tag.offset for tag in tiff.pages.first.tags}
    for tag, spare in _STAND_INS.items():
        if spare in entries:
            file.write(b"\0" * (file.seek(0, io.SEEK_END) % 2))
            place = file.tell()
            file.write(_encoded(exif.get_ifd(tag), place, tag))
            file.seek(entries[spare])
            file.write(struct.pack("<HHII", tag, 4, 1, place))
