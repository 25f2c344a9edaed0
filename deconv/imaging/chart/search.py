"""The kernel from a photograph of the chart, which serves as its own sharp picture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError
from deconv.imaging.chart.marks import by_marks, by_pattern
from deconv.imaging.chart.pattern import RADII, SHAPE, pattern
from deconv.imaging.pair.curves import straightening_curve
from deconv.imaging.pair.lining_up import Grey
from deconv.imaging.pair.registration import Registration
from deconv.imaging.pair.search import Rough, one_kernel, varies, with_field
from deconv.imaging.pair.view import View
from deconv.imaging.pair.warp import Matrix, Warp
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import block_mean
from deconv.imaging.picture.regions import read_grey, region_window
from deconv.imaging.picture.tone import NO_CURVE, ToneCurve
from deconv.imaging.results import KernelResult
from deconv.options import Options
from deconv.solvers.reporter import Reporter

_LEAST_WIDTH = 240  # of the chart in the picture, in pixels
_MOST_CLIPPED = 0.1  # of the chart: clipping cuts off a blur's flanks, so it would read too sharp
_TOO_BLURRED = "the chart is blurred past its marks: come closer, so that its rings show clearly"


def _chart(device: torch.device) -> Grey:
    values = torch.from_numpy(pattern().astype(np.float32)).to(device)
    return Grey(values, torch.zeros_like(values, dtype=torch.bool), is_drawn=True)


def find_chart(examination: Examination) -> Matrix | None:
    """The homography from the picture to the chart, if it shows one."""
    picture = examination.picture
    if picture.pixels.ndim != 3 or min(picture.shape) < 32:
        return None
    grey = read_grey(examination)[0].nan_to_num_(0)
    guess = by_marks(grey)
    return by_pattern(grey, _chart(grey.device).values) if guess is None else guess


def _lined_up(shot: Grey, clipped: Tensor, guess: Matrix, reporter: Reporter) -> View:
    chart, warp = _chart(shot.values.device), Warp(guess, tuple(shot.values.shape))
    box = warp.overlap(SHAPE) or warp.whole
    if (width := SHAPE[1] / warp.fineness(box)) < _LEAST_WIDTH:
        raise InputError(
            f"the chart is only {width:.0f} px wide, and needs {_LEAST_WIDTH}: come closer"
        )
    registration = Registration(chart.values, shot.values, is_drawn=True)
    try:
        found = registration.finished(registration.checked(guess), reporter)
    except InputError:
        raise InputError(_TOO_BLURRED) from None
    if found.blur_reach * warp.fineness(box) > RADII[1]:
        raise InputError(_TOO_BLURRED)
    step, inside = max(1, min(box[2:]) // 500), region_window(found.box, shot.values.shape)
    on_chart = found.warp.view(chart.values, found.box, step, exact=False).isfinite()
    clipped = block_mean((clipped[inside] | (shot.values[inside] == 0)).float(), step)
    if (share := float(clipped[on_chart].mean())) > _MOST_CLIPPED:
        raise InputError(
            f"{share:.0%} of the chart is clipped: expose to get both its tones as greys"
        )
    return View(chart, shot, found)


def kernel_from_chart(
    examination: Examination,
    guess: Matrix,
    size: Sequence[int] | None,
    stated: ToneCurve | None,
    options: Options,
    reporter: Reporter,
) -> KernelResult:
    """With no curve `stated`, it is the one that the chart's greys show."""
    first, curve = reporter.part(0, 0.3) if varies(options) else reporter, stated or NO_CURVE
    view = _lined_up(
        Grey.of(examination.in_light(curve), "blurry"),
        read_grey(examination)[1],
        guess,
        first.part(0, 0.4, "lining up"),
    )
    result, measured = one_kernel(Rough.of(view, size, options.region), size, first.part(0.4, 0.7))
    if stated is None and (curve := straightening_curve(measured)) != NO_CURVE:
        view = replace(view, blurry=Grey.of(examination.in_light(curve), "blurry"))
        result, _ = one_kernel(Rough.of(view, size, options.region), size, first.part(0.7, 1))
    result = replace(result, curve=curve, settings=result.settings | {"method": "chart"})
    if not varies(options) or reporter.cancelled:
        return result

    def colour(index: int) -> tuple[Grey, Grey]:
        return view.sharp, Grey.of(examination.channel(index).in_light(curve), "blurry")

    return with_field(
        result, view, colour, examination.picture.channels, options, reporter.part(0.3, 1)
    )
