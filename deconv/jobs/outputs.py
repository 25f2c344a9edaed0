"""Where a restored picture goes. Whatever can be refused is refused before the work."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.conversion import is_beyond_white
from deconv.files.disk import writing
from deconv.files.formats import format_of, named_format, suffix_of
from deconv.files.images import count_series, output_format, write_image
from deconv.files.raster import Raster, white
from deconv.options import Options


def check_output(path: Path, raster: Raster, options: Options) -> None:
    """Raise unless `save_picture` will be able to write a result for this input."""
    if output_format(path, raster).bits and options.as_float:
        raise InputError(f"{path}: this format cannot hold floats: use .tif, .fits or .npy")


def would_clip(path: Path, raster: Raster, pixels: NDArray[Any]) -> bool:
    """Whether a deep picture's peaks have outgrown its type, and this format holds no floats."""
    widened = raster.pixels.dtype == np.uint16 and pixels.dtype.kind == "f"
    return widened and bool(output_format(path, raster).bits)


def _without_folders(options: Options) -> Options:
    """A result is passed on, and should not tell where its maker keeps their files."""
    chosen = options.changed().items()
    names: dict[str, Any] = {key: Path(x.name) for key, x in chosen if isinstance(x, Path)}
    return replace(options, kernel=tuple(Path(name).name for name in options.kernel), **names)


def _can_be_copied(source: Path, path: Path, options: Options) -> bool:
    """Whether the source's own bytes are the file that is asked for."""
    # .jpg and .jpeg are one kind of file, but .fits and .fits.gz, or .tif and .ome.tif, are not.
    endings = {suffix_of(x).lower() for x in (source, path)}
    return (
        source.is_file()
        and format_of(source) is named_format(path)
        and (len(endings) == 1 or all(ending.count(".") < 2 for ending in endings))
        and all(Path(name).is_dir() for name in options.kernel)  # no calibration there suited
        and not (options.as_float or options.voxel_size or options.series)
        and count_series(source) == 1
    )


def save_picture(
    path: Path,
    raster: Raster,
    pixels: NDArray[Any],
    job: str,
    options: Options,
    source: Path | None = None,
) -> list[str]:
    """Write a result with its input's metadata, and return a warning for each thing lost.

    A picture that a search left as it is gets the very bytes of its `source`, where it can.
    """
    untouched = source and np.array_equal(pixels, raster.pixels, equal_nan=True)
    if source and untouched and _can_be_copied(source, path, options):
        with source.open("rb") as original, writing(path) as copy:
            shutil.copyfileobj(original, copy)
        return []
    format, dtype, warnings = output_format(path, raster), raster.pixels.dtype, []
    if format.bits and pixels.dtype.kind == "f" and not is_beyond_white(raster.pixels):
        if dtype.kind == "u":
            warnings.append(
                f"{format.name} cannot hold floats, so peaks above white were clipped: use .tif"
            )
        pixels = np.nan_to_num(pixels).clip(0, white(dtype))
        pixels = pixels.round().astype(dtype) if dtype.kind == "u" else pixels
    history = f"deconv {job} {_without_folders(options).flags()}".strip()
    metadata = raster.metadata.with_voxel_size(options.voxel_size)
    native = {**raster.native, "history": history}
    result = replace(raster, pixels=pixels, metadata=metadata, native=native)
    return warnings + write_image(path, result)
