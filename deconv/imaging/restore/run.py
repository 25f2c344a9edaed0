"""Running a restoration method over a whole picture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from deconv.imaging.blur.blur import Blur
from deconv.imaging.blur.layers import restored_share
from deconv.imaging.blur.local import LocalBlur
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.mosaic import LATTICES
from deconv.imaging.picture.tiles import Canvas, Span, restore_in_tiles
from deconv.imaging.restore import lens
from deconv.imaging.restore.choice import choose_method
from deconv.imaging.restore.method import Method, ModelLoader, Restored, Tile
from deconv.imaging.results import ImageResult, joined_settings
from deconv.operators.convolution import Window
from deconv.options import Options
from deconv.progress import Status, worst
from deconv.solvers.reporter import Reporter

_MOST_TILES_IN_A_CELL = 3  # along each axis: a field changes too little for more to help
_LEAST_MARGINS = 5  # a tile that spans fewer of its margins would more than double the work
_DEPTH_FADE = 8  # planes over which slabs with different PSFs fade into each other
_OWN_SHARE = 0.03  # a pixel with less of a layer says nothing about it
DIVERGED = "the solver diverged, so the picture is not fully restored: try a strength nearer 1"


def restore_picture(
    examination: Examination,
    blur: Blur | None,
    options: Options,
    models: ModelLoader,
    reporter: Reporter,
) -> ImageResult:
    """Deblur, or with no blur denoise. The image has the axes of the picture's `pixels`."""
    parts = _parts(examination, blur, options)
    if not parts:
        return _restore(examination, blur, options, models, reporter)
    results = [
        _restore(examination.part(box), own, options, models, reporter.nth(index, len(parts)))
        for index, (box, own) in enumerate(parts)
    ]
    widest = max(
        (result.image.dtype for result in results), key=lambda dtype: dtype.is_floating_point
    )
    image = torch.empty_like(examination.picture.pixels, dtype=widest)
    for (box, _), result in zip(parts, results, strict=True):
        image[box] = result.image
    return ImageResult(
        image=image,
        kernel=None,
        curve=results[-1].curve,
        status=worst(result.status for result in results),
        settings=joined_settings([result.settings for result in results])
        | {"mosaic": examination.is_mosaic},
        warnings=tuple(dict.fromkeys(warning for result in results for warning in result.warnings)),
        history=_summed([result.history for result in results]),
    )


def _summed(histories: Sequence[Sequence[float]]) -> tuple[float, ...]:
    """The objective of all parts together. One that stopped early keeps its last value."""
    steps = range(max(map(len, histories), default=0))
    return tuple(sum(h[min(step, len(h) - 1)] for h in histories if h) for step in steps)


def _parts(
    examination: Examination, blur: Blur | None, options: Options
) -> list[tuple[Window, Blur | None]]:
    """The channels or the mosaic's colours, each with its blur, if they are restored one by one."""
    picture = examination.picture
    if lens.suits(examination, blur, options):
        return []
    if examination.is_mosaic and not (blur and blur.is_none):
        return [(lattice, blur and blur.on_lattice()) for lattice in LATTICES]
    counted = blur and (
        options.noise == "poisson"
        or (options.noise == "auto" and examination.has_separate_channels)
    )
    separate = examination.metadata.separate_channels or examination.is_false_colour
    if picture.channels > 1 and (separate or counted or (blur and blur.channels > 1)):
        return [
            (picture.channel_window(c), blur and blur.channel(c)) for c in range(picture.channels)
        ]
    return []


def _restore(
    examination: Examination,
    blur: Blur | None,
    options: Options,
    models: ModelLoader,
    reporter: Reporter,
) -> ImageResult:
    blur = blur and blur.trimmed().to(examination.picture.device)
    method, warnings = choose_method(examination, blur, options, models)
    picture, counts = method.picture, method.noise == "poisson"
    photograph = picture.pixels.ndim == 3 and not picture.pixels.dtype.is_signed
    photograph &= not examination.metadata.separate_channels
    # Eight bits are for looking at, whatever they show.
    photograph &= picture.pixels.itemsize == 1 or examination.kind == "photograph"
    canvas = Canvas(picture, as_float=options.as_float, widen=counts or not photograph)
    stage = "denoising" if blur is None else "restoring counts" if counts else "restoring"
    runs = [] if blur and blur.is_none else _fill(canvas, method, reporter.part(stage=stage))
    status = Status.CANCELLED if reporter.cancelled else worst(ending for ending, _ in runs)
    warnings += [DIVERGED] * (status is Status.DIVERGED)
    if canvas.overflowed and canvas.widen:
        warnings.append(
            "the result is stored as floats, because its peaks outgrow the input's type"
        )
    settings = settings_of(method, len(runs))
    return ImageResult(
        image=canvas.pixels,
        kernel=None,
        status=status,
        settings=settings,
        warnings=tuple(warnings),
        curve=method.curve if blur else None,
        history=_summed([history for _, history in runs]),
    )


