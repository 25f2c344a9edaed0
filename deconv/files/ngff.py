"""The attributes that make a Zarr group an OME-Zarr 0.4 image."""

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from deconv.files.raster import Raster
from deconv.imaging.picture.metadata import MICRONS

AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_COLOURS = ("FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00")


def _steps(raster: Raster) -> dict[str, float | None]:
    """In seconds and µm."""
    spacing = raster.metadata.spacing
    microns = spacing.steps if spacing.unit == MICRONS else (None,) * 3
    return {"T": raster.native.get("seconds"), **dict(zip("ZYX", microns, strict=True))}


def _axis(raster: Raster, letter: str) -> tuple[dict[str, str], float, float]:
    """Its description, its step, and where its first pixel lies."""
    placed, stated = raster.native.get("placements", {}).get(letter), _steps(raster).get(letter)
    step, start, has_unit = placed or (stated or 1.0, 0.0, False)
    described = {"name": letter.lower(), "type": AXIS_TYPES[letter]}
    if stated or has_unit:
        described["unit"] = "second" if letter == "T" else "micrometer"
    # Tiles that are all given another voxel size still meet.
    return described, stated or step, start * ((stated or step) / step)


def _level(letters: str, steps: Sequence[float], starts: Sequence[float], number: int) -> Any:
    """A coarser pixel's middle lies between those that it is the mean of."""
    zooms = np.array([2**number if letter in "YX" else 1 for letter in letters])
    moves = [
        {"type": "scale", "scale": (zooms * steps).tolist()},
        {"type": "translation", "translation": ((zooms - 1) / 2 * steps + starts).tolist()},
    ]
    return {"path": str(number), "coordinateTransformations": moves}


def _channels(raster: Raster, xml: ElementTree.Element, planes: Sequence[NDArray[Any]]) -> Any:
    """As the source had them. The format requires a colour and a window of each."""
    in_xml = [] if "S" in raster.layout else xml.findall(".//{*}Channel")
    carried, channels = raster.native.get("omero", {}).get("channels", ()), []
    for index, plane in enumerate(planes):
        stated = in_xml[index].attrib if index < len(in_xml) else {}
        own = carried[index] if index < len(carried) else {}
        colour = _COLOURS[index % len(_COLOURS)] if len(planes) > 1 else "FFFFFF"
        if "Color" in stated:  # RGBA, as one signed number
            colour = f"{int(stated['Color']) % 2**32 >> 8:06X}"
        values = plane[np.isfinite(plane)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        window = {"min": low, "max": high, "start": low, "end": high} | own.get("window", {})
        label = {"label": stated["Name"]} if "Name" in stated else {}
        channels.append({"active": True, "color": colour} | own | label | {"window": window})
    return channels


def attributes(
    raster: Raster, letters: str, levels: int, xml: bytes, planes: Sequence[NDArray[Any]]
) -> dict[str, Any]:
    """For a store with these axes and this OME-XML. `planes` has a sample of each channel."""
    axes, steps, starts = zip(*(_axis(raster, letter) for letter in letters), strict=True)
    datasets = [_level(letters, steps, starts, number) for number in range(levels)]
    scales = {"version": "0.4", "axes": axes, "datasets": datasets, "type": "mean"}
    root = ElementTree.fromstring(xml)
    if name := raster.native.get("name") or root.findall("{*}Image")[0].get("Name"):
        scales["name"] = name
    shown = {"version": "0.4", "channels": _channels(raster, root, planes)}
    return {"multiscales": [scales], "omero": raster.native.get("omero", {}) | shown}
