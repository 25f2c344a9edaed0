"""Zeiss's CZI. Each scene is a series."""

from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from deconv.files.microscopes.stack import library, stack
from deconv.files.ome import IMMERSIONS
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns, positive
from deconv.metadata import Optics


def _scenes(czi: Any) -> list[list[Any]]:
    """The blocks of each scene, without the shrunk copies. Scenes can lie far apart."""
    scenes: dict[int, list[Any]] = {}
    for block in czi.filtered_subblock_directory:
        if block.shape == block.stored_shape:
            scenes.setdefault(
                block.start[czi.axes.index("S")] if "S" in czi.axes else 0, []
            ).append(block)
    return [scenes[number] for number in sorted(scenes)]


def count(file: BinaryIO) -> int:
    with library("czifile", "CZI").CziFile(file) as czi:
        return len(_scenes(czi))


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with library("czifile", "CZI").CziFile(file) as czi:
        series, notes = wanted.among(len(scenes := _scenes(czi)))
        starts = np.array([block.start for block in scenes[series]])
        starts -= starts.min(0)
        shape = (starts + np.array([block.shape for block in scenes[series]])).max(0)
        wanted.require_within(shape[:-1])
        pixels = np.zeros(shape, czi.dtype)
        for start, block in zip(starts, scenes[series], strict=True):
            box = tuple(slice(at, at + n) for at, n in zip(start, block.shape, strict=True))
            pixels[box] = block.data_segment().data()
        axes, root = (
            czi.axes.replace("S", "Q").replace("0", "S"),
            ElementTree.fromstring(czi.metadata()),
        )
    lens = ".//Information/Instrument/Objectives/Objective/"
    immersion = positive(root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"))
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    optics = [
        Optics(
            aperture=positive(root.findtext(lens + "LensNA")),
            emission=positive(channel.findtext("EmissionWavelength")),
            excitation=positive(channel.findtext("ExcitationWavelength")),
            immersion=immersion or IMMERSIONS.get(root.findtext(lens + "Immersion", "").lower()),
            pinhole=positive(channel.findtext("PinholeSizeAiry")),
        )
        for channel in channels
    ]
    steps = [
        in_microns(root.findtext(f".//Scaling//Distance[@Id='{a}']/Value"), "m") for a in "ZYX"
    ]
    return stack(
        pixels, axes, steps, optics, notes, channel_names=[c.get("Name") for c in channels]
    )
