"""TIFF, with the axes and voxel size of ImageJ and OME stacks."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files import exif, imagej, ome, tiff_tags
from deconv.files.parts import PlanesInFile, placeholder
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.imaging.picture.metadata import MICRONS, Metadata

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS, _YCBCR = 0, 1, 2, 3, 5, 6
_PREMULTIPLIED, _STRAIGHT = 1, 2
_JPEG_COMPRESSIONS = (6, 7)
_NO_UNIT, _UNITS_PER_INCH = 1, {2: 1.0, 3: 2.54}
_DESCRIPTION, _XMP = 270, 700
_PIXELS_PER_ENTRY = 256  # listing a plane costs about as much as reading this many pixels
_CLASSIC_LIMIT = 2**32 - 2**25


def count(file: BinaryIO) -> int:
    """Outside OME, the further images of a file are mostly thumbnails."""
    with tifffile.TiffFile(file) as tiff:
        _require_modest_claims(tiff, Wanted())
        return len(tiff.series) if tiff.is_ome else 1


def require_own_folder(path: Path) -> None:
    """Raise if reading this file would open one in another folder, as OME-TIFF can ask."""
    names = []
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # reading tells of other faults
        names = ome.companions(tiff.ome_metadata) if tiff.is_ome else []
    if any({"/", "\\", ":"} & set(name) for name in names):
        raise InputError(f"{path}: its planes are in a file of another folder")


def _require_modest_claims(tiff: Any, wanted: Wanted) -> None:
    """tifffile lists every plane that a description claims, before any can be counted."""
    if tiff.is_ome:
        # Of several series only one is read, but all of their planes are listed.
        wanted.require_within([ome.claimed_planes(tiff.ome_metadata), _PIXELS_PER_ENTRY])
    elif tiff.is_imagej:
        planes = imagej.claimed_planes(tiff.imagej_metadata)
        wanted.require_within(
            [
                planes,
                max(_PIXELS_PER_ENTRY, tiff.pages.first.size // tiff.pages.first.samplesperpixel),
            ]
        )


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with tifffile.TiffFile(file) as tiff:
        # Uncompressed planes are no larger than their file, whatever its header claims.
        held = max(wanted.megapixels, tiff.filehandle.size / 1e6) if wanted.by_parts else 0
        _require_modest_claims(tiff, replace(wanted, megapixels=held or wanted.megapixels))
        if not tiff.series:
            raise InputError("the file is damaged or cut off (it holds no image)")
        index, notes = wanted.among(len(tiff.series))
        series = tiff.series[index]
        page, axes = series.keyframe, series.axes
        # Whatever they are called, the samples of a pixel are its colours.
        if "S" not in axes and page.samplesperpixel > 1 and page.axes.endswith("S"):
            axes = axes[:-1] + "S"
        sizes = list(zip(series.shape, axes, strict=True))
        samples = math.prod(n for n, axis in sizes if axis == "S")
        if wanted.by_parts:
            return _by_parts(file, tiff, index, notes)
        wanted.require_within([n for n, axis in sizes if axis != "S"], samples)
        _require_whole(tiff, series)
        pixels = series.asarray()
        if "S" in axes:
            pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
        axes = "".join(a if a in "TZCYXS" else "Q" for a in axes)
        if "YX" not in axes:
            raise InputError(f"its axes are {series.axes}, which is no picture")
        native, alpha = _native(tiff, page, index), None
        if page.extrasamples and page.extrasamples[-1] in (_PREMULTIPLIED, _STRAIGHT):
            pixels, alpha = pixels[..., :-1], pixels[..., -1]
            native["premultiplied"] = page.extrasamples[-1] == _PREMULTIPLIED
            if pixels.shape[-1] == 1:
                pixels, axes = pixels[..., 0], axes[:-1]
        # ImageJ stores a display table as a palette; the values are the measurement.
        if page.photometric == _PALETTE and not tiff.is_imagej:
            pixels, axes = _palette(page.colormap)[pixels], axes + "S"
        else:
            pixels = _brightness(pixels, page, native)
        per_inch = _UNITS_PER_INCH.get(page.resolutionunit) if "XResolution" in page.tags else None
        described = tiff.is_ome or tiff.is_imagej or page.description.startswith('{"shape"')
        return Raster(
            pixels,
            axes,
            alpha=alpha,
            cmyk=page.photometric == _INKS,
            icc=page.iccprofile,
            exif=exif.read_from_tiff(file, tiff.pages.first),
            xmp=tiff_tags.text(page, _XMP),
            description=None if described else tiff_tags.text(page, _DESCRIPTION),
            dpi=(page.resolution[0] * per_inch, page.resolution[1] * per_inch)
            if per_inch
            else None,
            metadata=_metadata(tiff, page, native),
            native=native,
            notes=notes,
        )


def _by_parts(file: BinaryIO, tiff: Any, index: int, notes: tuple[str, ...]) -> Raster:
    series = tiff.series[index]
    page, axes = series.keyframe, "".join(a if a in "TZCYX" else "Q" for a in series.axes)
    native, pixels = _native(tiff, page, index), placeholder(series.shape, series.dtype)
    grey = page.photometric == _GREY or (page.photometric == _PALETTE and tiff.is_imagej)
    if grey and page.is_final and page.axes == "YX" and axes.endswith("YX"):
        _require_whole(tiff, series)
        planes = math.prod(series.shape[:-2])
        if series.dataoffset is None:
            offsets = np.array([each.dataoffsets[0] for each in series])
        else:
            offsets = series.dataoffset + page.nbytes * np.arange(planes)
        if offsets.max() + page.nbytes > tiff.filehandle.size:
            raise InputError("the file is cut off")
        dtype = np.dtype(tiff.byteorder + series.dtype.char)
        native["parts"] = PlanesInFile(
            Path(file.name), series.shape, dtype, offsets.reshape(series.shape[:-2])
        )
    return Raster(pixels, axes, metadata=_metadata(tiff, page, native), native=native, notes=notes)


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


def _brightness(pixels: NDArray[Any], page: Any, native: dict[str, Any]) -> NDArray[Any]:
    """Pixels in which larger is brighter, and that fill a whole number of bytes.

    Where turning the values round would change a measurement, `native` notes it instead.
    """
    decoded = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
    if page.photometric not in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS) and not decoded:
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"its colour space is {name}: save it as RGB or grey")
    if pixels.dtype.kind == "c":
        raise InputError("it holds complex numbers")
    top = 2**page.bitspersample - 1
    if page.bitspersample < 8:
        pixels, top = pixels.astype(np.uint8) * (255 // top), 255
    elif page.bitspersample % 8 and pixels.dtype.kind == "u":
        native["white"] = top
    turnable = pixels.dtype.kind == "u" and "imagej" not in native
    native["white_is_zero"] = page.photometric == _WHITE_IS_ZERO and not turnable
    inverted = page.photometric == _INKS or (page.photometric == _WHITE_IS_ZERO and turnable)
    return top - pixels if inverted and pixels.dtype.kind == "u" else pixels


def _native(tiff: Any, page: Any, series: int) -> dict[str, Any]:
    native: dict[str, Any] = {}
    if "XResolution" in page.tags:
        native["tiff_resolution"] = page.resolution, int(page.resolutionunit)
    native["tiff_tags"] = tiff_tags.passed_on(page)
    native["pointing_tags"] = tiff_tags.points_into_its_file(page)
    if tiff.is_ome:
        native["ome"] = ome.of_one_image(tiff.ome_metadata, series)
    elif tiff.is_imagej:
        native["imagej"], native["colormap"] = imagej.kept(tiff.imagej_metadata), page.colormap
    return native


def _no_data(page: Any) -> float | None:
    """GDAL's mark, as the pixels hold it once they are read."""
    try:
        mark = float((tiff_tags.text(page, tiff_tags.NO_DATA) or b"").replace(b",", b"."))
    except ValueError:
        return None
    with np.errstate(all="ignore"):
        held = np.array([mark]).astype(page.dtype)
    if page.photometric == _PALETTE or (held.dtype.kind != "f" and held[0] != mark):
        return None
    return float(_brightness(held, page, {})[0])


