"""Learned models, as .npz files with a kind and a format version."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import reading, writing
from deconv.files.tables import read_archive

VERSION = 1
_ARRAYS = {"student-t": ("weights", "freedom", "scatters"), "dictionary": ("filters",)}
# These hold any arrays, whose shapes the network checks. Half precision is enough to run one.
_NETWORKS = {
    "network": np.float16,
    "kernel-network": np.float16,
    "layer-network": np.float16,
    "layered-restorer": np.float16,
    "checker": np.float16,
    "lens-gauge": np.float16,
    "scorer": np.float32,
    "rescorer": np.float32,
    "sharpness-classifier": np.float32,
    "checkpoint": np.float32,
}
# What format 1 calls these kinds in a file.
_STORED_AS = {"kernel-network": "finder", "scorer": "judge"}
_PRIORS = (*_ARRAYS, "network")
Arrays = Mapping[str, NDArray[Any]]


def shipped_model(kind: str) -> Path:
    return Path(__file__).with_name("shipped") / f"{kind}.npz"


def write_model(path: Path, kind: str, arrays: Arrays) -> None:
    precision = _NETWORKS.get(kind, np.float32)
    stored: dict[str, Any] = {n: arrays[n].astype(precision) for n in _ARRAYS.get(kind, arrays)}
    if "scatters" in stored:
        # They are symmetric, and the zeros compress to nothing.
        stored["scatters"] = np.tril(stored["scatters"])
    with writing(path) as file:
        np.savez_compressed(file, kind=_STORED_AS.get(kind, kind), version=VERSION, **stored)


def read_model(path: Path, wanted: str | None = None) -> tuple[str, Arrays]:
    """The model's kind and its arrays. Any prior will do if no kind is `wanted`."""
    with reading(path, "a model") as file:
        if file.read(2) != b"PK":
            raise InputError("this is not a model: make one with deconv learn")
        if not zipfile.is_zipfile(file):
            raise InputError("the model is damaged or cut off")
        arrays = read_archive(file)
        if "kind" not in arrays or "version" not in arrays:
            raise InputError("this is not a model: make one with deconv learn")
        kind, version = str(arrays.pop("kind")), int(arrays.pop("version"))
        kind = next((name for name, stored in _STORED_AS.items() if stored == kind), kind)
        if version > VERSION:
            raise InputError(f"the model has format version {version}, so it needs a newer deconv")
        if kind not in ([wanted] if wanted else _PRIORS):
            raise InputError(f"this is a {kind} model, not a {wanted or ' or '.join(_PRIORS)} one")
        names = _ARRAYS.get(kind, arrays)
        if not all(name in arrays and np.isfinite(arrays[name]).all() for name in names):
            raise InputError("the model is damaged: an array is missing or holds NaN")
        model = {name: arrays[name].astype(np.float32) for name in names}
        if kind == "student-t":
            model["scatters"] += np.tril(model["scatters"], -1).swapaxes(-1, -2)
        if kind in _ARRAYS and not (_is_mixture if kind == "student-t" else _is_dictionary)(model):
            raise InputError("the model is damaged: its arrays do not fit together")
        return kind, model


def _is_mixture(model: Arrays) -> bool:
    weights, freedom, scatters = (model[name] for name in _ARRAYS["student-t"])
    size = round((scatters.shape[-1] + 1) ** 0.5) ** 2 - 1
    shaped = weights.shape == freedom.shape and scatters.shape == (*weights.shape, size, size)
    diagonals = np.diagonal(scatters, axis1=-2, axis2=-1)
    return shaped and weights.ndim == 1 and min(weights.min(), freedom.min(), diagonals.min()) >= 0


def _is_dictionary(model: Arrays) -> bool:
    filters = model["filters"]
    return filters.ndim == 3 and len(filters) > 1 and filters.shape[1] == filters.shape[2]
