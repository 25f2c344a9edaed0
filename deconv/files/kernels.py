"""Reading and writing kernels: as images, as tables, and whole in deconv's own .npz."""

import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv.errors import InputError, blaming
from deconv.files.disk import reading, write_text, writing
from deconv.files.formats import BY_NAME, format_of, named_format
from deconv.files.images import output_format, read_image, write_image
from deconv.files.lenses import Lens
from deconv.files.raster import Raster
from deconv.files.tables import read_archive, read_tables
from deconv.imaging.picture.metadata import Metadata, Spacing
from deconv.options import Region

VERSION = 3  # a file that needs less is written as an earlier version, which more releases open
_UNCERTAINTY = b"Kernel uncertainty\0"  # the keyword of a PNG's text
_DAMAGED = "the file is damaged: its arrays do not fit together"
_TEXT_DELIMITERS = {".csv": ",", ".txt": " ", ".tsv": "\t"}


@dataclass(frozen=True)
class StoredLayers:
    """As in the layers of a blur. The masks are from 0 to 1."""

    frame: tuple[int, int]
    kernels: tuple[NDArray[Any], ...]
    masks: NDArray[Any] | None
    covers: Region | None
    overlay: NDArray[Any] | None

    def arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {f"layer_{n}": nodes for n, nodes in enumerate(self.kernels)}
        arrays["layers_frame"] = self.frame
        if self.masks is not None:
            arrays |= {"masks": self.masks.astype(np.float16), "covers": self.covers}
        return arrays | ({} if self.overlay is None else {"overlay": self.overlay})

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[Any]]) -> "StoredLayers":
        rows, columns = map(int, arrays["layers_frame"])
        overlay = arrays.get("overlay")
        if overlay is not None and (overlay.shape != (rows, columns) or overlay.dtype != bool):
            raise InputError(_DAMAGED)
        if "masks" not in arrays:
            return cls((rows, columns), (), None, None, overlay)
        masks, (left, top, width, height) = arrays["masks"], map(int, arrays["covers"])
        each = tuple(arrays[f"layer_{n}"].astype(np.float32) for n in range(len(masks)))
        placed = masks.ndim == 3 and masks.size > 0 and min(width, height) > 0
        flat = all(nodes.ndim == 5 and nodes.shape[2] == 1 for nodes in each)
        if not (placed and flat and masks.min() >= 0 and masks.sum(0).max() < 1.01):
            raise InputError(_DAMAGED)
        covers = left, top, width, height
        return cls((rows, columns), each, masks.astype(np.float32), covers, overlay)


@dataclass(frozen=True)
class StoredKernels:
    """`kernels` has the axes (row of nodes, column of nodes, channel, space...).

    Attributes
    ----------
    uncertainty : as in a blur.
    is_whole : deconv stored it as it is to be used. Any other may still have a background.
    lens : what took the picture that the kernels were measured in.
    fine, oversampling : as in `FinePsf`.
    is_colour, may_be_colour : the channels are red, green and blue; or the depth might be.
    """

    kernels: NDArray[Any]
    frame: tuple[int, int] | None = None
    uncertainty: float = 0.0
    spacing: Spacing = field(default_factory=Spacing)
    orientation: int = 1
    curved: bool | None = None
    is_colour: bool = False
    may_be_colour: bool = False
    layers: StoredLayers | None = None
    by_depth: NDArray[Any] | None = None
    is_whole: bool = False
    lens: Lens | None = None
    fine: NDArray[Any] | None = None
    oversampling: int = 1


def read_kernels(path: Path) -> StoredKernels:
    if format_of(path) is None and not named_format(path):
        return _read_own(path) or StoredKernels(read_tables(path)[0].values[None, None, None])
    raster = read_image(path).as_rgb()
    kernels, axes = raster.pixels.astype(float), raster.axes
    if raster.alpha is not None:
        kernels *= raster.alpha[..., None] if axes.endswith("S") else raster.alpha
    if "T" in axes or ("C" in axes and "S" in axes):
        with blaming(path):
            raise InputError(f"its axes are {axes}: a kernel has channels, depth, rows and columns")
    channel = max(axes.find("C"), axes.find("S"))
    kernels = kernels[None] if channel < 0 else np.moveaxis(kernels, channel, 0)
    while kernels.ndim > 3 and kernels.shape[1] == 1:
        kernels = kernels[:, 0]
    texts = (body for _, body in raster.native.get("png_chunks", ()))
    stated = next(
        (
            re.fullmatch(_UNCERTAINTY + rb"([01]\.\d+)", x)
            for x in texts
            if x.startswith(_UNCERTAINTY)
        ),
        None,
    )
    return StoredKernels(
        kernels[None, None],
        uncertainty=float(stated[1]) if stated else 0.0,
        spacing=raster.metadata.spacing,
        is_colour=axes.endswith("S"),
        may_be_colour=raster.may_be_colour,
    )


