"""GIF, Netpbm, JPEG 2000, AVIF and more, through imageio. These are only read."""

import re
from typing import Any, BinaryIO

import imageio.v3 as iio
import numpy as np
from numpy.typing import NDArray

from deconv.files.exif import with_prefix
from deconv.files.photos import within_limit
from deconv.files.profiles import is_usual_space
from deconv.files.raster import Raster, to_depth
from deconv.files.reading import Wanted, codecs

_JPEG_2000 = rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"
_DEPTH_AT = 42  # bytes from the start of the codestream to its first component's depth
SIGNATURE = rb"GIF8[79]a|P[1-6f]\s+[\d#]|....ftypavi[fs]|qoif|" + _JPEG_2000
SUFFIXES = ".gif .pgm .ppm .pbm .pnm .pfm .jp2 .j2k .avif .qoi"
_GAP = rb"(?:\s|#.*\n)+"
_DEEP_COLOUR = rb"P6%s(\d+)%s(\d+)%s(25[6-9]|2[6-9]\d|[3-9]\d\d|\d{4,5})\s" % ((_GAP,) * 3)


def _jpeg_2000(content: bytes) -> NDArray[Any]:
    """With white at the top of its type, whatever depth the size marker states."""
    samples: NDArray[Any] = codecs().jpeg2k_decode(content)
    bits = content[content.index(b"\xff\x4f\xff\x51") + _DEPTH_AT] % 128 + 1
    if samples.dtype.kind != "u" or bits >= 8 * samples.itemsize:
        return samples
    return to_depth(samples / np.float32(2**bits - 1), samples.dtype)


def _deep_avif(content: bytes, bits: int) -> NDArray[Any]:
    """As it is stored. Pillow has put the file's turn and mirroring into its EXIF data."""
    return to_depth(codecs().avif_decode(content, 0) / np.float32(2**bits - 1), np.uint16)


def _avif_colours(content: bytes) -> list[tuple[bytes, bytes]]:
    """Primaries and a curve other than sRGB's, as in HDR, in the chunk that PNG has for them."""
    stated = re.match(rb"....ftypavi[fs].{0,4096}?colrnclx\0(.)\0(.)", content, re.DOTALL)
    if not stated or is_usual_space(stated[1][0], stated[2][0]):
        return []
    return [(b"cICP", stated[1] + stated[2] + b"\0\1")]


def _avif_bits(content: bytes) -> int:
    """From the third byte of the codec's settings."""
    settings = re.match(rb"....ftypavi[fs].*?av1C\x81.(.)", content, re.DOTALL)
    return {0b10: 10, 0b11: 12}.get(settings[1][0] >> 5 & 3, 8) if settings else 8


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    content = file.read()
    with within_limit(wanted), iio.imopen(content, "r", plugin="pillow") as opened:
        image: Any = opened
        wanted.require_within(image.properties(index=0).shape[:2])
        frames, about = (
            image.properties(index=...).n_images or 1,
            image.metadata(0, exclude_applied=False),
        )
        mode = {"1": "L", "P": "RGBA" if "transparency" in about else "RGB"}.get(about["mode"])
        samples = image.read(index=0, mode=mode)
    notes = ["only the first frame of the animation is used"] * (frames > 1)
    # Pillow reads deep colour as 8 bits.
    if re.match(_JPEG_2000, content):
        samples = _jpeg_2000(content)
    elif deep := re.match(_DEEP_COLOUR, content):
        values = np.frombuffer(content, ">u2", samples.size, deep.end()).reshape(samples.shape)
        samples = (values * (65535 / int(deep[3]))).round().astype(np.uint16)
    elif (bits := _avif_bits(content)) > 8:
        samples = _deep_avif(content, bits)
    samples, cmyk = (
        samples.astype(np.uint16) if samples.dtype == np.int32 else samples,
        about["mode"] == "CMYK",
    )
    return Raster.flat(
        ~samples if cmyk else samples,
        has_alpha=samples.ndim == 3 and samples.shape[2] in (2, 4) and not cmyk,
        cmyk=cmyk,
        icc=about.get("icc_profile") or None,
        exif=with_prefix(about.get("exif")),
        xmp=about.get("xmp") or None,
        native={"png_chunks": _avif_colours(content)},
        notes=tuple(notes),
    )
