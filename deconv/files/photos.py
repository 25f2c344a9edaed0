"""JPEG, WebP and BMP, through Pillow."""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from deconv.files.exif import with_prefix
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.files.xmp import without_attachments
from deconv.imaging.picture.metadata import Metadata

OTHER_IMAGES = "its gain map, depth map or second image is not kept, as it would not fit the result"
_QUALITY: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}


@contextmanager
def within_limit(wanted: Wanted) -> Iterator[None]:
    """Pillow's size limit is set to ours. It also guards what Pillow allocates while opening."""
    # Pillow refuses twice its limit, and only warns below that.
    usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, int(min(wanted.megapixels * 5e5, 1e18))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (Image.DecompressionBombError, OSError) as error:
        refusal = error if isinstance(error, Image.DecompressionBombError) else error.__cause__
        if claimed := re.match(r"Image size \((\d+) pixels", str(refusal)):
            wanted.require_within([int(claimed[1])])
        raise
    finally:
        Image.MAX_IMAGE_PIXELS = usual


def _without_thumbnail(resources: bytes) -> bytes:
    """Photoshop keeps one among its resources, beside the IPTC data."""
    if not (found := re.search(rb"8BIM\x04[\x09\x0c]\0\0(....)", resources, re.DOTALL)):
        return resources
    length = int.from_bytes(found[1])
    return resources[: found.start()] + resources[found.end() + length + length % 2 :]


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with within_limit(wanted):
        image = Image.open(file, formats=list(_QUALITY))
    wanted.require_within(image.size)
    info, animated = image.info, image.format == "WEBP" and getattr(image, "is_animated", False)
    mode = {"1": "L", "P": "RGBA" if image.has_transparency_data else "RGB"}.get(image.mode)
    samples = np.array(image.convert(mode) if mode else image)
    dpi, xmp = tuple(float(d) for d in info.get("dpi", ())), without_attachments(info.get("xmp"))
    listed = getattr(image, "applist", ())
    segments = [_without_thumbnail(body) for name, body in listed if name == "APP13"]
    notes = ["only the first frame of the animation is used"] * animated
    notes += [OTHER_IMAGES] * ("mp" in info or xmp != (info.get("xmp") or None))
    return Raster.flat(
        255 - samples if image.mode == "CMYK" else samples,
        has_alpha=(mode or image.mode).endswith("A"),
        cmyk=image.mode == "CMYK",
        icc=info.get("icc_profile") or None,
        exif=with_prefix(info.get("exif")),
        xmp=xmp,
        description=info.get("comment") or None,
        dpi=dpi if dpi and min(dpi) > 0 else None,
        metadata=Metadata(kind=None if image.format == "BMP" else "photograph"),
        native={"iptc": b"".join(struct.pack(">HH", 0xFFED, len(s) + 2) + s for s in segments)},
        notes=tuple(notes),
    )


def write(file: BinaryIO, raster: Raster, suffix: str) -> None:
    samples = raster.samples()
    if raster.cmyk:
        image = Image.frombytes("CMYK", samples.shape[1::-1], (255 - samples).tobytes())
    else:
        image = Image.fromarray(samples)
    metadata: dict[str, Any] = {"icc_profile": raster.icc, "exif": raster.exif, "xmp": raster.xmp}
    metadata |= {
        "dpi": raster.dpi,
        "comment": raster.description,
        "extra": raster.native.get("iptc"),
    }
    present = {name: value for name, value in metadata.items() if value}
    image.save(file, raster.format, **_QUALITY[raster.format], **present)
