"""One file of a batch, in a worker process."""

import time
import uuid
from dataclasses import replace
from pathlib import Path

import torch

from deconv.batch.ledger import Outcome
from deconv.batch.plan import Item
from deconv.errors import one_line
from deconv.files.display import Tones, kernel_rgb, shown_plane, thumbnail
from deconv.files.formats import suffix_of
from deconv.files.images import read_image
from deconv.imaging.blur import kernels
from deconv.imaging.picture.arrays import describe
from deconv.jobs import pictures as jobs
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
        outcome = _work(item, task, options, staged)
    except Exception as error:  # whatever it is, the other files carry on
        outcome = Outcome(error=one_line(error).removeprefix(f"{item.source}: "))
    return replace(outcome, seconds=time.perf_counter() - started)


def _work(item: Item, task: Task, options: Options, staged: Path) -> Outcome:
    staged_map = verdict = None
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
        verdict = result.verdict
        if would_clip(staged, raster, result.image):
            staged = staged.with_suffix(".tif")
        lost = save_picture(staged, raster, result.image, task, options, item.source)
        if item.map_output:
            save_map(staged_map := staged.with_name(f"{staged.name}_map.tif"), result.blur_map)
        kernel, warnings = result.kernel, [*notes, *result.warnings, *lost]
    planes = shown_plane(raster), shown_plane(after)
    tones = Tones.of(planes[0]), Tones.of(planes[1 if item.sharp else 0])
    previews = [
        thumbnail(t.rgb(plane), 360, "JPEG") for t, plane in zip(tones, planes, strict=True)
    ]
    if kernel is None:
        return Outcome(warnings=tuple(warnings), previews=(*previews, None), staged=staged)
    return Outcome(
        extent=describe(kernels.extent(torch.from_numpy(kernel))),
        warnings=tuple(warnings),
        previews=(*previews, thumbnail(kernel_rgb(kernel), 160, "PNG")),
        staged=staged,
        staged_map=staged_map,
        verdict={"solved": "restored", "forced": "restored"}.get(verdict or "", verdict or ""),
    )
