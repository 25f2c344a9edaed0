"""What a release offered, every later one offers too."""

import pickle

import numpy as np

from deconv import estimators
from tests import interface


def test_no_name_argument_flag_or_json_key_has_disappeared():
    assert sorted(interface.released() - interface.current()) == []


def test_pickled_estimators_load_and_give_the_same_answers(stored):
    fitted = pickle.loads((stored / "estimators-1.pickle").read_bytes())
    assert {type(estimator).__name__ for estimator, *_ in fitted} == set(estimators.__all__)
    for estimator, method, samples, answer in fitted:
        np.testing.assert_allclose(getattr(estimator, method)(samples), answer, atol=1e-3)
