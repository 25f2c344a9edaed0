"""Nikon's ND2. Each stage position is a series."""

from typing import BinaryIO

import numpy as np

from deconv.files.microscopes.stack import library, stack
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, positive
from deconv.metadata import Optics


def count(file: BinaryIO) -> int:
    with library("nd2", "ND2").ND2File(file) as nd2:
        return int(nd2.sizes.get("P", 1))


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with library("nd2", "ND2").ND2File(file) as nd2:
        series, notes = wanted.among(nd2.sizes.get("P", 1))
        wanted.require_within([n for axis, n in nd2.sizes.items() if axis not in "PS"])
        # The copy outlives the file, which the array may only map.
        pixels = np.array(nd2.asarray(series if "P" in nd2.sizes else None))
        channels = getattr(nd2.metadata, "channels", None) or []
        optics = [
            Optics(
                aperture=positive(channel.microscope.objectiveNumericalAperture),
                emission=positive(channel.channel.emissionLambdaNm),
                excitation=positive(channel.channel.excitationLambdaNm),
                immersion=positive(channel.microscope.immersionRefractiveIndex),
            )
            for channel in channels
        ]
        known = channels[0].volume.axesCalibrated if channels else (False,) * 3
        steps = [
            step if stated else None for step, stated in zip(nd2.voxel_size(), known, strict=True)
        ]
        loops = [loop.parameters for loop in nd2.experiment if loop.type == "TimeLoop"]
        return stack(
            pixels,
            "".join(nd2.sizes),
            steps[::-1],
            optics,
            notes,
            channel_names=[channel.channel.name for channel in channels],
            seconds=positive(loops[0].periodMs, 1e-3) if loops else None,
        )
