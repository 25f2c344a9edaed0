"""deconv deblur, denoise, blur and compare.

Each reads its picture before it imports torch, so that a bad file is refused at once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from deconv.errors import InputError, blaming
from deconv.jobs.names import default_output, making
from deconv.options import Options
from deconv.ui.cli.console import conclude, interval_text, watching
from deconv.ui.cli.long_runs import deblur_by_blocks, deblur_video
from deconv.ui.cli.options import Json, Output, Seed, with_options

if TYPE_CHECKING:
    from deconv.files.raster import Raster
    from deconv.imaging.results import ImageResult

Image = Annotated[Path, typer.Argument(help="The picture to work on.")]


@contextmanager
def _opened(
    image: Path, output: Path | None, job: str, options: Options, *also: Path | None
) -> Iterator[tuple["Raster", Path]]:
    """The input, and an output that is known to be able to hold its result."""
    from deconv.files.formats import result_suffix
    from deconv.files.images import read_image
    from deconv.jobs.outputs import check_output

    raster = read_image(image, options.max_megapixels, options.series)
    default = default_output(image, job, result_suffix(image, options.as_float))
    with making(output, default, [image], options, *also) as output:
        check_output(output, raster, options)
        yield raster, output


def _save(
    image: Path,
    raster: "Raster",
    result: "ImageResult",
    job: str,
    options: Options,
    output: Path,
    named: bool,
) -> tuple[Path, list[str]]:
    """Where the result went, and what it lost. A default name that would clip gives way."""
    from deconv.jobs.outputs import save_picture, would_clip

    if named or not would_clip(output, raster, result.image):
        return output, save_picture(output, raster, result.image, job, options, image)
    with making(None, default_output(image, job, ".tif"), [image], options) as output:
        return output, save_picture(output, raster, result.image, job, options)


def _conclude(result: "ImageResult", output: Path, warnings: list[str], as_json: bool) -> None:
    facts = {
        "output": output,
        "status": result.status,
        "settings": result.settings,
        "warnings": warnings,
    }
    chosen = [
        f"{name} {value:.3g}" if isinstance(value, float) else f"{name.replace('_', ' ')} {value}"
        for name in (
            "points",
            "layers",
            "size",
            "confidence",
            "noise",
            "prior",
            "tone_curve",
            "sigma",
            "iterations",
        )
        if (value := result.settings.get(name)) is not None
    ]
    lines = [f"saved {output}" + f" ({', '.join(chosen)})" * bool(chosen)]
    if result.interval:
        lines.append(f"the gain should be {interval_text(result.interval)}")
    conclude(as_json, facts, lines)


@with_options("deblur")
def deblur(
    options: Options,
    image: Image,
    output: Output = None,
    save_kernel: Annotated[Path | None, typer.Option(help="Also save the kernel used.")] = None,
    save_map: Annotated[
        Path | None, typer.Option(help="Also save the blur's width in pixels, at each pixel.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(help="Also save a figure of the kernel, or of the layers.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Spread a large volume's blocks over this Dask cluster.")
    ] = None,
    frames: Annotated[
        str | None, typer.Option(metavar="FIRST:END", help="Only this part of a video, from 0.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Take the blur out of a picture or a video. Without --kernel, the kernel is found first."""
    from deconv.files.images import is_large
    from deconv.files.kernels import check_kernel_output
    from deconv.files.sequences import is_video

    video = is_video(image)
    if frames and not video:
        raise InputError(f"{image}: --frames is for a video")
    if video or scheduler or is_large(image, options):
        if save_kernel or save_map or report or (video and scheduler):
            what = "a video, and on this machine" if video else "a picture restored by parts"
            raise InputError(f"{image}: only the result is saved of {what}")
        if video:
            return deblur_video(image, output, frames, options, as_json)
        return _conclude(*deblur_by_blocks(image, output, options, scheduler), as_json)
    named = output is not None
    with _opened(image, output, "deblur", options, save_kernel, save_map, report) as opened:
        raster, output = opened
        from deconv.jobs import maps
        from deconv.jobs import pictures as jobs
        from deconv.jobs.kernels import load_blur, save_blur

        if save_map:
            maps.check_map_output(save_map)
        if report:
            from deconv.files.plots import check_figure_output

            check_figure_output(report)
        kernel, notes = load_blur(options, raster)
        if save_kernel:
            check_kernel_output(
                save_kernel, kernel.axes if kernel else jobs.axes_of_search(raster, options)
            )
        photograph = raster.metadata.kind == "photograph" or raster.layout.endswith("S")
        plain = options.prior in ("tv", "network") or options.method != "auto"
        plain |= photograph and not options.prior
        volume = kernel is not None and kernel.axes == 3
        hint = (
            "" if plain or volume else "This will take a while; --prior tv is several times faster."
        )
        with blaming(image), watching(slow_hint=hint) as callback:
            result = jobs.deblur(raster, kernel, options, callback)
        if save_kernel:
            notes += save_blur(save_kernel, result)
        if save_map:
            notes += maps.save_map(save_map, result.blur_map)
        if report:
            maps.save_report(report, raster, result)
        output, lost = _save(image, raster, result, "deblur", options, output, named)
    return _conclude(result, output, [*notes, *result.warnings, *lost], as_json)


