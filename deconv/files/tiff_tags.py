"""The tags that a TIFF passes on to its result: a map's place, or what an instrument noted."""

import re
import struct
from typing import Any

import tifffile

Tag = tuple[int, int, int, bytes | list[float], bool]
"""As tifffile writes one."""

NO_DATA = 42113
_FIRST_PRIVATE = 32768
_DESCRIPTIVE = {269, 285, 286, 287, 316}  # document, page, position and computer
_IPTC, _GDAL = 33723, 42112
_BYTE, _ASCII, _LAST_CLASSIC = 1, 2, 12
# Copyright, EXIF, GPS, ICC and ImageJ's, which are written from what was read of them.
_REWRITTEN = {33432, 34665, 34853, 40965, 34675, 50838, 50839, NO_DATA}
# These say how the old pixels were stored, or hold copies of them, as Photoshop's do.
_OF_THE_OLD_PIXELS = {*range(32995, 32999), *range(33445, 33448), 34377, 37724, 50674}
# MetaMorph's, Olympus's, FluoView's, LSM's, TVIPS's, Micro-Manager's and Hamamatsu's.
_POINTING = {*range(33628, 33632), 33560, 34361, 34362, 34412, 37706, 51123, *range(65420, 65460)}


def stored(page: Any, code: int) -> bytes:
    """A tag's bytes as they are in the file."""
    if (tag := page.tags.get(code)) is None:
        return b""
    page.parent.filehandle.seek(tag.valueoffset)
    return bytes(page.parent.filehandle.read(tag.valuebytecount))


def text(page: Any, code: int) -> bytes | None:
    return stored(page, code).rstrip(b"\0") or None


def _copied(page: Any, tag: Any) -> Tag:
    """IPTC is a string of bytes, whatever type it claims."""
    kind, content = _BYTE if tag.code == _IPTC else tag.dtype, stored(page, tag.code)
    if tag.code == _GDAL:
        content = re.sub(rb'\s*<Item name="STATISTICS_[^<]*</Item>', b"", content)
    if (letter := tifffile.TIFF.DATA_FORMATS[kind][-1]) in "sB":
        return tag.code, kind, len(content), content, True
    numbers = struct.iter_unpack(page.parent.byteorder + letter, content)
    return tag.code, kind, tag.count, [number for (number,) in numbers], True


def passed_on(page: Any) -> list[Tag]:
    left = _REWRITTEN | _OF_THE_OLD_PIXELS | _POINTING
    codes = {x.code for x in page.tags if x.code >= _FIRST_PRIVATE or x.code in _DESCRIPTIVE}
    tags = (page.tags[code] for code in sorted(codes - left))
    return [_copied(page, tag) for tag in tags if tag.count and tag.dtype <= _LAST_CLASSIC]


def points_into_its_file(page: Any) -> bool:
    """Whether a maker's tag leads to other places in the file, and so cannot be passed on."""
    return any(tag.code in _POINTING for tag in page.tags)


def of_no_data(mark: float | None) -> list[Tag]:
    return [] if mark is None else [(NO_DATA, _ASCII, 0, b"%.17g" % mark, True)]
