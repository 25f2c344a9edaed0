"""Learned models, as .npz files with a kind, a format version and a lineage."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import reading, writing
from deconv.files.tables import read_archive

VERSION = 2
# Other kinds hold any arrays, whose shapes their network checks.
_ARRAYS = {"student-t": ("weights", "freedom", "scatters"), "dictionary": ("filters",)}
_PRIORS = (*_ARRAYS, "network")
_EXACT = (*_ARRAYS, "scorer", "checkpoint")  # half precision is enough to run a network
_NAMES_IN_FORMAT_1 = {"finder": "kernel-network"}
_FIRST_FILTERS_IN_FORMAT_1 = 48, 24, 4, 4
Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Lineage:
    """The digests of the models that one learned from, and the names of each part's inputs."""

    parents: dict[str, str] = field(default_factory=dict)
    features: dict[str, list[str]] = field(default_factory=dict)


def write_model(path: Path, kind: str, arrays: Arrays, lineage: Lineage | None = None) -> None:
    precision = np.float32 if kind in _EXACT else np.float16
    stored: dict[str, Any] = {n: arrays[n].astype(precision) for n in _ARRAYS.get(kind, arrays)}
    if "scatters" in stored:
        # They are symmetric, and the zeros compress to nothing.
        stored["scatters"] = np.tril(stored["scatters"])
    stored["lineage"] = json.dumps(asdict(lineage or Lineage()))
    with writing(path) as file:
        np.savez_compressed(file, kind=kind, version=VERSION, **stored)


def _with_inputs_for_layers(array: NDArray[Any]) -> NDArray[Any]:
    """The restorer's first filters, or their moments. With zeros it works as it did."""
    if array.shape != _FIRST_FILTERS_IN_FORMAT_1:
        return array
    return np.pad(array, [(0, 0), (0, 5), (0, 0), (0, 0)])


def _read(path: Path) -> tuple[str, Lineage, Arrays]:
    with reading(path, "a model") as file:
        if file.read(2) != b"PK":
            raise InputError("this is not a model: make one with deconv learn")
        if not zipfile.is_zipfile(file):
            raise InputError("the model is damaged or cut off")
        arrays = read_archive(file)
        if "kind" not in arrays or "version" not in arrays:
            raise InputError("this is not a model: make one with deconv learn")
        kind, version = str(arrays.pop("kind")), int(arrays.pop("version"))
        if version > VERSION:
            raise InputError(f"the model has format version {version}, so it needs a newer deconv")
        if version == 1 and kind in ("network", "checkpoint"):
            arrays = {name: _with_inputs_for_layers(x) for name, x in arrays.items()}
        lineage = Lineage(**json.loads(str(arrays.pop("lineage", "{}"))))
        return _NAMES_IN_FORMAT_1.get(kind, kind), lineage, arrays


def lineage_of(path: Path) -> Lineage:
    return _read(path)[1]


def digest_of(path: Path) -> str:
    """Of the weights alone, so that a new format does not change it."""
    arrays = sorted(_read(path)[2].items())
    return hashlib.sha256(b"".join(x.tobytes() for _, x in arrays)).hexdigest()


def read_model(path: Path, wanted: str | None = None) -> tuple[str, Arrays]:
    """The model's kind and its arrays. Any prior will do if no kind is `wanted`."""
    kind, _, arrays = _read(path)
    with reading(path, "a model"):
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
