"""Each paper's experiment: its data, its solvers, and what is measured."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from sklearn import metrics
from sklearn.datasets import load_digits, make_classification

from deconv.errors import InputError
from deconv.learning.estimator import BREGMAN_SOLVERS, PALM_SOLVERS, Estimator, Matrix
from deconv.learning.graph_nmf import GraphNMF, clustering_scores
from deconv.learning.logistic import LOGISTIC_SOLVERS, LogisticClassifier
from deconv.learning.mixture import StudentTMixture, random_mixture
from deconv.learning.nmf import SparseNMF
from deconv.learning.pnn import ProximalNetworkClassifier
from deconv.learning.sparse_pca import SparsePCA
from deconv.learning.weakly_convex import WeaklyConvexFactorisation
from deconv.progress import Callback, Status
from deconv.solvers.driver import History
from deconv.solvers.reporter import Reporter

Figures = dict[str, float]


@dataclass(frozen=True)
class Data:
    samples: Matrix
    labels: Any = None


@dataclass(frozen=True)
class Example:
    """With `scaled`, the data is divided by its largest value, as the papers' pictures are."""

    title: str
    estimator: type[Estimator]
    solvers: Sequence[str]
    built_in: Callable[[int, int], Data]
    settings: dict[str, Any] = field(default_factory=dict)
    measure: Callable[[Any, Data], Figures] = lambda model, data: {}
    samples: int = 0
    scaled: bool = False
    classifies: bool = False


@dataclass(frozen=True)
class Run:
    history: History
    status: Status
    figures: Figures


def mixture_data(samples: int, seed: int) -> Data:
    generator = torch.Generator().manual_seed(seed)
    return Data(random_mixture(30, 10, generator).sample(samples, generator)[0].numpy())


def uniform_data(samples: int, seed: int) -> Data:
    return Data(50 * np.random.default_rng(seed).random((samples, 20), np.float32))


def _digits(samples: int, seed: int) -> Data:
    return Data(*load_digits(return_X_y=True))


def _two_classes(samples: int, seed: int) -> Data:
    return Data(*make_classification(10_000, 100, n_informative=20, random_state=seed))


def _network_scores(model: ProximalNetworkClassifier, test: Data) -> Figures:
    errors = [np.linalg.norm(t.T @ t - np.eye(t.shape[1])) for t in model.coefs_[:-1]]
    return {"accuracy": model.score(test.samples, test.labels), "orthogonality": float(max(errors))}


def _binary_scores(model: LogisticClassifier, test: Data) -> Figures:
    truth, scores = test.labels == model.classes_[1], model.decision_function(test.samples)
    return {
        "accuracy": metrics.accuracy_score(truth, scores > 0),
        "auc": metrics.roc_auc_score(truth, scores) if 0 < truth.mean() < 1 else math.nan,
        "precision": metrics.precision_score(truth, scores > 0, zero_division=0),
        "recall": metrics.recall_score(truth, scores > 0, zero_division=0),
    }


def _cluster_scores(model: GraphNMF, data: Data) -> Figures:
    return {} if data.labels is None else clustering_scores(data.labels, model.labels_)


EXAMPLES = {
    "mixture": Example(
        "Student-t mixture",
        StudentTMixture,
        PALM_SOLVERS,
        mixture_data,
        {"n_components": 30, "max_iter": 15, "tol": 0.0},
        samples=20_000,
    ),
    "sparse-pca": Example(
        "Sparse PCA",
        SparsePCA,
        ("palm", "ipalm", "spring", "ispring"),
        uniform_data,
        {"max_iter": 50},
        samples=100_000,
    ),
    "pnn": Example(
        "Proximal neural network",
        ProximalNetworkClassifier,
        PALM_SOLVERS,
        _digits,
        measure=_network_scores,
        scaled=True,
        classifies=True,
    ),
    "nmf": Example(
        "Sparse NMF",
        SparseNMF,
        ("palm", "ipalm", "bpg", "bpge", "bpsge-saga", "bpsge-sarah"),
        _digits,
        {"n_components": 25, "max_iter": 100},
        scaled=True,
    ),
    "graph-nmf": Example(
        "Graph-regularised NMF", GraphNMF, BREGMAN_SOLVERS, _digits, measure=_cluster_scores
    ),
    "weakly-convex": Example(
        "Weakly convex factorisation",
        WeaklyConvexFactorisation,
        BREGMAN_SOLVERS,
        _digits,
        {"n_components": 25, "max_iter": 50},
        scaled=True,
    ),
    "logistic": Example(
        "Logistic regression with a log penalty",
        LogisticClassifier,
        LOGISTIC_SOLVERS,
        _two_classes,
        {"fit_intercept": False, "damping": 0.5, "gradient_noise": 0.19, "tol": 0.0},
        _binary_scores,
        classifies=True,
    ),
}


def _training_and_test(example: Example, parts: list[Data], seed: int) -> tuple[Data, Data]:
    """A classifier is scored on the last part, or on a fifth held back; the rest on the first."""
    if example.scaled:
        largest = abs(parts[0].samples).max() or 1
        parts = [replace(part, samples=part.samples / largest) for part in parts]
    first, last = parts[0], parts[-1]
    if not example.classifies:
        return first, first
    if last is first:
        order = np.random.default_rng(seed).permutation(len(first.samples))
        held, kept = np.split(order, [math.ceil(len(order) / 5)])
        return Data(first.samples[kept], first.labels[kept]), Data(
            first.samples[held], first.labels[held]
        )
    # A LIBSVM file is only as wide as the last feature that it happens to use.
    width = max(first.samples.shape[1], last.samples.shape[1])
    first, last = (
        replace(part, samples=np.pad(part.samples, [(0, 0), (0, width - part.samples.shape[1])]))
        for part in (first, last)
    )
    return first, last


def compare_solvers(
    example: Example,
    parts: list[Data],
    *,
    solver: str | None = None,
    components: int | None = None,
    epochs: int | None = None,
    device: str = "cpu",
    seed: int = 0,
    callback: Callback | None = None,
) -> tuple[dict[str, Run], Matrix | None]:
    """Each solver's run from the same start, and the best run's basis images if it has any."""
    training, test = _training_and_test(example, parts, seed)
    settings = {**example.settings, "device": device, "random_state": seed}
    default = example.estimator(**settings).get_params().get("n_components")
    if default is None and components:
        raise InputError("this problem has no components to count")
    if default:
        rows, columns = training.samples.shape
        if example.estimator is GraphNMF and training.labels is not None:
            default = len(np.unique(training.labels))
        room = rows // (4 * columns) if example.estimator is StudentTMixture else min(rows, columns)
        settings["n_components"] = components or max(1, min(default, room))
    if epochs:
        settings["max_iter"] = epochs

    names, reporter = [solver] if solver else example.solvers, Reporter(callback)
    runs, models = {}, []
    for index, name in enumerate(names):
        model = example.estimator(solver=name, **settings)
        model.fit(training.samples, training.labels, callback=reporter.nth(index, len(names), name))
        figures = {"objective": model.objective_, "seconds": round(model.history_.seconds[-1], 2)}
        runs[name] = Run(model.history_, model.status_, figures | example.measure(model, test))
        models.append(model)
    basis = getattr(min(models, key=lambda model: model.objective_), "components_", None)
    side = math.isqrt(training.samples.shape[1])
    square = basis is not None and side >= 8 and side**2 == basis.shape[1]
    return runs, np.reshape(basis, (-1, side, side)) if square else None  # type: ignore[arg-type]
