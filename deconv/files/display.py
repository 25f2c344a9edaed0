"""Any picture as 8-bit RGB, for previews."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from deconv.files.raster import Raster

Rgb = NDArray[np.uint8]


def shown_plane(raster: Raster) -> NDArray[Any]:
    """The picture itself, or the middle plane of a stack."""
    pixels = raster.as_rgb().pixels
    plane: NDArray[Any] = pixels[tuple(n // 2 for n in pixels.shape[: raster.layout.index("Y")])]
    if raster.metadata.no_data is None or plane.dtype == np.uint8:
        return plane
    return np.where(plane == raster.metadata.no_data, np.float32(np.nan), plane)


@dataclass(frozen=True)
class Tones:
    """The values to show as black and as white."""

    black: float
    white: float

    @classmethod
    def of(cls, plane: NDArray[Any]) -> "Tones":
        if plane.dtype == np.uint8:
            return cls(0, 255)
        step = 1 + max(plane.shape) // 500
        return cls.among(plane[::step, ::step])

    @classmethod
    def among(cls, values: NDArray[Any]) -> "Tones":
        """The range of all but the rarest."""
        sample = values[np.isfinite(values)].astype(float)
        black, white = np.quantile(sample, [0.002, 0.998]) if sample.size else (0, 1)
        return cls(black, white if white > black else black + 1)

    def rgb(self, plane: NDArray[Any]) -> Rgb:
        if plane.dtype != np.uint8 or self != Tones(0, 255):
            shares = (plane.astype(np.float32) - self.black) / (self.white - self.black)
            plane = (np.nan_to_num(shares).clip(0, 1) * 255).round().astype(np.uint8)
        plane = np.atleast_3d(plane)
        return plane[..., :3] if plane.shape[2] >= 3 else plane[..., :1].repeat(3, 2)


def kernel_rgb(kernel: NDArray[Any]) -> Rgb:
    """A kernel, summed along any depth, with its faint parts lifted a little.

    A field, as (row, column, kernel...), is drawn as a grid.
    """
    if kernel.ndim == 4:
        peaks = np.maximum(kernel.max((2, 3), keepdims=True), 1e-30)
        used = (kernel > 0.04 * peaks).any((0, 1))
        rows, columns = (np.flatnonzero(used.any(axis)) if used.any() else [0] for axis in (1, 0))
        cells = (kernel / peaks)[..., rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        cells = np.pad(cells, [(0, 0), (0, 0), (1, 1), (1, 1)]).swapaxes(1, 2)
        kernel = cells.reshape(len(cells) * cells.shape[1], -1)
    flat = kernel.reshape(-1, *kernel.shape[-2:]).sum(0).clip(0)
    return Tones(0, 1).rgb((flat / max(flat.max(), 1e-30)) ** 0.7)


def with_map(rgb: Rgb, widths: NDArray[Any]) -> Rgb:
    """The picture in grey, tinted from blue to yellow by the width of the blur where it has any."""
    from matplotlib import colormaps

    colours = colormaps["plasma"](widths / max(float(widths.max()), 1.0), bytes=True)[..., :3]
    grey, tint = rgb.mean(-1, keepdims=True, dtype=np.float32), 0.6 * widths.clip(0, 1)[..., None]
    return np.asarray(grey + tint * (colours - grey), np.uint8)


def fit_within(rgb: Rgb, width: int, height: int) -> Rgb:
    """Shrunk by averaging, or enlarged by a whole factor without smoothing."""
    ratio = min(width / rgb.shape[1], height / rgb.shape[0])
    if ratio >= 1:
        return rgb.repeat(int(ratio), 0).repeat(int(ratio), 1)
    size = max(1, round(rgb.shape[1] * ratio)), max(1, round(rgb.shape[0] * ratio))
    return np.asarray(Image.fromarray(rgb).resize(size, Image.Resampling.BOX))


def thumbnail(rgb: Rgb, side: int, format: str) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(fit_within(rgb, side, side)).save(buffer, format, quality=88)
    return buffer.getvalue()


def side_by_side(first: Raster, second: Raster) -> Raster:
    planes = shown_plane(first), shown_plane(second)
    shared = Tones.of(planes[1])
    left = (shared if planes[0].dtype == planes[1].dtype else Tones.of(planes[0])).rgb(planes[0])
    gap = np.full((len(left), 4, 3), 255, np.uint8)
    return Raster.flat(np.concatenate([left, gap, shared.rgb(planes[1])], 1))


def mosaic(tiles: NDArray[Any], zoom: int = 1) -> Raster:
    """Small grey pictures in a grid, each stretched to its own range."""
    count, height, width = tiles.shape
    low, high = tiles.min((1, 2), keepdims=True), tiles.max((1, 2), keepdims=True)
    columns = int(np.ceil(count**0.5))
    spare = [(0, -count % columns), (0, 1), (0, 1)]
    padded = np.pad((tiles - low) / np.maximum(high - low, 1e-30), spare, constant_values=1)
    sheet = padded.reshape(-1, columns, height + 1, width + 1).swapaxes(1, 2)
    sheet = sheet.reshape(-1, columns * (width + 1)).repeat(zoom, 0).repeat(zoom, 1)
    return Raster.flat(Tones(0, 1).rgb(sheet)[..., 0])
