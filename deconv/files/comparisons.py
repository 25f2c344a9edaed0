"""Solvers side by side: their curves, and the pictures that they made."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from deconv.files.disk import write_text
from deconv.files.display import Tones, mosaic
from deconv.files.plots import save_figure

Curve = tuple[Sequence[float], Sequence[float]]
"""The objective after each step, and the seconds by then."""


def drawn(name: str, values: NDArray[Any]) -> NDArray[np.uint8]:
    """In grey: a picture from 0 to 1, a kernel with its peak as white, or filters in a grid."""
    if values.ndim == 3:
        return mosaic(values, zoom=6).pixels
    return Tones(0, values.max() or 1 if name.endswith("kernel") else 1).rgb(values)[..., 0]


def write_comparison(
    path: Path, title: str, curves: Mapping[str, Curve], pictures: Mapping[str, NDArray[Any]]
) -> None:
    figure = Figure((13, 8 if pictures else 4.6), layout="constrained")
    figure.suptitle(title)
    above, *below = np.ravel(figure.subfigures(1 + bool(pictures), 1, squeeze=False))
    by_step, by_time = above.subplots(1, 2)
    for name, (objective, seconds) in curves.items():
        by_step.plot(objective, label=name)
        by_time.plot(seconds, objective)
    # The first few values are far above the rest, and would flatten every curve.
    later = np.concatenate([objective[len(objective) // 5 :] for objective, _ in curves.values()])
    room = 0.05 * np.ptp(later) or 1.0
    for axes, label in ((by_step, "steps, or epochs"), (by_time, "seconds")):
        axes.set(xlabel=label, ylabel="objective", ylim=(later.min() - room, later.max() + room))
    by_step.legend()
    for place, (name, values) in enumerate(pictures.items(), 1):
        axes = below[0].add_subplot(1, len(pictures), place)
        axes.imshow(drawn(name, values), cmap="gray", vmin=0, vmax=255)
        axes.set(title=name.replace("_", " ").capitalize(), xticks=[], yticks=[])
    save_figure(figure, path)


def write_curves(path: Path, curves: Mapping[str, Curve]) -> None:
    """As a table, with a row for each step of each solver."""
    rows = (
        f"{name},{step},{seconds:.6f},{objective!r}\n"
        for name, curve in curves.items()
        for step, (objective, seconds) in enumerate(zip(*curve, strict=True))
    )
    write_text(path, "solver,step,seconds,objective\n" + "".join(rows))
