"""Figures: the reports of layers and of frames."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from deconv.errors import InputError
from deconv.files.disk import writing
from deconv.files.display import Rgb, kernel_rgb, mosaic

LONGEST_SIDE = 900  # a picture in a figure needs no more pixels

Curve = tuple[Sequence[float], Sequence[float]]
"""The objective after each epoch, and the seconds by then."""


def check_figure_output(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: end a figure's name in .png, .svg or .pdf")


def save_figure(figure: Figure, path: Path) -> None:
    with writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def write_layers_report(
    path: Path,
    picture: Rgb,
    masks: NDArray[Any],
    kernels: Sequence[NDArray[Any]],
    widths: NDArray[Any],
    overlay: NDArray[Any] | None,
) -> None:
    """The picture with each layer in its colour, the blur map, and below them the kernels."""
    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)] * 2)[: len(kernels), :3]
    columns = max(6, len(kernels))
    figure = Figure((13, 2.4 + 6 * min(1.2, len(picture) / picture.shape[1])), layout="constrained")
    above, below = np.ravel(
        figure.subfigures(2, 1, height_ratios=(figure.get_figheight() - 1.9, 1.9), squeeze=False)
    )
    left, right = above.subplots(1, 2)
    masks = np.broadcast_to(masks, (len(masks), *widths.shape)) * (
        1 if overlay is None else ~overlay
    )
    grey = picture.mean(-1, keepdims=True) / 255
    left.imshow(
        (
            grey * (1 - 0.55 * masks.sum(0)[..., None])
            + 0.55 * np.tensordot(masks, colours, (0, 0))
        ).clip(0, 1)
    )
    left.set(title="Layers; what is grey was left alone", xticks=[], yticks=[])
    figure.colorbar(right.imshow(widths, cmap="magma", vmin=0), ax=right, shrink=0.8)
    right.set(title="Width of the blur, px", xticks=[], yticks=[])
    panels = below.subplots(1, columns)
    for axes in panels[len(kernels) :]:
        axes.set_axis_off()
    # One kernel each is drawn to one scale, so that their lengths compare.
    side = max(max(kernel.shape[-2:]) for kernel in kernels)
    for axes, kernel, mask, colour in zip(panels, kernels, masks, colours, strict=False):
        if kernel.ndim == 2:
            kernel = np.pad(kernel, [((side - n) // 2,) for n in kernel.shape])
        axes.imshow(kernel_rgb(kernel), interpolation="nearest")
        axes.set(title=f"{mask.mean():.0%}", xticks=[], yticks=[])
        axes.spines[:].set(color=colour, linewidth=4)
    save_figure(figure, path)


def write_frames_report(
    path: Path, frames: Sequence[Mapping[str, Any]], reference: int, kernel: NDArray[Any]
) -> None:
    """Each frame's sharpness, weight and shift, and below them the kernels."""
    drawn = {str(n): x["kernel"] for n, x in enumerate(frames) if x["kernel"] is not None}
    figure = Figure((13, 5.8), layout="constrained")
    above, below = np.ravel(figure.subfigures(2, 1, height_ratios=(2.4, 1), squeeze=False))
    colours = ["tab:blue" if frame["weight"] else "lightgrey" for frame in frames]
    colours[reference] = "tab:orange"
    *bars, places = above.subplots(1, 3)
    for axes, name in zip(bars, ("sharpness", "weight"), strict=True):
        axes.bar(range(len(frames)), [frame[name] for frame in frames], color=colours)
        axes.set(title=name.capitalize(), xlabel="frame; orange is the reference, grey is unused")
        axes.locator_params("x", integer=True)
    shifts = np.array([frame["shift"] or (np.nan, np.nan) for frame in frames])
    places.scatter(shifts[:, 1], shifts[:, 0], color=colours)
    places.set(title="Shift from the reference, px", xlabel="across", ylabel="down")
    places.invert_yaxis()
    panels = below.subplots(1, max(8, len(drawn) + 1))
    for axes in panels:
        axes.set_axis_off()
    for axes, (name, each) in zip(panels, {"merged": kernel, **drawn}.items(), strict=False):
        axes.imshow(kernel_rgb(each), interpolation="nearest")
        axes.set_title(name)
    save_figure(figure, path)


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
    save_figure(figure, path)
