"""A flat kernel's shape in a few words."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from deconv.imaging.blur.mtf import Array

_FAINT = 0.03  # of the peak: a haze under this would add much to the spread, and little to the blur
_STREAK = 3.0  # times longer than wide
_ALIKE = 0.93  # the cosine between a kernel and the shape that it is called
_FWHM = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Outline:
    """`length` and `width` are in pixels, and `degrees` are anticlockwise from across.

    A disc's sizes are diameters and a spot's are widths at half maximum. Those of a streak or a
    path are the sides of an even box that spreads light as far.
    """

    kind: Literal["disc", "spot", "streak", "path"]
    length: float
    width: float
    degrees: float

    @classmethod
    def of(cls, kernel: Array, oversampling: int = 1) -> "Outline":
        values = np.pad(np.where(kernel > _FAINT * kernel.max(), kernel, 0), 2)
        places = (
            np.indices(values.shape).reshape(2, -1)
            - np.array(ndimage.center_of_mass(values))[:, None]
        )
        variances, axes = np.linalg.eigh(np.cov(places, aweights=values.ravel(), ddof=0))
        deviations = np.sqrt(variances.clip(0))
        radii = np.hypot(*(axes.T @ places / np.maximum(deviations, 0.3)[:, None]))
        degrees = math.degrees(math.atan2(-axes[0, 1], axes[1, 1])) % 180
        width, length = (deviations / oversampling).tolist()
        shapes = np.exp(-(radii**2) / 2), ((2 - radii) * deviations.mean() + 0.5).clip(0, 1)
        spot, disc = (
            x @ values.ravel() / np.linalg.norm(x) / np.linalg.norm(values) for x in shapes
        )
        if length > _STREAK * max(width, 0.4):
            return cls(
                "streak" if width < 1 + length / 30 else "path",
                12**0.5 * length,
                12**0.5 * max(width, 0.29),
                degrees,
            )
        if max(spot, disc) < _ALIKE and length > 1:
            return cls("path", 12**0.5 * length, 12**0.5 * width, degrees)
        if disc > spot and width > 0.7:
            long, wide = (4 * math.sqrt(x**2 - 1 / 12 / oversampling**2) for x in (length, width))
            return cls("disc", long, wide, degrees)
        # Cutting off its faint skirt has narrowed a Gaussian by this much.
        kept = math.sqrt(1 + _FAINT * math.log(_FAINT) / (1 - _FAINT))
        return cls("spot", _FWHM * length / kept, _FWHM * width / kept, degrees)

    def __str__(self) -> str:
        if self.kind == "streak":
            return f"a streak of {self.length:.0f} px at {self.degrees:.0f}°"
        size = f"{self.length:.1f} × {self.width:.1f} px at {self.degrees:.0f}°"
        if self.kind != "path" and self.length <= 1.1 * self.width:
            size = f"{(self.length + self.width) / 2:.1f} px"
        return {
            "disc": f"a disc of {size} across",
            "spot": f"a spot of {size} at half maximum",
            "path": f"a path over {size}",
        }[self.kind]
