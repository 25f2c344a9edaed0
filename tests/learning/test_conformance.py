"""scikit-learn's own checks."""

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from deconv import estimators

MODELS = [
    estimators.GraphNMF(2, max_iter=2),
    estimators.LogisticClassifier(max_iter=15),
    estimators.ProximalNetworkClassifier(max_iter=12),
    estimators.SparseNMF(2, density=1, max_iter=300),
    estimators.SparsePCA(2, max_iter=300),
    estimators.StudentTMixture(max_iter=1, solver="ipalm"),
    estimators.WeaklyConvexFactorisation(2, max_iter=3),
]
UNBOUNDED = "its objective has no minimum, so the codes of a fit are those of its last step"
EXCEPTIONS = {
    estimators.WeaklyConvexFactorisation: dict.fromkeys(
        ("check_transformer_general", "check_transformer_data_not_an_array"), UNBOUNDED
    )
}


@parametrize_with_checks(
    MODELS, expected_failed_checks=lambda model: EXCEPTIONS.get(type(model), {})
)
def test_conforms(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("seed", [None, np.random.RandomState(0)])
def test_any_kind_of_random_state_works(model, seed, rng):
    model = type(model)(**model.get_params() | {"random_state": seed, "max_iter": 2})
    assert np.isfinite(model.fit(rng.random((30, 4)), np.arange(30) % 2).objective_)


def test_graph_nmf_gives_new_samples_codes_like_those_it_fitted():
    samples, labels = load_digits(n_class=4, return_X_y=True)
    steps = estimators.GraphNMF(4, max_iter=15), StandardScaler(), LogisticRegression()
    model = make_pipeline(*steps).fit(samples[::2], labels[::2])
    fitted, new = (model.score(samples[half::2], labels[half::2]) for half in (0, 1))
    assert fitted > 0.9 and new > fitted - 0.05
