"""The one place that chooses how a blur is found."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

from deconv.errors import InputError
from deconv.imaging.blur import kernels
from deconv.imaging.estimate.blind.search import blind_kernel
from deconv.imaging.estimate.pair.search import kernel_from_pair
from deconv.imaging.estimate.points import kernel_from_points
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.points import find_points
from deconv.imaging.picture.regions import region_window
from deconv.imaging.picture.tone import NO_CURVE, SRGB
from deconv.imaging.results import KernelResult, joined_kernels
from deconv.options import Options
from deconv.solvers.reporter import Reporter


def find_blur(
    seen: Examination, sharp: Examination | None, options: Options, models: Any, reporter: Reporter
) -> KernelResult:
    """From the sharp picture if there is one, from any stars or beads, or else blind."""
    channels = seen.picture.channels
    if channels > 1 and not sharp and seen.metadata.separate_channels:
        parts = (
            find_blur(seen.channel(c), None, options, models, reporter.nth(c, channels))
            for c in range(channels)
        )
        return joined_kernels(list(parts))
    shape = _kernel_shape(options, seen.picture)
    curve = SRGB if options.linear else NO_CURVE
    if sharp:
        return kernel_from_pair(
            sharp.in_light(curve), seen.in_light(curve), shape, options.region, reporter
        )
    if options.blind_method == "points" or (options.blind_method == "auto" and seen.is_star_field):
        seen = seen.in_light(curve)
        colours = [seen.channel(c) for c in range(channels)]
        if channels == 1 or not all(colour.is_star_field for colour in colours):
            return _from_points(seen, shape, options, reporter)
        each = (
            _from_points(colour, shape, options, reporter.nth(c, channels))
            for c, colour in enumerate(colours)
        )
        return joined_kernels(list(each))
    return blind_kernel(seen.in_light(curve), shape, options, reporter)


def _from_points(
    seen: Examination, shape: Sequence[int] | None, options: Options, reporter: Reporter
) -> KernelResult:
    values = seen.brightness(options.region and region_window(options.region, seen.picture.shape))
    points = find_points(values, seen.saturation_of(values))
    found = kernel_from_points(
        values, points, shape, seen.picture.device, reporter.part(stage="fitting the points")
    )
    left, top = options.region[:2] if options.region else (0, 0)
    places = np.add(found.points, (0, top, left)[-values.ndim :])
    return replace(
        found,
        points=places,
        residual=torch.from_numpy(seen.brightness() if options.region else values),
        settings=found.settings | {"region": options.region},
    )


def _kernel_shape(options: Options, picture: Picture) -> tuple[int, ...] | None:
    if (size := options.size) is None:
        return None
    sides = tuple(size) if isinstance(size, Sequence) else (size,) * picture.axes
    if len(sides) != picture.axes or not all(isinstance(n, Integral) and n > 0 for n in sides):
        raise InputError(f"the size must be a whole number above 0, or one for each axis: {size}")
    kernels.require_fit(sides, picture.shape)
    return tuple(map(int, sides))
