"""What the readers of microscopes' formats share."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from deconv.files.raster import Raster
from deconv.files.reading import optional
from deconv.imaging.picture.metadata import Metadata, Optics, Spacing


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
    """With rows and columns last, and without other axes of length 1.

    Several axes called C are joined as channels. Any that deconv does not know are plain pages.
    """
    for missing in (axis for axis in "YX" if axis not in axes):
        pixels, axes = pixels[..., None], axes + missing
    first_channel = axes.find("C")
    places = [
        len(axes) + "YXS".index(axis) if axis in "YXS" else first_channel if axis == "C" else index
        for index, axis in enumerate(axes)
    ]
    order = sorted(range(len(axes)), key=places.__getitem__)
    sizes: dict[int, int] = {}
    for index in order:
        sizes[places[index]] = sizes.get(places[index], 1) * pixels.shape[index]
    letters = {place: axes[places.index(place)] for place in sizes}
    kept = [place for place, n in sizes.items() if n > 1 or letters[place] in "YX"]
    pixels = pixels.transpose(order).reshape([sizes[place] for place in kept])
    axes = "".join(letters[place] for place in kept)
    depth, down, across = microns
    spacing = Spacing((depth if "Z" in axes else None, down, across))
    return Raster(
        pixels,
        "".join(axis if axis in "TZCYXS" else "Q" for axis in axes),
        metadata=Metadata(kind="measurement", tone="linear", spacing=spacing, optics=tuple(optics)),
        native={"vendor": True, **native},
        notes=notes,
    )
