"""What the weights of a propensity may change, and what they may not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from otcate import MutatisMutandisCATE, QuantileTransport, bootstrap
from otcate.exceptions import ConfoundingWarning

ROLES = {"treatment": "t", "mediators": ["m"]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`propensity` predicts 0.5")
@pytest.mark.parametrize("model", [Ridge(30), None])
@pytest.mark.parametrize("strategy", ["prior", "uniform"])
def test_a_constant_propensity_changes_nothing(model, strategy):
    m, c, noise = np.random.default_rng(0).normal(size=(3, 400))
    t = np.arange(400) % 5 == 0
    X, y = pd.DataFrame({"m": m + t, "c": c, "t": t}), m + t + c + noise
    plain = MutatisMutandisCATE(model, **ROLES)
    weighted = clone(plain).set_params(propensity=DummyClassifier(strategy=strategy))
    assert_allclose(weighted.fit(X, y).predict(X), plain.fit(X, y).predict(X))


@pytest.mark.filterwarnings("ignore:.*exogenous column '", "ignore:.*not reproduce")
def test_averages_are_weighted_as_a_map_that_ignores_the_confounder():
    rng = np.random.default_rng(0)
    c, (e, noise) = rng.choice([-1.0, 1.0], 4_000), rng.normal(size=(2, 4_000))
    t = rng.random(4_000) < expit(c)
    X = pd.DataFrame({"m": np.where(t, 1 + e, 2 * c + e), "c": c, "t": t})
    cate = MutatisMutandisCATE(
        LinearRegression(),
        transport=QuantileTransport(),
        propensity=LogisticRegression(),
        **ROLES,
    )
    data, few = (cate, X, X["m"] + noise / 2), {"n_resamples": 2, "random_state": 0}
    result = bootstrap(*data, **few)
    assert result.estimate == pytest.approx(1, abs=0.08)
    assert_allclose(result.distribution, 1, atol=0.15)
    assert abs(cate.fit(*data[1:]).predict(X).mean() - 1) > 0.15
    with pytest.warns(ConfoundingWarning, match="target='treated' may be biased"):
        bootstrap(*data, target="treated", **few)
