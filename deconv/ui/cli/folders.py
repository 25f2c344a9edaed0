"""deconv batch, and deconv tui."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from deconv.errors import InputError
from deconv.options import Options, Task, flag, taken_by
from deconv.ui.cli.console import conclude, tell, watching
from deconv.ui.cli.options import Json, with_options

_NAMED = 10
_WITH = {
    "deblur": "without --combine",
    "denoise": "with --denoise",
    "combine": "with --combine",
    "kernel": "with --sharp",
}


def _require_used(options: Options, task: Task, also: list[str]) -> None:
    if unused := [name for name in options.changed() if name not in taken_by(task)] + also:
        raise InputError(f"{flag(unused[0])} has no use {_WITH[task]}")


@with_options("deblur combine")
def batch(
    options: Options,
    source: Annotated[Path, typer.Argument(metavar="IN", help="The folder of pictures.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The folder for the results.")],
    denoise: Annotated[
        bool, typer.Option("--denoise", help="Denoise instead of deblurring.")
    ] = False,
    combine: Annotated[
        bool, typer.Option("--combine", help="Combine each subfolder, video or SER file into one.")
    ] = False,
    sharp: Annotated[
        Path | None, typer.Option(help="A folder of sharp shots with the same names: find kernels.")
    ] = None,
    assess: Annotated[
        bool,
        typer.Option("--assess", help="Write only the report, from a quick look at each picture."),
    ] = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many files to work on at once.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that no batch wrote.")
    ] = False,
    save_map: Annotated[
        bool, typer.Option("--save-map", help="Also save each blur map, as NAME_map.tif.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Deblur, denoise, combine or find kernels for a whole folder. Run it again to carry on."""
    from deconv.jobs.batch.run import REPORTS, run_batch
    from deconv.jobs.pictures import check_options

    asked: dict[Task, object] = {"denoise": denoise, "combine": combine, "kernel": sharp}
    tasks = [task for task, given in asked.items() if given]
    if len(tasks) > 1:
        raise InputError("choose one of --denoise, --combine and --sharp")
    task = tasks[0] if tasks else "deblur"
    for_deblur = ["save_map"] * save_map + ["assess"] * assess
    _require_used(options, task, for_deblur * (task != "deblur"))
    if assess and save_map:
        raise InputError("--save-map has no use with --assess, which writes only the report")
    check_options(task, options)
    with watching(graceful=True) as callback:
        summary = run_batch(
            source,
            target,
            task,
            options,
            sharp=sharp,
            jobs=jobs,
            scheduler=scheduler,
            overwrite=overwrite,
            save_maps=save_map,
            assess=assess,
            callback=callback,
        )
    for name, cause in summary.failures.items():
        tell(f"failed: {name}: {cause}")
    if passed := summary.passed_over:
        more = f" and {len(passed) - _NAMED} more" * (len(passed) > _NAMED)
        tell(f"passed over, as they are no images: {', '.join(passed[:_NAMED])}{more}")
    troubles = list(filter(None, (summary.interruption, summary.report_error)))
    for trouble in troubles:
        tell(trouble)
    reports = [target / name for name in REPORTS]
    conclude(as_json, {**asdict(summary), "reports": reports}, [f"{summary}; see {reports[1]}"])
    if summary.cancelled:
        tell("Stopped. The same command carries on from here.")
    raise typer.Exit(130 if summary.cancelled else int(bool(summary.failures or troubles)))


@with_options("deblur combine")
def tui(
    options: Options,
    path: Annotated[
        Path, typer.Argument(help="A picture to start on, or a folder to browse.")
    ] = Path(),
    sharp: Annotated[Path | None, typer.Option(help="A sharp shot of the same scene.")] = None,
    combine: Annotated[
        bool, typer.Option("--combine", help="Combine the frames of this folder or video.")
    ] = False,
) -> None:
    """Watch the kernel form, compare before and after, adjust and save."""
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("the terminal UI needs a terminal: in a script, use deconv deblur")
    if sharp and options.kernel:
        raise InputError("choose one of --sharp and --kernel")
    _require_used(options, "combine" if combine else "deblur", ["sharp"] * bool(combine and sharp))
    from deconv.ui.tui.app import run

    run(path, sharp, options, combine)
