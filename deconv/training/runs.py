"""Training each of the networks, the two scorers and the classifier, from image files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from deconv import models
from deconv.errors import InputError
from deconv.files.models import read_model, shipped_model, write_model
from deconv.imaging.estimate.blind.features import FEATURES
from deconv.imaging.estimate.blind.kernel_network import KernelNetwork
from deconv.imaging.estimate.blind.layers.network import LayerNetwork
from deconv.imaging.estimate.blind.rescorer import Rescorer
from deconv.imaging.estimate.blind.scorer import Scorer
from deconv.imaging.estimate.blind.sharpness_classifier import SharpnessClassifier
from deconv.imaging.estimate.choice import search_models
from deconv.imaging.priors.network.layered import LayeredRestorer
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.priors.network.unet import fresh
from deconv.imaging.restore.method import ModelLoader
from deconv.operators.devices import choose_device
from deconv.options import Options
from deconv.progress import Callback, Progress, Status
from deconv.solvers.descent import Descent, Loss
from deconv.solvers.driver import minimise
from deconv.training import rescorer as rescoring
from deconv.training import scorer as scoring
from deconv.training import sharpness_classifier as classifying
from deconv.training.checkpoints import checkpoint_path, train, write_weights
from deconv.training.kernel_network import KernelNetworkLoss
from deconv.training.layer_network import LayerNetworkLoss, start_from
from deconv.training.layered_restorer import LayeredRestorerLoss
from deconv.training.pictures import planes
from deconv.training.restorer import RestorerLoss
from deconv.training.scenes import DRAWN_SHARE, Scenes
from deconv.training.whole_shots import WholeShot

_RATE = 1.5e-3  # suits Muon on networks of this size
_GENTLE_RATE = 7e-4  # for a network that starts from a trained one, and should keep its skill
_DRAWN_IF_SHARP = 0.12  # some shots pick the sharper of two scenes, which favours drawn ones
_STEPS_TO_FORGET = 100_000  # fine-tuning has to be gentle, unless it is as long as this
_SHOTS_BETWEEN_CHECKPOINTS = 10  # at most two minutes' work
_SCORER_RATE = 6e-3  # its perceptrons are small, and bear a higher rate
_SCORER_STEPS_PER_SHOT = 1.2  # more would learn the shots by heart
_WHOLE_RATE = 1e-2  # for the models of whole shots,
_WHOLE_STEPS = 600  # each of whose steps sees all the shots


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


def _new_layered_restorer(seed: int, device: torch.device) -> LayeredRestorer:
    """The restoring network, which as yet ignores what it is shown of the layers."""
    network = fresh(LayeredRestorer, seed, device)
    weights = models.load("network", device)[1].state_dict()
    head = pad(weights["unet.head.weight"], (0, 0, 0, 0, 0, network.blur_planes))
    network.load_state_dict(weights | {"unet.head.weight": head})
    return network


_RECIPES = {
    "network": _Recipe(lambda *how: fresh(Restorer, *how), RestorerLoss),
    "kernel-network": _Recipe(lambda *how: fresh(KernelNetwork, *how), KernelNetworkLoss),
    "layer-network": _Recipe(_new_layer_network, LayerNetworkLoss, _DRAWN_IF_SHARP),
    "layered-restorer": _Recipe(
        _new_layered_restorer, LayeredRestorerLoss, _DRAWN_IF_SHARP, _GENTLE_RATE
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


def _simulated(
    examples: Callable[[int], Tensor], columns: int, output: Path, shots: int, callback: Callback
) -> tuple[Tensor, int]:
    """The rows of each shot in turn, and how many shots were done.

    Their checkpoint stays, so that a later run can add more.
    """
    checkpoint, rows, done, cancelled = checkpoint_path(output), torch.empty(0, columns), 0, False
    if checkpoint.exists():
        saved = read_model(checkpoint, "checkpoint")[1]
        if "rows" not in saved or saved["rows"].shape[1:] != (columns,):
            raise InputError(f"{checkpoint}: it is the checkpoint of another model")
        rows, done = torch.from_numpy(saved["rows"]), int(saved["done"])
    while done < shots and not cancelled:
        rows, done = torch.cat([rows, examples(done)]), done + 1
        progress = Progress(stage="simulating shots", iteration=done, fraction=done / shots)
        cancelled = bool(callback(progress))
        if cancelled or done == shots or done % _SHOTS_BETWEEN_CHECKPOINTS == 0:
            write_model(checkpoint, "checkpoint", {"rows": rows.numpy(), "done": np.array(done)})
    return rows, done


def _shipped(device: torch.device) -> ModelLoader:
    def load(kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        return models.load(kind, device)

    return load


def _fit(model: nn.Module, loss: Loss, rate: float, steps: int) -> None:
    minimise(loss, model, solver := Descent(model, rate, steps), iterations=steps)
    model.load_state_dict(solver.averaged)


@torch.no_grad()
def learn_scorer(
    files: Sequence[Path], output: Path, options: Options, shots: int, seed: int, callback: Callback
) -> Status:
    device, scorer = choose_device(options.device), fresh(Scorer, seed, torch.device("cpu"))
    helpers = replace(search_models(_shipped(device)), scorer=scorer)
    scenes = _scenes(files, options, seed, DRAWN_SHARE)

    def examples(number: int) -> Tensor:
        return scoring.examples(helpers, scenes, np.random.default_rng([seed, number]))

    rows, done = _simulated(examples, FEATURES + 2, output, shots, callback)
    steps = round(_SCORER_STEPS_PER_SHOT * done)
    _fit(scorer, scoring.ScorerLoss(scorer, rows, seed), _SCORER_RATE, steps)
    write_weights(output, "scorer", scorer.state_dict())
    return Status.CANCELLED if done < shots else Status.ITERATION_LIMIT


@torch.no_grad()
def learn_rescorer(
    files: Sequence[Path], output: Path, options: Options, shots: int, seed: int, callback: Callback
) -> Status:
    device, scenes = choose_device(options.device), _scenes(files, options, seed, _DRAWN_IF_SHARP)

    def examples(number: int) -> Tensor:
        shot = WholeShot.random(scenes, np.random.default_rng([seed, number]))
        return rescoring.examples(shot, number, _shipped(device), device)

    rows, done = _simulated(examples, rescoring.COLUMNS, output, shots, callback)
    if not len(rows):
        raise InputError("no shot had a blur to learn from: ask for more --shots, with --resume")
    rescorer = fresh(Rescorer, seed, torch.device("cpu"))
    _fit(rescorer, loss := rescoring.RescorerLoss(rescorer, rows, seed), _WHOLE_RATE, _WHOLE_STEPS)
    loss.calibrate()
    write_weights(output, "rescorer", rescorer.state_dict())
    return Status.CANCELLED if done < shots else Status.ITERATION_LIMIT


@torch.no_grad()
def learn_sharpness_classifier(
    files: Sequence[Path], output: Path, options: Options, shots: int, seed: int, callback: Callback
) -> Status:
    device, scenes = choose_device(options.device), _scenes(files, options, seed, _DRAWN_IF_SHARP)
    network = models.load("layer-network", device)[1]

    def examples(number: int) -> Tensor:
        shot = WholeShot.random(scenes, np.random.default_rng([seed, number]))
        return classifying.examples(shot, network, device)

    rows, done = _simulated(examples, classifying.COLUMNS, output, shots, callback)
    if not len(rows):
        raise InputError("no shot was a photograph: ask for more --shots, with --resume")
    classifier = fresh(SharpnessClassifier, seed, torch.device("cpu"))
    _fit(classifier, classifying.SharpnessLoss(classifier, rows, seed), _WHOLE_RATE, _WHOLE_STEPS)
    write_weights(output, "sharpness-classifier", classifier.state_dict())
    return Status.CANCELLED if done < shots else Status.ITERATION_LIMIT


SCORERS = {
    "scorer": learn_scorer,
    "rescorer": learn_rescorer,
    "sharpness-classifier": learn_sharpness_classifier,
}
