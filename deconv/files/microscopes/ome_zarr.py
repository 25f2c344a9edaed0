"""OME-Zarr, which is a folder. Its finest level is read."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError
from deconv.files import ome
from deconv.files.disk import is_store as is_store
from deconv.files.microscopes.stack import library, stack
from deconv.files.parts import Reordered, placeholder
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns, in_seconds

# An image, a well and a plate each lie one folder deeper.
_DEEPEST = 3
# Early versions of the format state no types.
_USUAL_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _attributes(folder: Path) -> dict[str, Any]:
    if (folder / ".zattrs").is_file():
        return dict(json.loads((folder / ".zattrs").read_bytes()))
    if (folder / "zarr.json").is_file():
        return dict(
            json.loads((folder / "zarr.json").read_bytes()).get("attributes", {}).get("ome", {})
        )
    return {}


def _images(folder: Path, depth: int = _DEEPEST) -> list[Path]:
    if "multiscales" in _attributes(folder):
        return [folder]
    inner = [path for path in folder.iterdir() if depth and is_store(path)]
    inner.sort(key=lambda path: (len(path.name), path.name))
    return [image for path in inner for image in _images(path, depth - 1)]


def _letters(axes: list[dict[str, Any]]) -> str:
    """By each axis's type. Those of space go by their names if they can, else by their order."""
    names = [str(axis.get("name", "")).upper() for axis in axes]
    kinds = [
        axis.get("type") or _USUAL_TYPES.get(name) for axis, name in zip(axes, names, strict=True)
    ]
    space = [name for name, kind in zip(names, kinds, strict=True) if kind == "space"]
    named = len(set(space) & set("ZYX")) == len(space)
    in_space = iter(space if named else "ZYX".rjust(len(space), "Q")[-len(space) :])
    others = {"time": "T", "channel": "C"}
    return "".join(
        next(in_space) if kind == "space" else others.get(kind or "", "Q") for kind in kinds
    )


def count(folder: Path) -> int:
    return len(_images(folder))


def read(folder: Path, wanted: Wanted) -> Raster:
    zarr = library("zarr", "OME-Zarr")
    if not (images := _images(folder)):
        raise InputError("this Zarr store holds no OME image")
    series, notes = wanted.among(len(images))
    attributes = _attributes(images[series])
    scales = attributes["multiscales"][0]
    finest = scales["datasets"][0]
    if not (path := (images[series] / finest["path"]).resolve()).is_relative_to(folder.resolve()):
        raise InputError("its pixels lie outside the store")
    array = zarr.open_array(path, mode="r")
    wanted.require_within(array.chunks if wanted.by_parts else array.shape)
    axes = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    moves = [
        *finest.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ]
    sizes = np.prod([np.ones(len(axes)), *(move["scale"] for move in moves if "scale" in move)], 0)
    letters = _letters(axes)
    steps = {
        letter: (in_seconds if letter == "T" else in_microns)(size, axis.get("unit"))
        for letter, axis, size in zip(letters, axes, sizes, strict=True)
    }
    described = folder / "OME" / "METADATA.ome.xml"
    optics = (
        ome.metadata(ome.of_one_image(described.read_text("utf-8"), series)).optics
        if described.is_file()
        else ()
    )
    names = [channel.get("label") for channel in attributes.get("omero", {}).get("channels", ())]
    microns = [steps.get(axis) for axis in "ZYX"]
    pixels = placeholder(array.shape, array.dtype) if wanted.by_parts else array[...]
    raster = stack(
        pixels, letters, microns, optics, notes, channel_names=names, seconds=steps.get("T")
    )
    if wanted.by_parts and len(set(letters)) == len(letters) and set(raster.axes) <= set(letters):
        raster.native["parts"] = Reordered(array, letters, raster.axes)
    return raster
