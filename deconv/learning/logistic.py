"""Binary classification with a log penalty (Chouzenoux and Fest 2022, section 5)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin

from deconv.errors import InputError, require_choice
from deconv.learning.estimator import Estimator, Matrix, Seed, checked_labels
from deconv.operators import linear
from deconv.penalties.smooth import Logistic, LogPenalty
from deconv.progress import Callback
from deconv.runtime.devices import computing
from deconv.solvers.baselines import Baseline
from deconv.solvers.sabrina import Sabrina

# Each baseline's best rate on the a8a data, from a grid with steps of about 3.
_RATES = {"sgd": 1.0, "adagrad": 0.3, "rmsprop": 0.003}
LOGISTIC_SOLVERS = ("sabrina-mg", "sabrina-i", *_RATES)


@dataclass(eq=False, repr=False)
class LogisticClassifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """mean log(1 + exp(−y vᵀx)) + penalty · Σ log(1 + xₙ²/delta²) (eq. 104).

    Parameters
    ----------
    fit_intercept : add a constant feature, which the paper does not.
    solver : "sabrina-mg", "sabrina-i", "sgd", "adagrad" or "rmsprop".
    damping, gradient_noise : the paper's τ and C.
    """

    penalty: float = 0.01
    delta: float = 1.0
    fit_intercept: bool = True
    solver: str = "sabrina-mg"
    damping: float = 0.0
    gradient_noise: float = 0.0
    max_iter: int = 300
    tol: float = 1e-7
    device: str = "cpu"
    random_state: Seed = 0

    @computing()
    def fit(self, X: ArrayLike, y: ArrayLike, *, callback: Callback | None = None) -> Self:
        features = self._training(X)
        self.classes_, places = checked_labels(y, len(features))
        if len(self.classes_) != 2:
            raise InputError(
                f"Only binary classification is supported, not {len(self.classes_)} classes"
            )
        if self.fit_intercept:
            features = np.pad(features, [(0, 0), (0, 1)], constant_values=1)
        signed = self._tensor(features).mul_(self._tensor(2 * places - 1)[:, None])
        objective = 1 / len(signed) * Logistic().of(linear.Matrix(signed))
        objective += self.penalty * LogPenalty(self.delta).of()
        start = signed.new_zeros(signed.shape[1])
        solution = self._run(objective, start, self._solver(), callback, self.tol)  # type: ignore[misc]
        weights = solution.best.cpu().numpy()
        self.coef_ = weights[None, : self.n_features_in_]
        self.intercept_ = weights[-1:] * self.fit_intercept
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _solver(self) -> Sabrina | Baseline:
        require_choice("solver", self.solver, LOGISTIC_SOLVERS)
        if self.solver in _RATES:
            return Baseline(self.solver, _RATES[self.solver], self.gradient_noise, self._seed)
        return Sabrina(
            "full" if self.solver == "sabrina-i" else "memory",
            damping=self.damping,
            noise=self.gradient_noise,
            seed=self._seed,
        )

    def decision_function(self, X: ArrayLike) -> Matrix:
        return np.asarray(self._unseen(X) @ self.coef_[0] + self.intercept_)

    @computing()
    def predict_proba(self, X: ArrayLike) -> Matrix:
        return np.asarray(expit(self.decision_function(X)[:, None] * [-1, 1]))

    def predict(self, X: ArrayLike) -> Matrix:
        positive = self.decision_function(X) > 0
        return np.asarray(self.classes_[positive.astype(int)])
