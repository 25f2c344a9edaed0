"""What the readers of microscopes' formats share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.files.raster import Raster
from deconv.files.reading import optional
from deconv.metadata import Metadata, Optics, Spacing


def library(name: str, format: str) -> Any:
    return optional(name, format, "microscopy")


def stack(
    pixels: NDArray[Any],
    axes: str,
    microns: Sequence[float | None],
    optics: Sequence[Optics],
    notes: tuple[str, ...],
    **native: Any,
) -> Raster:
    """Without its axes of length 1, and with any that deconv does not know as plain pages."""
    kept = [axis for axis, n in enumerate(pixels.shape) if n > 1 or axes[axis] in "YX"]
    pixels, axes = pixels.reshape([pixels.shape[a] for a in kept]), "".join(axes[a] for a in kept)
    if "S" in axes:
        pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
    depth, down, across = microns
    spacing = Spacing((depth if "Z" in axes else None, down, across))
    return Raster(
        pixels,
        "".join(axis if axis in "TZCYXS" else "Q" for axis in axes),
        metadata=Metadata(kind="measurement", tone="linear", spacing=spacing, optics=tuple(optics)),
        native={"vendor": True, **native},
        notes=notes,
    )