def _metadata(tiff: Any, page: Any, native: dict[str, Any]) -> Metadata:
    metadata = Metadata()
    if "ome" in native:
        metadata = ome.metadata(native["ome"])
    elif "imagej" in native:
        resolution = page.resolution if "XResolution" in page.tags else None
        metadata = imagej.metadata(tiff.imagej_metadata, resolution, page.photometric == _RGB)
        native["imagej_spacing"] = metadata.spacing
    return replace(metadata, no_data=_no_data(page))


def carried_tags(raster: Raster) -> list[tuple[Any, ...]]:
    """The tags that a result takes from its input, as tifffile writes them."""
    return [*raster.native.get("tiff_tags", ()), *tiff_tags.of_no_data(raster.metadata.no_data)]


def _scale(raster: Raster) -> dict[str, Any]:
    """The resolution as the input's own tags gave it, unless the picture has been turned since."""
    if "tiff_resolution" in raster.native:
        pair, unit = raster.native["tiff_resolution"]
        return {
            "resolution": pair[:: -1 if raster.metadata.orientation >= 5 else 1],
            "resolutionunit": unit,
        }
    return {"resolution": raster.dpi, "resolutionunit": "inch" if raster.dpi else "none"}


def _described(
    raster: Raster, axes: str, colours: int, as_ome: bool
) -> tuple[NDArray[Any], dict[str, Any]]:
    """The samples in their stored order, and the arguments that describe them."""
    if as_ome:
        samples, xml = ome.planes_and_description(raster)
        return samples, {"description": xml, "metadata": None}
    samples, native = raster.samples(), raster.native
    fits_imagej = samples.dtype.char in "BHhf" and (colours == 1 or samples.itemsize == 1)
    described = {"metadata": {**native.get("imagej", {}), "axes": axes}}
    if "imagej" in native and fits_imagej:
        table = native["colormap"] if samples.dtype.char == "B" else None
        return samples, {**described, "imagej": True, "colormap": table}
    described["metadata"] = {
        k: v for k, v in described["metadata"].items() if isinstance(v, str | int | float)
    }
    return samples, {**described, "description": raster.description}


