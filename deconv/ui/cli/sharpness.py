"""deconv chart and deconv mtf, and the lines that tell a kernel's sharpness."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from deconv.errors import InputError
from deconv.files.replacing import claimed
from deconv.jobs.names import making
from deconv.options import Options
from deconv.ui.captions import with_bar
from deconv.ui.cli.console import conclude
from deconv.ui.cli.options import Json, Output, with_options

if TYPE_CHECKING:
    from deconv.imaging.blur.mtf import Curve
    from deconv.imaging.results import KernelResult


def _table(curves: Sequence["Curve"]) -> Iterator[str]:
    """A line for each place and colour."""
    for (place, channel), own in groupby(curves, attrgetter("place", "channel")):
        each = list(own)
        where = f"x {place[1]:<5.0f} y {place[0]:<5.0f} " if place else ""
        figures = ", ".join(f"{with_bar(x.mtf50)} {x.direction}" for x in each)
        if fringe := each[0].lateral_colour:
            figures += f"; {fringe[0]:+.2f} px down and {fringe[1]:+.2f} right of green"
        yield f"           {where}{channel and f'{channel:<6}'}{figures}"


def sharpness_lines(result: "KernelResult") -> list[str]:
    import numpy as np

    ways = ("deep", "down", "across")[-len(result.mtf50) :]
    each = zip(result.mtf50, result.mtf50_error or [None] * len(ways), ways, strict=True)
    lines = [f"shape      {result.outline}"] * (result.outline is not None)
    if result.widths is not None and len(result.widths) > 2:
        spans = (
            f"{low:.1f} to {high:.1f}" for low, high in np.quantile(result.widths, [0.1, 0.9], 0).T
        )
        lines.append(f"widths     {' × '.join(spans)} px, for eight points in ten")
    figures = ", ".join(f"{with_bar(x, bar)} {way}" for x, bar, way in each)
    lines.append(f"MTF50      {figures}, in cycles per pixel")
    # A blind field is too rough for a table of its places.
    return [*lines, *(_table(result.mtf) if result.field and result.verdict is None else ())]


def sharpness_facts(result: "KernelResult", *, whole: bool = False) -> dict[str, Any]:
    from deconv.jobs.sharpness import facts_of

    return {
        "shape": result.outline and vars(result.outline),
        "mtf50": result.mtf50,
        "mtf50_error": result.mtf50_error,
        "widths": None if result.widths is None else result.widths.round(3).tolist(),
        "curves": [facts_of(curve, whole=whole) for curve in result.mtf],
    }


def chart(output: Output = None, as_json: Json = False) -> None:
    """Make a target for deconv kernel: a PDF to print, or a PNG to show on a screen."""
    from deconv.jobs.chart import save_chart

    with making(output, Path("chart.pdf"), [], Options()) as output:
        save_chart(output)
    hint = "photograph it, and pass the shot to deconv kernel --blurry"
    conclude(as_json, {"output": output, "warnings": []}, [f"saved {output}: {hint}"])


@with_options("mtf")
def mtf(
    options: Options,
    file: Annotated[Path, typer.Argument(help="A picture with slanted edges, or a kernel.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also save the curves, as CSV.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Also save a figure of the curves.")] = None,
    as_json: Json = False,
) -> None:
    """Measure sharpness: of each slanted edge in a picture by ISO 12233, or of a kernel."""
    from deconv.files import plots
    from deconv.files.display import Tones, shown_plane
    from deconv.jobs import figures, sharpness

    if output and output.suffix.lower() != ".csv":
        raise InputError(f"{output}: end the table's name in .csv; a figure goes to --report")
    if report:
        plots.check_figure_output(report)
    with claimed([output, report], [file]):
        if isinstance(found := sharpness.measure(file, options), tuple):
            raster, edges = found
            curves, warnings = [curve for edge in edges for curve in edge.curves], raster.notes
            each = [
                [sharpness.facts_of(curve, whole=True) for curve in edge.curves] for edge in edges
            ]
            facts: dict[str, Any] = {
                "edges": [
                    grey
                    | {
                        "degrees": edge.degrees,
                        "ends": edge.ends.round(1).tolist(),
                        "channels": colours,
                    }
                    for edge, (grey, *colours) in zip(edges, each, strict=True)
                ]
            }
            lines = ["MTF50 in cycles per pixel"]
            for number, edge in enumerate(edges, 1):
                (grey, *colours), (y, x) = edge.curves, edge.ends.mean(0)
                figure = f"{with_bar(grey.mtf50, grey.mtf50_error)} {grey.direction}"
                figure += "".join(f", {c.channel} {with_bar(c.mtf50)}" for c in colours)
                lines.append(
                    f"edge {number:<3} x {x:<5.0f} y {y:<5.0f} {edge.degrees:5.1f}°  {figure}"
                )
            if report:
                plane, step = shown_plane(raster), 1 + max(raster.space) // plots.LONGEST_SIDE
                figures.write_edges_figure(
                    report, Tones.of(plane).rgb(plane[::step, ::step]), step, edges
                )
        else:
            curves, warnings = found.mtf, found.warnings
            facts, lines = sharpness_facts(found, whole=True), sharpness_lines(found)
            if report:
                figures.write_kernel_figure(report, found)
        if output:
            sharpness.write_curves(output, curves)
    lines += [f"saved {path}" for path in (output, report) if path]
    conclude(as_json, facts | {"output": output, "warnings": list(warnings)}, lines)
