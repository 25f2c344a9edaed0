"""The restoring network's loss, on simulated shots that it restores several times over."""

import numpy as np
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from deconv.imaging.picture.filters import block_mean
from deconv.imaging.priors.network.restorer import Restorer
from deconv.training.batches import Batch, OneKernelBatches
from deconv.training.layered_batches import LayeredBatches
from deconv.training.setting import Setting

_LAYERED_SHARE = 0.3  # of the batches
_BATCHES_IN_TURN = 7  # so that one step after another sees different shots
_GOOD_ENOUGH = 0.005  # an error under this is invisible, and worth no more effort
_CELL = 24  # about the size of a calm part in which a ripple shows
_WEIGHT_ABOVE_WHITE = 0.08  # the height of a saturated highlight matters only to the next pass


class RestorerLoss:
    """The loss is the logarithm of the squared error, so that it counts decibels.

    Half of it is taken cell by cell, or a faint ripple in a calm part would cost nothing.
    """

    def __init__(self, network: Restorer, setting: Setting) -> None:
        self._network, self._seed = network, setting.seed
        self._one_kernel, self._layered = OneKernelBatches(setting), LayeredBatches(setting)
        self._waiting: list[Batch] = []

    def __call__(self, step: int) -> Tensor:
        rng = np.random.default_rng([self._seed, step])
        if len(self._waiting) < _BATCHES_IN_TURN:
            supply = self._layered if rng.random() < _LAYERED_SHARE else self._one_kernel
            batch = supply.next(step, rng)
        else:
            batch = self._waiting.pop(rng.integers(len(self._waiting)))
        return self._of_the_gauge(batch) + self._of_a_pass(batch)

    def _of_the_gauge(self, batch: Batch) -> Tensor | float:
        if not (batch.first and batch.noise):
            return 0
        frames, sigma = batch.noise
        return smooth_l1_loss(self._network.gauge(frames), (sigma + 3e-4).log(), beta=0.1)

    def _of_a_pass(self, batch: Batch) -> Tensor:
        scene = self._network.improve(batch.deconvolutions, batch.scene, first=batch.first)
        batch.scene, batch.first, batch.passes_left = scene.detach(), False, batch.passes_left - 1
        if batch.passes_left:
            self._waiting.append(batch)

        def as_shown(x: Tensor) -> Tensor:
            above = (x - batch.deconvolutions.conditions.ceiling).clamp_min(0)
            return x - above + _WEIGHT_ABOVE_WHITE * above.log1p()

        errors = (as_shown(scene) - as_shown(batch.truth)).square().mul(batch.weights).mean(1)
        by_cell = block_mean(errors, _CELL) + _GOOD_ENOUGH**2
        return (by_cell.mean((1, 2)).log().mean() + by_cell.log().mean()) / 2
