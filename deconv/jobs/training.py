"""Learning a model from image files."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from deconv import models
from deconv.errors import InputError, blaming
from deconv.files.folders import images_in
from deconv.files.images import read_image
from deconv.files.models import shipped_model
from deconv.imaging.estimate.blind.finder import Finder
from deconv.imaging.estimate.blind.finder_lessons import FindingLesson
from deconv.imaging.picture.examination import Examination
from deconv.imaging.picture.filters import fill_holes, luminance
from deconv.imaging.picture.noise import IntensityRange
from deconv.imaging.picture.picture import Picture
from deconv.imaging.priors.network.layers import fresh
from deconv.imaging.priors.network.lessons import RestoringLesson
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.simulate.scenes import Scenes
from deconv.jobs.networks import train
from deconv.operators.devices import choose_device
from deconv.options import Options
from deconv.progress import Callback, Status
from deconv.solvers.descent import Lesson

_RATE = 1.5e-3
# Fine-tuning has to be gentle, unless it is as long as this.
_STEPS_TO_FORGET = 100_000
_NETWORKS: dict[str, tuple[Callable[[], nn.Module], Callable[..., Lesson]]] = {
    "network": (Restorer, RestoringLesson),
    "finder": (Finder, FindingLesson),
}


def expand_folders(paths: Sequence[Path]) -> list[Path]:
    files = [file for path in paths for file in (images_in(path) if path.is_dir() else [path])]
    if not files:
        raise InputError(f"{paths[0]}: there are no images in this folder")
    return files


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


def learn_network(
    kind: str,
    files: Sequence[Path],
    output: Path,
    options: Options,
    *,
    steps: int,
    fine_tune: bool,
    seed: int,
    callback: Callback,
) -> Status:
    (make, teach), device = _NETWORKS[kind], choose_device(options.device)
    if fine_tune:
        network = models.read(shipped_model(kind), kind, device)[1]
    else:
        network = fresh(make, seed, device)
    pictures = (plane.numpy() for plane in planes(files, options.max_megapixels))
    scenes = Scenes(pictures, np.random.default_rng(seed))
    lesson = teach(network, scenes, seed)
    rate = _RATE * min(1, steps / _STEPS_TO_FORGET) ** 0.5 if fine_tune else _RATE
    return train(network, lesson, kind, output, rate=rate, steps=steps, callback=callback)
