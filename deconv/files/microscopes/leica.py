"""Leica's LIF."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element

from deconv.files.microscopes.stack import library, stack
from deconv.files.raster import Raster
from deconv.files.reading import Wanted, in_microns, positive
from deconv.imaging.picture.metadata import Optics

# The steps of a sweep through wavelengths are channels.
_SWEEPS = {"λ": "emission", "Λ": "excitation"}
_BAND_ENDS = ("LeftWorld", "RightWorld")


def count(file: BinaryIO) -> int:
    with library("liffile", "LIF").LifFile(file) as lif:
        return len(lif.images)


def _step(image: Any, axis: str) -> float | None:
    places = image.coords.get(axis, ())
    return abs(float(places[1] - places[0])) if len(places) > 1 else None


def _tagged(element: Element, tag: str) -> list[Element]:
    """Without the settings that a sweep had before it started."""
    inner = (child for child in element if not child.tag.startswith("PreLambda"))
    return [element] * (element.tag == tag) + [x for child in inner for x in _tagged(child, tag)]


def _scan(setting: Element, usual_bands: Sequence[Element]) -> list[Optics]:
    """For each detector that is on: the middle of its band, and the laser line just below that."""
    bands = {e.get("Channel"): e for e in reversed([*_tagged(setting, "MultiBand"), *usual_bands])}
    lines = [
        positive(e.get("LaserLine")) or 0.0
        for e in _tagged(setting, "LaserLineSetting")
        if positive(e.get("IntensityDev"))
    ]
    active = (e.get("Channel") for e in _tagged(setting, "Detector") if e.get("IsActive") == "1")
    pinhole, channels = positive(setting.get("PinholeAiry")), []
    for number in dict.fromkeys(active):
        # A detector of transmitted light has no band.
        ends = [positive(bands[number].get(end)) or 0.0 for end in _BAND_ENDS if number in bands]
        emission = positive(sum(ends), 0.5)
        excitation = max((line for line in lines if line < (emission or 0)), default=None)
        channels.append(Optics(emission=emission, excitation=excitation or None, pinhole=pinhole))
    return channels


def _channels(image: Any) -> list[Optics]:
    """A sequential acquisition lists its scans in the order of its channels."""
    root, count = image.xml_element, image.sizes.get("C", 1)
    bands = _tagged(root, "MultiBand")
    sequence = [scan for each in root.iter("LDM_Block_Sequential_List") for scan in each]
    scans = sequence or _tagged(root, "ATLConfocalSettingDefinition")[:1]
    detectors = [channel for scan in scans for channel in _scan(scan, bands)]
    filters = [
        Optics(emission=positive(e.get("EmissionWavelength")))
        for e in root.iter("WideFieldChannelInfo")
    ]
    channels = next((x for x in (detectors, filters) if len(x) == count), [Optics()] * count)
    each: list[dict[str, Any]] = [{}]
    for axis in image.sizes:
        if axis == "C":
            each = [swept | {"channel": index} for swept in each for index in range(count)]
        elif name := _SWEEPS.get(axis):
            each = [swept | {name: 1e9 * float(at)} for swept in each for at in image.coords[axis]]
    return [replace(channels[swept.pop("channel", 0)], **swept) for swept in each]


def read(file: BinaryIO, wanted: Wanted) -> Raster:
    with library("liffile", "LIF").LifFile(file) as lif:
        series, notes = wanted.among(len(lif.images))
        image = lif.images[series]
        wanted.require_within([n for axis, n in image.sizes.items() if axis != "S"])
        axes = "".join("C" if axis in _SWEEPS else axis for axis in image.sizes)
        lens: dict[str, str] = next(
            (e.attrib for e in image.xml_element.iter() if "NumericalAperture" in e.attrib), {}
        )
        optics = [
            replace(
                channel,
                aperture=positive(lens.get("NumericalAperture")),
                immersion=positive(lens.get("RefractionIndex")),
                pinhole=channel.pinhole or positive(lens.get("PinholeAiry")),
            )
            for channel in _channels(image)
        ]
        steps = [in_microns(_step(image, axis), "m") for axis in "ZYX"]
        return stack(image.asarray(), axes, steps, optics, notes, seconds=_step(image, "T"))
