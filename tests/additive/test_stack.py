"""A few rows are predicted in another way than many, with the same digits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from otcate import GAMClassifier, GAMRegressor
from otcate._additive._fitted import _MOST_STACKED

pytestmark = pytest.mark.filterwarnings("ignore:.*which fit did not see")


def rows(seed, n_rows, stretch=1.0, labels="abcd"):
    rng = np.random.default_rng(seed)
    z = stretch * rng.normal(size=(4, n_rows))
    columns = {
        "plain": z[0],
        "skewed": np.exp(2 * z[1]),
        "clusters": z[2] + 100 * (z[3] > 0),
        "dummy": rng.integers(2, size=n_rows),
        "constant": np.full(n_rows, stretch),
        "label": rng.choice(list(labels), n_rows),
    }
    return pd.DataFrame(columns), np.sin(z).sum(axis=0) + (columns["label"] == "b")


@pytest.fixture(scope="module")
def predictors():
    X, y = rows(0, 1_500)
    classes = np.digitize(y + np.random.default_rng(0).logistic(size=1_500), [0, 1])
    numbers, labels = GAMRegressor(interactions=[]), GAMClassifier(interactions=[])
    return numbers.fit(X, y).predict, labels.fit(X, classes).predict_proba


@given(st.integers(1, 99), st.floats(0.1, 5), st.sampled_from([1, 7, _MOST_STACKED]))
def test_few_rows_equal_many(predictors, seed, stretch, n_rows):
    X, _ = rows(seed, _MOST_STACKED + 1, stretch, "abcde")
    numbers, chances = predictors
    np.testing.assert_array_equal(numbers(X[:n_rows]), numbers(X)[:n_rows])
    np.testing.assert_allclose(chances(X[:n_rows]), chances(X)[:n_rows], rtol=1e-10)


def test_predicting_leaves_the_pickle_as_it_is():
    X, y = rows(0, 300)
    model = GAMRegressor().fit(X, y)
    before = pickle.dumps(model)
    model.predict(X[:3])
    assert pickle.dumps(model) == before
