"""Sharpness in figures: of the edges in a picture, or of a kernel file."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deconv.errors import InputError, blaming
from deconv.files.disk import write_text
from deconv.files.display import shown_plane
from deconv.files.formats import format_of
from deconv.files.images import read_image
from deconv.files.kernels import read_kernels
from deconv.files.raster import Raster
from deconv.imaging.blur.mtf import Curve
from deconv.imaging.blur.slanted_edges import Edge, measure_edges
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.restore.curves import prior_odds, stated_curve
from deconv.imaging.results import FinePsf, KernelResult, with_blur
from deconv.jobs.kernels import load_blur
from deconv.jobs.pictures import examined
from deconv.options import LARGEST_KERNEL, Options
from deconv.progress import Status

_DARK_CORNER = 0.05  # of a kernel's peak over its background
_SPOT = 0.01  # a larger picture of a PSF has a lower mean than this share of its peak


def _kernel_file(path: Path) -> KernelResult:
    stored, (blur, notes) = read_kernels(path), load_blur(Options(kernel=(str(path),)))
    assert blur
    fine = (
        None
        if stored.fine is None
        else FinePsf(kernels=stored.fine, oversampling=stored.oversampling)
    )
    bare = KernelResult(
        kernel=None, status=Status.CONVERGED, settings={}, warnings=tuple(notes), fine=fine
    )
    return with_blur(bare, blur, None)


def _may_be_kernel(raster: Raster) -> bool:
    plane = np.atleast_3d(shown_plane(raster)).mean(-1)
    lit = (plane - plane.min()) / (np.ptp(plane) or 1)
    has_dark_corners = lit.any() and lit[[0, 0, -1, -1], [0, -1, 0, -1]].max() < _DARK_CORNER
    is_small = max(plane.shape) <= LARGEST_KERNEL or lit.mean() < _SPOT
    return bool((has_dark_corners and is_small) or abs(plane.sum() - 1) < 1e-3)


def measure(path: Path, options: Options) -> KernelResult | tuple[Raster, list[Edge]]:
    """A picture is searched for edges. Without any, a small spot on a dark ground is a kernel."""
    if format_of(path) is None:
        return _kernel_file(path)
    raster = read_image(path, options.max_megapixels, options.series).as_rgb()
    if raster.is_stack and not raster.may_be_colour:
        return _kernel_file(path)
    try:
        with blaming(path):
            examination = examined(raster, replace(options, device="cpu"))
            usual = SRGB if prior_odds(examination) > 0 else NO_CURVE
            return raster, measure_edges(
                examination.in_light(stated_curve(examination, options.linear) or usual)
            )
    except InputError:
        if not _may_be_kernel(raster):
            raise
    return _kernel_file(path)


def facts_of(curve: Curve, *, whole: bool = False) -> dict[str, Any]:
    """For JSON. Only a `whole` curve has its points."""
    facts = {name: x for name, x in vars(curve).items() if not isinstance(x, np.ndarray)}
    points = {
        "frequencies": curve.frequencies.round(5).tolist(),
        "mtf": curve.values.round(4).tolist(),
    }
    return facts | points if whole else facts


def write_curves(path: Path, curves: Sequence[Curve]) -> None:
    """A row for each point of each curve."""
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerow(["row", "column", "channel", "direction", "mtf50", "cycles_per_pixel", "mtf"])
    for curve in curves:
        place = [f"{at:.1f}" for at in curve.place] if curve.place else ["", ""]
        about = *place, curve.channel, curve.direction, curve.mtf50 and f"{curve.mtf50:.4g}"
        table.writerows(
            (*about, f"{f:.5g}", f"{x:.4f}")
            for f, x in zip(curve.frequencies, curve.values, strict=True)
        )
    write_text(path, text.getvalue())
