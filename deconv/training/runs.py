"""Training each of the networks from image files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.functional import pad

from deconv import models
from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.lens.gauge import LensGauge
from deconv.imaging.priors.network.layered import LayeredRestorer
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.priors.network.unet import fresh
from deconv.imaging.restore.checker import Checker
from deconv.models.archive import shipped_model
from deconv.options import Options
from deconv.progress import Callback, Status
from deconv.runtime.devices import choose_device
from deconv.solvers.descent import Loss
from deconv.training.checker import CheckerLoss
from deconv.training.checkpoints import train
from deconv.training.kernel_network import KernelNetworkLoss
from deconv.training.layer_network import LayerNetworkLoss, start_from
from deconv.training.layered_restorer import LayeredRestorerLoss
from deconv.training.lens_gauge import LensGaugeLoss
from deconv.training.pictures import scenes_in
from deconv.training.restorer import RestorerLoss
from deconv.training.scenes import DRAWN_IF_SHARP, DRAWN_SHARE, Scenes

_RATE = 1.5e-3  # suits Muon on networks of this size
_GENTLE_RATE = 7e-4  # for a network that starts from a trained one, and should keep its skill
_STEPS_TO_FORGET = 100_000  # fine-tuning has to be gentle, unless it is as long as this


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
    "checker": _Recipe(lambda *how: fresh(Checker, *how), CheckerLoss, DRAWN_IF_SHARP),
    "lens-gauge": _Recipe(lambda *how: fresh(LensGauge, *how), LensGaugeLoss, DRAWN_IF_SHARP),
    "layer-network": _Recipe(_new_layer_network, LayerNetworkLoss, DRAWN_IF_SHARP),
    "layered-restorer": _Recipe(
        _new_layered_restorer, LayeredRestorerLoss, DRAWN_IF_SHARP, _GENTLE_RATE
    ),
}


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
    scenes = scenes_in(files, options.max_megapixels, seed, recipe.drawn_share)
    loss = recipe.loss(network, scenes, seed)
    rate = _RATE * min(1, steps / _STEPS_TO_FORGET) ** 0.5 if fine_tune else recipe.rate
    return train(network, loss, kind, output, rate=rate, steps=steps, callback=callback)
