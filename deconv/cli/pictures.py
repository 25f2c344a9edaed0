"""deconv deblur, denoise, blur and compare."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from deconv.cli.console import conclude, watching
from deconv.cli.options import Json, Output, Seed, with_settings
from deconv.errors import InputError, blaming
from deconv.jobs.settings import KERNEL_FILE_SETTINGS, TASK_SETTINGS, Settings, default_output

if TYPE_CHECKING:
    from deconv.files.raster import Raster
    from deconv.imaging.results import ImageResult

Image = Annotated[Path, typer.Argument(help="The picture.")]


def _open(
    image: Path, output: Path | None, job: str, settings: Settings, also: Path | None = None
) -> tuple["Raster", Path]:
    """The input, and an output that is known to be able to hold its result."""
    from deconv.files.disk import check_outputs
    from deconv.files.images import output_format, read_image, result_suffix

    raster = read_image(image, settings.max_megapixels)
    output = output or default_output(
        image,
        job,
        ".tif"
        if settings.as_float and raster.format not in ("FITS", "NPY")
        else result_suffix(image),
    )
    check_outputs([output, also], [image, *settings.files])
    if output_format(output, raster).bits and settings.as_float:
        raise InputError(f"{output}: this format cannot hold floats: use .tif, .fits or .npy")
    return raster, output


def _save(
    raster: "Raster",
    result: "ImageResult",
    job: str,
    settings: Settings,
    output: Path,
    notes: list[str],
    as_json: bool,
) -> None:
    from deconv.files.images import write_image
    from deconv.jobs.pictures import with_pixels

    lost = write_image(output, with_pixels(raster, result.image, job, settings))
    facts = {
        "output": output,
        "status": result.status,
        "settings": result.settings,
        "warnings": [*notes, *result.warnings, *lost],
    }
    chosen = [
        f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
        for name in ("size", "noise", "prior", "sigma", "iterations")
        if (value := result.settings.get(name)) is not None
    ]
    conclude(as_json, facts, [f"saved {output}" + f" ({', '.join(chosen)})" * bool(chosen)])


@with_settings(*TASK_SETTINGS["deblur"])
def deblur(
    settings: Settings,
    image: Image,
    output: Output = None,
    save_kernel: Annotated[Path | None, typer.Option(help="Also save the kernel used.")] = None,
    as_json: Json = False,
) -> None:
    """Take the blur out of a picture. Without --kernel, the kernel is found first."""
    from deconv.files.tables import check_kernel_output, write_kernel
    from deconv.jobs import pictures as jobs

    raster, output = _open(image, output, "deblur", settings, save_kernel)
    kernel, notes = jobs.load_kernel(settings)
    if save_kernel:
        check_kernel_output(save_kernel, 2 if kernel is None else kernel.ndim)
    plain = settings.prior == "tv" or settings.method != "auto"
    volume = kernel is not None and kernel.ndim == 3
    hint = "" if plain or volume else "This will take a while; --prior tv is several times faster."
    with blaming(image), watching(slow_hint=hint) as callback:
        result = jobs.deblur(raster, kernel, settings, callback)
    if save_kernel:
        notes += write_kernel(save_kernel, result.kernel)
    _save(raster, result, "deblur", settings, output, notes, as_json)


@with_settings(*TASK_SETTINGS["denoise"])
def denoise(settings: Settings, image: Image, output: Output = None, as_json: Json = False) -> None:
    """Take the noise out of a picture."""
    from deconv.jobs import pictures as jobs

    raster, output = _open(image, output, "denoise", settings)
    with blaming(image), watching() as callback:
        result = jobs.denoise(raster, settings, callback)
    _save(raster, result, "denoise", settings, output, [], as_json)


@with_settings(
    *KERNEL_FILE_SETTINGS, "sigma", "noise", "linear", "channel_axis", "max_megapixels", "device"
)
def blur(
    settings: Settings,
    image: Image,
    output: Output = None,
    outliers: Annotated[float, typer.Option(help="The share of pixels to set at random.")] = 0.0,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Simulate a blurry shot, with noise and outliers."""
    from deconv.files.images import write_image
    from deconv.jobs import pictures as jobs

    kernel, notes = jobs.load_kernel(settings)
    if kernel is None:
        raise InputError("give the blur with --kernel, such as --kernel motion:15,30")
    raster, output = _open(image, output, "blur", settings)
    with blaming(image):
        shot = jobs.blur(raster, kernel, settings, outliers, seed)
    lost = write_image(output, jobs.with_pixels(raster, shot, "blur", settings))
    facts = {"output": output, "warnings": [*raster.notes, *notes, *lost]}
    conclude(as_json, facts, [f"saved {output}"])


@with_settings("max_megapixels")
def compare(
    settings: Settings,
    image: Image,
    reference: Annotated[Path, typer.Argument(help="What the picture should look like.")],
    output: Output = None,
    as_json: Json = False,
) -> None:
    """Score a picture against a reference, and save the two side by side."""
    from deconv.files.disk import check_outputs
    from deconv.files.display import side_by_side
    from deconv.files.images import read_image, write_image
    from deconv.imaging.simulate.shot import psnr_and_ssim

    first, second = (
        read_image(path, settings.max_megapixels).as_rgb() for path in (image, reference)
    )
    output = output or default_output(image, "comparison", ".png")
    check_outputs([output], [image, reference])
    with blaming(f"{image} and {reference}"):
        psnr, ssim = psnr_and_ssim(first.pixels, second.pixels, first.layout.endswith("S"))
    write_image(output, side_by_side(first, second))
    facts = {
        "psnr": psnr,
        "ssim": ssim,
        "output": output,
        "warnings": [*first.notes, *second.notes],
    }
    similarity = "needs 7 pixels along each axis" if ssim is None else f"{ssim:.4f}"
    conclude(as_json, facts, [f"PSNR   {psnr:.2f} dB", f"SSIM   {similarity}", f"saved  {output}"])
