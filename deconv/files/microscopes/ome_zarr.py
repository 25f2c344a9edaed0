"""OME-Zarr, which is a folder. Its finest level is read."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError
from deconv.files import ome
from deconv.files.disk import is_store
from deconv.files.microscopes.stack import library, stack
from deconv.files.ngff import AXIS_TYPES
from deconv.files.parts import Reordered, placeholder
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns, in_seconds

# An image, a well and a plate each lie one folder deeper.
_DEEPEST = 3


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
    # Early versions of the format state no types.
    kinds = [
        axis.get("type") or AXIS_TYPES.get(name) for axis, name in zip(axes, names, strict=True)
    ]
    space = [name for name, kind in zip(names, kinds, strict=True) if kind == "space"]
    named = len(set(space) & set("ZYX")) == len(space)
    in_space = iter(space if named else "ZYX".rjust(len(space), "Q")[-len(space) :])
    others = {"time": "T", "channel": "C"}
    return "".join(
        next(in_space) if kind == "space" else others.get(kind or "", "Q") for kind in kinds
    )


def _scale_and_translation(moves: list[Any], axes: int) -> tuple[list[float], list[float]]:
    """Of these transformations, one after the other."""
    scale, translation = np.ones(axes), np.zeros(axes)
    for move in moves:
        scale = scale * move.get("scale", 1)
        translation = translation * move.get("scale", 1) + move.get("translation", 0)
    return scale.tolist(), translation.tolist()


def count(folder: Path) -> int:
    return len(_images(folder))


def read(folder: Path, wanted: Wanted) -> Raster:
    """`placements` has each axis's step and start, and whether they are in µm or seconds."""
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
    letters, (sizes, starts) = _letters(axes), _scale_and_translation(moves, len(axes))
    steps, placements = {}, {}
    for letter, axis, size, start in zip(letters, axes, sizes, starts, strict=True):
        steps[letter] = step = (in_seconds if letter == "T" else in_microns)(size, axis.get("unit"))
        if size > 0:
            placements[letter] = step or size, start * ((step or size) / size), bool(step)
    described = folder / "OME" / "METADATA.ome.xml"
    optics = (
        ome.metadata(ome.of_one_image(described.read_text("utf-8"), series)).optics
        if described.is_file()
        else ()
    )
    omero = attributes.get("omero", {})
    native = {"placements": placements, "omero": omero, "name": scales.get("name")}
    native["channel_names"] = [channel.get("label") for channel in omero.get("channels", ())]
    microns = [steps.get(axis) for axis in "ZYX"]
    pixels = placeholder(array.shape, array.dtype) if wanted.by_parts else array[...]
    raster = stack(pixels, letters, microns, optics, notes, seconds=steps.get("T"), **native)
    if wanted.by_parts and len(set(letters)) == len(letters) and set(raster.axes) <= set(letters):
        raster.native["parts"] = Reordered(array, letters, raster.axes)
    return raster
