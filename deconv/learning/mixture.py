"""Student-t mixtures as an estimator (Hertrich and Steidl 2020, sections 6 and 7)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin
from sklearn.cluster import KMeans
from torch import Tensor

from deconv.errors import InputError, require_choice
from deconv.learning.estimator import Estimator, Matrix, Seed, palm_solver
from deconv.learning.student_t import Mixture, MixtureLikelihood
from deconv.operators.dense import inverse_and_log_determinant
from deconv.progress import Callback
from deconv.runtime.devices import choose_device, computing


def myriad_filter(points: Tensor, epsilon: float) -> tuple[Tensor, Tensor, Tensor]:
    """The degrees of freedom, mean and scatter of one Student-t, by its fixed-point equations."""
    size = points.shape[1]
    floor = 2 * epsilon * torch.eye(size, dtype=points.dtype, device=points.device)
    choices = 10 ** torch.linspace(-0.3, 2, 12, dtype=points.dtype, device=points.device)
    normaliser = ((choices + size) / 2).lgamma() - (choices / 2).lgamma() - size / 2 * choices.log()
    mean = points.median(0).values
    scatter = (points - mean).square().median(0).values.diag() + floor
    for _ in range(6):
        offsets = points - mean
        distances = (offsets @ inverse_and_log_determinant(scatter)[0] * offsets).sum(1)
        tails = (distances[:2000] / choices[:, None]).log1p().mean(1)
        freedom = choices[(normaliser - (choices + size) / 2 * tails).argmax()]
        weights = 1 / (freedom + distances)
        weights /= weights.sum()
        mean, scatter = weights @ points, offsets.T * weights @ offsets + floor
    return freedom, mean, scatter


def random_mixture(components: int, size: int, generator: torch.Generator) -> Mixture:
    """The ground truth of the papers' experiment, with at least one degree of freedom."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    weights, roots = normal(components).square() + 1e-3, normal(components, size, size)
    freedom = ((10 * normal(components)).square() + 1).clamp_max(100)
    scatters = roots.mT @ roots + torch.eye(size)
    return Mixture(weights / weights.sum(), freedom, 2 * normal(components, size), scatters)


@dataclass(eq=False, repr=False)
class StudentTMixture(DensityMixin, Estimator):  # type: ignore[misc]
    """A mixture of multivariate Student-t distributions, by maximum likelihood.

    Parameters
    ----------
    solver : "ispalm", "spring", "ipalm" or "palm".
    init : "random" splits the samples at random, as the papers do; "k-means" clusters them,
        which takes fewer epochs.
    epsilon : the least degrees of freedom, and the least scatter in units of each column's spread.
    batch_size : by default a tenth of the samples, and at least 200.

    Attributes
    ----------
    weights_, degrees_of_freedom_, means_, scatters_ : of each component.
    """

    n_components: int = 1
    solver: str = "ispalm"
    init: str = "random"
    epsilon: float = 1e-3
    batch_size: int | None = None
    max_iter: int = 50
    tol: float = 1e-6
    device: str = "cpu"
    random_state: Seed = 0

    @computing()
    def fit(self, X: ArrayLike, y: object = None, *, callback: Callback | None = None) -> Self:
        matrix = self._training(X).astype(float)
        require_choice("init", self.init, ("random", "k-means"))
        if not 0 < self.n_components <= len(matrix):
            raise InputError(
                f"{len(matrix)} samples cannot be split into {self.n_components} components"
            )
        self._centre = np.median(matrix, 0)
        spread = 1.4826 * np.median(abs(matrix - self._centre), 0)
        spread = np.where(spread > 0, spread, matrix.std(0))
        self._spread = np.where(spread > 1e-12 * abs(self._centre), spread, 1)
        points = self._standardised(matrix)
        problem = MixtureLikelihood(points, self._start(points), epsilon=self.epsilon, whiten=True)
        solver = palm_solver(
            self.solver,
            inertia=0.8,
            step_factor=0.7,
            batch_size=self.batch_size or max(200, math.ceil(len(points) / 10)),
            steps_per_epoch=None if self.batch_size else 10,
            warm_start=2,
            lipschitz_memory=0.7,
            seed=self._seed,
        )
        fitted = problem.mixture(self._run(problem, problem.start, solver, callback, self.tol).best)
        self._mixture = Mixture(*(part.cpu().double() for part in vars(fitted).values()))
        # The objective is reported for the data as given, not as standardised.
        shift = float(np.log(self._spread).sum())
        self.objective_ += shift
        self.history_.objective = [value + shift for value in self.history_.objective]
        weights, freedom, means, scatters = (x.numpy() for x in vars(self._mixture).values())
        self.weights_, self.degrees_of_freedom_ = weights, freedom
        self.means_ = means * self._spread + self._centre
        self.scatters_ = scatters * np.outer(self._spread, self._spread)
        return self

    def _standardised(self, matrix: Matrix) -> Tensor:
        standard = (matrix - self._centre) / self._spread
        # Far from the centre, float32 loses a narrow cluster's shape and overflows on long tails.
        far = np.quantile(abs(standard), 0.99) > 30 or abs(standard).max() > 1e9
        return self._tensor(
            standard,
            torch.float64 if far and choose_device(self.device).type != "mps" else torch.float32,
        )

    def _start(self, points: Tensor) -> Mixture:
        generator = torch.Generator().manual_seed(self._seed)
        order = torch.randperm(len(points), generator=generator, device="cpu")
        points = points[order[: 1000 * self.n_components].to(points.device)]
        labels = torch.arange(len(points), device=points.device) % self.n_components
        if self.init == "k-means" and len(points.unique(dim=0)) >= self.n_components:
            clusters = KMeans(self.n_components, n_init=1, max_iter=20, random_state=self._seed)
            labels = torch.from_numpy(clusters.fit_predict(points.clamp(-4, 4).cpu().numpy()))
        groups = [points[labels == k] for k in range(self.n_components)]
        fits = [myriad_filter(group if len(group) else points, self.epsilon) for group in groups]
        weights = points.new_tensor([len(group) + 1 for group in groups])
        return Mixture(weights / weights.sum(), *map(torch.stack, zip(*fits, strict=True)))

    def _log_joint(self, X: ArrayLike) -> Tensor:
        standard = (self._unseen(X).astype(float) - self._centre) / self._spread
        return self._mixture.log_joint(torch.from_numpy(standard))

    @computing()
    def predict_proba(self, X: ArrayLike) -> Matrix:
        return self._log_joint(X).softmax(1).numpy()

    def predict(self, X: ArrayLike) -> Matrix:
        return self._log_joint(X).argmax(1).numpy()

    def score_samples(self, X: ArrayLike) -> Matrix:
        """The log density at each sample."""
        return np.asarray(self._log_joint(X).logsumexp(1).numpy() - np.log(self._spread).sum())

    def score(self, X: ArrayLike, y: object = None) -> float:
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Matrix, Matrix]:
        """Random samples, and the component of each."""
        parts = self.weights_, self.degrees_of_freedom_, self.means_, self.scatters_
        points, labels = Mixture(*map(torch.from_numpy, parts)).sample(
            n_samples, torch.Generator().manual_seed(self._new_seed())
        )
        return points.numpy(), labels.numpy()
