"""HEIF, through pillow-heif."""

from typing import Any, BinaryIO

import numpy as np

from deconv.files.exif import with_prefix
from deconv.files.photos import OTHER_IMAGES
from deconv.files.profiles import is_usual_space
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, optional
from deconv.files.xmp import without_attachments
from deconv.imaging.picture.metadata import Metadata


def library() -> Any:
    return optional("pillow_heif", "HEIF", "heif")


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    image = library().open_heif(file, convert_hdr_to_8bit=False)
    wanted.require_within(image.size)
    # The decoder has turned the picture already.
    orientation = library().set_orientation(info := image.info) or 1
    space = info.get("nclx_profile") or {}
    usual = is_usual_space(
        space.get("color_primaries", 1), space.get("transfer_characteristics", 1)
    )
    others = len(image) > 1 or info.get("aux") or info.get("depth_images")
    return Raster.flat(
        np.array(image),
        has_alpha=image.has_alpha,
        icc=info.get("icc_profile") or None,
        exif=with_prefix(info.get("exif")),
        xmp=without_attachments(info.get("xmp")),
        metadata=Metadata(kind="photograph", orientation=orientation),
        native={
            "nclx": None if usual else space,
            "premultiplied": image.premultiplied_alpha,
            "heif_bits": info.get("bit_depth"),
        },
        notes=(OTHER_IMAGES,) * bool(others),
    )


def write(file: BinaryIO, raster: Raster, suffix: str) -> None:
    samples = raster.samples()
    mode = ("L", "LA", "RGB", "RGBA")[np.atleast_3d(samples).shape[2] - 1]
    deep = samples.dtype == np.uint16
    bits = 10 if raster.native.get("heif_bits") == 10 else 12
    metadata: dict[str, Any] = {"icc_profile": raster.icc, "exif": raster.exif, "xmp": raster.xmp}
    metadata |= {"nclx_profile": raster.native.get("nclx"), "bit_depth": bits * deep}
    present = {name: value for name, value in metadata.items() if value}
    size = samples.shape[1::-1]
    library().encode(
        mode + ";16" * deep, size, samples.tobytes(), file, quality=95, chroma=444, **present
    )
