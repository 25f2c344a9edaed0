"""One file of a batch, in a worker process."""

import time
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from deconv.errors import one_line
from deconv.files.display import shown_plane
from deconv.files.formats import suffix_of
from deconv.files.images import read_image
from deconv.imaging.blur import kernels
from deconv.imaging.blur.layers import width_of_spread
from deconv.imaging.picture.arrays import describe
from deconv.imaging.results import ImageResult, KernelResult
from deconv.jobs import pictures as jobs
from deconv.jobs.batch import previews
from deconv.jobs.batch.assessing import assess
from deconv.jobs.batch.ledger import Outcome
from deconv.jobs.batch.plan import Item
from deconv.jobs.frames import FrameSet, save_combined
from deconv.jobs.kernels import load_blur, save_blur
from deconv.jobs.maps import save_map
from deconv.jobs.outputs import check_output, save_picture, would_clip
from deconv.options import Options, Task


def process(
    item: Item, task: Task, options: Options, staging: Path, threads: int | None
) -> Outcome:
    """Do the job and leave its output in `staging`. A failure is returned, not raised."""
    if threads:
        torch.set_num_threads(threads)
    started = time.perf_counter()
    try:
        staged = staging / (uuid.uuid4().hex + suffix_of(Path(item.output)))
        outcome = _work(item, task, options, staged) if item.output else _assess(item, options)
    except Exception as error:  # whatever it is, the other files carry on
        outcome = Outcome(error=one_line(error).removeprefix(f"{item.source}: "))
    return replace(outcome, seconds=time.perf_counter() - started)


def _facts(kernel: Any, result: KernelResult | ImageResult | None, solved: str) -> Outcome:
    """What is left alone gains nothing, and only if it is sharp is its blur's width known."""
    if kernel is None:
        return Outcome()
    verdict, gain = (result.verdict or "", result.confidence) if result else ("", None)
    if result and result.settings.get("given_back") == 1:
        verdict = verdict or "given back"
    values = torch.as_tensor(kernel)
    extent = describe(kernels.extent(values))
    if verdict not in ("", "solved", "forced"):
        return Outcome(
            extent=extent, verdict=verdict, gain=0, width=0 if verdict == "sharp" else None
        )
    width = width_of_spread(kernels.spread(values.reshape(-1, *values.shape[-2:]).sum(0))[1])
    return Outcome(extent=extent, verdict=verdict and solved, gain=gain, width=width)


def _assess(item: Item, options: Options) -> Outcome:
    raster = read_image(item.source, options.max_megapixels, item.series)
    assessment = assess(raster, options)
    kernel = assessment.blur.central.cpu().numpy()
    return replace(
        _facts(kernel, assessment.found, "restorable"),
        warnings=assessment.warnings,
        previews=previews.of_result(shown_plane(raster), assessment.after, kernel),
    )


def _work(item: Item, task: Task, options: Options, staged: Path) -> Outcome:
    staged_map = result = None
    if task == "combine":
        raster, result = FrameSet([item.source], options).combine()
        after, kernel = replace(raster, pixels=result.image), result.kernel
        warnings = [*result.warnings, *save_combined(staged, raster, result, options)]
    elif item.sharp:
        raster = read_image(item.source, options.max_megapixels, item.series)
        after = jobs.read_reference(item.sharp, options)
        found = jobs.find_kernel(raster, after, options)
        kernel, warnings = found.kernel, [*found.warnings, *save_blur(staged, found, raster)]
    else:
        raster = read_image(item.source, options.max_megapixels, item.series)
        check_output(Path(item.output), raster, options)
        given, notes = load_blur(options, raster)
        result = (
            jobs.denoise(raster, options)
            if task == "denoise"
            else jobs.deblur(raster, given, options)
        )
        after = replace(raster, pixels=result.image)
        if would_clip(staged, raster, result.image):
            staged = staged.with_suffix(".tif")
        lost = save_picture(staged, raster, result.image, task, options, item.source)
        if item.map_output:
            save_map(staged_map := staged.with_name(f"{staged.name}_map.tif"), result.blur_map)
        kernel, warnings = result.kernel, [*notes, *result.warnings, *lost]
    shown = previews.of_pair if item.sharp else previews.of_result
    return replace(
        _facts(kernel, result if task == "deblur" else None, "restored"),
        warnings=tuple(warnings),
        previews=shown(shown_plane(raster), shown_plane(after), kernel),
        staged=staged,
        staged_map=staged_map,
    )
