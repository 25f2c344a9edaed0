import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_digits, make_blobs, make_classification
from sklearn.model_selection import cross_val_score

from deconv import InputError, estimators
from deconv.learning.graph_nmf import clustering_scores


@pytest.fixture
def two_clusters():
    first = stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 1]], 3, seed=0).rvs(1400)
    second = stats.multivariate_t([9, -4], [[2, 0], [0, 0.3]], 8, seed=1).rvs(600)
    return np.vstack([first, second])


@pytest.mark.parametrize("init", ["random", "k-means"])
def test_a_planted_mixture_is_recovered(two_clusters, init):
    model = estimators.StudentTMixture(2, init=init).fit(two_clusters)
    order = np.argsort(model.means_[:, 0])
    np.testing.assert_allclose(model.weights_[order], [0.7, 0.3], atol=0.02)
    np.testing.assert_allclose(model.means_[order], [[0, 0], [9, -4]], atol=0.15)
    np.testing.assert_allclose(model.scatters_[order[0]], [[1, 0.6], [0.6, 1]], atol=0.15)
    assert model.degrees_of_freedom_[order[0]] == pytest.approx(3, abs=0.6)
    assert (model.predict(two_clusters[:1400]) == order[0]).mean() > 0.98


def test_a_mixtures_density_and_samples_agree_with_scipy(two_clusters):
    model = estimators.StudentTMixture(2, init="k-means", max_iter=5).fit(two_clusters)
    parts = zip(
        model.weights_, model.means_, model.scatters_, model.degrees_of_freedom_, strict=True
    )
    joint = np.array([w * stats.multivariate_t(*rest).pdf(two_clusters) for w, *rest in parts]).T
    np.testing.assert_allclose(model.score_samples(two_clusters), np.log(joint.sum(1)), atol=1e-5)
    np.testing.assert_allclose(
        model.predict_proba(two_clusters), joint / joint.sum(1, keepdims=True), atol=1e-5
    )
    assert -model.score(two_clusters) == pytest.approx(model.objective_, abs=1e-3)
    assert stats.ks_2samp(model.sample(4000)[0][:, 0], two_clusters[:, 0]).pvalue > 0.01


def test_constant_columns_and_duplicate_rows_fit_without_nan(two_clusters):
    samples = np.column_stack([two_clusters[::400].repeat(30, 0) * 1e6, np.full(150, 0.1)])
    model = estimators.StudentTMixture(7, max_iter=10).fit(samples)
    assert np.isfinite(model.score_samples(samples)).all() and model.status_ != "diverged"


def test_sparse_pca_recovers_planted_components(rng):
    components = np.kron(np.eye(3), np.ones(4)) / 2
    codes = 10 * rng.normal(size=(400, 3)) * (rng.random((400, 3)) < 0.3)
    samples = codes @ components + rng.normal(scale=0.01, size=(400, 12))
    found = estimators.SparsePCA(3, 0.5, 5, max_iter=600).fit(samples).components_
    found /= np.linalg.norm(found, axis=1, keepdims=True)
    assert abs(components @ found.T).max(1).min() > 0.99


@pytest.mark.parametrize("solver", ["ipalm", "bpsge-sarah"])
def test_nmf_is_sparse_non_negative_and_fits(rng, solver):
    samples = rng.random((120, 3)) @ np.kron(np.eye(3), rng.random(40))
    model = estimators.SparseNMF(3, 0.7, solver, max_iter=150)
    codes = model.fit_transform(samples)
    assert codes.min() >= 0 and (model.components_ > 0).sum(1).max() <= 84
    np.testing.assert_allclose(
        model.inverse_transform(model.transform(samples)), samples, atol=0.02
    )


def test_the_weakly_convex_objective_is_the_papers(rng):
    samples = rng.random((60, 40))
    model = estimators.WeaklyConvexFactorisation(4, max_iter=5)
    codes = model.fit_transform(samples)
    misfit = np.sum((samples - codes @ model.components_) ** 2) / 2
    assert model.objective_ == pytest.approx(
        misfit + 0.05 * abs(codes).sum() - 0.01 * np.sum(codes**2), rel=1e-4
    )
    assert model.objective_ < model.history_.objective[0] / 3


def test_graph_nmf_clusters():
    samples, labels = make_blobs(200, 40, centers=4, center_box=(5, 25), random_state=0)
    found = estimators.GraphNMF(4, max_iter=20).fit_predict(samples)
    assert clustering_scores(labels, found)["accuracy"] > 0.95


@pytest.mark.parametrize("solver", ["sabrina-i", "sgd", "adagrad"])
def test_logistic_solvers_agree(solver):
    samples, labels = make_classification(300, 8, n_redundant=0, random_state=0)
    reference = estimators.LogisticClassifier().fit(samples, labels)
    other = estimators.LogisticClassifier(solver=solver, max_iter=1000).fit(samples, labels)
    assert other.objective_ == pytest.approx(reference.objective_, rel=1e-3)


def test_a_classifier_works_in_scikit_learns_tools():
    samples, labels = make_classification(300, 8, class_sep=2, random_state=0)
    scores = cross_val_score(
        estimators.LogisticClassifier(), samples + 3, np.array(["no", "yes"])[labels]
    )
    assert scores.mean() > 0.9


def test_the_network_learns_digits_on_the_stiefel_manifold():
    samples, labels = load_digits(return_X_y=True)
    model = estimators.ProximalNetworkClassifier(max_iter=12).fit(samples[::2] / 16, labels[::2])
    assert model.score(samples[1::2] / 16, labels[1::2]) > 0.9
    assert all(np.linalg.norm(t.T @ t - np.eye(t.shape[1])) < 1e-4 for t in model.coefs_[:-1])


@pytest.mark.parametrize("name", estimators.__all__)
def test_every_estimator_clones_and_names_a_row_with_nan(name):
    model = clone(getattr(estimators, name)(max_iter=3))
    assert model.get_params()["max_iter"] == 3
    with pytest.raises(InputError, match="row 2 holds NaN"):
        model.fit([[1, 2], [np.nan, 1]], [0, 1])


@pytest.mark.parametrize(
    ("model", "samples", "labels", "cause"),
    [
        (estimators.SparseNMF(1), [[1, 2], [3, -1]], None, "row 2 has a negative"),
        (estimators.SparsePCA(3), [[1, 2], [3, 1]], None, "rank of 3"),
        (estimators.SparsePCA(1), [[1, 2], [3]], None, "equal length"),
        (estimators.StudentTMixture(3), [[1], [3]], None, "2 samples cannot"),
        (estimators.LogisticClassifier(), [[1], [3]], [1, 1], "every label is 1"),
        (estimators.LogisticClassifier(), [[1], [3], [4]], [0, 1, 2], "3 classes"),
        (estimators.GraphNMF(1, solver="adam"), [[1], [3]], None, "unknown solver"),
    ],
)
def test_bad_input(model, samples, labels, cause):
    with pytest.raises(InputError, match=cause):
        model.fit(samples, labels)
