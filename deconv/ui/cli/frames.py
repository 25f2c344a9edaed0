"""deconv combine."""

from pathlib import Path
from typing import Annotated

import typer

from deconv.errors import InputError
from deconv.jobs.names import default_output, making
from deconv.options import Options
from deconv.ui.cli.console import conclude, watching
from deconv.ui.cli.options import Json, Output, with_options

_CASES = {
    "burst": "a hand-held burst",
    "focus": "a focus bracket",
    "turbulence": "a scene through turbulence",
    "stars": "exposures of stars",
    "single": "one picture, which was only deblurred",
}


@with_options("combine")
def combine(
    options: Options,
    frames: Annotated[
        list[Path],
        typer.Argument(help="Pictures, a folder of them, a stack, a SER file or a video."),
    ],
    output: Output = None,
    save_kernel: Annotated[
        Path | None, typer.Option(help="Also save the PSF of the merged frames.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="Also save a figure of each frame's part in the result.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Make one sharp picture from a burst, a video or a night's exposures."""
    import numpy as np

    from deconv.files.images import output_format
    from deconv.files.kernels import check_kernel_output
    from deconv.files.raster import Raster
    from deconv.files.sequences import combined_suffix, mark_results
    from deconv.jobs.frames import FrameSet, save_combined
    from deconv.jobs.kernels import save_blur

    frame_set = FrameSet(frames, options)
    files = frame_set.sequence.files
    suffix = combined_suffix(files[0], options.as_float)
    default = default_output(frames[0].resolve(), "combined", suffix)
    with making(output, default, files, options, save_kernel, report) as output:
        if output_format(output, Raster.flat(np.zeros((2, 2), np.uint8))).bits and options.as_float:
            raise InputError(f"{output}: this format cannot hold floats: use .tif, .fits or .npy")
        if save_kernel:
            check_kernel_output(save_kernel, 2)
        if report:
            from deconv.files import plots

            plots.check_figure_output(report)
        with watching() as callback:
            reference, result = frame_set.combine(callback)
        warnings = [*result.warnings, *save_combined(output, reference, result, options)]
        if save_kernel:
            warnings += save_blur(save_kernel, result)
        each = [vars(about) for about in result.frames]
        if report:
            plots.write_frames_report(report, each, result.settings["reference"], result.kernel)
        mark_results([output, save_kernel, report], files)
    facts = {"output": output, "status": result.status, "settings": result.settings}
    facts |= {
        "frames": [{k: v for k, v in x.items() if k != "kernel"} for x in each],
        "warnings": warnings,
    }
    case, used = _CASES[result.settings["case"]], result.settings["frames"]
    named = result.frames[result.settings["reference"]].name
    conclude(as_json, facts, [f"saved {output} ({case}: {used} of {len(each)} frames, as {named})"])
