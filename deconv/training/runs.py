"""Training each of the networks, and the scorer, from image files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from deconv import models
from deconv.files.models import read_model, shipped_model, write_model
from deconv.imaging.estimate.blind.features import FEATURES
from deconv.imaging.estimate.blind.kernel_network import KernelNetwork
from deconv.imaging.estimate.blind.layers.network import LayerNetwork
from deconv.imaging.estimate.blind.scorer import Models, Scorer
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.priors.network.unet import fresh
from deconv.operators.devices import choose_device
from deconv.options import Options
from deconv.progress import Callback, Progress, Status
from deconv.solvers.descent import Descent, Loss
from deconv.solvers.driver import minimise
from deconv.training.checkpoints import checkpoint_path, train
from deconv.training.kernel_network import KernelNetworkLoss
from deconv.training.layer_network import LayerNetworkLoss, start_from
from deconv.training.layered_restorer import LayeredRestorerLoss
from deconv.training.pictures import planes
from deconv.training.restorer import RestorerLoss
from deconv.training.scenes import DRAWN_SHARE, Scenes
from deconv.training.scorer import ScorerLoss, examples

_RATE = 1.5e-3  # suits Muon on networks of this size
_GENTLE_RATE = 7e-4  # for a network that starts from a trained one, and should keep its skill
_DRAWN_IN_LAYERS = 0.12  # layered shots pick the sharper of two scenes, which favours drawn ones
_STEPS_TO_FORGET = 100_000  # fine-tuning has to be gentle, unless it is as long as this
_SHOTS_BETWEEN_CHECKPOINTS = 50  # about a minute's work
_SCORER_RATE = 6e-3  # its perceptrons are small, and bear a higher rate
_SCORER_STEPS_PER_SHOT = 1.2  # more would learn the shots by heart


@dataclass(frozen=True)
class _Recipe:
    """A new network from a seed, its loss, the share of drawn scenes, and its learning rate."""

    new: Callable[[int, torch.device], nn.Module]
    loss: Callable[[Any, Scenes, int], Loss]
    drawn_share: float = DRAWN_SHARE
    rate: float = _RATE


def _new_layer_network(seed: int, device: torch.device) -> LayerNetwork:
    start_from(
        network := fresh(LayerNetwork, seed, device), models.load("kernel-network", device)[1]
    )
    return network


def _copy_of_restorer(seed: int, device: torch.device) -> nn.Module:
    network: nn.Module = models.read(shipped_model("network"), "network", device)[1]
    return network


_RECIPES = {
    "network": _Recipe(lambda *how: fresh(Restorer, *how), RestorerLoss),
    "kernel-network": _Recipe(lambda *how: fresh(KernelNetwork, *how), KernelNetworkLoss),
    "layer-network": _Recipe(_new_layer_network, LayerNetworkLoss, _DRAWN_IN_LAYERS),
    "layered-restorer": _Recipe(
        _copy_of_restorer, LayeredRestorerLoss, _DRAWN_IN_LAYERS, _GENTLE_RATE
    ),
}


def _scenes(files: Sequence[Path], options: Options, seed: int, drawn_share: float) -> Scenes:
    pictures = (plane.numpy() for plane in planes(files, options.max_megapixels))
    return Scenes(pictures, np.random.default_rng(seed), drawn_share)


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
    recipe, device = _RECIPES[kind], choose_device(options.device)
    if fine_tune:
        network = models.read(shipped_model(kind), kind, device)[1]
    else:
        network = recipe.new(seed, device)
    loss = recipe.loss(network, _scenes(files, options, seed, recipe.drawn_share), seed)
    rate = _RATE * min(1, steps / _STEPS_TO_FORGET) ** 0.5 if fine_tune else recipe.rate
    return train(network, loss, kind, output, rate=rate, steps=steps, callback=callback)


@torch.no_grad()
def learn_scorer(
    files: Sequence[Path], output: Path, options: Options, shots: int, seed: int, callback: Callback
) -> Status:
    """The checkpoint of the simulated shots stays, so that a later run can add more."""
    device, checkpoint = choose_device(options.device), checkpoint_path(output)
    scorer, rows, done = fresh(Scorer, seed, torch.device("cpu")), torch.empty(0, FEATURES + 2), 0
    if checkpoint.exists():
        saved = read_model(checkpoint, "checkpoint")[1]
        rows, done = torch.from_numpy(saved["rows"]), int(saved["done"])
    restorer, kernel_network = (models.load(k, device)[1] for k in ("network", "kernel-network"))
    helpers = Models(restorer, kernel_network, scorer)
    scenes, cancelled = _scenes(files, options, seed, DRAWN_SHARE), False
    while done < shots and not cancelled:
        rows = torch.cat([rows, examples(helpers, scenes, np.random.default_rng([seed, done]))])
        done += 1
        progress = Progress(stage="simulating shots", iteration=done, fraction=done / shots)
        cancelled = bool(callback(progress))
        if cancelled or done == shots or done % _SHOTS_BETWEEN_CHECKPOINTS == 0:
            write_model(checkpoint, "checkpoint", {"rows": rows.numpy(), "done": np.array(done)})
    loss, steps = ScorerLoss(scorer, rows, seed), round(_SCORER_STEPS_PER_SHOT * done)
    minimise(loss, scorer, solver := Descent(scorer, _SCORER_RATE, steps), iterations=steps)
    write_model(output, "scorer", {name: x.numpy() for name, x in solver.averaged.items()})
    return Status.CANCELLED if cancelled else Status.ITERATION_LIMIT