def _read_own(path: Path) -> StoredKernels | None:
    with reading(path, "a kernel") as file:
        if path.suffix.lower() == ".npz" and not zipfile.is_zipfile(file):
            raise InputError("the file is damaged or cut off")
        arrays = read_archive(file) if zipfile.is_zipfile(file) else {}
        if "kind" not in arrays or "version" not in arrays:
            return None
        if str(arrays["kind"]) != "kernels":
            raise InputError(f"this is a {arrays['kind']} model, not a kernel: pass it as --model")
        if (version := int(arrays["version"])) > VERSION:
            raise InputError(
                f"the kernels have format version {version}, so they need a newer deconv"
            )
        kernels, uncertainty = arrays["kernels"].astype(np.float32), float(arrays["doubt"])
        rows, columns = map(int, arrays["frame"])
        placed = min(rows, columns) > 0 or kernels.shape[:2] == (1, 1)
        if kernels.ndim not in (5, 6) or not placed or not 0 <= uncertainty <= 2:
            raise InputError(_DAMAGED)
        fine, oversampling = arrays.get("fine"), int(arrays.get("oversampling", 1))
        if fine is not None and (
            fine.ndim != 5 or fine.shape[:3] != kernels.shape[:3] or oversampling < 2
        ):
            raise InputError(_DAMAGED)
        depth, down, across = (float(step) or None for step in arrays["spacing"])
        spacing = Spacing((depth, down, across), str(arrays["unit"]))
        return StoredKernels(
            kernels,
            (rows, columns) if rows else None,
            uncertainty,
            spacing,
            int(arrays["orientation"]),
            {1: True, 0: False}.get(int(arrays["curved"])),
            layers=StoredLayers.of(arrays) if "layers_frame" in arrays else None,
            by_depth=arrays.get("by_depth"),
            is_whole=True,
            lens=Lens.from_arrays(arrays) if "shot_frame" in arrays else None,
            fine=fine,
            oversampling=oversampling,
        )


def read_lens(path: Path) -> Lens | None:
    """Of an .npz, without its kernels. Any other archive, such as a model, has none."""
    with reading(path, "a kernel") as file, np.load(file) as arrays:
        return Lens.from_arrays(arrays) if "shot_frame" in arrays else None


def check_kernel_output(path: Path, axes: int) -> None:
    """Refuse a name whose format cannot hold a kernel with this many axes."""
    if path.suffix.lower() not in (*_TEXT_DELIMITERS, ".npz"):
        output_format(path, Raster(np.zeros((2,) * axes, np.float32), "ZYX"[-axes:]))
    elif axes > 2 and path.suffix.lower() != ".npz":
        raise InputError(f"{path}: text cannot hold a three-dimensional kernel: use .tif or .npy")


def write_kernels(path: Path, stored: StoredKernels, central: NDArray[Any]) -> list[str]:
    """All the kernels where the format holds them, and otherwise `central`, with a warning."""
    check_kernel_output(path, central.ndim)
    suffix, (rows, columns, channels) = path.suffix.lower(), stored.kernels.shape[:3]
    if suffix == ".npz":
        facts: dict[str, Any] = {
            "frame": stored.frame or (0, 0),
            "doubt": stored.uncertainty,
        }
        facts["orientation"] = stored.orientation
        facts["curved"] = -1 if stored.curved is None else int(stored.curved)
        facts |= {
            "spacing": [step or 0.0 for step in stored.spacing.steps],
            "unit": stored.spacing.unit,
        }
        later = stored.layers.arrays() if stored.layers else {}
        later |= {} if stored.by_depth is None else {"by_depth": stored.by_depth}
        latest = stored.lens.arrays() if stored.lens else {}
        latest |= (
            {}
            if stored.fine is None
            else {"fine": stored.fine, "oversampling": stored.oversampling}
        )
        facts |= later | latest | {"version": VERSION if latest else 2 if later else 1}
        with writing(path) as file:
            np.savez_compressed(file, kind="kernels", kernels=stored.kernels, **facts)
        return []
    axes = "ZYX"[-central.ndim :]
    metadata = Metadata(spacing=stored.spacing)
    in_fits = named_format(path) is BY_NAME["FITS"] and channels == 3 and axes == "YX"
    if (in_fits or named_format(path) is BY_NAME["TIFF"]) and rows * columns == 1 < channels:
        return write_image(path, Raster(stored.kernels[0, 0], "C" + axes, metadata=metadata))
    count = rows * columns * channels
    warnings = [f"only the central one of {count} kernels was saved: .npz holds all"] * (count > 1)
    if stored.layers and stored.layers.kernels:
        warnings = ["only the main layer's kernel was saved: .npz holds all layers and their masks"]
    if stored.by_depth is not None:
        warnings.append("only the first plane's PSF was saved: .npz holds those of all depths")
    if delimiter := _TEXT_DELIMITERS.get(suffix):
        write_text(path, "".join(delimiter.join(f"{v:.9g}" for v in row) + "\n" for row in central))
        return warnings
    if output_format(path, Raster(central, axes)).bits:
        central = (central / central.max() * 65535).round().astype(np.uint16)
    text = {"png_chunks": [(b"tEXt", _UNCERTAINTY + b"%.3f" % min(stored.uncertainty, 1.999))]}
    native = text if suffix == ".png" else {}
    return warnings + write_image(path, Raster(central, axes, metadata=metadata, native=native))
