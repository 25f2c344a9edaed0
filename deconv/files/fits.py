"""FITS, through astropy. The header and the file's other extensions are kept."""

import gzip
import io
import warnings
from typing import Any, BinaryIO

import numpy as np

from deconv.errors import InputError
from deconv.files.raster import Raster, require_within

# These describe the stored numbers, which a result does not share.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def library() -> Any:
    try:
        from astropy.io import fits
    except ImportError as error:
        raise InputError("FITS needs the optional extra deconv-imaging[fits]") from error
    return fits


def read(file: BinaryIO, megapixels: float) -> Raster:
    fits = library()
    with warnings.catch_warnings(action="ignore"), fits.open(file, memmap=False) as units:
        images = [i for i, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise InputError("the FITS file holds no image, only headers, tables or spectra")
        index = next((i for i in images if units[i].name == "SCI"), images[0])
        require_within(units[index].shape, megapixels)
        header, stored = units[index].header.copy(), units[index].data
        pixels = stored.astype(np.result_type(stored.dtype.newbyteorder("="), np.float32))
        if stored.dtype.kind == "u" and "BLANK" in header:
            pixels[stored == header["BLANK"] + header.get("BZERO", 0)] = np.nan
        others = [None if i == index else unit.copy() for i, unit in enumerate(units)]
    note = f"of its {len(images)} images, only extension {index} is used"
    return Raster(
        pixels,
        "YX".rjust(pixels.ndim, "Q"),
        native={"fits_header": header, "fits_units": others},
        notes=(note,) * (len(images) > 1),
    )


def write(file: BinaryIO, raster: Raster) -> None:
    fits = library()
    header = raster.native.get("fits_header", fits.Header()).copy()
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    if history := raster.native.get("history"):
        header.add_history(history.encode("ascii", "backslashreplace").decode())
    pixels = np.moveaxis(raster.pixels, -1, 0) if raster.layout.endswith("S") else raster.pixels
    units = list(raster.native.get("fits_units", [None]))
    index = units.index(None)
    units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(pixels, header)
    # astropy refuses files that are open for both reading and writing.
    buffer = io.BytesIO()
    fits.HDUList(units).writeto(buffer, output_verify="silentfix+ignore")
    file.write(buffer.getbuffer())


def is_gzipped_fits(file: BinaryIO) -> bool:
    try:
        return gzip.GzipFile(fileobj=file).read(9) == b"SIMPLE  ="
    except (OSError, EOFError):
        return False