def write(file: BinaryIO, raster: Raster, suffix: str) -> None:
    native, spacing = raster.native, raster.metadata.spacing
    if spacing != native.get("imagej_spacing", spacing):
        described, resolution = imagej.with_spacing(native["imagej"], spacing)
        native = native | {"imagej": described, "tiff_resolution": (resolution, _NO_UNIT)}
        raster = replace(raster, native=native)
    own_scale = spacing and spacing.unit == MICRONS and "imagej" not in native
    as_ome = bool(own_scale or suffix.startswith(".ome") or "ome" in native or "vendor" in native)
    colours = raster.pixels.shape[-1] if raster.layout.endswith("S") else 1
    several = colours > 1 or raster.alpha is not None or raster.layout.endswith("S")
    axes = raster.layout.removesuffix("S") + "S" * several
    samples, described = _described(raster, axes, colours, as_ome)
    photometric, primaries = (
        (_INKS, 4) if raster.cmyk else (_RGB, 3) if colours >= 3 else (_GREY, 1)
    )
    if native.get("white_is_zero"):
        photometric = _WHITE_IS_ZERO
    if raster.cmyk and samples.dtype.kind == "u":
        samples = np.concatenate([~samples[..., :4], samples[..., 4:]], -1)
    extras = [0] * (colours - primaries)
    extras += [_PREMULTIPLIED if native.get("premultiplied") else _STRAIGHT] * (
        raster.alpha is not None
    )
    big = samples.nbytes > _CLASSIC_LIMIT and not described.get("imagej")
    camera = None if big else raster.exif
    tags = [*exif.tiff_tags(camera), *carried_tags(raster)]
    tags += [(_XMP, "B", len(raster.xmp), raster.xmp, True)] if raster.xmp else []
    tifffile.imwrite(
        file,
        samples,
        byteorder="<",
        bigtiff=big,
        ome=False,
        photometric=None if described.get("colormap") is not None else photometric,
        planarconfig="contig" if several else None,
        extrasamples=extras or None,
        iccprofile=raster.icc,
        extratags=tags,
        software="deconv",
        **_scale(raster),
        **described,
    )
    if camera:
        exif.attach_directories(file, camera)
