"""Fitting the judge to simulated shots, with a checkpoint of those that are done."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from deconv import models
from deconv.files.models import read_model, write_model
from deconv.imaging.estimate.blind.judge import FEATURES, Judge, Models
from deconv.imaging.estimate.blind.judge_lessons import JudgingLesson, examples
from deconv.imaging.priors.network.layers import fresh
from deconv.imaging.simulate.scenes import Scenes
from deconv.jobs.networks import checkpoint_path
from deconv.jobs.training import planes
from deconv.operators.devices import choose_device
from deconv.options import Options
from deconv.progress import Callback, Progress, Status
from deconv.solvers.descent import Descent
from deconv.solvers.driver import minimise

_SHOTS_BETWEEN_CHECKPOINTS = 50
_RATE, _STEPS_PER_SHOT = 6e-3, 1.2


@torch.no_grad()
def learn_judge(
    files: Sequence[Path], output: Path, options: Options, shots: int, seed: int, callback: Callback
) -> Status:
    """The checkpoint stays, so that a later run can add more shots."""
    device, checkpoint = choose_device(options.device), checkpoint_path(output)
    judge, rows, done = fresh(Judge, seed, torch.device("cpu")), torch.empty(0, FEATURES + 2), 0
    if checkpoint.exists():
        saved = read_model(checkpoint, "checkpoint")[1]
        rows, done = torch.from_numpy(saved["rows"]), int(saved["done"])
    helpers = Models(models.load("network", device)[1], models.load("finder", device)[1], judge)
    pictures = (plane.numpy() for plane in planes(files, options.max_megapixels))
    scenes, cancelled = Scenes(pictures, np.random.default_rng(seed)), False
    while done < shots and not cancelled:
        rows, done = (
            torch.cat([rows, examples(helpers, scenes, np.random.default_rng([seed, done]))]),
            done + 1,
        )
        cancelled = bool(
            callback(Progress(stage="simulating shots", iteration=done, fraction=done / shots))
        )
        if cancelled or done == shots or done % _SHOTS_BETWEEN_CHECKPOINTS == 0:
            write_model(checkpoint, "checkpoint", {"rows": rows.numpy(), "done": np.array(done)})
    lesson, steps = JudgingLesson(judge, rows, seed), round(_STEPS_PER_SHOT * done)
    minimise(lesson, judge, solver := Descent(judge, _RATE, steps), iterations=steps)
    write_model(output, "judge", {name: x.numpy() for name, x in solver.averaged.items()})
    return Status.CANCELLED if cancelled else Status.ITERATION_LIMIT
