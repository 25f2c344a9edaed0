"""OME-Zarr, which is a folder. Its finest level is read."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError
from deconv.files import ome
from deconv.files.microscopes.stack import library, stack
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns

# An image, a well and a plate each lie one folder deeper.
_DEEPEST = 3


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zgroup", "zarr.json"))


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
    wanted.require_within(array.shape)
    axes = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    moves = [
        *finest.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ]
    sizes = np.prod([np.ones(len(axes)), *(move["scale"] for move in moves if "scale" in move)], 0)
    steps = {
        a["name"].upper(): in_microns(n, a.get("unit")) for a, n in zip(axes, sizes, strict=True)
    }
    described = folder / "OME" / "METADATA.ome.xml"
    optics = (
        ome.metadata(ome.of_one_image(described.read_text("utf-8"), series)).optics
        if described.is_file()
        else ()
    )
    names = [channel.get("label") for channel in attributes.get("omero", {}).get("channels", ())]
    letters = "".join(name if len(name) == 1 else "Q" for name in steps)
    return stack(
        array[...], letters, [steps.get(a) for a in "ZYX"], optics, notes, channel_names=names
    )
