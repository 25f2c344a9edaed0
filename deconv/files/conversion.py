"""Reducing a picture to what an output format can hold."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.files.formats import Format
from deconv.files.raster import Raster, to_depth, white

_FIELDS = {
    "alpha": "transparency",
    "icc": "ICC profile",
    "exif": "EXIF data",
    "xmp": "XMP data",
    "description": "description",
    "dpi": "resolution",
}
_HEADER = "header, with its coordinates or voxel size"
_NATIVE = {
    **dict.fromkeys(("fits_header", "imagej", "ome", "vendor"), _HEADER),
    "tiff_tags": "GeoTIFF, IPTC or maker's tags",
    "pointing_tags": "maker's tags that point into the old file",
    "png_chunks": "PNG's text and colour tags",
    "iptc": "IPTC data",
    "nclx": "colour space",
}
_LONGEST_JPEG_SEGMENT = 65_500
_SHOWN = (0.005, 0.9995)  # a preview spans these quantiles, so that a few stars cannot darken it
_LIFT = 30.0  # and lifts faint values by this factor


def _has(raster: Raster, key: str) -> bool:
    return key in raster.native and (key == "imagej" or bool(raster.native[key]))


def is_beyond_white(pixels: NDArray[Any]) -> bool:
    """Whether the values are counts or the like, which have no white."""
    if pixels.dtype.kind == "f":
        return bool(np.nanmax(np.abs(pixels)) > 2)
    return pixels.dtype.kind == "i" or (pixels.dtype.kind == "u" and pixels.itemsize > 2)


def _stretched(pixels: NDArray[Any]) -> NDArray[Any]:
    black, top = np.nanquantile(pixels[:: 1 + len(pixels) // 1000], _SHOWN, axis=(0, 1))
    shares = (pixels - black) / (np.max(top - black) or 1)
    return np.asarray(np.arcsinh(_LIFT * shares) / np.arcsinh(_LIFT), np.float32)


def _with_plain_colours(raster: Raster) -> Raster:
    """Without the conventions that only TIFF can state."""
    pixels, native = raster.pixels, raster.native
    if native.get("white_is_zero"):
        pixels = np.nanmax(pixels, initial=1) - pixels if pixels.dtype.kind == "f" else ~pixels
    if native.get("premultiplied") and raster.alpha is not None:
        cover = np.maximum(raster.alpha / white(raster.alpha.dtype), 1e-6)
        straight = pixels / (cover[..., None] if raster.layout.endswith("S") else cover)
        whole = pixels.dtype.kind != "f"
        pixels = (straight.round().clip(0, white(pixels.dtype)) if whole else straight).astype(
            pixels.dtype
        )
    return replace(raster, pixels=pixels)


def _with_other_mark(raster: Raster, format: Format, lost: list[str]) -> Raster:
    """Pixels that hold no data become NaN or transparent, where no value can be declared."""
    blank = raster.pixels == raster.metadata.no_data
    raster = replace(raster, metadata=replace(raster.metadata, no_data=None))
    if not blank.any():
        return raster
    if format.bits and "alpha" in format.holds and not raster.is_stack:
        alpha = np.full(raster.space, 255, np.uint8) if raster.alpha is None else raster.alpha
        raster = replace(raster, alpha=alpha * ~blank.reshape(*alpha.shape, -1).all(-1))
    elif format.bits:
        lost.append("the mark of pixels with no data")
    if format.bits and not is_beyond_white(raster.pixels):
        return raster
    floats = raster.pixels.astype(np.result_type(raster.pixels, np.float32))
    return replace(raster, pixels=np.where(blank, np.nan, floats))


def _as_photograph(raster: Raster, format: Format, lost: list[str]) -> Raster:
    if raster.may_be_colour:
        pixels = np.moveaxis(raster.pixels, 0, -1)
    else:
        pixels = np.atleast_3d(raster.pixels[(0,) * raster.layout.index("Y")])
    colours = 4 if raster.cmyk else 3 if pixels.shape[-1] >= 3 else 1
    alpha = raster.alpha
    if pixels.shape[-1] > colours:
        # A plain array's last sample can only be alpha, but a file would have said so.
        if not raster.axes and "alpha" in format.holds:
            alpha = pixels[..., -1]
        else:
            lost.append("the samples beyond the colours")
        pixels = pixels[..., :colours]
    shallow = format.bits == 8 or pixels.dtype in (np.uint8, np.bool_)
    depth, top = np.dtype(np.uint8 if shallow else np.uint16), raster.native.get("white")
    if is_beyond_white(pixels):
        pixels = _stretched(pixels)
        lost.append("these values, so it is only a preview with stretched tones")
    elif pixels.dtype not in (depth, np.bool_):
        if pixels.dtype == np.uint16 and not top and 255 < pixels.max() < 2**14:
            top = 2 ** max(10, int(pixels.max()).bit_length()) - 1
        lost.append(
            f"{pixels.dtype} values, so they were stored in {8 * depth.itemsize} bits"
            + f", with {top} as white" * bool(top)
        )
    pixels = to_depth(
        pixels / np.float32(top) if top and pixels.dtype.kind == "u" else pixels, depth
    )
    pixels = pixels[..., 0] if colours == 1 else pixels
    alpha = None if alpha is None else to_depth(alpha, depth)
    return replace(raster, pixels=pixels, axes="YXS"[: pixels.ndim], alpha=alpha)


def fitted(raster: Raster, format: Format) -> tuple[Raster, list[str]]:
    """`raster` reduced to what the format holds, and a warning for each thing that this loses."""
    lost, holds = list[str](), set(format.holds.split())
    if format.name != "TIFF":
        if raster.metadata.no_data is not None and raster.format != format.name:
            raster = _with_other_mark(raster, format, lost)
        raster = _with_plain_colours(raster)
    if format.name == "JPEG":
        holds -= {
            n
            for n in ("xmp", "exif", "description")
            if len(getattr(raster, n) or b"") > _LONGEST_JPEG_SEGMENT
        }
    if raster.cmyk and "cmyk" not in holds:
        raster = raster.as_rgb()
        lost.append("CMYK colours, so they were turned into RGB")
    for field, name in _FIELDS.items():
        if getattr(raster, field) is not None and field not in holds:
            raster = replace(raster, **{field: None})  # type: ignore[arg-type]
            lost.append(f"the {name}")
    lost += [
        f"the {name}" for key, name in _NATIVE.items() if _has(raster, key) and key not in holds
    ]
    if format.bits:
        raster = _as_photograph(raster, format, lost)
    return replace(raster, format=format.name), [f"{format.name} cannot hold {x}" for x in lost]
