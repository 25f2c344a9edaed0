"""Scoring one image file against another."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deconv.files.raster import Raster
from deconv.imaging.pair.comparing import lined_up
from deconv.imaging.picture.scores import psnr_and_ssim

_WORTH_MOVING = 0.1  # dB


@dataclass(frozen=True)
class Comparison:
    """`reference` is as it was scored. If it had to be moved, `lining_up` says how."""

    psnr: float
    ssim: float | None
    reference: Raster
    lining_up: dict[str, object] | None = None

    @classmethod
    def of(cls, image: Raster, reference: Raster) -> Self:
        """Over the part that both show, lined up unless they agree as well where they are."""
        colour = image.layout.endswith("S")
        flat = (
            not (image.is_stack or reference.is_stack)
            and image.pixels.shape[2:] == reference.pixels.shape[2:]
        )
        found = (
            lined_up(image.pixels, reference.pixels) if flat and image.layout[0] == "Y" else None
        )
        in_place = None
        if found is None or image.pixels.shape == reference.pixels.shape:
            in_place = cls(*psnr_and_ssim(image.pixels, reference.pixels, colour), reference)
            if found is None:
                return in_place
        (values, warp), kind = found, reference.pixels.dtype
        known = ~np.isnan(values)
        if kind.kind in "iu":
            values = np.nan_to_num(values).round().clip(np.iinfo(kind).min, np.iinfo(kind).max)
        psnr, ssim = psnr_and_ssim(image.pixels, values := values.astype(kind), colour, known)
        if in_place and (
            (not warp.offset.any() and not warp.distortion) or psnr < in_place.psnr + _WORTH_MOVING
        ):
            return in_place
        rotation, zoom = warp.rotation_and_zoom(warp.whole)
        facts = {
            "shift": (-warp.offset).tolist(),
            "rotation": rotation,
            "zoom": zoom,
            "overlap": float(known.mean()),
        }
        return cls(psnr, ssim, replace(reference, pixels=values, alpha=None), facts)
