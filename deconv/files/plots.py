"""Figures: a kernel's report, and solvers side by side."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import writing
from deconv.files.display import kernel_rgb, mosaic

Curve = tuple[Sequence[float], Sequence[float]]
"""The objective after each epoch, and the seconds by then."""


def check_figure_output(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: end a figure's name in .png, .svg or .pdf")


def _save(figure: Figure, path: Path) -> None:
    with writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def write_kernel_report(
    path: Path,
    kernel: NDArray[Any],
    residual: NDArray[Any] | None,
    history: Sequence[float],
    points: NDArray[Any] | None,
    widths: list[list[float]] | None,
) -> None:
    """With `points`, the `residual` is the picture that they are marked on."""
    figure = Figure((17 if widths else 13, 4.2), layout="constrained")
    left, middle, right, *more = figure.subplots(1, 4 if widths else 3)
    if widths:
        figure.colorbar(more[0].imshow(widths, interpolation="bilinear"), shrink=0.8)
        more[0].set(title="Width over the frame, px", xticks=[], yticks=[])
    left.imshow(kernel_rgb(kernel), interpolation="nearest")
    left.set_title("Kernel")
    middle.set(title="Residual", xticks=[], yticks=[])
    if residual is not None and points is not None:
        plane = residual.max(0) if residual.ndim == 3 else residual
        sky, top = np.quantile(plane[::3, ::3], [0.3, 0.999])
        middle.imshow(
            np.arcsinh(20 * (plane - sky) / (top - sky or 1)), cmap="gray", vmin=-0.3, vmax=4
        )
        middle.scatter(points[:, -1], points[:, -2], 70, "none", edgecolors="lime", linewidths=0.7)
        middle.set_title(f"{len(points)} points used")
    elif residual is not None:
        plane = residual[len(residual) // 2] if residual.ndim == 3 else residual
        limit = float(np.quantile(abs(plane), 0.995)) or 1.0
        figure.colorbar(middle.imshow(plane, cmap="RdBu_r", vmin=-limit, vmax=limit), shrink=0.8)
    right.plot(range(1, len(history) + 1), history, marker=".")
    right.set(title="Convergence", xlabel="step", ylabel="objective")
    _save(figure, path)


def write_comparison(
    path: Path, title: str, curves: Mapping[str, Curve], images: NDArray[Any] | None
) -> None:
    panels = 2 + (images is not None)
    figure = Figure((4.8 * panels, 4.2), layout="constrained")
    figure.suptitle(title)
    by_epoch, by_time, *rest = figure.subplots(1, panels)
    for name, (objective, seconds) in curves.items():
        by_epoch.plot(objective, label=name)
        by_time.plot(seconds, objective)
    # The first few values are far above the rest, and would flatten every curve.
    later = np.concatenate([objective[len(objective) // 10 :] for objective, _ in curves.values()])
    room = 0.05 * np.ptp(later) or 1.0
    for axes, label in ((by_epoch, "epochs"), (by_time, "seconds")):
        axes.set(xlabel=label, ylabel="objective", ylim=(later.min() - room, later.max() + room))
    by_epoch.legend()
    if images is not None:
        rest[0].imshow(mosaic(images).pixels, cmap="gray", interpolation="nearest")
        rest[0].set(title="Basis images", xticks=[], yticks=[])
    _save(figure, path)
