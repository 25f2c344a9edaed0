"""Graph-regularised NMF for clustering (Wang et al. 2024, eq. 14)."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import laplacian
from sklearn.cluster import KMeans
from sklearn.metrics.cluster import contingency_matrix, normalized_mutual_info_score
from sklearn.neighbors import KNeighborsRegressor, kneighbors_graph
from sklearn.preprocessing import normalize
from torch import Tensor

from deconv.learning.estimator import Matrix, Seed, bregman_solver
from deconv.learning.factorisation import Factorisation, Factoriser
from deconv.penalties.proximal import NonNegative
from deconv.progress import Callback
from deconv.runtime.devices import computing
from deconv.solvers.bregman import Bpsge


def clustering_scores(truth: Matrix, found: Matrix) -> dict[str, float]:
    """The accuracy under the best matching of clusters to classes, and the mutual information."""
    counts = contingency_matrix(truth, found)
    return {
        "accuracy": float(counts[linear_sum_assignment(-counts)].sum() / len(truth)),
        "information": float(normalized_mutual_info_score(truth, found, average_method="max")),
    }


@dataclass(eq=False, repr=False)
class GraphNMF(Factoriser):
    """½‖M − UV‖² + smoothness/2 · tr(UᵀLU) over U, V ≥ 0, then k-means on U gives `labels_`.

    The rows of M are scaled to length 1, and L is the Laplacian of the graph that joins each to
    its nearest neighbours. `solver` is one of the Bregman family.

    Run to its end, the penalty makes U constant on each connected part of the graph, so the
    number and length of the steps are part of the method. `long_steps` takes them from the local
    curvature, about ten times the length that the global bound allows.
    """

    n_components: int = 10
    smoothness: float = 100.0
    n_neighbors: int = 5
    solver: str = "bpsge-saga"
    long_steps: bool = False
    max_iter: int = 50
    device: str = "cpu"
    random_state: Seed = 0
    non_negative = True

    def _problem(self, matrix: Tensor) -> Factorisation:
        matrix = torch.nn.functional.normalize(matrix)
        penalties, neighbours = (
            (NonNegative(), NonNegative()),
            min(self.n_neighbors, len(matrix) - 1),
        )
        if not neighbours:
            return Factorisation(matrix, penalties)
        graph = kneighbors_graph(matrix.cpu().numpy(), neighbours)
        entries = laplacian(graph.maximum(graph.T)).tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]))
        values = torch.from_numpy(self.smoothness * entries.data)
        sparse = torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True)
        return Factorisation(matrix, penalties, laplacian=sparse.coalesce().to(matrix))

    def _solver(self, problem: Factorisation) -> Bpsge:
        return bregman_solver(self.solver, problem.samples, self._seed, adaptive=self.long_steps)

    @computing()
    def fit_transform(
        self, X: ArrayLike, y: object = None, *, callback: Callback | None = None
    ) -> Matrix:
        codes = super().fit_transform(X, callback=callback)
        clusters = KMeans(self.n_components, n_init=10, random_state=self._seed)
        self.labels_: Matrix = clusters.fit_predict(codes)
        self._samples, self._codes = normalize(self._unseen(X)), codes
        return codes

    def transform(self, X: ArrayLike) -> Matrix:
        """The graph ties each code to its neighbours', so a new sample takes their mean.

        They are weighted by nearness, and a sample that was fitted gets its own code back.
        """
        self._checked(samples := self._unseen(X))
        if not hasattr(self, "_codes"):  # pickled by a release that did not keep them
            return super().transform(X)
        neighbours = KNeighborsRegressor(
            min(self.n_neighbors, len(self._codes)) or 1, weights="distance"
        )
        codes = neighbours.fit(self._samples, self._codes).predict(normalize(samples))
        return np.asarray(codes, self._codes.dtype)

    def fit_predict(self, X: ArrayLike, y: object = None) -> Matrix:
        return self.fit(X).labels_
