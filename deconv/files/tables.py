"""The one reader of data tables, and reading and writing kernels."""

import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError, blaming
from deconv.files.disk import reading, write_text
from deconv.files.images import BY_SUFFIX, format_of, output_format, read_image, write_image
from deconv.files.npy import read_array
from deconv.files.raster import Raster
from deconv.files.text import Table, decode, is_libsvm, parse_libsvm, parse_table
from deconv.options import MAX_MEGAPIXELS

_TEXT_DELIMITERS = {".csv": ",", ".txt": " ", ".tsv": "\t"}


def read_archive(file: BinaryIO) -> dict[str, NDArray[Any]]:
    """The arrays of a .npz file."""
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: read_array(archive.open(name)) for name in names}  # type: ignore[arg-type]


def _from_array(values: NDArray[Any], labels: NDArray[Any] | None, labelled: bool) -> Table:
    if values.dtype.kind == "U" or not values.ndim or not values.size:
        raise InputError("it holds no table of numbers")
    values = values.reshape(len(values), -1).astype(float)
    if not (finite := np.isfinite(values).all(1)).all():
        raise InputError(f"row {finite.argmin() + 1} holds NaN or infinity: remove or fill it in")
    if labels is None:
        return Table(values[:, :-1], values[:, -1]) if labelled else Table(values)
    if labels.size != len(values):
        raise InputError(f"it has {len(values)} rows but {labels.size} labels")
    return Table(values, labels.ravel())


def _from_archive(arrays: dict[str, NDArray[Any]], labelled: bool) -> list[Table]:
    arrays = {name.lower(): array for name, array in arrays.items()}
    if len(arrays) == 1:
        arrays = {"x": next(iter(arrays.values()))}
    parts = [end for end in ("", "_train", "_test") if f"x{end}" in arrays]
    if not parts:
        raise InputError(f"it holds {', '.join(arrays)}: name the samples x and any labels y")
    return [_from_array(arrays[f"x{end}"], arrays.get(f"y{end}"), labelled) for end in parts]


def read_tables(path: Path, *, labelled: bool = False) -> list[Table]:
    """A sample in each row: one table, or a training and a test table if the file has both."""
    with reading(path, "a table") as file:
        head = file.read(6)
        file.seek(0)
        if head == b"\x93NUMPY":
            return [_from_array(read_array(file), None, labelled)]
        if head.startswith(b"PK\3\4"):
            if not (arrays := read_archive(file)):
                raise InputError("this is a workbook or an archive: save the table as CSV")
            return _from_archive(arrays, labelled)
        text = decode(file.read())
        if is_libsvm(text):
            return [parse_libsvm(text, MAX_MEGAPIXELS * 1e6)]
        return [parse_table(text, labelled=labelled)]


def read_kernel(path: Path) -> NDArray[np.float64]:
    """A kernel from an image or a table, as it is stored."""
    if format_of(path) is None and path.suffix.lower() not in BY_SUFFIX:
        return read_tables(path)[0].values
    raster = read_image(path).as_rgb()
    kernel = raster.pixels.astype(float)
    if raster.axes.endswith("S"):
        kernel = kernel.mean(-1)
    if raster.alpha is not None:
        kernel *= raster.alpha
    while kernel.ndim > 2 and len(kernel) == 1:
        kernel = kernel[0]
    if raster.axes.count("C") + raster.axes.count("T"):
        with blaming(path):
            raise InputError(
                f"its axes are {raster.axes}: a kernel has only depth, rows and columns"
            )
    return kernel


def check_kernel_output(path: Path, axes: int) -> None:
    """Refuse a name whose format cannot hold a kernel with this many axes."""
    if path.suffix.lower() not in _TEXT_DELIMITERS:
        output_format(path, Raster(np.zeros((2,) * axes, np.float32), "ZYX"[-axes:]))
    elif axes > 2:
        raise InputError(f"{path}: text cannot hold a three-dimensional kernel: use .tif or .npy")


def write_kernel(path: Path, kernel: NDArray[Any]) -> list[str]:
    """Exactly where the format holds floats, and otherwise with its peak as white."""
    check_kernel_output(path, kernel.ndim)
    if delimiter := _TEXT_DELIMITERS.get(path.suffix.lower()):
        write_text(path, "".join(delimiter.join(f"{v:.9g}" for v in row) + "\n" for row in kernel))
        return []
    if BY_SUFFIX[path.suffix.lower()].bits:
        kernel = (kernel / kernel.max() * 65535).round().astype(np.uint16)
    return write_image(path, Raster(kernel, "ZYX"[-kernel.ndim :]))
