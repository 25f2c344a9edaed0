"""Showing what was undone where: the blur map as a file, and the report of a blur."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deconv.files.display import Tones, shown_plane
from deconv.files.images import output_format, write_image
from deconv.files.raster import Raster
from deconv.imaging.blur.maps import BlurMap
from deconv.imaging.results import ImageResult, KernelResult, as_blur, with_blur


def check_map_output(path: Path) -> None:
    output_format(path, Raster.flat(np.zeros((2, 2), np.float32)))


def save_map(path: Path, widths: NDArray[Any]) -> list[str]:
    """In pixels: as floats, or as whole numbers where the format holds no others."""
    if output_format(path, Raster.flat(np.zeros((2, 2), np.float32))).bits:
        widths = widths.round().clip(0, 255).astype(np.uint8)
    return write_image(path, Raster.flat(widths))


def save_report(path: Path, raster: Raster, result: KernelResult | ImageResult) -> None:
    """The layers with their kernels, or else the kernel and how it was found."""
    from deconv.files import plots

    blur = as_blur(result)[0].to(torch.device("cpu"))
    if layers := blur.layers:
        plane, step = shown_plane(raster), 1 + max(layers.frame) // plots.LONGEST_SIDE
        every = (..., slice(None, None, step), slice(None, None, step))
        masks = (
            layers.masks_in((0, 0), layers.frame, step) if blur.is_layered else torch.ones(1, 1, 1)
        )
        plots.write_layers_report(
            path,
            Tones.of(plane).rgb(plane[::step, ::step]),
            masks.numpy(),
            [layer.drawable() for layer in blur.each_layer()],
            BlurMap(blur, layers.frame, layers.overlay).widths()[every].numpy(),
            None if layers.overlay is None else layers.overlay[every].numpy(),
        )
        return
    from deconv.jobs.figures import write_kernel_figure

    bare = KernelResult(kernel=None, status=result.status, settings={})
    write_kernel_figure(
        path, result if isinstance(result, KernelResult) else with_blur(bare, blur, None)
    )
