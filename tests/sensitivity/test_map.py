"""Sensitivity to the map, against closed forms and ranks that really are shuffled."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression

from benchmarks._designs import simulate
from otcate import (
    GaussianTransport,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    SequentialTransport,
    map_sensitivity,
)
from otcate.plot import SensitivityDisplay

K = np.array([1, 0.9, 0.5, 0])
COVARIANCE = np.array([[1, 0.6], [0.6, 1]])


def gaussian(n, confounding):
    rng = np.random.default_rng(0)
    w, z = rng.normal(size=n), rng.multivariate_normal([0, 0], COVARIANCE, n)
    t = 1 * (confounding * w + rng.logistic(size=n) > 0)
    x = t[:, None] + confounding * w[:, None] + (1 + t[:, None]) * z
    return pd.DataFrame({"t": t, "a": x[:, 0], "b": x[:, 1], "w": w}), z


def model(X):
    return X["t"] + X["a"] * X["b"] + X["a"]


@pytest.mark.parametrize(
    ("transport", "confounding"),
    [(None, 1), (SequentialTransport(), 1), (GaussianTransport(), 0)],
)
@pytest.mark.slow
def test_the_closed_form_for_gaussian_mediators(transport, confounding):
    X, z = gaussian(20_000, confounding)
    audit = ModelAudit(model, transport, treatment="t", mediators=["a", "b"]).fit(X)
    rows, z = X[:200], z[:200]
    found = map_sensitivity(audit, rows)
    other = 1 - rows["t"].to_numpy()[:, None]
    a, b = (
        other + confounding * rows[["w"]].values + (1 + other) * K * z[:, [j]]
        for j in (0, 1)
    )
    moved = other + a * b + a + (1 + other) ** 2 * (1 - K**2) * COVARIANCE[0, 1]
    expected = (2 * other - 1) * (moved - model(rows).to_numpy()[:, None])
    for group in (0, 1):
        assert (
            np.abs(found.effect - expected)[rows["t"] == group].mean(axis=0).max() < 0.2
        )
    assert_allclose(found.effect[:, 0], audit.predict(rows))


def test_a_dummy_moves_as_a_bivariate_normal_says():
    t = np.arange(20_000) % 2
    X = pd.DataFrame({"t": t, "m": 1 * (np.arange(20_000) // 2 % 10 < 2 + 3 * t)})
    audit = ModelAudit(lambda X: X["m"], treatment="t").fit(X)
    found = map_sensitivity(
        audit, pd.DataFrame({"t": [0], "m": 0}), rank_correlation=0.5
    )
    both_low = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(
        stats.norm.ppf([0.8, 0.8])
    )
    # The map then sends 5 in 8 of those who are still low to the low value.
    assert found.effect[0, 0] == pytest.approx(1 - both_low / 0.8 * 5 / 8, abs=0.01)


def test_it_is_nearest_to_the_truth_at_the_true_correlation():
    rng = np.random.default_rng(0)
    w, first, fresh, noise = rng.normal(size=(4, 5_000))
    t = w + rng.logistic(size=5_000) > 0
    x0, x1 = (np.exp((w + z) / 3) for z in (first, 1 + first / 2 + 0.75**0.5 * fresh))
    X = pd.DataFrame({"t": t, "m": np.where(t, x1, x0), "w": w})
    cate = MutatisMutandisCATE(treatment="t", mediators=["m"])
    cate.fit(X, np.sqrt(X["m"]) + w + noise / 5)
    found = map_sensitivity(cate, X, rank_correlation=[1, 0.5, 0])
    errors = ((found.effect.T - (np.sqrt(x1) - np.sqrt(x0))) ** 2).mean(axis=1)
    assert errors[1] < 0.85 * errors[[0, 2]].min()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["binary and count", "zero-inflated", "ordered and text"]
)
def test_the_average_does_not_depend_on_the_ranks(name):
    X, y, mediators, _ = simulate(name, 3_000, 0)
    cate = MutatisMutandisCATE(treatment="t", mediators=mediators).fit(X, y)
    kept, loose = map_sensitivity(cate, X, rank_correlation=[1, 0]).effect.T
    assert loose.mean() == pytest.approx(kept.mean(), abs=0.02)
    assert loose.std() > 1.2 * kept.std()


@pytest.fixture(scope="module")
def lone():
    rng = np.random.default_rng(0)
    t = np.arange(6_000) % 2
    X = pd.DataFrame({"t": t, "m": t / 2 + rng.normal(size=6_000)})
    return MutatisMutandisCATE(LinearRegression(), treatment="t").fit(X, X["m"]), X


def test_each_row_is_told_how_far_its_sign_holds(lone):
    # A control's effect is 0.5 - (1 - k) m.
    rows = pd.DataFrame({"t": 0, "m": [-1, 0.8, 1.3, 2.5]})
    found = map_sensitivity(
        pickle.loads(pickle.dumps(lone[0])), rows, rank_correlation=[0, 0.7, 0.5]
    )
    assert_array_equal(found.sign_holds_to, [0, 0.5, 0.7, 1])
    assert "25.0% of these effects would keep their sign" in repr(found)
    assert_array_equal(found.to_frame()["effect at 0.7"], found.effect[:, 1])


@settings(max_examples=5)
@given(st.floats(0, 1))
def test_a_line_gives_a_line_in_the_correlation(lone, k):
    found = map_sensitivity(
        lone[0], pd.DataFrame({"t": [0, 1], "m": [1, 1.5]}), rank_correlation=k
    )
    assert_allclose(found.effect[:, 0], [k - 0.5, 1.5 - k], atol=0.1)


def test_the_display_draws_those_effects(lone):
    x, curve = SensitivityDisplay.from_estimator(*lone).artists_["curves"][2].get_data()
    assert_allclose(curve, 0.5 - x / 2, atol=0.12)
    result = map_sensitivity(lone[0], lone[1][:100])
    curves = SensitivityDisplay.from_result(result).artists_["curves"]
    medians = [np.interp(0.5, *curve.get_data()) for curve in curves]
    assert_allclose(medians, np.median(result.effect, axis=0))


def test_classes_and_a_map_that_moves_nothing(lone):
    X = lone[1]
    labels = np.array(list("abc"))[
        (X["m"] + np.sin(X.index)).round().clip(0, 2).astype(int)
    ]
    cate = MutatisMutandisCATE(treatment="t").fit(X, labels)
    found = map_sensitivity(cate, X[:3])
    assert_allclose(found.effect.sum(axis=2), np.zeros((3, 4)), atol=1e-9)
    assert found.to_frame()["class"].tolist() == list("abc") * 3
    found = map_sensitivity(
        cate.set_params(transport="passthrough").fit(X, labels), X[:3]
    )
    assert_allclose(found.effect[:, 3], cate.predict(X[:3]))


def test_bad_requests_say_what_to_do(lone):
    with pytest.raises(ValueError, match="numbers from 0 to 1"):
        map_sensitivity(*lone, rank_correlation=[1.5])
    with pytest.raises(TypeError, match="Pass MutatisMutandisCATE or ModelAudit"):
        map_sensitivity(MatchingCATE(), lone[1])


def test_the_summary_has_the_weights_of_the_fit():
    rng = np.random.default_rng(0)
    (w, m), t = rng.normal(size=(2, 600)), np.arange(600) % 2
    X, weight = np.column_stack([t, m + t, w]), np.where(w > 0, 9.0, 1.0)
    cate = MutatisMutandisCATE(LinearRegression(), treatment=0, mediators=[1])
    cate.fit(X, m + t * w, sample_weight=weight)
    mean = np.average(cate.predict(X), 0, weight)
    assert f"{mean:.3f}" in repr(map_sensitivity(cate, X, rank_correlation=1))


def test_a_sign_that_is_lost_and_regained_does_not_hold():
    # At m = pi, the mean of cos(2 m) is cos(2 pi k) exp(-2 (1 - k**2)).
    m = stats.norm.ppf(np.linspace(1e-4, 1 - 1e-4, 5_000))
    X = np.column_stack([np.tile(m, 2), np.repeat([0, 1], len(m))])
    audit = ModelAudit(lambda X: X[:, 1] * np.cos(2 * X[:, 0]), treatment=1).fit(X)
    result = map_sensitivity(audit, [[np.pi, 0]])
    assert_allclose(
        result.effect[0], np.cos(2 * np.pi * K) * np.exp(-2 * (1 - K**2)), atol=0.03
    )
    assert result.sign_holds_to[0] == 0.9


@pytest.mark.parametrize("n_mediators", [1, 4, 8, 20])
def test_the_mean_of_a_step_does_not_depend_on_the_correlation(n_mediators):
    t = np.arange(10_000) % 2
    x = np.random.default_rng(0).normal(size=(10_000, n_mediators)) + 0.3 * t[:, None]
    X, roles = np.column_stack([t, x]), {"mediators": list(range(1, n_mediators + 1))}
    audit = ModelAudit(
        lambda X: 1.0 * (X[:, 1] > 1), GaussianTransport(), treatment=0, **roles
    )
    means = map_sensitivity(
        audit.fit(X), X[t == 0], rank_correlation=[1, 0]
    ).effect.mean(0)
    assert means[1] == pytest.approx(means[0], abs=0.015)
