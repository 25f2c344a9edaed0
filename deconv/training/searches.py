"""Recording the user's own search on shots whose truth is known."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deconv.files.disk import writing
from deconv.imaging.blind.models import Models
from deconv.imaging.blind.scope import Scope
from deconv.imaging.blind.search import finished
from deconv.imaging.blind.selection import Search
from deconv.imaging.blind.trial import Trial
from deconv.imaging.blind.verdict import blank_reason
from deconv.imaging.blur.distance import aligned
from deconv.imaging.forward.kernel_fit import taper
from deconv.imaging.picture.filters import luminance, resize
from deconv.imaging.picture.regions import region_window
from deconv.imaging.picture.tone import SRGB
from deconv.imaging.restore.method import ModelLoader
from deconv.imaging.restore.run import restore_picture
from deconv.operators.convolution import FourierGrid
from deconv.options import Options
from deconv.runtime import machine
from deconv.solvers.reporter import Reporter
from deconv.training.drawing import in_parallel
from deconv.training.setting import Setting
from deconv.training.table import FinalistRow, KernelRow, Record, read_table
from deconv.training.whole_shots import WholeShot

TABLE = "table.jsonl"

_RIM = 16  # the part of the side that is left out of a true gain
_INVISIBLE_ON_CROP, _INVISIBLE = 0.008, 0.002  # errors under these are worth no gain


def _error(image: Tensor, truth: Tensor) -> Tensor:
    """After the best shift, since a kernel that lies off centre only moves the picture."""
    grid, fade = FourierGrid(truth.shape), taper(truth.shape, [10, 10], truth.device)
    ours, true = (grid.forward((x - truth.mean()) * fade)[None] for x in (image, truth))
    shift = aligned(grid, ours, true * grid.laplacian(truth.device).sqrt())
    return grid.inverse(ours * shift - true).square().sum() / fade.square().sum()


def _gain(before: Tensor, after: Tensor, truth: Tensor, invisible: float) -> float:
    was, now = (_error(x, truth) + invisible**2 for x in (before, after))
    return 10 * float((was / now).log10())


def _gain_on_crop(trial: Trial, truth: Tensor) -> float:
    part = truth[region_window(trial.view.region, truth.shape)]
    true = resize(part, trial.view.shape, "bicubic")[trial.inside]
    return _gain(trial.before, trial.after, true, _INVISIBLE_ON_CROP)


@torch.inference_mode()
def recorded(shot: WholeShot, load: ModelLoader, device: torch.device) -> Record:
    """A shot that is no case for the search has no candidates."""
    examination, record = shot.examined(device), Record(shot.scene, shot.blur, {}, [], [])
    picture = examination.picture
    scope = Scope.of(examination, Models.of(load), Options())
    if examination.is_star_field or blank_reason(scope.views, examination.kind == "photograph"):
        return record
    search = Search.run(scope, Reporter())
    truth = luminance(torch.from_numpy(shot.truth).float()).to(device)
    working = examination.tonal_range.to_working(truth * picture.white)
    for source, trial in search.ranking.trials.items():
        gain = _gain_on_crop(trial, working)
        record.kernels.append(
            KernelRow(source, search.proposer_of[source], [*trial.features], gain)
        )
    before = luminance(picture.pixels.to(truth)) / picture.white
    inside = tuple(slice(n // _RIM, -(n // _RIM)) for n in truth.shape)
    for finalist in search.finalists:
        blur = replace(finished(finalist.blur, scope), curved=finalist.kernel.curve == SRGB)
        blur = blur.within(picture.shape, picture.channels)
        known, options = examination.without(scope.overlay), Options(prior="network")
        result = restore_picture(known, blur, options, load, Reporter())
        after = luminance(result.image.to(truth)) / picture.white
        gain = _gain(before[inside], after[inside], truth[inside], _INVISIBLE)
        whole, crops = search.measured[finalist.source]
        features = [*map(float, whole)], [[*crop] for crop in crops]
        source, proposer = finalist.source, search.proposer_of[finalist.source]
        record.finalists.append(
            FinalistRow(source, proposer, *features, finalist.share_at_stake, gain)
        )
    return replace(record, seconds=search.seconds)


def _shot(setting: Setting, number: int) -> WholeShot:
    return WholeShot.random(setting.scenes, np.random.default_rng([setting.seed, number]))


def _searched(setting: Setting, number: int) -> Record:
    return recorded(_shot(setting, number), setting.load, setting.device)


def record_searches(setting: Setting, shots: int) -> Iterator[int]:
    """Carries on the table, and yields its length after each shot."""
    (folder := setting.searches).mkdir(parents=True, exist_ok=True)
    done = read_table(folder / TABLE)
    numbers, workers = range(len(done), shots), machine.cores()
    if setting.device.type == "cpu":
        results = in_parallel(partial(_searched, setting), numbers, workers)
    else:
        drawn = in_parallel(partial(_shot, setting), numbers, workers)
        results = (recorded(shot, setting.load, setting.device) for shot in drawn)
    with writing(folder / TABLE) as file:
        file.write("".join(record.line() for record in done).encode())
    for number, record in zip(numbers, results, strict=True):
        with (folder / TABLE).open("a", encoding="utf-8") as table:
            table.write(record.line())
        yield number + 1
