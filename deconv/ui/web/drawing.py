"""Parts of a picture for the browser, at the size at which it shows them."""

import io
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from deconv.files.display import Tones
from deconv.files.raster import Raster, white
from deconv.options import Region

_MOST_PIXELS = 12_000_000  # of one answer: more than any screen shows
_LOSSLESS_PIXELS = 1_500_000  # a larger part is sent as JPEG, which is sooner
_HEADROOM = 1.5  # the input's peaks are shown this much below white
_PEAKS = 0.9999  # the quantile that stands for a picture's peaks
_DARKEST = 30  # what the lowest stretch divides the brightness by
_AXES = {"Z": "Depth", "T": "Time", "C": "Channel", "Q": "Plane"}


def _is_photograph(raster: Raster) -> bool:
    """Then its values are shown as they are, through its colour profile."""
    dtype, kind = raster.pixels.dtype, raster.metadata.kind
    if dtype.kind != "u" or kind == "measurement" or raster.metadata.tone == "linear":
        return False
    return kind == "photograph" or "S" in raster.layout or (dtype == "u1" and not raster.is_stack)


def _pages(raster: Raster) -> tuple[int, ...]:
    return () if raster.may_be_colour else raster.pixels.shape[: raster.layout.index("Y")]


def described(raster: Raster) -> dict[str, Any]:
    pages = zip(raster.layout, _pages(raster), strict=False)
    return {
        "height": raster.space[-2],
        "width": raster.space[-1],
        "axes": [{"name": _AXES[axis], "length": length} for axis, length in pages],
        "measurement": not _is_photograph(raster),
    }


def plane_of(raster: Raster, at: Sequence[int]) -> NDArray[Any]:
    if raster.may_be_colour:
        return np.moveaxis(raster.pixels, 0, -1)
    index = tuple(min(max(n, 0), size - 1) for n, size in zip(at, _pages(raster), strict=True))
    return np.asarray(raster.as_rgb().pixels[index])


def channel_of(raster: Raster, at: Sequence[int]) -> NDArray[Any]:
    """A sample of all the planes of the channel in view."""
    pages = zip(raster.layout, at, strict=False)
    own = raster.pixels[tuple(n if axis == "C" else slice(None) for axis, n in pages)]
    values = np.moveaxis(own, -1, 0) if "S" in raster.layout else own
    step = 1 + int((values.size / 250_000) ** 0.5)
    return values[..., ::step, ::step]


@dataclass(frozen=True)
class Look:
    """How values become colours. Before and after share one as far as they can, to compare."""

    tones: Tones
    profile: bytes | None = None
    stretch: float = 0.0
    is_measurement: bool = False

    @classmethod
    def of(cls, raster: Raster, at: Sequence[int], stretch: float) -> "Look":
        """A `stretch` up to 1 lifts the faint parts of a measurement, and down to -1 darkens it."""
        if _is_photograph(raster):
            return cls(Tones(0, white(raster.pixels.dtype)), None if raster.cmyk else raster.icc)
        # A stack's planes share their tones, or an empty one would be all noise.
        black, peak = astuple(Tones.among(channel_of(raster, at)))
        room = _HEADROOM * _DARKEST ** max(-stretch, 0)
        return cls(Tones(black, black + room * (peak - black)), None, max(stretch, 0), True)

    def with_room(self, before: NDArray[Any], after: NDArray[Any]) -> "Look":
        """For a result, which may have gathered the light into far higher peaks."""
        if not self.is_measurement:
            return self
        black, white = astuple(self.tones)
        old, new = (float(np.nanquantile(x, _PEAKS)) - black for x in (before, after))
        growth = new / old if old > 0 and new > _HEADROOM * old else 1
        return replace(self, tones=Tones(black, black + growth * (white - black)))

    def image(self, pixels: NDArray[Any]) -> Image.Image:
        if self.stretch:
            shares = (pixels.astype(np.float32) - self.tones.black) / np.ptp(astuple(self.tones))
            gain = 1000**self.stretch - 1
            return Look(Tones(0, np.arcsinh(gain))).image(np.arcsinh(gain * shares))
        image = Image.fromarray(self.tones.rgb(pixels))
        return image.getchannel(0) if pixels.ndim == 2 else image

    def encoded(self, plane: NDArray[Any], region: Region, step: int) -> tuple[bytes, str]:
        """One pixel for each `step` of the region's, and the media type."""
        left, top, width, height = (max(0, n) for n in region)
        part = plane[top : top + height, left : left + width]
        step = max(step, 1, int((len(part) * part.shape[1] / _MOST_PIXELS) ** 0.5))
        image, buffer = self.image(part).reduce(step), io.BytesIO()
        format = "PNG" if image.width * image.height < _LOSSLESS_PIXELS or step == 1 else "JPEG"
        how = {"compress_level": 1, "quality": 94, "subsampling": 0}
        image.save(buffer, format, icc_profile=self.profile, **how)
        return buffer.getvalue(), f"image/{format.lower()}"