def settings_of(method: Method, tiles: int) -> dict[str, Any]:
    settings: dict[str, Any] = {"kind": method.setup.examination.kind}
    if method.blur:
        settings |= {"method": method.options.method, "noise": method.noise}
        settings |= {"tone_curve": method.curve.name}
    return settings | method.settings | {"strength": method.options.strength, "tiles": tiles}


def _restore_tile(method: Method, tile: Tile) -> Restored:
    """Where the blur has layers, the one with no blur comes back as it was."""
    if tile.blur is None or (masks := tile.blur.masks) is None:
        return method(tile)
    blurred = masks.sum(0)
    if method.takes_layers:
        image, status = method(tile)
    else:
        image, statuses = torch.zeros_like(tile.frame), []
        for index, (kernel, mask) in enumerate(zip(tile.blur.kernels, masks, strict=True)):
            # The other layers would ring under this kernel, so they are no data to it.
            own = tile.frame.masked_fill(mask < _OWN_SHARE, torch.nan)
            if not own.isnan().all():
                part = tile.reporter.nth(index, len(masks))
                layer, ending = method(Tile(own, LocalBlur([kernel]), tile.corner, part))
                statuses.append(ending)
            else:
                layer = tile.frame.nan_to_num(0)
            layer = torch.where(own.isnan(), tile.frame.nan_to_num(0), layer)
            image.addcmul_(layer, mask / blurred.clamp_min(1e-6))
        status = worst(statuses)
    shot = torch.where(tile.frame.isnan(), image, tile.frame)
    return shot.lerp_(image, restored_share(blurred)), status


def _fill(canvas: Canvas, method: Method, reporter: Reporter) -> list[tuple[Status, list[float]]]:
    """Restore every tile, and return how each ended, with its history."""
    runs, blur, shape = [], method.blur, canvas.picture.shape[-2:]

    def restore(frame: Tensor, spans: Sequence[Span], part: Reporter) -> Tensor | None:
        middle = ((s.first + s.last) / 2 / n for s, n in zip(spans[-2:], shape, strict=True))
        corner = [span.start for span in spans]
        depth = (spans[0].first + spans[0].last) / 2 / canvas.picture.shape[0]
        local = (
            LocalBlur.of(blur.at_depth(depth), list(middle), corner[-2:], frame.shape[-2:])
            if blur
            else None
        )
        if blur and not local:
            return None if frame.isnan().any() else frame
        history: list[float] = []
        tile = Tile(frame, local, corner, replace(part, history=history))
        image, status = _restore_tile(method, tile)
        runs.append((status if image.sum().isfinite() else Status.DIVERGED, history))
        return image if image.sum().isfinite() else None

    margins = method.margins()
    grid = max(layer.grid for layer in blur.each_layer()) if blur else (1, 1)
    if blur and blur.by_depth is not None:
        slabs = min(len(blur.by_depth), planes := canvas.picture.shape[0])
        fade = min(_DEPTH_FADE, planes // slabs)
        restore_in_tiles(
            canvas, restore, margins, method.bytes_per_pixel, reporter, fade, (slabs, 1, 1)
        )
        return runs
    if grid == (1, 1) or method.takes_fields:
        restore_in_tiles(canvas, restore, margins, method.bytes_per_pixel, reporter)
        return runs
    # Each cell is a tile, or several where that is cheap, and they fade over their whole margins.
    cells = [
        min(n, max(count, min(_MOST_TILES_IN_A_CELL * count, n // (_LEAST_MARGINS * m))))
        for n, count, m in zip(shape, grid, margins[-2:], strict=True)
    ]
    feather = min(*margins[-2:], *(n // count for n, count in zip(shape, cells, strict=True)))
    restore_in_tiles(canvas, restore, margins, method.bytes_per_pixel, reporter, feather, cells)
    return runs
