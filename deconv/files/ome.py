"""OME-XML: what it says of one image, and the same for a result."""

import math
import struct
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from deconv.errors import printable
from deconv.files.raster import Raster
from deconv.files.reading import in_airy_units, in_microns, positive
from deconv.imaging.picture.metadata import MICRONS, Metadata, Optics, Spacing

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
IMMERSIONS = {"air": 1.0, "water": 1.333, "glycerol": 1.47, "oil": 1.515}
_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
_PINHOLE_KEY = "PinholeSizeAiry"
# These say where and how the pixels are stored.
_STORAGE = ("TiffData", "BinData", "MetadataOnly")


def _parsed(xml: str) -> Element:
    """The tree with OME's own tags plain, and its namespace as an attribute."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}") or _SCHEMA)
    return root


def of_one_image(xml: str, index: int) -> str:
    root = _parsed(xml)
    images = root.findall("Image")
    others = [image for number, image in enumerate(images) if number != index]
    # A plate refers to all of its images.
    for element in (*others, *(e for e in root if others and e.tag in ("Plate", "Screen"))):
        root.remove(element)
    root.attrib.pop("UUID", None)
    return ElementTree.tostring(root, "unicode")


def claimed_planes(xml: str) -> int:
    each = _parsed(xml).findall("Image/Pixels")
    return sum(math.prod(int(pixels.get(f"Size{a}", 1)) for a in "ZCT") for pixels in each)


def companions(xml: str) -> list[str]:
    """The names of the other files that hold some of its planes."""
    root = _parsed(xml)
    others = (x for x in root.iterfind(".//{*}UUID") if x.text != root.get("UUID"))
    return [other.get("FileName", "") for other in others]


def _pinhole(root: Element, channel: Element, lens: dict[str, str]) -> float | None:
    """In Airy units. OME has only the diameter in µm, so deconv keeps those in an annotation."""
    for reference in channel.findall("AnnotationRef"):
        for annotation in root.iter("MapAnnotation"):
            entry = annotation.find(f"Value/M[@K='{_PINHOLE_KEY}']")
            if entry is not None and annotation.get("ID") == reference.get("ID"):
                return positive(entry.text)
    return in_airy_units(
        in_microns(channel.get("PinholeSize"), channel.get("PinholeSizeUnit", MICRONS)),
        lens.get("CalibratedMagnification") or lens.get("NominalMagnification"),
        lens.get("LensNA"),
        _nanometres(channel, "EmissionWavelength"),
    )


def _laser_line(root: Element, channel: Element) -> float | None:
    if (used := channel.find("LightSourceSettings")) is None:
        return None
    lasers = (laser for laser in root.iter("Laser") if laser.get("ID") == used.get("ID"))
    return next(filter(None, (_nanometres(x, "Wavelength") for x in (used, *lasers))), None)


def _nanometres(channel: Element, name: str) -> float | None:
    return positive(in_microns(channel.get(name), channel.get(f"{name}Unit", "nm")), 1000)


def metadata(xml: str) -> Metadata:
    root = _parsed(xml)
    pixels, settings = root.findall("Image/Pixels")[0], root.find("Image/ObjectiveSettings")
    used = {} if settings is None else settings.attrib
    objectives = [o.attrib for o in root.iter("Objective")]
    lens = next((o for o in objectives if o.get("ID") == used.get("ID", o.get("ID"))), {})
    immersion = positive(used.get("RefractiveIndex")) or IMMERSIONS.get(
        lens.get("Immersion", "").lower()
    )
    depth, down, across = (
        in_microns(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", MICRONS))
        for a in "ZYX"
    )
    optics = [
        Optics(
            aperture=positive(lens.get("LensNA")),
            emission=_nanometres(channel, "EmissionWavelength"),
            excitation=_nanometres(channel, "ExcitationWavelength") or _laser_line(root, channel),
            pinhole=_pinhole(root, channel, lens),
            immersion=immersion,
        )
        for channel in pixels.findall("Channel")
    ]
    return Metadata(
        kind="measurement", spacing=Spacing((depth, down, across)), optics=tuple(optics)
    )


def _stated(**attributes: object) -> dict[str, str]:
    """XML cannot hold control characters, even escaped."""
    return {name: printable(value) for name, value in attributes.items() if value}


def _annotate(root: Element, channel: Element, name: str, pinhole: float) -> None:
    if (annotations := root.find("StructuredAnnotations")) is None:
        annotations = SubElement(root, "StructuredAnnotations")
    value = SubElement(SubElement(annotations, "MapAnnotation", ID=name), "Value")
    SubElement(value, "M", K=_PINHOLE_KEY).text = str(pinhole)
    SubElement(channel, "AnnotationRef", ID=name)


def _colour(raster: Raster, channel: int) -> int | None:
    """OME-Zarr's RRGGBB, as a signed RGBA."""
    with suppress(AttributeError, LookupError, TypeError, ValueError, struct.error):
        stated = raster.native["omero"]["channels"][channel]["color"]
        return int(struct.unpack(">i", bytes.fromhex(stated.removeprefix("#") + "FF"))[0])
    return None


