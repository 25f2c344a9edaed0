"""TIFF, with the axes and voxel size of ImageJ and OME stacks."""

import math
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files import tiff_exif
from deconv.files.raster import Raster, require_within

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS, _YCBCR = 0, 1, 2, 3, 5, 6
_PREMULTIPLIED, _STRAIGHT = 1, 2
_JPEG_COMPRESSIONS = (6, 7)
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_IMAGEJ_LAYOUT_KEYS = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "Overlays"}
_OME_KEPT = ("PhysicalSize", "TimeIncrement")
_CLASSIC_LIMIT = 2**32 - 2**25


def read(file: BinaryIO, megapixels: float) -> Raster:
    with tifffile.TiffFile(file) as tiff:
        if not tiff.series:
            raise InputError("the file is damaged or cut off (it holds no image)")
        series = tiff.series[0]
        page, axes = series.keyframe, series.axes
        require_within([n for n, a in zip(series.shape, axes, strict=True) if a != "S"], megapixels)
        _require_whole(tiff, series)
        pixels = series.asarray()
        if "S" in axes:
            pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
        axes = "".join(a if a in "TZCYXS" else "Q" for a in axes)
        if "YX" not in axes:
            raise InputError(f"its axes are {series.axes}, which is no picture")
        native, alpha = _native(tiff, page), None
        if page.extrasamples and page.extrasamples[-1] in (_PREMULTIPLIED, _STRAIGHT):
            pixels, alpha = pixels[..., :-1], pixels[..., -1]
            native["tiff_alpha"] = int(page.extrasamples[-1])
            if pixels.shape[-1] == 1:
                pixels, axes = pixels[..., 0], axes[:-1]
        # ImageJ stores a display table as a palette; the values are the measurement.
        if page.photometric == _PALETTE and not tiff.is_imagej:
            pixels, axes = _palette(page.colormap)[pixels], axes + "S"
        else:
            pixels = _brightness(pixels, page, tiff.is_imagej)
        per_inch = _UNITS_PER_INCH.get(page.resolutionunit) if "XResolution" in page.tags else None
        others = len(tiff.series) - 1
        return Raster(
            pixels,
            axes,
            alpha=alpha,
            cmyk=page.photometric == _INKS,
            icc=page.iccprofile,
            exif=tiff_exif.read_exif(file),
            dpi=(page.resolution[0] * per_inch, page.resolution[1] * per_inch)
            if per_inch
            else None,
            native=native,
            notes=(f"only the first of its {others + 1} images is used",) * bool(others),
        )


def _require_whole(tiff: Any, series: Any) -> None:
    """tifffile fills what is missing with zeros, or ends a stack early."""
    last = tiff.pages[-1]
    ends = map(sum, zip(last.dataoffsets, last.databytecounts, strict=True))
    handle, layout = tiff.filehandle, tiff.tiff
    handle.seek(tiff.pages.next_page_offset)
    dangling = any(handle.read(layout.offsetsize))
    announced = (tiff.imagej_metadata or {}).get("images", 0)
    found = series.size // math.prod(series.keyframe.shape)
    if (
        dangling
        or max(ends, default=0) > handle.size
        or found < announced // series.keyframe.samplesperpixel
    ):
        raise InputError("the file is cut off")
    if series.kind == "ome" and any(page is None for page in series):
        raise InputError("some of its planes are in other files: export it as one file")


def _palette(colormap: NDArray[Any]) -> NDArray[Any]:
    colours = colormap.T
    if colours.max() < 256:
        return colours.astype(np.uint8)
    shallow = ((colours % 257 == 0) | (colours % 256 == 0)).all()
    return (colours >> 8).astype(np.uint8) if shallow else colours


def _brightness(pixels: NDArray[Any], page: Any, is_imagej: bool) -> NDArray[Any]:
    """Pixels in which larger is brighter, and that fill a whole number of bytes."""
    decoded = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
    if page.photometric not in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS) and not decoded:
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"its colour space is {name}: save it as RGB or grey")
    if pixels.dtype.kind == "c":
        raise InputError("it holds complex numbers")
    top = 2**page.bitspersample - 1
    if page.bitspersample < 8:
        pixels, top = pixels.astype(np.uint8) * (255 // top), 255
    inverted = page.photometric == _INKS or (page.photometric == _WHITE_IS_ZERO and not is_imagej)
    return top - pixels if inverted and pixels.dtype.kind == "u" else pixels


def _native(tiff: Any, page: Any) -> dict[str, Any]:
    native: dict[str, Any] = {}
    if page.resolutionunit not in _UNITS_PER_INCH and "XResolution" in page.tags:
        native["tiff_resolution"] = page.resolution
    if tiff.is_ome:
        image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        native["ome"] = {key: value for key, value in pixels.items() if key.startswith(_OME_KEPT)}
        channels = pixels.get("Channel", [])
        names = [c.get("Name") for c in (channels if isinstance(channels, list) else [channels])]
        if names and None not in names:
            native["ome"]["Channel"] = {"Name": [str(name) for name in names]}
    elif tiff.is_imagej:
        described = tiff.imagej_metadata.items()
        native["imagej"] = {k: v for k, v in described if k not in _IMAGEJ_LAYOUT_KEYS}
    return native


def write(file: BinaryIO, raster: Raster) -> None:
    samples, native = raster.samples(), raster.native
    axes = raster.layout.rstrip("S") + "S" * (samples.ndim > len(raster.layout.rstrip("S")))
    colours = raster.pixels.shape[-1] if raster.layout.endswith("S") else 1
    photometric, primaries = (
        (_INKS, 4) if raster.cmyk else (_RGB, 3) if colours >= 3 else (_GREY, 1)
    )
    if raster.cmyk and samples.dtype.kind == "u":
        samples = np.concatenate([~samples[..., :4], samples[..., 4:]], -1)
    extras = [0] * (colours - primaries)
    extras += [native.get("tiff_alpha", _STRAIGHT)] * (raster.alpha is not None)
    ome = "ome" in native
    imagej = (
        "imagej" in native
        and samples.dtype.char in "BHhf"
        and (colours == 1 or samples.itemsize == 1)
    )
    big = samples.nbytes > _CLASSIC_LIMIT and not imagej
    exif = None if big else raster.exif
    described = native.get("ome") or native.get("imagej") or {}
    tifffile.imwrite(
        file,
        samples,
        byteorder="<",
        bigtiff=big,
        imagej=imagej,
        ome=ome,
        photometric=photometric,
        planarconfig="contig" if axes.endswith("S") else None,
        extrasamples=extras or None,
        resolution=raster.dpi or native.get("tiff_resolution"),
        resolutionunit="inch" if raster.dpi else "none",
        iccprofile=raster.icc,
        metadata={**described, "axes": axes},
        extratags=tiff_exif.extra_tags(exif),
        software="deconv",
    )
    if exif:
        tiff_exif.attach_directories(file, exif)
