"""Training the two scorers and the classifier, each on a table of features of simulated shots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from deconv import models
from deconv.errors import InputError
from deconv.imaging.blind.features import FEATURES
from deconv.imaging.blind.rescorer import Rescorer
from deconv.imaging.blind.scorer import Scorer
from deconv.imaging.blind.sharpness_classifier import SharpnessClassifier
from deconv.imaging.finding import search_models
from deconv.imaging.priors.network.unet import fresh
from deconv.imaging.restore.method import ModelLoader
from deconv.models.archive import read_model, write_model
from deconv.options import Options
from deconv.progress import Callback, Progress, Status
from deconv.runtime.devices import choose_device
from deconv.solvers.descent import Descent, Loss
from deconv.solvers.driver import minimise
from deconv.training import rescorer as rescoring
from deconv.training import scorer as scoring
from deconv.training import sharpness_classifier as classifying
from deconv.training.checkpoints import checkpoint_path, write_weights
from deconv.training.pictures import scenes_in
from deconv.training.scenes import DRAWN_IF_SHARP, DRAWN_SHARE, Scenes
from deconv.training.whole_shots import WholeShot

_SHOTS_BETWEEN_CHECKPOINTS = 10  # at most two minutes' work
_SCORER_RATE = 6e-3  # its perceptrons are small, and bear a higher rate
_SCORER_STEPS_PER_SHOT = 1.2  # more would learn the shots by heart
_WHOLE_RATE = 1e-2  # for the models of whole shots,
_WHOLE_STEPS = 600  # each of whose steps sees all the shots
_CPU = torch.device("cpu")

_Examples = Callable[[Generator, int], Tensor]  # the rows of one new shot, given its number


@dataclass(frozen=True)
class _Recipe:
    """How a shot becomes rows of the table, and how the model is fitted to all of them."""

    examples: Callable[[Scenes, torch.device], _Examples]
    columns: int
    fitted: Callable[[Tensor, int, int], nn.Module]  # from the rows, the count of shots and a seed
    drawn_share: float = DRAWN_IF_SHARP


def _shipped(device: torch.device) -> ModelLoader:
    def load(kind: str | None, *, own: bool = True) -> tuple[str, Any]:
        return models.load(kind, device)

    return load


def _scorer_examples(scenes: Scenes, device: torch.device) -> _Examples:
    helpers = search_models(_shipped(device))
    return lambda rng, _: scoring.examples(helpers, scenes, rng)


def _rescorer_examples(scenes: Scenes, device: torch.device) -> _Examples:
    load = _shipped(device)
    return lambda rng, n: rescoring.examples(WholeShot.random(scenes, rng), n, load, device)


def _classifier_examples(scenes: Scenes, device: torch.device) -> _Examples:
    network = models.load("layer-network", device)[1]
    return lambda rng, _: classifying.examples(WholeShot.random(scenes, rng), network, device)


def _fit(model: nn.Module, loss: Loss, rate: float, steps: int) -> None:
    minimise(loss, model, solver := Descent(model, rate, steps), iterations=steps)
    model.load_state_dict(solver.averaged)


def _fitted_scorer(rows: Tensor, shots: int, seed: int) -> Scorer:
    scorer, steps = fresh(Scorer, seed, _CPU), round(_SCORER_STEPS_PER_SHOT * shots)
    _fit(scorer, scoring.ScorerLoss(scorer, rows, seed), _SCORER_RATE, steps)
    return scorer


def _fitted_rescorer(rows: Tensor, shots: int, seed: int) -> Rescorer:
    rescorer = fresh(Rescorer, seed, _CPU)
    _fit(rescorer, loss := rescoring.RescorerLoss(rescorer, rows, seed), _WHOLE_RATE, _WHOLE_STEPS)
    loss.calibrate()
    return rescorer


def _fitted_classifier(rows: Tensor, shots: int, seed: int) -> SharpnessClassifier:
    classifier = fresh(SharpnessClassifier, seed, _CPU)
    _fit(classifier, classifying.SharpnessLoss(classifier, rows, seed), _WHOLE_RATE, _WHOLE_STEPS)
    return classifier


_RECIPES = {
    "scorer": _Recipe(_scorer_examples, FEATURES + 2, _fitted_scorer, DRAWN_SHARE),
    "rescorer": _Recipe(_rescorer_examples, rescoring.COLUMNS, _fitted_rescorer),
    "sharpness-classifier": _Recipe(_classifier_examples, classifying.COLUMNS, _fitted_classifier),
}


def _simulated(
    examples: _Examples, columns: int, output: Path, shots: int, seed: int, callback: Callback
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
        rows = torch.cat([rows, examples(np.random.default_rng([seed, done]), done)])
        done += 1
        progress = Progress(stage="simulating shots", iteration=done, fraction=done / shots)
        cancelled = bool(callback(progress))
        if cancelled or done == shots or done % _SHOTS_BETWEEN_CHECKPOINTS == 0:
            write_model(checkpoint, "checkpoint", {"rows": rows.numpy(), "done": np.array(done)})
    return rows, done


@torch.no_grad()
def learn_scorer(
    kind: str,
    files: Sequence[Path],
    output: Path,
    options: Options,
    *,
    shots: int,
    seed: int,
    callback: Callback,
) -> Status:
    recipe = _RECIPES[kind]
    scenes = scenes_in(files, options.max_megapixels, seed, recipe.drawn_share)
    examples = recipe.examples(scenes, choose_device(options.device))
    rows, done = _simulated(examples, recipe.columns, output, shots, seed, callback)
    if not len(rows):
        raise InputError("no shot gave anything to learn from: ask for more --shots, with --resume")
    write_weights(output, kind, recipe.fitted(rows, done, seed).state_dict())
    return Status.CANCELLED if done < shots else Status.ITERATION_LIMIT
