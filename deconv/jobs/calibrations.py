"""A folder of measured kernels, and the one that suits a picture's camera and lens."""

import math
from pathlib import Path

from deconv.errors import InputError
from deconv.files.kernels import read_lens
from deconv.files.lenses import Lens
from deconv.imaging.blur.blur import is_same_shape

_FOCAL_LENGTHS = math.log(1.1)  # a zoom's blur changes little within a tenth of its focal length,
_APERTURES = math.log(2 ** (1 / 3)) + 0.02  # and within two thirds of a stop, as cameras round them


def read_calibrations(folder: Path) -> dict[Path, Lens]:
    files = sorted(x for x in folder.rglob("*") if x.suffix.lower() == ".npz" and x.name[0] != ".")
    found = {path: lens for path in files if (lens := read_lens(path)) and lens.camera}
    if not found:
        raise InputError(
            f"{folder}: the folder holds no calibration: photograph the chart, keep its EXIF data, "
            "and save it here with deconv kernel --blurry PHOTO -o NAME.npz"
        )
    return found


def _steps(first: float, second: float, step: float) -> float:
    """A setting that is not known matches only another such."""
    if not (first and second):
        return math.inf if first or second else 0.0
    return abs(math.log(first / second)) / step


def _distance(measured: Lens, shot: Lens) -> float:
    """Up to 1 where a calibration suits a shot."""
    names = ((x.camera.casefold(), x.lens.casefold()) for x in (measured, shot))
    if len(set(names)) > 1 or not is_same_shape(sorted(measured.frame), sorted(shot.frame)):
        return math.inf
    return max(
        _steps(measured.focal_length, shot.focal_length, _FOCAL_LENGTHS),
        _steps(measured.aperture, shot.aperture, _APERTURES),
    )


def calibration_for(shot: Lens, calibrations: dict[Path, Lens]) -> tuple[Path | None, str]:
    """The nearest one that suits, and a note that says which, or why there is none."""
    path = min(calibrations, key=lambda each: _distance(calibrations[each], shot))
    if _distance(calibrations[path], shot) <= 1:
        return path, f"used the calibration {path.name} ({calibrations[path]})"
    cause = (
        f"no calibration suits this frame from {shot}"
        if shot.camera
        else "its EXIF data names no camera"
    )
    return None, f"the picture is left as it is, because {cause}"
