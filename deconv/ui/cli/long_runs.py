"""deconv deblur on what takes long and can carry on: a video, or a volume larger than memory."""

from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from deconv.jobs.names import default_output, making
from deconv.options import Options
from deconv.ui.cli.console import conclude, tell, watching

if TYPE_CHECKING:
    from deconv.imaging.results import ImageResult


def _stop() -> NoReturn:
    tell("Stopped. The same command carries on from here.")
    raise typer.Exit(130)


def deblur_by_blocks(
    image: Path, output: Path | None, options: Options, scheduler: str | None
) -> tuple["ImageResult", Path, list[str]]:
    from deconv.jobs.batch.blocks import run_blocks
    from deconv.jobs.large import LargeJob

    with making(output, default_output(image, "deblur", ".ome.tif"), [image], options) as output:
        job = LargeJob(image, output, options)
        with watching(graceful=True) as callback:
            result = run_blocks(job, scheduler, callback) or _stop()
    return result, output, [*job.notes, *result.warnings]


def deblur_video(
    video: Path, output: Path | None, frames: str | None, options: Options, as_json: bool
) -> None:
    from deconv.files.video_writing import suffix_for
    from deconv.jobs.video import VideoJob, frame_range

    default = default_output(video, "deblur", suffix_for(video))
    with making(output, default, [video], options) as output:
        job = VideoJob(video, output, frame_range(frames), options)
        minutes = max(1, round(job.seconds / 60))
        tell(f"{job.count} frames take about {minutes:,} min, and less where they are sharp")
        with watching(graceful=True) as callback:
            changed, warnings = job.run(callback) or _stop()
    facts = {"output": output, "frames": job.count, "restored": changed, "warnings": warnings}
    conclude(as_json, facts, [f"saved {output} ({changed} of {job.count} frames restored)"])
