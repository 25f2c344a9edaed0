"""deconv kernel."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from deconv.errors import blaming
from deconv.jobs.names import default_output, making
from deconv.options import Options
from deconv.ui.cli.console import conclude, draw_kernel, interval_text, watching
from deconv.ui.cli.options import Json, Output, with_options
from deconv.ui.cli.sharpness import sharpness_facts, sharpness_lines

if TYPE_CHECKING:
    from deconv.imaging.results import KernelResult


def _physical_width(result: "KernelResult") -> list[float] | None:
    steps = result.settings.get("spacing", [None])[-len(result.fwhm) :]
    return [n * step for n, step in zip(result.fwhm, steps, strict=True)] if all(steps) else None


def _describe(result: "KernelResult") -> list[str]:
    lines = [f"extent     {' × '.join(map(str, result.extent))} px"]
    # The width through the peak says little of a streak or a disc.
    if result.points is not None or result.outline is None:
        lines.append(f"FWHM       {' × '.join(f'{width:.1f}' for width in result.fwhm)} px")
        if sizes := _physical_width(result):
            lines[-1] += (
                f", or {' × '.join(f'{size:.3g}' for size in sizes)} {result.settings['unit']}"
            )
    if result.verdict in (None, "solved", "forced"):
        lines += sharpness_lines(result)
    if result.field:
        rows, columns, channels = result.field.kernels.shape[:3]
        lines.append(
            f"field      {rows} × {columns} nodes" + f", {channels} channels" * (channels > 1)
        )
    if result.layers and result.layers.kernels:
        lines.append(
            f"layers     {len(result.layers.kernels)} blurred; the figures are the main one's"
        )
    if result.verdict:
        lines.append(f"verdict    {result.verdict}")
    if result.interval:
        lines.append(f"interval   {interval_text(result.interval)}")
    for rank, candidate in enumerate(result.candidates, 1):
        lines.append(f"{f'rank {rank}':<10} {candidate.gain:+.1f} dB expected: {candidate.source}")
    if result.points is not None:
        left_out = ", ".join(f"{n} {cause}" for cause, n in result.settings["rejected"].items())
        lines.append(
            f"points     {len(result.points)} used" + f"; left out: {left_out}" * bool(left_out)
        )
    if pair := result.pair:
        ways = zip(pair.shift, ("deep", "down", "right")[-len(pair.shift) :], strict=True)
        if result.settings["method"] != "chart":
            lines.append(f"shift      {', '.join(f'{step} px {way}' for step, way in ways)}")
        if pair.rotation or pair.zoom != 1:
            lines.append(f"rotation   {pair.rotation:.2f}°, zoom {pair.zoom:.4f}")
        lines += [
            f"exposure   gain {pair.gain:.3f}, offset {pair.offset:+.4f}",
            f"moved      {pair.moved_share:.1%}, and was left out",
            f"outliers   {pair.outlier_share:.1%}",
            f"explained  {pair.explained:.2%} of the picture's variance",
            f"uncertain  {result.uncertainty:.2f}, where a blind kernel has about 1",
        ]
    return lines


@with_options("kernel", aliases={"blind_method": "--method"})
def kernel(
    options: Options,
    blurry: Annotated[Path, typer.Option(help="The blurry picture.")],
    sharp: Annotated[Path | None, typer.Option(help="A sharp shot of the same scene.")] = None,
    output: Output = None,
    report: Annotated[
        Path | None,
        typer.Option(help="Also save a figure: the kernel, its MTF and its fit."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the blur kernel, from a pair, a shot of the chart, or a blurry picture alone."""
    from deconv.files.images import read_image
    from deconv.files.kernels import check_kernel_output
    from deconv.files.replacing import check_outputs

    # A bad file is refused before torch is imported, which takes seconds.
    shot = read_image(blurry, options.max_megapixels, options.series)
    from deconv.imaging.results import as_blur
    from deconv.jobs import pictures as jobs
    from deconv.jobs.kernels import default_suffix, save_blur
    from deconv.jobs.maps import save_report

    reference = jobs.read_reference(sharp, options) if sharp else None
    volume = shot.is_stack if reference else jobs.axes_of_search(shot, options) == 3
    check_outputs([output, report], [blurry, sharp, *options.files])
    if output:
        check_kernel_output(output, 2 + volume)
    if report:
        from deconv.files import plots

        plots.check_figure_output(report)
    with blaming(f"{sharp} and {blurry}" if sharp else blurry), watching() as callback:
        result = jobs.find_kernel(shot, reference, options, callback)
    blur = as_blur(result)[0]
    default = default_output(blurry, "kernel", default_suffix(result))
    with making(output, default, [blurry, sharp], options, report) as output:
        lost = save_blur(output, result, shot)
        if report:
            save_report(report, shot, result)
    facts = {
        "output": output,
        "status": result.status,
        "extent": result.extent,
        "fwhm": result.fwhm,
        "physical_fwhm": _physical_width(result),
        **sharpness_facts(result),
        "verdict": result.verdict,
        "confidence": result.confidence,
        "interval": result.interval,
        "candidates": [
            {"source": c.source, "gain": c.gain, "deviation": c.deviation}
            for c in result.candidates
        ],
        "grid": blur.grid,
        "pair": result.pair and asdict(result.pair),
        "settings": result.settings,
        "warnings": [*result.warnings, *lost],
    }
    if not as_json:
        # A kernel that was not taken is still shown.
        draw_kernel(
            (result.candidates[0].blur if result.verdict == "unsolved" else blur).drawable()
        )
    conclude(as_json, facts, [*_describe(result), f"saved      {output}"])
