"""What a batch would make of a picture, from a quick search in one part of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv.files.display import shown_plane
from deconv.files.raster import Raster
from deconv.imaging.blur.blur import Blur
from deconv.imaging.results import KernelResult, as_blur
from deconv.jobs import pictures as jobs
from deconv.jobs.batch import previews
from deconv.jobs.kernels import load_blur
from deconv.options import FOR_SEARCH, Options

_LEAST_SIDE = 384  # of the part that is searched: it holds a shake of 80 px
_SHARE = 3  # a large picture has wider blurs, so the part is its shorter side over this
_MARGIN = 8  # around the part that is shown, which is restored alone


@dataclass(frozen=True)
class Assessment:
    """`after` is the shown plane, with only its most detailed part restored."""

    blur: Blur
    found: KernelResult | None
    after: Any
    warnings: tuple[str, ...]


def _search(raster: Raster, options: Options) -> tuple[KernelResult, Blur]:
    """Stars, stacks and a search that the options direct take their usual way."""
    directed = options.changed().keys() & {*FOR_SEARCH, "only", "mask"} - {"force", "quick"}
    if directed or raster.is_stack or raster.metadata.kind == "measurement":
        return (found := jobs.find_kernel(raster, None, options)), as_blur(found)[0]
    side = max(_LEAST_SIDE, min(raster.space) // _SHARE)
    region = previews.most_detailed(shown_plane(raster), side)
    alpha = None if raster.alpha is None else previews.cut(raster.alpha, region)
    part = replace(raster, pixels=previews.cut(raster.pixels, region), alpha=alpha)
    found = jobs.find_kernel(part, None, replace(options, quick=True))
    return found, replace(as_blur(found)[0], layers=None)


def assess(raster: Raster, options: Options) -> Assessment:
    (blur, notes), found = load_blur(options, raster), None
    if blur is None:
        found, blur = _search(raster, options)
        notes += found.warnings
    plane, known = shown_plane(raster), options.without_search()
    if np.count_nonzero(blur.central) > 1 or not blur.is_one_kernel:
        region = previews.most_detailed(plane, previews.SIDE + 2 * _MARGIN)
        if part := jobs.deblur_part(raster, blur, region, known):
            restored = shown_plane(replace(raster, pixels=part[0]))
            plane = plane.astype(np.result_type(plane, restored))
            previews.cut(plane, region)[...] = restored
        else:
            plane = shown_plane(replace(raster, pixels=jobs.deblur(raster, blur, known).image))
    return Assessment(blur, found, plane, tuple(notes))
