"""Where a restored picture goes. Whatever can be refused is refused before the work."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.conversion import is_beyond_white
from deconv.files.images import output_format, write_image
from deconv.files.raster import Raster, white
from deconv.options import Options


def check_output(path: Path, raster: Raster, options: Options) -> None:
    """Raise unless `save_picture` will be able to write a result for this input."""
    if output_format(path, raster).bits and options.as_float:
        raise InputError(f"{path}: this format cannot hold floats: use .tif, .fits or .npy")


def save_picture(
    path: Path, raster: Raster, pixels: NDArray[Any], job: str, options: Options
) -> list[str]:
    """Write a result with its input's metadata, and return a warning for each thing lost."""
    format, dtype, warnings = output_format(path, raster), raster.pixels.dtype, []
    if format.bits and pixels.dtype.kind == "f" and not is_beyond_white(raster.pixels):
        if dtype.kind == "u":
            warnings.append(
                f"{format.name} cannot hold floats, so peaks above white were clipped: use .tif"
            )
        pixels = np.nan_to_num(pixels).clip(0, white(dtype))
        pixels = pixels.round().astype(dtype) if dtype.kind == "u" else pixels
    history = f"deconv {job} {options.flags()}".strip()
    result = replace(raster, pixels=pixels, native={**raster.native, "history": history})
    return warnings + write_image(path, result)
