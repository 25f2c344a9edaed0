"""The camera and the lens that took a picture, as its EXIF data names them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from PIL.ExifTags import IFD, Base

from deconv.files import exif
from deconv.files.raster import Raster


def _text(value: object) -> str:
    return " ".join(str(value or "").replace("\0", " ").split())


def _positive(value: Any) -> float:
    """Cameras write 0, or 0/0, for a lens that tells them nothing."""
    try:
        return float(value) if 0 < float(value) < math.inf else 0.0
    except (TypeError, ValueError):
        return 0.0


@dataclass(frozen=True)
class Lens:
    """What is not known is empty or 0. `frame` is the upright picture's rows and columns."""

    camera: str
    lens: str
    focal_length: float
    aperture: float
    frame: tuple[int, int]

    @classmethod
    def of(cls, raster: Raster) -> Self:
        main = exif.loaded(raster.exif)
        shot, (make, model) = (
            main.get_ifd(IFD.Exif),
            (_text(main.get(x)) for x in (Base.Make, Base.Model)),
        )
        return cls(
            model
            if model.casefold().startswith(make.casefold().partition(" ")[0])
            else f"{make} {model}".strip(),
            _text(shot.get(Base.LensModel)),
            _positive(shot.get(Base.FocalLength)),
            _positive(shot.get(Base.FNumber)),
            (raster.space[-2], raster.space[-1]),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        rows, columns = map(int, arrays["shot_frame"])
        numbers = float(arrays["shot_focal_length"]), float(arrays["shot_aperture"])
        return cls(str(arrays["shot_camera"]), str(arrays["shot_lens"]), *numbers, (rows, columns))

    def arrays(self) -> dict[str, Any]:
        return {f"shot_{name}": value for name, value in asdict(self).items()}

    def __str__(self) -> str:
        settings = (
            f"{self.focal_length:g} mm" * bool(self.focal_length),
            f"f/{self.aperture:g}" * bool(self.aperture),
        )
        return ", ".join(filter(None, (self.camera, self.lens, *settings)))