@with_options("denoise")
def denoise(options: Options, image: Image, output: Output = None, as_json: Json = False) -> None:
    """Take the noise out of a picture."""
    named = output is not None
    with _opened(image, output, "denoise", options) as (raster, output):
        from deconv.jobs import pictures as jobs

        with blaming(image), watching() as callback:
            result = jobs.denoise(raster, options, callback)
        output, lost = _save(image, raster, result, "denoise", options, output, named)
    _conclude(result, output, [*result.warnings, *lost], as_json)


@with_options("blur")
def blur(
    options: Options,
    image: Image,
    output: Output = None,
    outliers: Annotated[float, typer.Option(help="The share of pixels to set at random.")] = 0.0,
    camera: Annotated[
        bool, typer.Option("--camera", help="Save it as a camera would, chosen by the seed.")
    ] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Simulate a blurry shot, with noise and outliers."""
    with _opened(image, output, "blur", options) as (raster, output):
        from deconv.jobs import pictures as jobs
        from deconv.jobs.kernels import load_blur
        from deconv.jobs.outputs import save_picture

        kernel, notes = load_blur(options, raster)
        if kernel is None:
            raise InputError("give the blur with --kernel, such as --kernel motion:15,30")
        with blaming(image):
            shot = jobs.blur(raster, kernel, options, outliers, camera, seed)
        lost = save_picture(output, raster, shot, "blur", options)
    facts = {"output": output, "warnings": [*raster.notes, *notes, *lost]}
    conclude(as_json, facts, [f"saved {output}"])


@with_options("compare")
def compare(
    options: Options,
    image: Image,
    reference: Annotated[Path, typer.Argument(help="What the picture should look like.")],
    output: Output = None,
    as_json: Json = False,
) -> None:
    """Line a reference up with a picture, score the picture, and save the two side by side."""
    from deconv.files.display import side_by_side
    from deconv.files.images import read_image, write_image

    first, second = (
        read_image(path, options.max_megapixels).as_rgb() for path in (image, reference)
    )
    default = default_output(image, "comparison", ".png")
    with making(output, default, [image, reference], options) as output:
        from deconv.jobs.comparing import Comparison

        with blaming(f"{image} and {reference}"):
            scored = Comparison.of(first, second)
        write_image(output, side_by_side(first, scored.reference))
    psnr, ssim = scored.psnr, scored.ssim
    facts = {
        "psnr": psnr,
        "ssim": ssim,
        "lining_up": scored.lining_up,
        "output": output,
        "warnings": [*first.notes, *second.notes],
    }
    similarity = "needs 7 pixels along each axis" if ssim is None else f"{ssim:.4f}"
    lines = [f"PSNR   {psnr:.2f} dB", f"SSIM   {similarity}"]
    if scored.lining_up:
        share = f"{scored.lining_up['overlap']:.0%}"
        lines.append(f"moved  the reference was lined up first, and covers {share} of the picture")
    conclude(as_json, facts, [*lines, f"saved  {output}"])
