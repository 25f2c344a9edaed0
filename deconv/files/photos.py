"""JPEG, WebP, BMP and HEIF, through Pillow."""

import warnings
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from deconv.errors import InputError
from deconv.files.raster import Raster, require_within

_QUALITY: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}


def read(file: BinaryIO, megapixels: float) -> Raster:
    # Our own limit stands in for Pillow's, which is lower and cannot be set for one call.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(file, formats=list(_QUALITY))
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    require_within(image.size, megapixels)
    info, animated = image.info, image.format == "WEBP" and getattr(image, "is_animated", False)
    mode = {"1": "L", "P": "RGBA" if image.has_transparency_data else "RGB"}.get(image.mode)
    samples = np.array(image.convert(mode) if mode else image)
    dpi = tuple(float(d) for d in info.get("dpi", ()))
    return Raster.flat(
        255 - samples if image.mode == "CMYK" else samples,
        has_alpha=(mode or image.mode).endswith("A"),
        cmyk=image.mode == "CMYK",
        icc=info.get("icc_profile") or None,
        exif=_with_prefix(info.get("exif")),
        dpi=dpi if dpi and min(dpi) > 0 else None,
        notes=("only the first frame of the animation is used",) * animated,
    )


def _with_prefix(exif: bytes | None) -> bytes | None:
    return b"Exif\0\0" + exif.removeprefix(b"Exif\0\0") if exif else None


def write(file: BinaryIO, raster: Raster) -> None:
    samples = raster.samples()
    if raster.cmyk:
        image = Image.frombytes("CMYK", samples.shape[1::-1], (255 - samples).tobytes())
    else:
        image = Image.fromarray(samples)
    metadata = {"icc_profile": raster.icc, "exif": raster.exif, "dpi": raster.dpi}
    present = {name: value for name, value in metadata.items() if value}
    image.save(file, raster.format, **_QUALITY[raster.format], **present)


def heif_library() -> ModuleType:
    try:
        import pillow_heif
    except ImportError as error:
        raise InputError("HEIF needs the optional extra deconv-imaging[heif]") from error
    library: ModuleType = pillow_heif
    return library


def read_heif(file: BinaryIO, megapixels: float) -> Raster:
    library = heif_library()
    image = library.open_heif(file, convert_hdr_to_8bit=False)
    require_within(image.size, megapixels)
    # The decoder has turned the picture already.
    library.set_orientation(image.info)
    return Raster.flat(
        np.array(image),
        has_alpha=image.has_alpha,
        icc=image.info.get("icc_profile") or None,
        exif=_with_prefix(image.info.get("exif")),
    )


def write_heif(file: BinaryIO, raster: Raster) -> None:
    samples = raster.samples()
    mode = ("L", "LA", "RGB", "RGBA")[np.atleast_3d(samples).shape[2] - 1]
    mode += ";16" * (samples.dtype == np.uint16)
    metadata = {"icc_profile": raster.icc, "exif": raster.exif}
    present = {name: value for name, value in metadata.items() if value}
    heif_library().encode(
        mode, samples.shape[1::-1], samples.tobytes(), file, quality=95, chroma=444, **present
    )
