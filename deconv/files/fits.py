"""FITS, through astropy. The header is kept, and the other extensions byte for byte."""

import bz2
import gzip
import io
import math
import warnings
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError, printable
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns, optional, positive
from deconv.imaging.picture.metadata import ARCSECONDS, Metadata, Spacing

# These describe the stored numbers, which a result does not share.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_OF_MOSAIC = ("BAYERPAT", "COLORTYP", "XBAYROFF", "YBAYROFF")
_OF_COORDINATES = ("WCSDVARR", "D2IMARR", "WCS-TAB")  # extensions that a header refers to
_BLOCK = 2880
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2}
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}


def library() -> Any:
    return optional("astropy.io.fits", "FITS", "fits")


def _unpacked(file: BinaryIO) -> BinaryIO:
    file.seek(0)
    packer = _PACKERS.get(file.read(2))
    file.seek(0)
    return packer.open(file) if packer else file


def is_fits(file: BinaryIO) -> bool:
    try:
        return _unpacked(file).read(9) == b"SIMPLE  ="
    except (OSError, EOFError):
        return False


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    fits, stream = library(), _unpacked(file)
    raw = {"memmap": False, "do_not_scale_image_data": True, "uint": False}
    with warnings.catch_warnings(action="ignore"), fits.open(stream, **raw) as units:
        images = [i for i, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise InputError("the FITS file holds no image, only headers, tables or spectra")
        science = next((n for n, i in enumerate(images) if units[i].name == "SCI"), 0)
        chosen, notes = wanted.among(len(images), science)
        unit = units[images[chosen]]
        wanted.require_within(unit.shape)
        header, place = unit.header.copy(), unit.fileinfo()
        pixels = _physical(unit.data, header)
        # An extension states only what differs from a primary header that has no data.
        stated = dict(header) if units[0].shape else {**units[0].header, **header}
        stream.seek(0)
        before = stream.read(place["hdrLoc"])
        stream.seek(place["datLoc"] + place["datSpan"])
        after = stream.read()
    # Some programs add an opaque alpha plane to their three colours.
    opaque = pixels.ndim == 3 and len(pixels) == 4 and pixels[3].min() == pixels[3].max() > 0
    return Raster(
        pixels[:3] if opaque else pixels,
        "YX".rjust(pixels.ndim, "Q"),
        metadata=_metadata(stated),
        native={
            "fits_header": header,
            "fits_around": (before, after),
            "exposure": positive(stated.get("EXPTIME", stated.get("EXPOSURE"))),
            "fits_alpha": pixels[3:] if opaque else None,
        },
        notes=notes,
    )


def _physical(stored: NDArray[Any], header: Any) -> NDArray[Any]:
    pixels = stored.astype(np.result_type(stored.dtype.newbyteorder("="), np.float32))
    if stored.dtype.kind in "iu" and isinstance(header.get("BLANK"), int | float):
        pixels[stored == header["BLANK"]] = np.nan
    pixels *= header.get("BSCALE", 1)
    pixels += header.get("BZERO", 0)
    return pixels


def _no_data(header: Any) -> float | None:
    """The standard has BLANK only for integers, which are read as NaN. Floats use it too."""
    if header["BITPIX"] > 0 or not isinstance(header.get("BLANK"), int | float):
        return None
    return float(_physical(np.array([header["BLANK"]], f"f{-header['BITPIX'] // 8}"), header)[0])


def _spacing(header: Any) -> Spacing:
    def number(key: str) -> float:
        return float(header[key]) if isinstance(header.get(key), int | float) else 0.0

    steps = [
        math.hypot(number(f"CD1_{n}"), number(f"CD2_{n}"))
        or abs(number(f"CDELT{n}")) * (math.hypot(number(f"PC1_{n}"), number(f"PC2_{n}")) or 1)
        for n in (2, 1)
    ]
    # With no unit, only a sky coordinate is in degrees.
    on_sky = "-" in str(header.get("CTYPE1", ""))
    unit = str(header.get("CUNIT1") or "deg" * on_sky).strip().lower()
    if in_microns(1, unit):
        depth = in_microns(number("CDELT3"), header.get("CUNIT3"))
        return Spacing((depth, in_microns(steps[0], unit), in_microns(steps[1], unit)))
    plain = next(filter(None, map(number, ("PIXSCALE", "SECPIX", "PIXELSCL"))), None)
    down, across = (positive(step, _ARCSECONDS.get(unit, 0)) or positive(plain) for step in steps)
    return Spacing((None, down, across), ARCSECONDS)


def _is_bottom_up(header: Any) -> bool | None:
    return {"BOTTOM-UP": True, "TOP-DOWN": False}.get(str(header.get("ROWORDER")).strip().upper())


def _bayer(header: Any) -> str | None:
    """The stated pattern starts at the picture's top, and at any offset."""
    pattern = str(header.get("BAYERPAT") or header.get("COLORTYP") or "").strip().upper()
    if sorted(pattern) != sorted("RGGB") or header["NAXIS"] != 2:
        return None
    down, across = (int(positive(header.get(f"{axis}BAYROFF")) or 0) for axis in "YX")
    down += header["NAXIS2"] - 1 if _is_bottom_up(header) else 0
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), (down, across), (0, 1)).ravel())


