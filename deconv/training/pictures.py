"""The sharp pictures that a model learns from, and those that are kept from it for testing."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deconv.errors import InputError, blaming
from deconv.files.disk import reading
from deconv.files.folders import images_in
from deconv.files.images import read_image
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes, luminance
from deconv.imaging.picture.noise import IntensityRange
from deconv.imaging.picture.picture import Picture
from deconv.training.scenes import Scenes


def _listed(name: str) -> dict[str, str]:
    """Each file's name by its SHA-256, from a list as `sha256sum` writes it."""
    lines = Path(__file__).with_name(f"{name}.sha256").read_text("utf-8").splitlines()
    return {line[:64]: line[66:] for line in lines}


def unseen_files(data: Path) -> list[Path]:
    """The test scenes in a folder of evaluation data."""
    return [data / name for name in _listed("test_scenes").values()]


def without_test_scenes(files: Sequence[Path]) -> list[Path]:
    """They are known by their content, whatever they are called."""
    unseen, kept = _listed("test_scenes"), []
    for path in files:
        with reading(path, "a picture") as file:
            kept += [path] * (hashlib.sha256(file.read()).hexdigest() not in unseen)
    return kept


def held_out_scenes(folder: Path) -> list[Path]:
    """A fixed fifth of a folder's pictures: every fifth, in the order of their names' SHA-256."""
    files = sorted(images_in(folder), key=lambda path: hashlib.sha256(path.name.encode()).digest())
    return sorted(files[4::5])


def training_files(paths: Sequence[Path], hold_out: Sequence[Path] = ()) -> list[Path]:
    """The files, and those in the folders, without the test scenes of the folders to `hold_out`."""
    files = [file for path in paths for file in (images_in(path) if path.is_dir() else [path])]
    if not files:
        raise InputError(f"{paths[0]}: there are no images in this folder")
    for folder in hold_out:
        if not folder.is_dir():
            raise InputError(f"{folder}: --hold-out takes a folder of pictures")
    unseen = {file.resolve() for folder in hold_out for file in held_out_scenes(folder)}
    if not (kept := [file for file in files if file.resolve() not in unseen]):
        raise InputError("every picture is held out, so there is nothing to learn from")
    return kept


def planes(files: Sequence[Path], megapixels: float) -> Iterator[Tensor]:
    """Each plane of each file in turn, as (channel, row, column) from 0 to 1, grey or in colour."""
    for path in files:
        raster = read_image(path, megapixels).as_rgb()
        with blaming(path):
            colour = -1 if raster.layout.endswith("S") else None
            picture = Picture.of(raster.pixels, channel_axis=colour, device="cpu")
        # Deeper data seldom fills its type, so it is stretched as it will be when restored.
        shallow = picture.pixels.dtype == torch.uint8
        span = IntensityRange(0, 255) if shallow else Examination(picture).range
        for plane in picture.planes():
            values = span.to_working(fill_holes(picture.read(plane)))
            yield values[:3] if len(values) in (3, 4) else luminance(values)[None]


def grey_planes(files: Sequence[Path], megapixels: float) -> Iterator[Tensor]:
    return map(luminance, planes(files, megapixels))


def scenes_in(files: Sequence[Path], megapixels: float, seed: int, drawn_share: float) -> Scenes:
    pictures = (plane.numpy() for plane in planes(files, megapixels))
    return Scenes(pictures, np.random.default_rng(seed), drawn_share)
