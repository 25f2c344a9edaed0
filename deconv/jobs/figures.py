"""The figures of a kernel and of a picture's edges, with their MTF curves."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from deconv.files.display import Rgb, kernel_rgb
from deconv.files.plots import save_figure
from deconv.imaging.blur.mtf import Array, Curve
from deconv.imaging.blur.slanted_edges import Edge
from deconv.imaging.results import KernelResult, as_blur

_INKS = {"": "black", "red": "tab:red", "green": "tab:green", "blue": "tab:blue"}
_DASHES = {"across": "--", "tangential": "--", "deep": ":"}
_PANEL = 4.2  # inches
_MOST_NUMBERED = 12  # curves in one legend


def _number(mtf50: float | None) -> str:
    return "over its range" if mtf50 is None else f"{mtf50:.3f}"


def _draw_curves(axes: Axes, curves: Sequence[Curve], size: float = 9) -> None:
    for curve in curves:
        label = f"{curve.channel} {curve.direction} {_number(curve.mtf50)}".strip()
        dashes, ink = _DASHES.get(curve.direction, "-"), _INKS.get(curve.channel)
        axes.plot(curve.frequencies, curve.values, dashes, color=ink, label=label, linewidth=1.2)
    axes.axhline(0.5, color="lightgrey", linewidth=0.8, zorder=0)
    axes.set(xlim=(0, curves[0].frequencies[-1]), ylim=(0, None))
    axes.legend(fontsize=size, frameon=False)


def _draw_fit(axes: Axes, result: KernelResult) -> None:
    """The points that were used, or the residual with what was left out of it."""
    residual = np.asarray(result.residual)
    axes.set(xticks=[], yticks=[])
    if (points := result.points) is not None:
        plane = residual.max(0) if residual.ndim == 3 else residual
        sky, top = np.quantile(plane[::3, ::3], [0.3, 0.999])
        axes.imshow(
            np.arcsinh(20 * (plane - sky) / (top - sky or 1)), cmap="gray", vmin=-0.3, vmax=4
        )
        axes.scatter(points[:, -1], points[:, -2], 70, "none", edgecolors="lime", linewidths=0.7)
        axes.set_title(f"{len(points)} points used")
        return
    plane = residual[len(residual) // 2] if residual.ndim == 3 else residual
    limit = float(np.quantile(abs(plane), 0.995)) or 1.0
    axes.figure.colorbar(axes.imshow(plane, cmap="RdBu_r", vmin=-limit, vmax=limit), shrink=0.8)
    axes.set_title("Residual" + " at each node" * bool(result.pair and result.field))
    if (
        residual.ndim == 2
        and result.moved is not None
        and (moved := np.asarray(result.moved)).any()
    ):
        axes.imshow(np.ma.masked_equal(moved * 1.0, 0), cmap="Wistia", vmin=0, vmax=2)
        axes.set_xlabel("Yellow moved or has another depth, and was left out")


def _draw_widths(axes: Axes, widths: Array) -> None:
    names = ("deep", "down", "across")[-widths.shape[1] :]
    axes.hist(widths, 16, histtype="step", label=names)
    axes.set(title="Widths of the points", xlabel="full width at half maximum, px")
    axes.legend(frameon=False)


def _draw_fringes(axes: Axes, curves: Sequence[Curve], frame: Sequence[int]) -> None:
    fringes = [x for x in curves if x.lateral_colour and x.place]
    (down, across), (y, x) = np.transpose([[c.lateral_colour, c.place] for c in fringes], (1, 2, 0))
    most = max(float(np.hypot(down, across).max()), 0.1)
    inks = [_INKS[curve.channel] for curve in fringes]
    axes.quiver(
        x, y, across, down, color=inks, angles="xy", scale_units="xy", scale=8 * most / min(frame)
    )
    axes.set(xlim=(0, frame[1]), ylim=(frame[0], 0), aspect="equal", xticks=[], yticks=[])
    axes.set_title(f"Lateral colour from green, up to {np.hypot(down, across).max():.2f} px")


def _draw_places(figure: FigureBase, curves: Sequence[Curve], grid: Sequence[int]) -> None:
    panels = figure.subplots(*grid, sharex=True, sharey=True, squeeze=False)
    for axes, (_, own) in zip(panels.flat, groupby(curves, attrgetter("place")), strict=True):
        _draw_curves(axes, list(own), 7)
    figure.suptitle("MTF and MTF50 at each place in the frame")
    figure.supxlabel("cycles per pixel", fontsize=10)


def write_kernel_figure(path: Path, result: KernelResult) -> None:
    """The kernel and its MTF, with whatever the result holds of how it was found."""
    blur, curves = as_blur(result)[0], result.mtf
    is_field, has_fringes = blur.grid != (1, 1), any(x.lateral_colour and x.place for x in curves)
    shown = {
        "kernel": True,
        "side": blur.axes == 3,
        "mtf": not is_field,
        "map": is_field,
        "fringes": has_fringes,
        "fit": result.residual is not None,
        "widths": result.widths is not None,
        "history": bool(result.history) and not is_field,
    }
    names, below = [name for name in shown if shown[name]], 2.2 * blur.grid[0] * is_field
    figure = Figure((_PANEL * len(names), _PANEL + below), layout="constrained")
    top: FigureBase = figure
    if is_field:
        top, bottom = np.ravel(
            figure.subfigures(2, 1, height_ratios=(_PANEL, below), squeeze=False)
        )
        _draw_places(bottom, curves, blur.grid)
    axes = top.subplot_mosaic([[*names]])
    drawn = result.fine.kernels.sum(2).clip(0) if result.fine else blur.drawable()
    axes["kernel"].imshow(kernel_rgb(drawn), interpolation="nearest")
    finer = f", {result.fine.oversampling} cells to a pixel" if result.fine else ""
    axes["kernel"].set(
        title=f"Kernel{finer}", xlabel=str(result.outline or ""), xticks=[], yticks=[]
    )
    if "side" in axes:
        depth, _, across = blur.spacing.steps
        side = blur.central.cpu().numpy().transpose(1, 0, 2)
        axes["side"].imshow(
            kernel_rgb(side),
            interpolation="nearest",
            aspect=depth / across if depth and across else 1,
        )
        axes["side"].set(
            title="From the side", xlabel="across", ylabel="deep", xticks=[], yticks=[]
        )
    if is_field:
        figure.colorbar(axes["map"].imshow(blur.widths(), interpolation="bilinear"), shrink=0.8)
        axes["map"].set(title="Width over the frame, px", xticks=[], yticks=[])
    else:
        _draw_curves(axes["mtf"], curves)
        axes["mtf"].set(title="MTF and MTF50", xlabel="cycles per pixel")
    if has_fringes and blur.frame:
        _draw_fringes(axes["fringes"], curves, blur.frame)
    if "fit" in axes:
        _draw_fit(axes["fit"], result)
    if "widths" in axes:
        _draw_widths(axes["widths"], result.widths)
    if "history" in axes:
        axes["history"].plot(range(1, len(result.history) + 1), result.history, marker=".")
        axes["history"].set(title="Convergence", xlabel="step", ylabel="objective")
    save_figure(figure, path)


def write_edges_figure(path: Path, picture: Rgb, step: int, edges: Sequence[Edge]) -> None:
    """`picture` has every `step`th pixel."""
    figure = Figure((13, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.imshow(picture)
    for number, edge in enumerate(edges, 1):
        curve, (y, x) = edge.curves[0], edge.ends.T / step
        ink = left.plot(x, y, linewidth=2.5)[0].get_color()
        left.annotate(
            str(number), (x.mean(), y.mean()), fontsize=8, bbox={"color": "white", "pad": 1}
        )
        label = f"{number}: {_number(curve.mtf50)}" if number <= _MOST_NUMBERED else None
        right.plot(curve.frequencies, curve.values, color=ink, label=label)
    left.set(title="Edges", xticks=[], yticks=[])
    right.axhline(0.5, color="lightgrey", linewidth=0.8, zorder=0)
    right.set(title="MTF and MTF50", xlabel="cycles per pixel", xlim=(0, 1), ylim=(0, None))
    right.legend(frameon=False)
    save_figure(figure, path)
