"""Zeiss's CZI. Each scene is a series."""

import math
from typing import Any, BinaryIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from deconv.files.microscopes.stack import library, stack
from deconv.files.ome import IMMERSIONS
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, codecs, in_microns, positive
from deconv.imaging.picture.metadata import Optics

_LZW = 2
_ZSTD = 5
_ZSTD_WITH_HEADER = 6


def _scenes(czi: Any) -> list[list[Any]]:
    """The blocks of each scene, without the shrunk copies. Scenes can lie far apart."""
    scenes: dict[int, list[Any]] = {}
    for block in czi.filtered_subblock_directory:
        if block.shape == block.stored_shape:
            scenes.setdefault(
                block.start[czi.axes.index("S")] if "S" in czi.axes else 0, []
            ).append(block)
    return [scenes[number] for number in sorted(scenes)]


def _decoded(block: Any) -> NDArray[Any]:
    """czifile knows no zstd, and its LZW needs an older NumPy."""
    segment, dtype = block.data_segment(), np.dtype(block.dtype).base
    if block.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(segment.data())
    packed, size = segment.data(raw=True), math.prod(block.shape) * dtype.itemsize
    header = packed[: packed[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    decode = codecs().lzw_decode if block.compression == _LZW else codecs().zstd_decode
    content = np.frombuffer(decode(packed[len(header) :], out=size), np.uint8)
    if len(header) == 3 and header[2] & 1 and dtype.itemsize == 2:
        content = content.reshape(2, -1).T.ravel()  # all low bytes came before all high ones
    pixels: NDArray[Any] = content.view(dtype).reshape(block.shape)
    return pixels[..., [2, 1, 0, 3][: block.shape[-1]]] if block.shape[-1] > 2 else pixels


def _objective(root: Element) -> Element:
    """The one that was used, among all in the turret. It is empty if the file does not say."""
    listed = root.findall(".//Information/Instrument/Objectives/Objective")
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    listed = [x for x in listed if used is None or x.get("Id") == used.get("Id")]
    return listed[0] if len(listed) == 1 else Element("Objective")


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
            pixels[box] = _decoded(block)
        axes, root = (
            czi.axes.replace("S", "Q").replace("0", "S"),
            ElementTree.fromstring(czi.metadata()),
        )
    lens = _objective(root)
    immersion = positive(root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"))
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    optics = [
        Optics(
            aperture=positive(lens.findtext("LensNA")),
            emission=positive(channel.findtext("EmissionWavelength")),
            excitation=positive(channel.findtext("ExcitationWavelength")),
            immersion=immersion or IMMERSIONS.get(lens.findtext("Immersion", "").lower()),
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
