"""Nikon's ND2. Each stage position is a series."""

from typing import Any, BinaryIO

import numpy as np

from deconv.files.microscopes.stack import library, stack
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_airy_units, positive
from deconv.imaging.picture.metadata import Optics


def count(file: BinaryIO) -> int:
    with library("nd2", "ND2").ND2File(file) as nd2:
        return int(nd2.sizes.get("P", 1))


def _optics(channel: Any, colour: bool) -> Optics:
    """A colour camera has no wavelength: the library puts one of its own in its place."""
    lens, light = channel.microscope, channel.channel
    emission = None if colour else positive(light.emissionLambdaNm)
    aperture = positive(lens.objectiveNumericalAperture)
    return Optics(
        aperture=aperture,
        emission=emission,
        excitation=None if colour else positive(light.excitationLambdaNm),
        immersion=positive(lens.immersionRefractiveIndex),
        pinhole=in_airy_units(
            lens.pinholeDiameterUm, lens.objectiveMagnification, aperture, emission
        ),
    )


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with library("nd2", "ND2").ND2File(file) as nd2:
        series, notes = wanted.among(nd2.sizes.get("P", 1))
        wanted.require_within([n for axis, n in nd2.sizes.items() if axis not in "PS"])
        # The copy outlives the file, which the array may only map.
        pixels = np.array(nd2.asarray(series if "P" in nd2.sizes else None))
        channels = getattr(nd2.metadata, "channels", None) or []
        colour = "S" in nd2.sizes
        pixels = pixels[..., ::-1] if colour else pixels  # blue comes first in the file
        optics = [_optics(channel, colour) for channel in channels]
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
