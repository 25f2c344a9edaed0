"""The one place that chooses how a blur is found."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import torch

from deconv.errors import InputError
from deconv.imaging.blind.models import Models
from deconv.imaging.blind.search import blind_kernel
from deconv.imaging.blur import kernels
from deconv.imaging.chart.search import find_chart, kernel_from_chart
from deconv.imaging.lens.search import kernel_from_lens
from deconv.imaging.pair.search import kernel_from_pair
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.picture import Picture
from deconv.imaging.picture.regions import region_window
from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.points.search import field_from_points, kernel_from_points
from deconv.imaging.points.widths import with_widths
from deconv.imaging.restore.curves import declared_curve
from deconv.imaging.restore.method import ModelLoader
from deconv.imaging.results import KernelResult, joined_kernels
from deconv.options import IPALM, Options, ignored, in_panels
from deconv.solvers.reporter import Reporter

_FOR_BLIND = ["force", "candidate", "refocus", "quick"]


def find_blur(
    examination: Examination,
    sharp: Examination | None,
    options: Options,
    models: ModelLoader,
    reporter: Reporter,
    *,
    may_be_chart: bool = True,
) -> KernelResult:
    """From the sharp picture if there is one, from the chart, stars or beads, or else blind."""
    channels = examination.picture.channels
    chart = (
        find_chart(examination)
        if may_be_chart and not sharp and options.blind_method == "auto"
        else None
    )
    if channels > 1 and not sharp and chart is None and examination.metadata.separate_channels:
        parts = (
            find_blur(
                examination.channel(c),
                None,
                options,
                models,
                reporter.nth(c, channels),
                may_be_chart=False,
            )
            for c in range(channels)
        )
        return joined_kernels(list(parts))
    shape = _kernel_shape(options, examination.picture)
    if options.grid not in (None, (1, 1)) and (
        options.region or options.only is not None or options.blind_method.startswith("ipalm")
    ):
        raise InputError(
            "a grid spans the whole frame, and goes with no region, marked part or iPALM"
        )
    stated = declared_curve(examination, options.linear)
    if sharp:
        found, unused = (
            kernel_from_pair(sharp, examination, shape, stated, options, reporter),
            _FOR_BLIND,
        )
    elif chart is not None:
        found, unused = (
            kernel_from_chart(examination, chart, shape, stated, options, reporter),
            _FOR_BLIND,
        )
    elif options.blind_method == "points" or (
        options.blind_method == "auto" and examination.is_star_field
    ):
        found, unused = (
            _from_points(examination.in_light(stated or NO_CURVE), shape, options, reporter),
            _FOR_BLIND,
        )
    elif options.blind_method == "lens":
        found, unused = (
            kernel_from_lens(examination, options, models("lens-gauge", own=False)[1], reporter),
            [*_FOR_BLIND, "size", "grid", "per_channel", *in_panels(IPALM)],
        )
    else:
        found = blind_kernel(examination, shape, options, Models.of(models), reporter)
        unused = ["per_channel", *_FOR_BLIND * (options.blind_method != "auto")]
    reason = (
        "with a pair"
        if sharp
        else "with this method"
        if found.verdict is None or options.blind_method == "lens"
        else "without --sharp"
    )
    facts = {"kernel_uncertainty": found.uncertainty} if found.verdict is None else {}
    return replace(
        found,
        settings=found.settings | facts | ({"tone_curve": found.curve.name} if found.curve else {}),
        warnings=(*ignored(sorted(options.changed().keys() & unused), reason), *found.warnings),
    )


def _from_points(
    examination: Examination, shape: Sequence[int] | None, options: Options, reporter: Reporter
) -> KernelResult:
    channels = examination.picture.channels
    colours = [examination.channel(c) for c in range(channels)]
    if channels > 1 and (options.per_channel or all(colour.is_star_field for colour in colours)):
        return joined_kernels(
            [
                _from_points(colour, shape, options, reporter.nth(c, channels))
                for c, colour in enumerate(colours)
            ]
        )
    values = examination.brightness(
        options.region and region_window(options.region, examination.picture.shape)
    )
    fitting = values, examination.saturation_of(values), shape, examination.picture.device
    reporter = reporter.part(stage="fitting the points")
    if options.grid and options.grid != (1, 1):
        found = field_from_points(*fitting, options.grid, reporter)
    else:
        found = kernel_from_points(*fitting, reporter)
    left, top = options.region[:2] if options.region else (0, 0)
    return replace(
        with_widths(found, values),
        points=np.add(found.points, (0, top, left)[-values.ndim :]),
        residual=torch.from_numpy(examination.brightness() if options.region else values),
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
