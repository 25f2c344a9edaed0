"""Proximal neural networks (Hertrich and Steidl 2020, section 7.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from torch import Tensor
from torch.nn.functional import elu, one_hot

from deconv.errors import InputError
from deconv.learning.estimator import Estimator, Matrix, Seed, checked_labels, palm_solver
from deconv.penalties.proximal import Box, Proximable, Step, Stiefel
from deconv.progress import Callback
from deconv.runtime.devices import computing
from deconv.solvers.blocks import Batch, BlockProblem, Blocks

_CHUNK = 4096
_CURVATURE_SAMPLES = 400


class OrthonormalLayer(Proximable):
    """A layer's weights T, with TᵀT = I, above a last row of free biases."""

    convex = False

    def prox(self, x: Tensor, step: Step) -> Tensor:
        return torch.cat([Stiefel().prox(x[:-1], step), x[-1:]])


def logits(layers: Blocks, inputs: Tensor) -> Tensor:
    """x ↦ T elu(Tᵀx + b) for each hidden layer, then an affine map."""
    signal = torch.addmm(layers[0][-1], inputs, layers[0][:-1])
    for earlier, later in pairwise(layers):
        # Multiplying the two weights first halves the work on a large batch.
        signal = torch.addmm(later[-1], elu(signal), earlier[:-1].T @ later[:-1])
    return signal


class NetworkLoss(BlockProblem):
    """The mean of ‖sigmoid(network(x)) − y‖², with a block for each layer."""

    def __init__(self, inputs: Tensor, targets: Tensor, hidden_layers: int) -> None:
        self.inputs, self.targets, self.samples = inputs, targets, len(inputs)
        self.penalties = [*[OrthonormalLayer()] * hidden_layers, Box(-10, 10)]
        self._everything = torch.arange(self.samples, device=inputs.device)

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        if batch is None:
            parts = [
                len(rows) * self.smooth(blocks, rows) for rows in self._everything.split(_CHUNK)
            ]
            return torch.stack(parts).sum() / self.samples
        errors = logits(blocks, self.inputs[batch]).sigmoid() - self.targets[batch]
        return errors.square().sum() / len(batch)

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        if batch is not None:
            return super().gradient(index, blocks, batch)
        parts = (
            len(rows) * self.gradient(index, blocks, rows)
            for rows in self._everything.split(_CHUNK)
        )
        return sum(parts, torch.zeros_like(blocks[index])) / self.samples

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        # A few hundred samples show the curvature well enough.
        rows = self._everything if batch is None else batch
        return super().lipschitz(index, blocks, rows[:: math.ceil(len(rows) / _CURVATURE_SAMPLES)])


@dataclass(eq=False, repr=False)
class ProximalNetworkClassifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """A network whose hidden layers are non-expansive, for features of about 0 to 1.

    Parameters
    ----------
    hidden_layer_sizes : none above the number of features. By default that number, its half and
        its quarter.
    solver : "ispalm", "spring", "ipalm" or "palm".
    batch_size : by default a fortieth of the samples, and at least 100.

    Attributes
    ----------
    coefs_, intercepts_ : of each layer. All but the last have orthonormal columns.
    """

    hidden_layer_sizes: Sequence[int] | None = None
    solver: str = "ispalm"
    batch_size: int | None = None
    max_iter: int = 20
    device: str = "cpu"
    random_state: Seed = 0

    @computing()
    def fit(self, X: ArrayLike, y: ArrayLike, *, callback: Callback | None = None) -> Self:
        inputs = self._tensor(self._training(X))
        self.classes_, places = checked_labels(y, len(inputs))
        features, generator = inputs.shape[1], torch.Generator().manual_seed(self._seed)
        widths = self.hidden_layer_sizes or [math.ceil(features / share) for share in (1, 2, 4)]
        if not 0 < min(widths) <= max(widths) <= features:
            raise InputError(
                f"a hidden layer needs from 1 to {features} units, one for each feature"
            )
        targets = one_hot(self._tensor(places, torch.int64)).float()
        problem = NetworkLoss(inputs, targets, len(widths))

        # Each layer starts within the span of the one before, so that the signal gets through.
        layers, span = [], torch.eye(features)
        for width in widths:
            mixing = torch.randn(span.shape[1], width, generator=generator)
            span = torch.linalg.qr(span @ mixing).Q
            layers.append(torch.cat([span, torch.zeros(1, width)]))
        output = torch.randn(features + 1, len(self.classes_), generator=generator) / features**0.5
        output[-1] = -math.log(len(self.classes_) - 1)
        start: Blocks = tuple(layer.to(inputs) for layer in (*layers, output))

        solver = palm_solver(
            self.solver,
            inertia=0.99,
            step_factor=0.7,
            batch_size=self.batch_size or max(100, math.ceil(len(inputs) / 40)),
            lipschitz_memory=0.9,
            retreat=True,
            seed=self._seed,
        )
        self._layers = self._run(problem, start, solver, callback).best
        self.coefs_ = [layer[:-1].cpu().numpy() for layer in self._layers]
        self.intercepts_ = [layer[-1].cpu().numpy() for layer in self._layers]
        return self

    @computing()
    def predict_proba(self, X: ArrayLike) -> Matrix:
        # In float32 the result would depend on a sample's place in the batch.
        inputs = torch.from_numpy(self._unseen(X).astype(float))
        layers = tuple(layer.cpu().double() for layer in self._layers)
        return torch.nn.functional.logsigmoid(logits(layers, inputs)).softmax(1).numpy()

    def predict(self, X: ArrayLike) -> Matrix:
        places = self.predict_proba(X).argmax(1)
        return np.asarray(self.classes_[places])
