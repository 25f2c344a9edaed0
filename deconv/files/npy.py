"""NumPy arrays, never unpickled."""

from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.raster import Raster
from deconv.files.reading import Wanted
from deconv.imaging.picture.axes import ends_in_colour


def read_array(file: BinaryIO, wanted: Wanted | None = None) -> NDArray[Any]:
    old = npy_format.read_magic(file) == (1, 0)
    header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
    shape, _, dtype = header(file)
    (wanted or Wanted()).require_within(shape[:-1] if ends_in_colour(shape) else shape)
    if dtype.kind not in "buifU":
        raise InputError(f"it holds {dtype} values, not real numbers")
    file.seek(0)
    return np.asarray(npy_format.read_array(file, allow_pickle=False))


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    pixels = read_array(file, wanted)
    if pixels.ndim < 2 or not pixels.size or pixels.dtype.kind == "U":
        raise InputError(f"it holds {pixels.dtype} of the shape {pixels.shape}, not a picture")
    return Raster(pixels.astype(pixels.dtype.newbyteorder("="), copy=False))


def write(file: BinaryIO, raster: Raster, suffix: str) -> None:
    np.save(file, raster.samples(), allow_pickle=False)
