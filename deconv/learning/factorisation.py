"""M ≈ UV: the problem and the estimator that the four factorisations share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from torch import Tensor

from deconv.errors import InputError
from deconv.learning.estimator import Estimator, Matrix, bregman_solver
from deconv.operators.dense import largest_eigenvalue
from deconv.operators.linear import inner
from deconv.penalties.proximal import Proximable
from deconv.progress import Callback
from deconv.runtime.devices import computing
from deconv.solvers.blocks import Batch, Blocks
from deconv.solvers.bregman import Bpsge, BregmanProblem, QuarticKernel
from deconv.solvers.driver import minimise
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm

CODES, COMPONENTS = 0, 1


@dataclass
class Factorisation(BregmanProblem):
    """weight/2 · ‖M − UV‖² + ½ tr(UᵀLU) + g(U) + h(V), over the blocks (U, V).

    A batch is a set of rows. With `crossed`, U's gradient is taken from a set of columns
    instead, so that every step informs all of both factors.
    """

    matrix: Tensor
    penalties: Sequence[Proximable]
    weight: float = 1.0
    crossed: bool = True
    laplacian: Tensor | None = None

    def __post_init__(self) -> None:
        self.samples = min(self.matrix.shape) if self.crossed else len(self.matrix)
        self._lines = (self.matrix.T.contiguous() if self.crossed else self.matrix), self.matrix
        self._graph_norm = self._graph_bound = 0.0
        if self.laplacian is not None:
            entries = self.laplacian.values()
            self._graph_norm, self._graph_bound = float(entries.norm()), 2 * float(entries.max())

    @property
    def kernel(self) -> QuarticKernel:
        return QuarticKernel(float(self.matrix.norm()) + self._graph_norm)

    def _members(self, index: int, batch: Tensor) -> Tensor:
        """The rows, or for crossed codes the columns, that the samples in `batch` stand for."""
        count = len(self._lines[index])
        if index == CODES and not self.crossed:
            # Other rows than V's: those just moved are no fair sample for its gradient.
            return (batch + count // 2) % count
        if count == self.samples:
            return batch
        members = (
            batch + torch.arange(0, count, self.samples, device=batch.device)[:, None]
        ).flatten()
        return members[members < count]

    def smooth(self, blocks: Blocks, batch: Batch = None) -> Tensor:
        codes, components = blocks
        if batch is None:
            pieces = zip(self.matrix.split(50_000), codes.split(50_000), strict=True)
            misfits = [torch.addmm(m, u, components, alpha=-1).square().sum() for m, u in pieces]
            misfit = torch.stack(misfits).sum()
        else:
            misfit = (
                self.record(COMPONENTS, blocks, batch)[0].square().sum() * self.samples / len(batch)
            )
        value = self.weight / 2 * misfit
        return value if self.laplacian is None else value + inner(codes, self.laplacian @ codes) / 2

    def _partner(self, index: int, blocks: Blocks, batch: Batch) -> Tensor:
        """The other factor, a row for each line of M that the gradient is taken from."""
        other = blocks[CODES] if index == COMPONENTS else blocks[COMPONENTS].T
        if batch is None or (index == CODES and not self.crossed):
            return other
        return other[self._members(index, batch)]

    def record(self, index: int, blocks: Blocks, batch: Tensor) -> Blocks:
        """The gradient's two thin factors: over all batches they are no larger than the data."""
        codes, components = blocks
        lines, partner = (
            self._lines[index][self._members(index, batch)],
            self._partner(index, blocks, batch),
        )
        if index == CODES and not self.crossed:
            return ((codes[self._members(index, batch)] @ components - lines) @ partner,)
        return torch.addmm(
            lines, partner, components if index == COMPONENTS else codes.T, beta=-1
        ), partner

    def recall(self, index: int, record: Blocks, batch: Tensor) -> Tensor:
        scale = self.weight * self.samples / len(batch)
        if len(record) == 1:
            rows = record[0].new_zeros(len(self.matrix), record[0].shape[1])
            return rows.index_copy_(0, self._members(index, batch), scale * record[0])
        misfit, partner = record
        return scale * (partner.T @ misfit if index == COMPONENTS else misfit.T @ partner)

    def unrecorded(self, index: int, blocks: Blocks) -> Tensor | float:
        return 0.0 if index == COMPONENTS or self.laplacian is None else self.laplacian @ blocks[0]

    def gradient(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        codes, components = blocks
        if batch is not None:
            fit = self.recall(index, self.record(index, blocks, batch), batch)
        elif index == CODES:
            fit = self.weight * (codes @ (components @ components.T) - self.matrix @ components.T)
        else:
            fit = self.weight * (codes.T @ codes @ components - codes.T @ self.matrix)
        return fit if self.laplacian is None else fit + self.unrecorded(index, blocks)

    def lipschitz(self, index: int, blocks: Blocks, batch: Batch = None) -> Tensor:
        partner = self._partner(index, blocks, batch)
        scale = self.weight * (1 if batch is None else self.samples / len(batch))
        bound = scale * largest_eigenvalue(partner.T @ partner)
        return bound + self._graph_bound * (index == CODES)


class Factoriser(TransformerMixin, Estimator):  # type: ignore[misc]
    """After `fit`, `components_` is V, with a component in each row. `transform` gives U."""

    n_components: int
    solver: str
    non_negative = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.non_negative
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _problem(self, matrix: Tensor) -> Factorisation:
        raise NotImplementedError

    def _solver(self, problem: Factorisation) -> Palm | Bpsge:
        return bregman_solver(self.solver, problem.samples, self._seed)

    def _start_range(self, matrix: Tensor) -> float:
        """The factors start uniform between 0 and this."""
        return 0.1

    def _checked(self, matrix: Matrix) -> Tensor:
        if self.non_negative and (negative := (matrix < 0).any(1)).any():
            raise InputError(
                f"Negative values in data: row {negative.argmax() + 1} has a negative one"
            )
        return self._tensor(matrix)

    @computing()
    def fit_transform(
        self, X: ArrayLike, y: object = None, *, callback: Callback | None = None
    ) -> Matrix:
        matrix, rank = self._checked(self._training(X)), self.n_components
        rows, columns = matrix.shape
        if not 0 < rank <= min(rows, columns):
            raise InputError(
                f"a rank of {rank} does not fit n_samples={rows}, n_features={columns}"
            )
        problem, generator, top = (
            self._problem(matrix),
            torch.Generator().manual_seed(self._seed),
            self._start_range(matrix),
        )
        start: Blocks = tuple(
            penalty.prox(top * torch.rand(shape, generator=generator).to(matrix), 0.0)
            for penalty, shape in zip(
                problem.penalties, [(rows, rank), (rank, columns)], strict=True
            )
        )
        solution = self._run(problem, start, self._solver(problem), callback)  # type: ignore[misc]
        codes, self.components_ = (block.cpu().numpy() for block in solution.best)
        return np.asarray(codes)

    @computing()
    def fit(self, X: ArrayLike, y: object = None, *, callback: Callback | None = None) -> Self:
        self.fit_transform(X, callback=callback)
        return self

    @computing()
    def transform(self, X: ArrayLike) -> Matrix:
        # In one fixed order, since a row's place changes how its sums are rounded.
        order = np.lexsort((samples := self._unseen(X)).T)
        matrix = self._checked(samples[order])
        problem = replace(self._problem(matrix), laplacian=None)
        start: Blocks = (
            matrix.new_zeros(len(matrix), self.n_components),
            self._tensor(self.components_),
        )
        codes_only = Palm(DynamicInertia(), step_factor=(1.0, 0.0))
        solution = minimise(problem, start, codes_only, iterations=500, tolerance=1e-8)
        return np.asarray(solution.best[CODES].cpu().numpy()[order.argsort()])

    def inverse_transform(self, X: Matrix) -> Matrix:
        return np.asarray(X @ self.components_)
