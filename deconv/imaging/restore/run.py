"""Running a restoration method over a whole picture."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deconv.imaging.blur import kernels
from deconv.imaging.blur.blur import Blur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.mosaic import LATTICES
from deconv.imaging.picture.tiles import Canvas, Span, restore_in_tiles
from deconv.imaging.picture.tone import NO_CURVE
from deconv.imaging.restore.choice import Priors, choose_method
from deconv.imaging.restore.method import Method, Tile
from deconv.imaging.results import ImageResult, joined_settings
from deconv.operators.convolution import Window
from deconv.options import Options
from deconv.progress import Status, worst
from deconv.solvers.reporter import Reporter

# A tile that spans fewer of its margins would more than double the work.
_MOST_TILES_IN_A_CELL, _LEAST_MARGINS = 3, 5
_DIVERGED = "the solver diverged, so the picture is not fully restored: try a strength nearer 1"


def restore_picture(
    seen: Examination, blur: Blur | None, options: Options, priors: Priors, reporter: Reporter
) -> ImageResult:
    """Deblur, or with no blur denoise. The image has the axes of `seen.picture.pixels`."""
    parts = _parts(seen, blur, options)
    if not parts:
        return _restore(seen, blur, options, priors, reporter)
    results = [
        _restore(seen.part(box), own, options, priors, reporter.nth(index, len(parts)))
        for index, (box, own) in enumerate(parts)
    ]
    widest = max(
        (result.image.dtype for result in results), key=lambda dtype: dtype.is_floating_point
    )
    image = torch.empty_like(seen.picture.pixels, dtype=widest)
    for (box, _), result in zip(parts, results, strict=True):
        image[box] = result.image
    return ImageResult(
        image=image,
        kernel=None,
        status=worst(result.status for result in results),
        settings=joined_settings([result.settings for result in results])
        | {"mosaic": seen.is_mosaic},
        warnings=tuple(dict.fromkeys(warning for result in results for warning in result.warnings)),
    )


def _parts(
    seen: Examination, blur: Blur | None, options: Options
) -> list[tuple[Window, Blur | None]]:
    """The channels or the mosaic's colours, each with its blur, if they are restored one by one."""
    picture = seen.picture
    if seen.is_mosaic and not (blur and blur.central.numel() == 1):
        return [(lattice, blur and blur.on_lattice()) for lattice in LATTICES]
    counted = blur and (
        options.noise == "poisson" or (options.noise == "auto" and seen.has_separate_channels)
    )
    if picture.channels > 1 and (
        seen.metadata.separate_channels or counted or (blur and blur.channels > 1)
    ):
        return [
            (picture.channel_window(c), blur and blur.channel(c)) for c in range(picture.channels)
        ]
    return []


def _restore(
    seen: Examination, blur: Blur | None, options: Options, priors: Priors, reporter: Reporter
) -> ImageResult:
    blur = blur and blur.trimmed().to(seen.picture.device)
    method, warnings = choose_method(seen, blur, options, priors)
    picture, counts = method.picture, method.noise == "poisson"
    photograph = picture.pixels.ndim == 3 and not picture.pixels.dtype.is_signed
    photograph &= not seen.metadata.separate_channels
    canvas = Canvas(picture, as_float=options.as_float, widen=counts or not photograph)
    stage = "denoising" if blur is None else "restoring counts" if counts else "restoring"
    statuses = (
        []
        if blur and blur.central.numel() == 1
        else _fill(canvas, method, reporter.part(stage=stage))
    )
    status = Status.CANCELLED if reporter.cancelled else worst(statuses)
    warnings += [_DIVERGED] * (status is Status.DIVERGED)
    if canvas.overflowed and canvas.widen:
        warnings.append(
            "the result is stored as floats, because its peaks outgrow the input's type"
        )
    elif canvas.overflowed and picture.pixels.itemsize > 1 and picture.channels == 1:
        warnings.append("some peaks outgrow the input's type and were clipped: ask for floats")
    settings: dict[str, Any] = {"kind": seen.kind}
    if blur:
        settings |= {"method": options.method, "noise": method.noise}
        settings |= {"linear": method.curve != NO_CURVE, "tone_curve": method.curve.name}
    settings |= method.settings | {"strength": method.options.strength, "tiles": len(statuses)}
    return ImageResult(
        image=canvas.pixels, kernel=None, status=status, settings=settings, warnings=tuple(warnings)
    )


def _fill(canvas: Canvas, method: Method, reporter: Reporter) -> list[Status]:
    """Restore every tile, and return how each ended."""
    statuses, blur, shape = [], method.blur, canvas.picture.shape[-2:]

    def restore(frame: Tensor, spans: Sequence[Span], part: Reporter) -> Tensor | None:
        middle = ((s.first + s.last) / 2 / n for s, n in zip(spans[-2:], shape, strict=True))
        kernel = kernels.trimmed(blur.at(*middle)) if blur else None
        if kernel is not None and kernel.numel() == 1:
            return None if frame.isnan().any() else frame
        image, status = method(Tile(frame, [span.start for span in spans], part), kernel)
        statuses.append(status if image.sum().isfinite() else Status.DIVERGED)
        return image if image.sum().isfinite() else None

    margins = method.margins()
    if not blur or blur.grid == (1, 1):
        restore_in_tiles(canvas, restore, margins, method.bytes_per_pixel, reporter)
        return statuses
    # Each cell is a tile, or several where that is cheap, and they fade over their whole margins.
    cells = [
        min(n, max(count, min(_MOST_TILES_IN_A_CELL * count, n // (_LEAST_MARGINS * m))))
        for n, count, m in zip(shape, blur.grid, margins[-2:], strict=True)
    ]
    feather = min(*margins[-2:], *(n // count for n, count in zip(shape, cells, strict=True)))
    restore_in_tiles(canvas, restore, margins, method.bytes_per_pixel, reporter, feather, cells)
    return statuses
