"""What ImageJ's TIFF files say of their scale and optics."""

import math
import re
from typing import Any

from deconv.files.reading import in_microns, positive
from deconv.imaging.picture.metadata import Metadata, Optics, Spacing

_LAYOUT_KEYS = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
# These are stored in binary, beside the description.
_BINARY_KEYS = {"Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties"}


def kept(described: dict[str, Any]) -> dict[str, Any]:
    """All that holds for a result too. ImageJ spells other letters than ASCII as Java does."""

    def escaped(text: str) -> str:
        return re.sub(r"[^\0-\x7f]", lambda letter: f"\\u{ord(letter[0]):04X}", text)

    return {
        key: escaped(value) if isinstance(value, str) and key not in _BINARY_KEYS else value
        for key, value in described.items()
        if key not in _LAYOUT_KEYS
    }


def with_spacing(
    described: dict[str, Any], spacing: Spacing
) -> tuple[dict[str, Any], tuple[float, float]]:
    """The description and the resolution, for a voxel size other than the file's own."""
    depth, down, across = spacing.steps
    rest = {key: x for key, x in described.items() if key not in ("yunit", "zunit", "spacing")}
    scale = {"unit": "micron", "spacing": depth} if depth else {"unit": "micron"}
    return rest | scale, (1 / (across or 1), 1 / (down or 1))


def claimed_planes(described: dict[str, Any]) -> int:
    counts = [described.get(key, 1) for key in ("channels", "slices", "frames")]
    return max(int(described.get("images", 1)), math.prod(map(int, counts)))


def _original_channel(described: dict[str, Any], channel: int, listed: int) -> int | None:
    """A channel that was split off keeps the whole stack's Info, but its label has its number."""
    labels = described.get("Labels") or []
    label = labels if isinstance(labels, str) else "".join(labels[channel : channel + 1])
    if numbered := re.match(r"c:(\d+)/", label):
        return int(numbered[1]) - 1
    return channel if listed == int(described.get("channels", 1)) else None


def metadata(
    described: dict[str, Any], resolution: tuple[float, float] | None, colour: bool
) -> Metadata:
    unit = described.get("unit")
    unstated_step = 1 if int(described.get("slices", 1)) > 1 else None  # ImageJ leaves out a 1
    across, down = (1 / pixels if pixels else None for pixels in resolution or (0, 0))
    steps = (
        in_microns(described.get("spacing", unstated_step), described.get("zunit", unit)),
        in_microns(down, described.get("yunit", unit)),
        in_microns(across, unit),
    )

    def noted(name: str, channel: int) -> float | None:
        """Bio-Formats copies the microscope's own keys into the Info text."""
        values = re.findall(rf"\|{name}(?: #\d+)? = (\S+)", str(described.get("Info", "")))
        original = _original_channel(described, channel, len(values))
        if len(set(values)) == 1:
            return positive(values[0])
        return (
            positive(values[original]) if original is not None and original < len(values) else None
        )

    optics = [
        Optics(
            aperture=noted("LensNA", channel),
            emission=noted("EmissionWavelength", channel),
            excitation=noted("ExcitationWavelength", channel),
            immersion=noted("RefractiveIndex", channel),
            pinhole=noted("PinholeSizeAiry", channel),
        )
        for channel in range(int(described.get("channels", 1)))
    ]
    return Metadata(
        kind=None if colour else "measurement", spacing=Spacing(steps), optics=tuple(optics)
    )
