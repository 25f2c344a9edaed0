"""How each of the networks is trained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from deconv import models
from deconv.imaging.blind.kernel_network import KernelNetwork
from deconv.imaging.blind.layers.network import LayerNetwork
from deconv.imaging.lens.gauge import LensGauge
from deconv.imaging.priors.network.restorer import Restorer
from deconv.imaging.priors.network.unet import fresh
from deconv.imaging.restore.checker import Checker
from deconv.options import Options
from deconv.progress import Callback, Status
from deconv.runtime.devices import choose_device
from deconv.solvers.descent import Loss
from deconv.training.checker import CheckerLoss
from deconv.training.checkpoints import train
from deconv.training.kernel_network import KernelNetworkLoss
from deconv.training.layer_network import LayerNetworkLoss, start_from
from deconv.training.lens_gauge import LensGaugeLoss
from deconv.training.pictures import scenes_in
from deconv.training.restorer import RestorerLoss
from deconv.training.scenes import DRAWN_IF_SHARP, DRAWN_SHARE
from deconv.training.setting import Setting

_RATE = 1.5e-3  # suits Muon on networks of this size
_STEPS_TO_FORGET = 100_000  # fine-tuning has to be gentle, unless it is as long as this


def _like_the_kernel_network(network: LayerNetwork, setting: Setting) -> None:
    start_from(network, setting.load("kernel-network")[1])


@dataclass(frozen=True)
class Recipe:
    """`steps` are those of the network that ships, and `start` sets its first weights."""

    new: Callable[[], nn.Module]
    loss: Callable[[Any, Setting], Loss]
    steps: int
    drawn_share: float = DRAWN_IF_SHARP
    start: Callable[[Any, Setting], None] = lambda network, setting: None
    carries_on: bool = False
    """A rebuild starts from the one that is installed, and so keeps what that has learned."""


RECIPES = {
    "kernel-network": Recipe(KernelNetwork, KernelNetworkLoss, 17_000, DRAWN_SHARE),
    "layer-network": Recipe(LayerNetwork, LayerNetworkLoss, 9000, start=_like_the_kernel_network),
    "network": Recipe(Restorer, RestorerLoss, 90_000, DRAWN_SHARE),
    "lens-gauge": Recipe(LensGauge, LensGaugeLoss, 6000),
    "checker": Recipe(Checker, CheckerLoss, 3000, carries_on=True),
}


@torch.no_grad()
def learn_network(
    kind: str,
    files: Sequence[Path],
    output: Path,
    options: Options,
    *,
    steps: int,
    minutes: float | None = None,
    fine_tune: bool = False,
    seed: int,
    callback: Callback,
    parents: Path = models.SHIPPED,
) -> Status:
    """It learns from the models in the folder of its `parents`."""
    recipe, device = RECIPES[kind], choose_device(options.device)
    scenes = scenes_in(files, options.max_megapixels, seed, recipe.drawn_share)
    setting, rate = Setting(scenes, seed, device, parents), _RATE
    if fine_tune:
        network = models.read(models.file_of(kind), kind, device)[1]
        rate = _RATE * min(1, steps / _STEPS_TO_FORGET) ** 0.5
    else:
        recipe.start(network := fresh(recipe.new, seed, device), setting)
    loss = recipe.loss(network, setting)
    return train(
        network, loss, kind, output, rate=rate, steps=steps, minutes=minutes, callback=callback
    )
