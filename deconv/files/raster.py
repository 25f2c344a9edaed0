"""An image in memory, with everything that its file said about it."""

import io
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms

from deconv.files import exif, xmp
from deconv.imaging.picture.axes import ends_in_colour
from deconv.imaging.picture.metadata import Metadata


@dataclass(frozen=True)
class Raster:
    """Upright pixels and their metadata.

    Attributes
    ----------
    axes : a letter for each axis: Y and X, S for colour (always last), Z for depth, T for time,
        C for separately recorded channels, Q for pages of no stated meaning. Empty if the
        format does not say.
    alpha : kept apart from `pixels`, and never restored.
    cmyk : the four samples are inks, stored inverted so that larger is brighter.
    metadata : what bears on restoring the picture.
    native : metadata that only the file's own format can hold.
    notes : warnings from reading.
    """

    pixels: NDArray[Any]
    axes: str = ""
    format: str = ""
    alpha: NDArray[Any] | None = None
    cmyk: bool = False
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    description: bytes | None = None
    metadata: Metadata = field(default_factory=Metadata)
    dpi: tuple[float, float] | None = None
    native: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def flat(cls, samples: NDArray[Any], *, has_alpha: bool = False, **more: Any) -> "Raster":
        """From (row, column) or (row, column, sample), with any alpha as the last sample."""
        alpha = samples[..., -1] if has_alpha else None
        pixels = samples[..., :-1] if has_alpha else samples
        if pixels.ndim == 3 and pixels.shape[2] == 1:
            pixels = pixels[..., 0]
        return cls(pixels, "YXS"[: pixels.ndim], alpha=alpha, **more)

    @property
    def layout(self) -> str:
        """`axes`, or what an array of this shape usually is."""
        shape = self.pixels.shape
        tail = "YXS" if ends_in_colour(shape) else "YX"
        return self.axes or tail.rjust(len(shape), "Q")

    @property
    def is_stack(self) -> bool:
        pages = self.pixels.shape[: self.layout.index("Y")]
        return math.prod(pages) > 1

    @property
    def may_be_colour(self) -> bool:
        """FITS has no word for colour, and stores it as three planes."""
        cube = self.format == "FITS" and self.pixels.ndim == 3 and not self.metadata.deep
        return cube and len(self.pixels) == 3

    @property
    def channels(self) -> int:
        sizes = dict(zip(self.layout, self.pixels.shape, strict=True))
        return len(self.pixels) if self.may_be_colour else sizes.get("S") or sizes.get("C", 1)

    @property
    def space(self) -> tuple[int, ...]:
        """The rows and columns, after the depth if there may be one."""
        sizes = dict(zip(self.layout, self.pixels.shape, strict=True))
        depth = 1 if self.may_be_colour else sizes.get("Z") or sizes.get("Q", 1)
        return (depth, sizes["Y"], sizes["X"])[depth == 1 :]

    def samples(self) -> NDArray[Any]:
        """The pixels with any alpha as their last sample."""
        if self.alpha is None:
            return self.pixels
        colour = self.pixels if self.layout.endswith("S") else self.pixels[..., None]
        return np.concatenate([colour, self.alpha[..., None].astype(colour.dtype)], -1)

    def as_rgb(self) -> "Raster":
        """Inks turned into sRGB; any other picture as it is."""
        if not self.cmyk:
            return self
        height, width = self.pixels.shape[:2]
        inks = 255 - to_depth(self.pixels, np.uint8)
        image = Image.frombytes("CMYK", (width, height), inks.tobytes())
        try:
            profile = ImageCms.ImageCmsProfile(io.BytesIO(self.icc or b""))
            rgb = ImageCms.profileToProfile(
                image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except (OSError, ImageCms.PyCMSError):
            rgb = image.convert("RGB")
        return replace(self, pixels=np.array(rgb), cmyk=False, icc=None)

    def upright(self) -> "Raster":
        """With the EXIF orientation applied and reset, and with no thumbnail of these pixels."""
        try:
            orientation, reset = exif.for_result(self.exif) if self.exif else (1, None)
        except ValueError:
            return replace(self, exif=None, notes=(*self.notes, "its EXIF data is damaged"))
        if orientation == 1:
            return replace(self, exif=reset, xmp=xmp.without_thumbnails(self.xmp))
        rows = self.layout.index("Y")

        def turn(x: NDArray[Any]) -> NDArray[Any]:
            x = x.swapaxes(rows, rows + 1) if orientation >= 5 else x
            x = np.flip(x, rows + 1) if orientation in (2, 3, 6, 7) else x
            return np.ascontiguousarray(np.flip(x, rows) if orientation in (3, 4, 7, 8) else x)

        return replace(
            self,
            pixels=turn(self.pixels),
            alpha=None if self.alpha is None else turn(self.alpha),
            dpi=self.dpi[::-1] if self.dpi and orientation >= 5 else self.dpi,
            exif=reset,
            xmp=xmp.upright(xmp.without_thumbnails(self.xmp)),
            metadata=replace(self.metadata, orientation=orientation),
        )


def white(dtype: Any) -> float:
    return float(np.iinfo(dtype).max) if np.dtype(dtype).kind in "iu" else 1.0


def to_depth(pixels: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """Pixels as unsigned integers of another depth, white staying white."""
    if pixels.dtype == dtype:
        return pixels
    scaled = np.nan_to_num(pixels * np.float32(white(dtype) / white(pixels.dtype)), copy=False)
    return np.asarray(scaled.clip(0, white(dtype)).round().astype(dtype))
