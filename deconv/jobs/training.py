"""Learning a model from image files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from deconv.batch.plan import images_in
from deconv.errors import InputError, blaming
from deconv.files.images import read_image
from deconv.imaging.picture.filters import fill_holes
from deconv.imaging.picture.noise import IntensityRange
from deconv.imaging.picture.picture import Picture, luminance


def expand_folders(paths: Sequence[Path]) -> list[Path]:
    files = [file for path in paths for file in (images_in(path) if path.is_dir() else [path])]
    if not files:
        raise InputError(f"{paths[0]}: there are no images in this folder")
    return files


def grey_planes(files: Sequence[Path], megapixels: float) -> Iterator[Tensor]:
    """Each plane of each file in turn, from 0 to 1."""
    for path in files:
        raster = read_image(path, megapixels).as_rgb()
        with blaming(path):
            colour = -1 if raster.layout.endswith("S") else None
            picture = Picture.of(raster.pixels, channel_axis=colour, device="cpu")
        # Deeper data seldom fills its type, so it is stretched as it will be when restored.
        levels = (
            IntensityRange(0, 255)
            if picture.pixels.dtype == torch.uint8
            else IntensityRange.of(picture.sample)
        )
        for plane in picture.planes():
            yield levels.to_working(fill_holes(luminance(picture.read(plane))))
