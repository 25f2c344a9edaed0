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
from deconv.files.images import read_image, write_image
from deconv.files.tables import write_kernel
from deconv.imaging.blur import kernels
from deconv.jobs import pictures as jobs
from deconv.jobs.settings import Settings, Task


def process(
    item: Item, task: Task, settings: Settings, staging: Path, threads: int | None
) -> Outcome:
    """Do the job and leave its output in `staging`. A failure is returned, not raised."""
    if threads:
        torch.set_num_threads(threads)
    started = time.perf_counter()
    try:
        outcome = _work(
            item, task, settings, staging / (uuid.uuid4().hex + Path(item.output).suffix)
        )
    except Exception as error:  # whatever it is, the other files carry on
        outcome = Outcome(error=one_line(error).removeprefix(f"{item.source}: "))
    return replace(outcome, seconds=time.perf_counter() - started)


def _work(item: Item, task: Task, settings: Settings, staged: Path) -> Outcome:
    raster = read_image(item.source, settings.max_megapixels)
    if item.sharp:
        after = read_image(item.sharp, settings.max_megapixels)
        found = jobs.find_kernel(raster, after, settings)
        kernel, warnings = found.kernel, [*found.warnings, *write_kernel(staged, found.kernel)]
    else:
        given, notes = jobs.load_kernel(settings)
        result = (
            jobs.denoise(raster, settings)
            if task == "denoise"
            else jobs.deblur(raster, given, settings)
        )
        after = jobs.with_pixels(raster, result.image, task, settings)
        kernel, warnings = result.kernel, [*notes, *result.warnings, *write_image(staged, after)]
    planes = shown_plane(raster), shown_plane(after)
    tones = Tones.of(planes[0]), Tones.of(planes[1 if item.sharp else 0])
    previews = [
        thumbnail(t.rgb(plane), 360, "JPEG") for t, plane in zip(tones, planes, strict=True)
    ]
    if kernel is None:
        return Outcome(warnings=tuple(warnings), previews=(*previews, None), staged=staged)
    return Outcome(
        extent=kernels.describe(kernels.extent(torch.from_numpy(kernel))),
        warnings=tuple(warnings),
        previews=(*previews, thumbnail(kernel_rgb(kernel), 160, "PNG")),
        staged=staged,
    )
