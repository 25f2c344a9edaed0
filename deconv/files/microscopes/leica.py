"""Leica's LIF."""

from typing import Any, BinaryIO

from deconv.files.microscopes.stack import library, stack
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns, positive
from deconv.metadata import Optics

_EMISSION_SWEEP = "λ"


def count(file: BinaryIO) -> int:
    with library("liffile", "LIF").LifFile(file) as lif:
        return len(lif.images)


def _step(image: Any, axis: str) -> float | None:
    places = image.coords.get(axis, ())
    return abs(float(places[1] - places[0])) if len(places) > 1 else None


def _emissions(image: Any) -> list[float | None]:
    """In nm: the middle of each active detector's band, or a camera's filters."""
    elements = list(image.xml_element.iter())
    active = [
        e.get("Channel") for e in elements if e.tag == "Detector" and e.get("IsActive") == "1"
    ]
    bands = {e.get("Channel"): e for e in reversed(elements) if e.tag == "MultiBand"}
    found = [
        positive(float(bands[n].get("LeftWorld", 0)) + float(bands[n].get("RightWorld", 0)), 0.5)
        for n in dict.fromkeys(active)
        if n in bands
    ]
    filters = [
        positive(e.get("EmissionWavelength")) for e in elements if e.tag == "WideFieldChannelInfo"
    ]
    channels = image.sizes.get("C", 1)
    return next((each for each in (found, filters) if len(each) == channels), [None] * channels)


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with library("liffile", "LIF").LifFile(file) as lif:
        series, notes = wanted.among(len(lif.images))
        image = lif.images[series]
        wanted.require_within([n for axis, n in image.sizes.items() if axis != "S"])
        axes, emissions = "".join(image.sizes), _emissions(image)
        if _EMISSION_SWEEP in axes and "C" not in axes:
            axes, emissions = (
                axes.replace(_EMISSION_SWEEP, "C"),
                list(1e9 * image.coords[_EMISSION_SWEEP]),
            )
        lens: dict[str, str] = next(
            (e.attrib for e in image.xml_element.iter() if "NumericalAperture" in e.attrib), {}
        )
        optics = [
            Optics(
                aperture=positive(lens.get("NumericalAperture")),
                emission=positive(emission),
                immersion=positive(lens.get("RefractionIndex")),
                pinhole=positive(lens.get("PinholeAiry")),
            )
            for emission in emissions
        ]
        steps = [in_microns(_step(image, axis), "m") for axis in "ZYX"]
        return stack(image.asarray(), axes, steps, optics, notes, seconds=_step(image, "T"))
