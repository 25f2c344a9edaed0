"""What the estimators share: checking data, naming solvers, and recording a run."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.operators.devices import choose_device
from deconv.progress import Callback
from deconv.solvers.bregman import Bregman
from deconv.solvers.driver import Point, Problem, Solution, Solver, SolverState, minimise
from deconv.solvers.estimators import EstimatorName
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm

Matrix = NDArray[Any]
PALM_SOLVERS = ("palm", "ipalm", "spring", "ispalm")
_STOCHASTIC: tuple[EstimatorName, ...] = ("sgd", "saga", "sarah")
_BREGMAN: dict[str, EstimatorName] = {"bpg": "full", "bpge": "full"}
_BREGMAN |= {f"{family}-{name}": name for family in ("bpsg", "bpsge") for name in _STOCHASTIC}
BREGMAN_SOLVERS = tuple(_BREGMAN)


def palm_solver(
    name: str, *, inertia: float, step_factor: float | tuple[float, ...], **settings: Any
) -> Palm:
    """One of `PALM_SOLVERS`. "ispring" is the first name that its authors gave iSPALM."""
    require_choice("solver", name, (*PALM_SOLVERS, "ispring"))
    if name in ("palm", "ipalm"):
        shared = {
            key: settings[key] for key in ("warm_start", "lipschitz_memory") if key in settings
        }
        return Palm(DynamicInertia(float(name == "ipalm")), **shared)
    return Palm(DynamicInertia(inertia * (name != "spring")), "sarah", step_factor, **settings)


def bregman_solver(name: str, samples: int, seed: int, *, adaptive: bool = True) -> Bregman:
    """One of `BREGMAN_SOLVERS`, with the paper's inertia and its batches of 5%."""
    require_choice("solver", name, BREGMAN_SOLVERS)
    inertia = DynamicInertia(0.6 * name.partition("-")[0].endswith("e"))
    # SAGA's stored gradients are up to an epoch old, and at the longest step it diverges.
    step_factor = 0.3 if adaptive and name.endswith("saga") else 1.0
    return Bregman(inertia, _BREGMAN[name], math.ceil(samples / 20), adaptive, step_factor, seed)


def checked_samples(samples: ArrayLike) -> Matrix:
    try:
        matrix = np.asarray(samples)
        matrix = matrix if matrix.dtype.kind == "f" else matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError("the data must be numbers, in rows of equal length") from error
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"the data must have a sample in each row, not the shape {matrix.shape}")
    if not (finite := np.isfinite(matrix).all(1)).all():
        raise InputError(f"row {finite.argmin() + 1} holds NaN or infinity: remove or fill it in")
    return matrix


def checked_labels(labels: ArrayLike, samples: int) -> tuple[Matrix, Matrix]:
    """The classes, and each sample's place among them."""
    column = np.asarray(labels).ravel()
    if len(column) != samples:
        raise InputError(f"there are {samples} samples but {len(column)} labels")
    if column.dtype.kind == "f" and np.isnan(column).any():
        raise InputError(f"the label in row {np.isnan(column).argmax() + 1} is NaN")
    classes, places = np.unique(column, return_inverse=True)
    if len(classes) < 2:
        raise InputError(f"every label is {classes[0]}: classifying needs two classes")
    return classes, places


class Estimator(BaseEstimator):  # type: ignore[misc]
    """After `fit`: `objective_`, `history_` (objective and seconds by epoch) and `status_`."""

    device: str
    max_iter: int
    random_state: int

    def _tensor(self, values: Matrix, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(
            np.ascontiguousarray(values), dtype=dtype, device=choose_device(self.device)
        )

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.random_state)

    def _training(self, samples: ArrayLike) -> Matrix:
        matrix = checked_samples(samples)
        self.n_features_in_ = matrix.shape[1]
        return matrix

    def _unseen(self, samples: ArrayLike) -> Matrix:
        check_is_fitted(self)
        matrix = checked_samples(samples)
        if matrix.shape[1] != self.n_features_in_:
            raise InputError(
                f"the data has {matrix.shape[1]} columns, but {self.n_features_in_} were fitted"
            )
        return matrix

    def _run(
        self,
        problem: Problem,
        start: Point,
        solver: Solver[Problem, Point, SolverState],
        callback: Callback | None,
        tolerance: float = 0.0,
    ) -> Solution[Point]:
        solution = minimise(
            problem, start, solver, iterations=self.max_iter, tolerance=tolerance, callback=callback
        )
        self.history_, self.status_ = solution.history, solution.status
        self.objective_ = min(solution.history.objective)
        return solution
