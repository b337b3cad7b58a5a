import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from otcate.models._neighbors import NeighborsRegressor


def scikit_learn(n_neighbors):
    return make_pipeline(StandardScaler(), KNeighborsRegressor(n_neighbors))


@parametrize_with_checks([NeighborsRegressor(1)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("k", [1, 7, 300])
@pytest.mark.parametrize("units", [[1], [1, 1000, 0.01]])
def test_equals_scikit_learn_without_ties(k, units):
    rng = np.random.default_rng(0)
    X, at = rng.normal(size=(2, 300, len(units))) * units
    y = rng.normal(size=300)
    expected = scikit_learn(k).fit(X, y).predict(at)
    assert_allclose(NeighborsRegressor(k).fit(X, y).predict(at), expected)


@given(seed=st.integers(0, 10_000), n_columns=st.integers(1, 3), k=st.integers(1, 40))
def test_weights_are_repeats_and_ties_share_the_last_places(seed, n_columns, k):
    rng = np.random.default_rng(seed)
    X, at = rng.integers(6, size=(2, 60, n_columns))
    y, counts = rng.normal(size=60), rng.choice([0, 1, 1, 9], size=60)
    rows, outcome = X.repeat(counts, axis=0), y.repeat(counts)
    expected = []
    for query in at:
        distance = np.linalg.norm((rows - query) / rows.std(axis=0), axis=1).round(9)
        radius = np.sort(distance)[k - 1]
        inside, tied = outcome[distance < radius], outcome[distance == radius]
        expected.append((inside.sum() + (k - len(inside)) * tied.mean()) / k)
    assert_allclose(NeighborsRegressor(k).fit(X, y, counts).predict(at), expected)


@pytest.mark.parametrize(("n_columns", "k"), [(1, 1682), (2, 737)])
def test_pooling_stays_close_to_plain_neighbors(n_columns, k):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, n_columns))
    y = 0.3 * X.sum(axis=1) + rng.normal(scale=2, size=20_000)
    model = NeighborsRegressor().fit(X, y)
    assert model.n_neighbors_ == k
    gap = model.predict(X[:200]) - scikit_learn(k).fit(X, y).predict(X[:200])
    assert gap.std() < 0.5 * 2 / np.sqrt(k)
    shuffled = NeighborsRegressor().fit(X[::-1], y[::-1])
    assert_allclose(shuffled.predict(X[:200]), model.predict(X[:200]))


def test_fractional_weights_are_rescaled_to_the_rows():
    model = NeighborsRegressor(2).fit([[0], [1], [5]], [0, 4, 9], [0.15, 0.1, 0.05])
    assert_allclose(model.predict([[0]]), (1.5 * 0 + 0.5 * 4) / 2)


def test_a_constant_column_is_ignored():
    model = NeighborsRegressor(1).fit([[0, 0.1], [1, 0.1], [2, 0.1]], [5, 6, 7])
    assert_allclose(model.predict([[0.9, 1e9]]), 6)


def test_too_many_neighbors_are_refused():
    with pytest.raises(ValueError, match=r"n_neighbors=5 is more than .* rows, 3"):
        NeighborsRegressor(5).fit([[0], [1], [2]], [0, 1, 2])
