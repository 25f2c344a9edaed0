"""The chart as a file."""

from pathlib import Path

import numpy as np
from PIL import Image

from deconv.errors import InputError
from deconv.files.disk import writing
from deconv.imaging.chart.pattern import pattern

_MARGIN = 24  # cells of white
_DOTS = 4  # to a cell, so that a printer's own smoothing stays within a dot
_CELLS_PER_INCH = 150  # which makes 268 × 182 mm, and fits on A4 and on Letter


def save_chart(path: Path) -> None:
    """A PNG has a pixel for each cell, to be shown on a screen. A PDF is for printing."""
    if path.suffix.lower() not in (".png", ".pdf"):
        raise InputError(
            f"{path}: end the chart's name in .pdf to print it, or in .png for a screen"
        )
    cells = np.pad(pattern(), _MARGIN, constant_values=True)
    with writing(path) as file:
        if path.suffix.lower() == ".png":
            Image.fromarray(cells.astype(np.uint8) * 255).save(
                file, "PNG", dpi=(_CELLS_PER_INCH,) * 2
            )
        else:
            dots = Image.fromarray(cells.repeat(_DOTS, 0).repeat(_DOTS, 1))
            dots.save(
                file,
                "PDF",
                resolution=_DOTS * _CELLS_PER_INCH,
                title="deconv chart",
                creationDate=None,
                modDate=None,
            )