def _bytes_of(units: list[Any]) -> bytes:
    with warnings.catch_warnings(action="ignore"):
        library().HDUList(units).writeto(buffer := io.BytesIO(), output_verify="silentfix+ignore")
    return buffer.getvalue()


def of_stack(
    native: dict[str, Any], frames: int, seconds: float, demosaiced: bool
) -> dict[str, Any]:
    """The reference's headers, for the mean of several frames.

    Its other extensions, such as errors and flags, are true only of that one frame.
    """
    fits, (before, after) = library(), native["fits_around"]
    around = io.BytesIO((before or _bytes_of([fits.PrimaryHDU()])) + after)
    with warnings.catch_warnings(action="ignore"), fits.open(around) as units:
        primary, header = fits.PrimaryHDU(header=units[0].header), native["fits_header"].copy()
        for each in primary.header, header:
            each["NCOMBINE"] = frames, "Number of frames combined"
            if seconds:
                each["TOTALEXP"] = seconds, "[s] Total exposure of those frames"
            for key in ("NEXTEND", "CHECKSUM", "DATASUM", *_OF_MOSAIC * demosaiced):
                each.remove(key, ignore_missing=True)
        tables = [unit for unit in units[1:] if unit.name in _OF_COORDINATES]
        after = _bytes_of([fits.PrimaryHDU(), *tables])[_BLOCK:]
    primary.header.set("EXTEND", True, after="NAXIS")
    return native | {"fits_header": header, "fits_around": (before and _bytes_of([primary]), after)}


def _metadata(header: Any) -> Metadata:
    third = str(header.get("CTYPE3", "")).strip().upper()
    return Metadata(
        kind="measurement",
        tone="linear",
        mosaic=bool(_bayer(header)) or None,
        bayer=_bayer(header),
        bottom_up=_is_bottom_up(header),
        deep=True if third not in ("", "RGB", "COLOR", "COLOUR") else None,
        saturation=positive(header.get("SATURATE")),
        no_data=_no_data(header),
        spacing=_spacing(header),
    )


def _with_spacing(header: Any, spacing: Spacing) -> Any:
    """Coordinates that a header has already, such as the sky's, stay as they are."""
    header = header.copy()
    is_new = spacing.steps != _spacing(header).steps
    for axis, step in enumerate(reversed(spacing.steps), 1):
        if step and is_new and not ("-" in str(header.get("CTYPE1")) or "CD1_1" in header):
            header[f"CDELT{axis}"] = step
            header[f"CUNIT{axis}"] = spacing.unit.replace("µ", "u")
    return header


def _encoded(raster: Raster, tiled: bool) -> bytes:
    fits = library()
    header = _with_spacing(raster.native.get("fits_header", fits.Header()), raster.metadata.spacing)
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    if history := raster.native.get("history"):
        header.add_history(printable(history).encode("ascii", "backslashreplace").decode())
    pixels = np.moveaxis(raster.pixels, -1, 0) if raster.layout.endswith("S") else raster.pixels
    if (alpha := raster.native.get("fits_alpha")) is not None:
        pixels = np.concatenate([pixels, alpha])
    pixels = pixels.astype(np.float32) if pixels.dtype.char in "?e" else pixels
    before, after = raster.native.get("fits_around", (b"", b""))
    if tiled:
        lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
        units = [fits.PrimaryHDU(), fits.CompImageHDU(pixels, header, **lossless)]
    elif before:
        units = [fits.PrimaryHDU(), fits.ImageHDU(pixels, header)]
    else:
        units = [fits.PrimaryHDU(pixels, header)]
        units[0].header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    if (mark := raster.metadata.no_data) is not None:
        units[-1].header["BLANK"] = int(mark) if mark.is_integer() and abs(mark) < 2**63 else mark
    return b"".join([before, memoryview(_bytes_of(units))[_BLOCK * bool(before) :], after])


def write(file: BinaryIO, raster: Raster, suffix: str) -> None:
    content = _encoded(raster, tiled=suffix.endswith(".fz"))
    if suffix.endswith(".gz"):
        content = gzip.compress(content, 3, mtime=0)
    file.write(bz2.compress(content) if suffix.endswith(".bz2") else content)
