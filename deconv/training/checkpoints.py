"""Training a network, with checkpoints to carry on from."""

import math
import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from deconv.errors import InputError
from deconv.models.archive import read_model, write_model
from deconv.progress import Callback, Progress, Status
from deconv.solvers.descent import Descent, Loss
from deconv.solvers.driver import minimise

_STEPS_BETWEEN_CHECKPOINTS = 500


def checkpoint_path(output: Path) -> Path:
    return output.with_suffix(".checkpoint.npz")


def write_weights(path: Path, kind: str, tensors: Mapping[str, Tensor]) -> None:
    write_model(path, kind, {name: x.cpu().numpy() for name, x in tensors.items()})


def check_checkpoint(output: Path, resume: bool) -> None:
    path = checkpoint_path(output)
    if resume and not path.exists():
        raise InputError(f"{path}: there is no such checkpoint to resume from")
    if path.exists() and not resume:
        raise InputError(f"{path}: an earlier run stopped here: pass --resume, or delete it")


def train(
    network: nn.Module,
    batch_loss: Loss,
    kind: str,
    output: Path,
    *,
    rate: float,
    steps: int,
    minutes: float | None,
    callback: Callback,
) -> Status:
    """Carry on from any checkpoint beside `output`, which always holds a usable model.

    With `minutes`, the steps are as many as fit, and the rate still falls to 0 at the last.
    """
    solver, checkpoint = Descent(network, rate, steps), checkpoint_path(output)
    if checkpoint.exists():
        saved = read_model(checkpoint, "checkpoint")[1]
        try:
            solver.resume({name: torch.from_numpy(array) for name, array in saved.items()})
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(f"{checkpoint}: it is the checkpoint of another network") from error
    first, started = solver.done, time.monotonic()
    solver.steps = max(steps, first + 1) if minutes else steps

    def save() -> None:
        write_weights(checkpoint, "checkpoint", solver.checkpoint())
        write_weights(output, kind, solver.averaged)

    def watch(progress: Progress) -> bool:
        if solver.done % _STEPS_BETWEEN_CHECKPOINTS == 0:
            save()
        if minutes:
            spent = max(time.monotonic() - started, 1e-9) / (60 * minutes)
            solver.steps = first + math.ceil((solver.done - first) / spent)
        stage, fraction = f"training, step {solver.done:,}", solver.done / solver.steps
        stopped = callback(replace(progress, stage=stage, fraction=min(fraction, 1)))
        return bool(stopped) or fraction >= 1

    status = Status.ITERATION_LIMIT
    if solver.done < solver.steps:
        status = minimise(
            batch_loss, network, solver, iterations=sys.maxsize, callback=watch
        ).status
    save()
    if solver.done < solver.steps:
        return status
    checkpoint.unlink()
    return Status.ITERATION_LIMIT
