"""How far the blind default's verdict, confidence and interval can be trusted."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from matplotlib.figure import Figure

import deconv
from deconv.imaging.picture.filters import resize
from deconv.runtime import machine
from deconv.training.pictures import unseen_files
from tests.benchmarks.common import gain, read, table
from tests.benchmarks.hard_shots import hard_shot

_SIDE = 384


def squares(paths):
    """The middle of each picture, in colour. A smaller picture is enlarged."""
    for path in paths:
        scene = np.atleast_3d(read(path)) * np.ones(3)
        side = min(_SIDE, *scene.shape[:2])
        top, left = ((n - side) // 2 for n in scene.shape[:2])
        middle = torch.from_numpy(scene[top : top + side, left : left + side]).movedim(2, 0)
        yield resize(middle, (_SIDE, _SIDE), "bicubic").clamp(0, 1).movedim(0, 2).numpy()


@dataclass(frozen=True)
class Outcome:
    scene: str
    blur: str
    verdict: str | None
    confidence: float | None
    interval: tuple[float, float] | None
    changed: bool
    gain: float

    @property
    def is_covered(self):
        return self.interval[0] <= self.gain <= self.interval[1]


@cache
def _photos(paths):
    return list(squares(paths))


def _outcome(paths, number):
    torch.set_num_threads(1)
    shot = hard_shot(_photos(paths), number)
    result = deconv.deblur(shot.pixels)
    changed = not np.array_equal(result.image, shot.pixels)
    gained = gain(result.image, shot.pixels, shot.truth) if changed else 0.0
    told = result.verdict, result.confidence, result.interval
    return Outcome(shot.scene, shot.blur, *told, changed, gained)


def _outcomes(paths, numbers):
    with ProcessPoolExecutor(machine.cores(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(partial(_outcome, tuple(paths)), numbers))


def _row(name, outcomes):
    solved = [x for x in outcomes if x.verdict == "solved"]
    sharp = [x for x in outcomes if x.blur == "sharp"]
    blurred = [x for x in outcomes if x.blur != "sharp"]
    return [
        name,
        len(solved),
        f"{np.mean([x.gain for x in solved] or [0]):.1f}",
        sum(x.is_covered for x in solved),
        *(sum(x.gain < -loss for x in solved) for loss in (0.5, 3)),
        f"{sum(x.verdict == 'sharp' for x in blurred)} of {len(blurred)}",
        f"{sum(x.changed for x in sharp)} of {len(sharp)}",
    ]


def _plot(solved, path):
    figure = Figure((6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    for covered, name in ((True, "within its 90% interval"), (False, "outside it")):
        each = [(x.confidence, x.gain) for x in solved if x.is_covered == covered]
        axes.scatter(*np.reshape(each, (-1, 2)).T, s=14, marker="o" if covered else "x", label=name)
    axes.axline((0, 0), slope=1, color="grey", linewidth=1, label="as predicted")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(xlabel="confidence: the predicted gain, dB", ylabel="true gain, dB")
    axes.legend()
    figure.savefig(path)


def bench_trust(data):
    """500 hard shots of the test scenes. It draws predicted against true gain in trust.png."""
    outcomes = _outcomes(unseen_files(data), range(500))
    groups = {"all": outcomes}
    for x in outcomes:
        groups.setdefault(f"scene: {x.scene}", []).append(x)
        groups.setdefault(f"blur: {x.blur}", []).append(x)
    header = ["shots", "solved", "their mean gain, dB", "within the interval", "lose over 0.5 dB"]
    header += ["lose over 3 dB", "blurred, called sharp", "sharp, changed"]
    table(header, (_row(*group) for group in sorted(groups.items())))
    _plot([x for x in outcomes if x.verdict == "solved"], "trust.png")