def _new(raster: Raster, channels: int) -> Element:
    """For a picture from another format."""
    root, facts = Element("OME", xmlns=_SCHEMA), raster.metadata
    lens = facts.optics[0] if facts.optics else Optics()
    if lens.aperture:
        instrument = SubElement(root, "Instrument", ID="Instrument:0")
        SubElement(instrument, "Objective", _stated(ID="Objective:0", LensNA=lens.aperture))
    image = SubElement(root, "Image", _stated(ID="Image:0", Name=raster.native.get("name")))
    if raster.description:
        lines = raster.description.decode(errors="replace").splitlines()
        SubElement(image, "Description").text = "\n".join(map(printable, lines))
    if lens.aperture:
        SubElement(image, "InstrumentRef", ID="Instrument:0")
        SubElement(
            image, "ObjectiveSettings", _stated(ID="Objective:0", RefractiveIndex=lens.immersion)
        )
    timing = _stated(ID="Pixels:0", TimeIncrement=raster.native.get("seconds"))
    pixels = SubElement(image, "Pixels", timing)
    names = raster.native.get("channel_names", [])
    for index in range(channels):
        optics = facts.optics[index] if index < len(facts.optics) else Optics()
        described = _stated(
            ID=f"Channel:0:{index}",
            Name=names[index] if index < len(names) else None,
            Color=_colour(raster, index),
            EmissionWavelength=optics.emission,
            ExcitationWavelength=optics.excitation,
        )
        channel = SubElement(pixels, "Channel", described)
        if optics.pinhole:
            _annotate(root, channel, f"Annotation:{index}", optics.pinhole)
    first = {"TheZ": "0", "TheT": "0", "TheC": "0"}
    for axis, (_, start, is_in_microns) in raster.native.get("placements", {}).items():
        if axis in "XYZ" and start and is_in_microns:
            first |= {f"Position{axis}": str(start), f"Position{axis}Unit": MICRONS}
    if len(first) > 3:
        SubElement(pixels, "Plane", first)
    return root


def _state_spacing(root: Element, spacing: Spacing) -> None:
    """Wherever the description has none, or another than the caller gave."""
    pixels = root.findall("Image/Pixels")[0]
    for axis, step in zip("ZYX", spacing.steps, strict=True):
        name = f"PhysicalSize{axis}"
        stated = in_microns(pixels.get(name), pixels.get(f"{name}Unit", MICRONS))
        if step and spacing.unit == MICRONS and step != stated:
            pixels.set(name, str(step))
            pixels.attrib.pop(f"{name}Unit", None)


def planes_and_description(raster: Raster, *, stored: bool = True) -> tuple[Any, bytes]:
    """The samples with the five axes that OME knows and any S, and the XML that describes them.

    Unless they are `stored` in the same TIFF, it describes only their meaning.
    """
    samples, axes = raster.samples(), raster.layout.removesuffix("S")
    # Pages of no stated meaning are depth, and then time.
    for meaning in (meaning for meaning in "ZTC" if meaning not in axes):
        axes = axes[::-1].replace("Q", meaning, 1)[::-1]
    letters = "".join(a for a in "TCZ" if a not in axes) + axes.replace("Q", "")
    order = sorted(range(len(axes)), key=lambda axis: f"Q{letters}".index(axes[axis]))
    sizes = {
        a: math.prod(n for n, b in zip(samples.shape, axes, strict=False) if b == a)
        for a in f"Q{letters}"
    }
    sizes[letters[0]] *= sizes.pop("Q")
    colours = samples.shape[len(axes) :]
    samples = samples.transpose(*order, *range(len(axes), samples.ndim)).reshape(
        *sizes.values(), *colours
    )
    if samples.dtype.char in "elLqQ":  # OME has no half floats and no 64-bit integers
        samples = samples.astype(np.float32 if samples.dtype.char == "e" else float)

    root = _parsed(raster.native["ome"]) if "ome" in raster.native else _new(raster, sizes["C"])
    _state_spacing(root, raster.metadata.spacing)
    pixels = root.findall("Image/Pixels")[0]
    pixels.attrib |= {f"Size{axis}": str(n) for axis, n in sizes.items()}
    pixels.attrib |= {"DimensionOrder": letters[::-1], "BigEndian": "false"}
    pixels.set("SizeC", str(sizes["C"] * math.prod(colours)))
    pixels.set("Interleaved", str(bool(colours)).lower())
    if pixels.get("Type") != (kind := _TYPES.get(samples.dtype.name, samples.dtype.name)):
        pixels.attrib.pop("SignificantBits", None)
    pixels.set("Type", kind)
    for element in [element for element in pixels if element.tag in _STORAGE]:
        pixels.remove(element)
    for channel in (channels := pixels.findall("Channel")):
        channel.set("SamplesPerPixel", str(math.prod(colours)))
    planes = Element("TiffData", IFD="0", PlaneCount=str(math.prod(samples.shape[:3])))
    pixels.insert(len(channels), planes if stored else Element("MetadataOnly"))
    return samples, ElementTree.tostring(root, "utf-8", xml_declaration=True)
