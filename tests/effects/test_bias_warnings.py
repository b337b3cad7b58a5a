"""Models and maps that would bias the average effect are reported."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate import IPWCATE, GaussianTransport, MutatisMutandisCATE, QuantileTransport
from otcate.exceptions import DataWarning, OverlapWarning


def test_rebalanced_classes_in_an_outcome_model():
    rng = np.random.default_rng(0)
    t, x = np.arange(2_000) % 2, rng.normal(size=2_000)
    X, y = np.c_[x, t], rng.random(2_000) < expit(x + t - 3)
    cate = MutatisMutandisCATE(LogisticRegression(), treatment=1)
    gap = y[t == 1].mean() - y[t == 0].mean()
    assert cate.fit(X, y).predict(X).mean() == pytest.approx(gap, abs=0.005)
    with pytest.warns(DataWarning, match="outcome model of the .*`class_weight`"):
        cate.set_params(estimator__class_weight="balanced").fit(X, y)
    assert abs(cate.predict(X).mean() - gap) > 0.03


def test_rebalanced_classes_in_a_propensity():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2_000)
    t = rng.random(2_000) < expit(x / 2 - 2)
    ipw = IPWCATE(LogisticRegression(class_weight="balanced"), treatment=1)
    with pytest.warns(DataWarning, match=r"`propensity` predicts 0.4\d* on average"):
        ipw.fit(np.c_[x, t], x + t)


def test_weighting_an_outcome_far_from_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2_000)
    t = rng.random(2_000) < expit(x)
    X, y, ipw = np.c_[x, t], 3_000 + x + t, IPWCATE(treatment=1)
    with pytest.warns(DataWarning, match=r"averages 300\d.*y - y.mean\(\)"):
        assert abs(ipw.fit(X, y).average_effect_ - 1) > 1
    assert ipw.fit(X, y - y.mean()).average_effect_ == pytest.approx(1, abs=0.15)


def test_a_small_but_certain_bias_of_the_affine_map():
    rng = np.random.default_rng(0)
    t = np.arange(50_000) % 2
    logs = rng.normal(size=(50_000, 2)) * (0.5 + 0.1 * t[:, None])
    X, y = np.c_[np.exp(logs), t], logs.sum(axis=1) + 0.1 * rng.normal(size=50_000)
    cate = MutatisMutandisCATE(transport=GaussianTransport("std"), treatment=2)
    gap = y[t == 1].mean() - y[t == 0].mean()
    with pytest.warns(DataWarning, match="does not reproduce .* off by about 0.0"):
        assert abs(cate.fit(X, y).predict(X).mean() - gap) > 0.02
    cate.set_params(transport=QuantileTransport()).fit(X, y)
    assert cate.predict(X).mean() == pytest.approx(gap, abs=0.002)


def test_an_effect_that_extrapolates_though_the_groups_overlap():
    rng = np.random.default_rng(0)
    t = np.arange(2_000) % 2
    X = np.c_[rng.beta(*np.where(t, 0.3, [[0.3], [1.5]])), rng.normal(size=2_000), t]
    cate = MutatisMutandisCATE(
        LinearRegression(), None, GaussianTransport("std"), treatment=2
    )
    cate.fit(X, X[:, 0])
    with pytest.warns(OverlapWarning, match="^As controls.*`effect` itself"):
        cate.decompose(X[t == 0])
