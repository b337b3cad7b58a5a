"""Models that work in place change neither the caller's data nor the result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from otcate import IPWCATE, MatchingCATE, ModelAudit, MutatisMutandisCATE, bootstrap

ROLES = {"treatment": 2, "mediators": [1]}


class Normalising(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        if not self.copy_X:
            y -= 1
            sample_weight /= sample_weight.sum()
        return self


def rescaling(copy):
    def function(X):
        X = X.copy() if copy else X
        cells = getattr(X, "iloc", X)
        cells[:, 0] = cells[:, 0] / 10
        return np.asarray(X).prod(axis=1)

    return function


def scaled(model, copy):
    return make_pipeline(StandardScaler(copy=copy), model)


def first_scaled(copy):
    step = StandardScaler(copy=copy), slice(0, 1)
    return make_column_transformer(step, remainder="passthrough")


ESTIMATORS = {
    "outcome": lambda copy: MutatisMutandisCATE(
        make_pipeline(first_scaled(copy), LinearRegression()), **ROLES
    ),
    "vectors": lambda copy: MutatisMutandisCATE(Normalising(copy_X=copy), **ROLES),
    "propensity": lambda copy: MutatisMutandisCATE(
        LinearRegression(), propensity=scaled(LogisticRegression(), copy), **ROLES
    ),
    "ipw": lambda copy: IPWCATE(
        scaled(LogisticRegression(), copy), Normalising(copy_X=copy), treatment=2
    ),
    "matching": lambda copy: MatchingCATE(None, Normalising(copy_X=copy), **ROLES),
    "audit": lambda copy: ModelAudit(rescaling(copy), **ROLES),
}


@pytest.fixture(params=["array", "frame", "sorted frame"])
def data(request):
    rng = np.random.default_rng(0)
    t = np.arange(400) % 2
    t = np.sort(t) if "sorted" in request.param else t
    age, m, noise = rng.normal(size=(3, 400))
    X = np.column_stack([30 + age, m + 0.2 * t, t])
    X = pd.DataFrame(X, columns=["age", "m", "t"]) if "frame" in request.param else X
    vectors = age + m + t + noise, np.full(400, 2.0)
    before = [np.array(values) for values in (X, *vectors)]
    yield X, *vectors
    for values, original in zip((X, *vectors), before, strict=True):
        assert_array_equal(values, original)


@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS.keys())
@pytest.mark.slow
def test_inner_models(make, data):
    X, y, weight = data
    safe, in_place = (make(c).fit(X, y, sample_weight=weight) for c in (True, False))
    assert_allclose(in_place.predict(X), safe.predict(X), atol=1e-9)
    averages = [getattr(one, "average_effect_", 0) for one in (safe, in_place)]
    assert_allclose(*averages)


@pytest.mark.slow
def test_steps_and_statistics_in_a_bootstrap(data):
    X, y, _ = data

    def run(copy):
        cate = scaled(MutatisMutandisCATE(LinearRegression(), **ROLES), copy)
        statistic = ["effect", lambda fitted, rows: rescaling(copy)(rows)]
        options = {"at": X[:3], "n_resamples": 3, "random_state": 0}
        return bootstrap(cate, X, y, statistic=statistic, **options).distribution

    assert_allclose(run(False), run(True), atol=1e-9)


def test_a_step_that_assigns_to_a_polars_frame():
    def double(X):
        X[["m"]] = 2 * X[["m"]].to_numpy()
        return X

    m = np.random.default_rng(0).normal(size=100)
    X = pl.DataFrame({"m": m, "t": np.arange(100) % 2})
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t")
    pipeline = make_pipeline(FunctionTransformer(double), cate)
    result = bootstrap(
        pipeline, X, (m + 1) * X["t"].to_numpy(), at=X[:1], n_resamples=3
    )
    assert_array_equal(X["m"], m)
    assert_array_equal(result.at["m"], m[:1])
