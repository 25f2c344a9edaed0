"""What a reader is asked for, and what it needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from deconv.errors import InputError
from deconv.options import MAX_MEGAPIXELS

# The size in µm of the units that scientific files use, as they spell them.
_MICRONS = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **{"å": 1e-4, "angstrom": 1e-4, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6},
}
_SECONDS = {"microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}


@dataclass(frozen=True)
class Wanted:
    """The size limit, and which of a file's images to read, counting from 0.

    Attributes
    ----------
    by_parts : leave the pixels on disk. The raster's are then a placeholder, and its native
        "parts" reads them, if the file allows that.
    """

    megapixels: float = MAX_MEGAPIXELS
    series: int | None = None
    by_parts: bool = False

    def require_within(self, shape: Sequence[int], samples: int = 1) -> None:
        """A pixel may have three colours and alpha. More `samples` count as further pixels."""
        claimed = math.prod(int(n) for n in shape) * max(1, samples / 4) / 1e6
        if claimed > self.megapixels:
            raise InputError(
                f"its header claims {claimed:,.6g} megapixels, over the limit of "
                f"{self.megapixels:g}: raise --max-megapixels if that is right"
            )

    def among(self, count: int, usual: int = 0) -> tuple[int, tuple[str, ...]]:
        """The image to read, and a note if others are passed over unasked."""
        if self.series is None:
            note = f"only series {usual} of its {count} images is used: --series picks another"
            return usual, (note,) * (count > 1)
        if not 0 <= self.series < count:
            raise InputError(f"there is no series {self.series}: choose from 0 to {count - 1}")
        return self.series, ()


def optional(module: str, purpose: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs the optional extra deconv-imaging[{extra}]") from error


def codecs() -> Any:
    """imagecodecs, once a format needs it. Arrays and plain TIFF files are read without it."""
    return import_module("imagecodecs")


def positive(value: object, factor: float = 1.0) -> float | None:
    """A number from a header, unless it is missing or makes no sense."""
    try:
        number = float(str(value)) * factor
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def in_airy_units(
    pinhole: object, magnification: object, aperture: object, nanometres: float | None
) -> float | None:
    """From a pinhole's own diameter in µm. One unit is the Airy disc's diameter, 1.22 λ / NA."""
    size, zoom, sine = map(positive, (pinhole, magnification, aperture))
    if not (size and zoom and sine and nanometres):
        return None
    return size / zoom / (1.22 * nanometres / 1000 / sine)


def in_seconds(time: object, unit: object) -> float | None:
    return positive(time, _SECONDS.get(str(unit).strip().lower(), 0.0))


def in_microns(length: object, unit: object) -> float | None:
    return positive(length, _MICRONS.get(str(unit).strip().lower(), 0.0))
