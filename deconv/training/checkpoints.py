"""Training a network, with checkpoints to carry on from."""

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
    callback: Callback,
) -> Status:
    """Carry on from any checkpoint beside `output`. `output` always holds a usable model."""
    solver, checkpoint = Descent(network, rate, steps), checkpoint_path(output)
    if checkpoint.exists():
        saved = read_model(checkpoint, "checkpoint")[1]
        try:
            solver.resume({name: torch.from_numpy(array) for name, array in saved.items()})
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(f"{checkpoint}: it is the checkpoint of another network") from error

    def save() -> None:
        write_weights(checkpoint, "checkpoint", solver.checkpoint())
        write_weights(output, kind, solver.averaged)

    def watch(progress: Progress) -> bool | None:
        if solver.done % _STEPS_BETWEEN_CHECKPOINTS == 0:
            save()
        stage = f"training, step {solver.done:,}"
        return callback(replace(progress, stage=stage, fraction=solver.done / steps))

    status = minimise(
        batch_loss, network, solver, iterations=steps - solver.done, callback=watch
    ).status
    save()
    if solver.done >= steps:
        checkpoint.unlink()
    return status
