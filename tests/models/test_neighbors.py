import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from otcate import MatchingCATE
from otcate.models._neighbors import NeighborsRegressor


def scikit_learn(n_neighbors):
    return make_pipeline(StandardScaler(), KNeighborsRegressor(n_neighbors))


@parametrize_with_checks(
    [NeighborsRegressor()],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "Only ratios matter.",
        "check_regressors_train": "It smooths too much for ten columns.",
    },
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("units", "k"), [([1], 72), ([1, 1000, 0.01], 45)])
def test_equals_scikit_learn_without_ties(k, units):
    rng = np.random.default_rng(0)
    X, at = rng.normal(size=(2, 300, len(units))) * units
    y = rng.normal(size=300)
    expected = scikit_learn(k).fit(X, y).predict(at)
    assert_allclose(NeighborsRegressor().fit(X, y).predict(at), expected)


@given(seed=st.integers(0, 10_000), n_columns=st.integers(1, 3))
def test_weights_count_by_their_ratios_and_ties_share_the_last_places(seed, n_columns):
    rng = np.random.default_rng(seed)
    X, at = rng.integers(6, size=(2, 60, n_columns))
    y, counts = rng.normal(size=60), rng.choice([0, 1, 1, 9], size=60)
    rows, outcome = X.repeat(counts, axis=0), y.repeat(counts)
    model = NeighborsRegressor().fit(X, y, counts)
    k = model.n_neighbors_ * len(rows) / round(len(rows) ** 2 / (counts @ counts))
    expected = []
    for query in at:
        distance = np.linalg.norm((rows - query) / rows.std(axis=0), axis=1).round(9)
        radius = np.sort(distance)[int(k)]
        inside, tied = outcome[distance < radius], outcome[distance == radius]
        expected.append((inside.sum() + (k - len(inside)) * tied.mean()) / k)
    assert_allclose(model.predict(at), expected, atol=1e-12)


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


@pytest.mark.parametrize("unit", [1e5, 0.003])
def test_the_unit_of_survey_weights_does_not_move_a_matching_effect(unit):
    rng = np.random.default_rng(0)
    X, y, t = rng.normal(size=(600, 1)), rng.normal(size=600), np.arange(600) % 2
    weight = rng.integers(1, 4, 600)
    plain, scaled = (
        MatchingCATE().fit(X, y, treatment=t, sample_weight=w).predict(X, treatment=0)
        for w in (weight, weight * unit)
    )
    assert_allclose(scaled, plain, atol=1e-9)


def test_a_constant_column_is_ignored():
    X = np.column_stack([np.arange(8), np.full(8, 0.1)])
    assert_allclose(NeighborsRegressor().fit(X, X[:, 0]).predict([[0.9, 1e9]]), 1.5)


def test_a_failed_refit_leaves_the_model_unfitted():
    x1, x2 = np.random.default_rng(0).normal(size=(2, 400))
    y = np.arange(400) % 2
    fitted = NeighborsRegressor().fit(pd.DataFrame({"x1": x1, "x2": x2}), y)
    other = pd.DataFrame({"x1": x1, "q": x2})
    with pytest.raises(ValueError, match="'q'"):
        fitted.fit(other.assign(q=np.nan), y)
    with pytest.raises(NotFittedError):
        fitted.predict(other)
