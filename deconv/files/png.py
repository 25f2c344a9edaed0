"""PNG. Pixels go through imagecodecs, because Pillow reads 16-bit colour as 8-bit."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from deconv.errors import InputError
from deconv.files import exif
from deconv.files.profiles import tone_of_gamma
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, codecs
from deconv.imaging.picture.metadata import Metadata

_INCH = 0.0254
_HEADER_END = 33
_XMP, _DESCRIPTION = b"XML:com.adobe.xmp\0", b"Description\0"
_LINEAR_TRANSFER = 8
_CARRIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"iTXt", b"zTXt")


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    view, at = memoryview(content), 8
    while at + 12 <= len(content):
        length, name = struct.unpack_from(">I4s", content, at)
        yield name, view[at + 8 : at + 8 + length]
        if name == b"IEND":
            return
        at += length + 12
    raise InputError("the file is cut off")


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def _text(body: bytes) -> bytes:
    """Of an iTXt chunk."""
    rest = body.partition(b"\0")[2]
    text = rest[2:].split(b"\0", 2)[2]
    return zlib.decompressobj().decompress(text, 1 << 26) if rest[0] else text


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    wanted.require_within(struct.unpack(">16xII", file.read(24)))
    file.seek(0)
    content = file.read()
    chunks = [(name, bytes(body)) for name, body in _chunks(content) if name != b"IDAT"]
    found = dict(chunks)
    samples = codecs().png_decode(content)
    icc = dpi = None
    if b"iCCP" in found:
        icc = zlib.decompressobj().decompress(found[b"iCCP"].partition(b"\0")[2][1:], 1 << 26)
    if found.get(b"pHYs", b"").endswith(b"\1"):
        across, down = struct.unpack(">IIx", found[b"pHYs"])
        dpi = across * _INCH, down * _INCH
    packets = [body for name, body in chunks if name == b"iTXt" and body.startswith(_XMP)]
    # Each of these overrules those after it.
    tone = None
    if b"cICP" in found:
        tone = tone_of_gamma(1 if found[b"cICP"][1] == _LINEAR_TRANSFER else 2.2)
    elif not icc and (b"sRGB" in found or b"gAMA" in found):
        tone = tone_of_gamma(2.2 if b"sRGB" in found else int.from_bytes(found[b"gAMA"]) / 1e5)
    return Raster.flat(
        samples,
        has_alpha=samples.ndim == 3 and samples.shape[2] in (2, 4),
        icc=icc,
        exif=exif.with_prefix(found.get(b"eXIf")),
        xmp=next(map(_text, packets), None),
        metadata=Metadata(tone=tone),
        dpi=dpi,
        native={
            "png_chunks": [
                chunk for chunk in chunks if chunk[0] in _CARRIED and chunk[1] not in packets
            ]
        },
        notes=("only the first frame of the animation is used",) * (b"acTL" in found),
    )


def write(file: BinaryIO, raster: Raster, suffix: str) -> None:
    chunks = list(raster.native.get("png_chunks", []))
    if raster.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(raster.icc)))
    if raster.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / _INCH) for d in raster.dpi), 1)))
    if raster.exif:
        chunks.append((b"eXIf", raster.exif.removeprefix(exif.PREFIX)))
    for key, text in ((_XMP, raster.xmp), (_DESCRIPTION, raster.description)):
        if text:
            chunks.append((b"iTXt", key + bytes(4) + text))
    content = memoryview(codecs().png_encode(raster.samples().copy(order="C"), level=3))
    file.write(content[:_HEADER_END])
    file.writelines(_chunk(name, body) for name, body in chunks)
    file.write(content[_HEADER_END:])
