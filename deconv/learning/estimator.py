"""What the estimators share: checking data, naming solvers, and recording a run."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import (
    check_is_fitted,
    check_random_state,
    column_or_1d,
    validate_data,
)
from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.progress import Callback
from deconv.runtime.devices import choose_device
from deconv.solvers.bregman import Bpsge
from deconv.solvers.driver import Point, Problem, Solution, Solver, SolverState, minimise
from deconv.solvers.estimators import EstimatorName
from deconv.solvers.inertia import DynamicInertia
from deconv.solvers.palm import Palm

Matrix = NDArray[Any]
Seed = int | np.random.RandomState | None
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


def bregman_solver(name: str, samples: int, seed: int, *, adaptive: bool = True) -> Bpsge:
    """One of `BREGMAN_SOLVERS`, with the paper's inertia and its batches of 5%."""
    require_choice("solver", name, BREGMAN_SOLVERS)
    inertia = DynamicInertia(0.6 * name.partition("-")[0].endswith("e"))
    # SAGA's stored gradients are up to an epoch old, and at the longest step it diverges.
    step_factor = 0.3 if adaptive and name.endswith("saga") else 1.0
    return Bpsge(inertia, _BREGMAN[name], math.ceil(samples / 20), adaptive, step_factor, seed)


@contextmanager
def _as_input_error() -> Iterator[None]:
    """scikit-learn's own checks word their errors as its tools expect."""
    try:
        yield
    except ValueError as error:
        ragged = "inhomogeneous" in str(error)
        raise InputError(
            "the data must be in rows of equal length" if ragged else str(error)
        ) from error


def checked_labels(labels: ArrayLike | None, samples: int) -> tuple[Matrix, Matrix]:
    """The classes, and each sample's place among them."""
    if labels is None:
        raise InputError("a classifier requires y to be passed, but the target y is None")
    with _as_input_error():
        column = column_or_1d(labels, warn=True)
    if len(column) != samples:
        raise InputError(f"there are {samples} samples but {len(column)} labels")
    if column.dtype.kind == "f" and not np.isfinite(column).all():
        raise InputError(f"the label in row {np.isfinite(column).argmin() + 1} is NaN or infinity")
    classes, places = np.unique(column, return_inverse=True)
    if len(classes) < 2:
        raise InputError(f"every label is {classes[0]}: one class is too few to classify")
    if len(classes) > 2 and column.dtype.kind == "f" and (classes % 1).any():
        raise InputError("Unknown label type: the labels are continuous, not classes")
    return classes, places


class Estimator(BaseEstimator):  # type: ignore[misc]
    """After `fit`: `objective_`, `history_` (objective and seconds by epoch) and `status_`."""

    device: str
    max_iter: int
    random_state: Seed

    def _tensor(self, values: Matrix, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(
            np.ascontiguousarray(values), dtype=dtype, device=choose_device(self.device)
        )

    def _new_seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31))

    def _checked_samples(self, samples: ArrayLike, *, reset: bool) -> Matrix:
        with _as_input_error():
            matrix: Matrix = validate_data(
                self, samples, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite=False
            )
        if not (finite := np.isfinite(matrix).all(1)).all():
            raise InputError(
                f"row {finite.argmin() + 1} holds NaN or infinity: remove or fill it in"
            )
        return matrix

    def _training(self, samples: ArrayLike) -> Matrix:
        """Starts a fit, which draws all its chance from `_seed`."""
        self._seed = self._new_seed()
        return self._checked_samples(samples, reset=True)

    def _unseen(self, samples: ArrayLike) -> Matrix:
        check_is_fitted(self)
        return self._checked_samples(samples, reset=False)

    @torch.no_grad()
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
        self.n_iter_ = len(solution.history.objective) - 1
        self.objective_ = min(solution.history.objective)
        return solution
