"""The one reader of data tables."""

import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import reading
from deconv.files.npy import read_array
from deconv.files.text import Table, decode, is_libsvm, parse_libsvm, parse_table
from deconv.options import MAX_MEGAPIXELS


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
