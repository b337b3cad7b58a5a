"""The repair as a predictor: in scikit-learn's tools, in a service, on bad input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import otcate
from otcate import FairClassifier, FairRegressor, GaussianTransport
from otcate.exceptions import DataWarning


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, (a, b, w) = rng.choice(3, 900, p=[0.2, 0.5, 0.3]), rng.normal(size=(3, 900))
    X = pd.DataFrame({"g": g, "a": a + g, "b": b + g / 2, "w": w})
    return X, rng.normal(X.sum(axis=1))


def repair(model=None, transport=None, **options):
    options = {"treatment": "g", "mediators": ["a", "b"]} | options
    return FairRegressor(Ridge() if model is None else model, transport, **options)


TRANSPORTS = [
    None,
    "passthrough",
    otcate.QuantileTransport(),
    GaussianTransport(),
    otcate.OTCouplingTransport(),
    otcate.GreedyMatchingTransport(),
    otcate.SequentialTransport({"a": ["g", "w"], "b": ["a"]}),
]


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize("transport", TRANSPORTS, ids=repr)
def test_a_row_is_the_same_alone_in_any_batch_and_after_a_pickle(data, transport):
    X, y = data[0].round({"a": 0}), data[1]  # So it has ties.
    forest = RandomForestRegressor(3, max_depth=6)
    fair = repair(forest, transport, random_state=0).fit(X[:600], y[:600])
    together, loaded = fair.predict(X), pickle.loads(pickle.dumps(fair))
    rows = [0, 1, 2, 3, 700, 701, 702, 703]
    alone = [loaded.predict(X.iloc[[k]])[0] for k in rows]
    np.testing.assert_allclose(alone, together[rows], rtol=1e-12)
    mixed = np.random.default_rng(0).integers(900, size=300)
    np.testing.assert_allclose(fair.predict(X.iloc[mixed]), together[mixed], rtol=1e-12)
    again = clone(fair).fit(X[:600], y[:600])
    np.testing.assert_array_equal(again.predict(X), together)


def test_many_ways_are_asked_about_in_several_calls(data, monkeypatch):
    X, y = data[0].round({"a": 0}), data[1]
    fair = repair().fit(X, y)
    at_once = fair.predict(X)
    monkeypatch.setattr("otcate._utils._rows.ROWS_AT_ONCE", 500)
    np.testing.assert_allclose(fair.predict(X), at_once)
    many = X.iloc[np.arange(36_000) % 900]
    np.testing.assert_allclose(fair.predict(many)[-900:], at_once)


def test_strength_and_to_need_no_new_fit(data):
    X, y = data
    fair, plain = repair().fit(X, y), Ridge().fit(X, y).predict(X)
    assert list(fair.groups_) == [1, 0, 2]  # The largest is the control.
    np.testing.assert_allclose(fair.set_params(strength=0).predict(X), plain)
    as_two = fair.set_params(strength=1, to=2).predict(X)
    np.testing.assert_allclose(as_two, repair(to=2).fit(X, y).predict(X))
    np.testing.assert_allclose(as_two[X["g"] == 2], plain[X["g"] == 2])


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, np.asarray])
def test_any_frame(data, convert):
    X, y = data
    fair = repair(treatment=0, mediators=[1, 2])
    expected = clone(fair).fit(X, y).predict(X)
    np.testing.assert_allclose(fair.fit(convert(X), y).predict(convert(X)), expected)


def test_whole_weights_are_repeated_rows(data):
    X, y = data[0].drop(columns="w"), data[1]
    weight = np.arange(900) % 3 * np.where(X["g"] == 0, 4, 1)
    rows, fair = np.arange(900).repeat(weight), repair(None, GaussianTransport())
    repeated = clone(fair).fit(X.iloc[rows], y[rows])
    fair.fit(X, y, sample_weight=weight)
    assert fair.groups_[0] == 0
    np.testing.assert_allclose(fair.predict(X), repeated.predict(X))


def test_a_search_over_the_strength_and_the_model(data):
    def score(fair, X, y):
        gap = np.ptp(pd.Series(fair.predict(X)).groupby(X["g"].values).mean())
        return fair.score(X, y) - gap

    grid = {"fair__strength": [0, 0.5, 1], "fair__estimator__alpha": [1, 2]}
    scaler = StandardScaler().set_output(transform="pandas")
    scaled = Pipeline([("scale", scaler), ("fair", repair(None, GaussianTransport()))])
    search = GridSearchCV(scaled, grid, scoring=score, cv=2).fit(*data)
    assert search.best_params_["fair__strength"] == 1


def test_groups_as_a_vector_are_routed(data):
    (X, y), fair = data, repair(treatment=None)
    X, g = X.drop(columns="g"), X["g"]
    with config_context(enable_metadata_routing=True):
        scores = cross_val_score(fair, X, y, cv=2, params={"treatment": g})
    fair.fit(X[450:], y[450:], treatment=g[450:])
    assert scores[0] == pytest.approx(fair.score(X[:450], y[:450], treatment=g[:450]))
    with pytest.raises(ValueError, match="this call needs them too"):
        fair.predict(X)


@pytest.mark.parametrize("names", [["g", "a", "b b", "w"], [0, 1, 2, 3]])
def test_lightgbm_with_categories_fitted_or_frozen(data, names):
    lightgbm = pytest.importorskip("lightgbm")
    X, y = data[0].set_axis(names, axis=1), np.where(data[1] > 2, "good", "bad")
    X[names[0]] = pd.Categorical.from_codes(X[names[0]], ["x", "y", "z"])
    model = lightgbm.LGBMClassifier(n_estimators=10, verbose=-1, n_jobs=1)
    roles = {"treatment": names[0], "mediators": names[1:3]}
    fitted = FairClassifier(model, **roles).fit(X, y)
    frozen = FairClassifier(FrozenEstimator(model.fit(X, y)), **roles).fit(X)
    assert clone(frozen).fit(X).estimator_ is model
    np.testing.assert_allclose(fitted.predict_proba(X), frozen.predict_proba(X))
    assert (frozen.set_params(strength=0).predict(X) == model.predict(X)).all()


def test_a_threshold_goes_around_the_repair(data):
    X, y = data[0], data[1] > 2
    roles = {"treatment": "g", "mediators": ["a", "b"]}
    inside = FixedThresholdClassifier(LogisticRegression(), threshold=0.2)
    fair = FairClassifier(inside, **roles).fit(X, y)
    with pytest.warns(DataWarning, match="decides at 0.2.*around the repair"):
        fair.predict(X)
    plain = FairClassifier(LogisticRegression(), **roles)
    around = FixedThresholdClassifier(plain, threshold=0.2).fit(X, y)
    assert (around.predict(X) == (fair.predict_proba(X)[:, 1] >= 0.2)).all()


def test_what_only_an_effect_needs_raises_no_alarm():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=2_000)
    X = np.column_stack([g, rng.normal(size=(2_000, 5)) + 8 * g[:, None]])
    fair = FairRegressor(LinearRegression(), treatment=0).fit(X, X.sum(axis=1))
    assert fair.diagnostics_.passed.all()


def test_a_map_that_leaves_a_gap_warns():
    rng = np.random.default_rng(0)
    g = rng.integers(2, size=4_000)
    x = np.where(g, rng.exponential(size=4_000), rng.normal(size=4_000))
    forest = RandomForestRegressor(3, max_depth=3, random_state=0)
    fair = FairRegressor(forest, GaussianTransport(), treatment=0)
    with pytest.warns(DataWarning, match="does not reproduce"):
        fair.fit(np.column_stack([g, x]), 1.0 * (x > 0))


def test_a_copy_of_the_attribute_that_stays_warns(data):
    X = data[0].assign(same=1.0 * (data[0]["g"] == 2))
    with pytest.warns(match="(?s).") as caught:
        repair().fit(X, data[1])
    assert any("'same' has one value in each group" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("fair", "message"),
    [
        (repair(strength=1.01), "`strength` must be a number from 0"),
        (repair(strength=-0.01), "`strength` must be a number from 0"),
        (repair(strength=np.nan), "`strength` must be a number from 0"),
        (repair(strength="1"), "`strength` must be a number from 0"),
        (repair(to="mean"), "`to` must be one of 1, 0 and 2(?s:.*)to='barycenter'"),
        (repair(control=7), "labels 0, 1 and 2, and `control` is 7"),
        (repair(treatment=None), r"missing.*FairRegressor\(treatment='sex'\)"),
        (repair(None, otcate.DoseTransport()), "no DoseTransport. Cut the number"),
        (repair(LogisticRegression()), "is a classifier. Use FairClassifier"),
        (repair(FrozenEstimator(Ridge())), "not fitted"),
        (repair(FrozenEstimator(lambda X: X[["a", "b"]])), "2 outputs. Repair one"),
        (repair(len), "must be a scikit-learn estimator(?s:.*)FrozenEstimator"),
        (FairClassifier(Ridge(), treatment="g"), "no classifier.*FairRegressor"),
        (FairClassifier(LinearSVC(), treatment="g"), "CalibratedClassifierCV"),
    ],
)
def test_bad_parameters(data, fair, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fair.fit(*data)


def test_bad_rows(data):
    X, y = data
    fair, gap = repair().fit(X, y), X.index != 5
    with pytest.raises(ValueError, match=r"has 3 in 900 rows, but at fit.*fit again"):
        fair.predict(X.assign(g=3))
    for call in fair.predict, lambda rows: repair().fit(rows, y):
        with pytest.raises(ValueError, match=r"no missing value.*label them 'unknown'"):
            call(X.assign(g=X["g"].where(gap)))
    with pytest.raises(ValueError, match="X lacks 'g'. A repair needs each row's true"):
        fair.predict(X.drop(columns="g"))
    with pytest.raises(ValueError, match=r"too few rows at 3 \(1 row\).*Merge"):
        repair().fit(X.assign(g=X["g"].where(gap, 3)), y)
    with pytest.raises(ValueError, match=r"(?s)y is None.*FrozenEstimator"):
        repair().fit(X)

    X = X.assign(a=X["a"].where(gap))
    with pytest.raises(ValueError, match=r"(?s)'a' is missing.*put an imputer"):
        fair.predict(X)
    filled = make_pipeline(SimpleImputer().set_output(transform="pandas"), repair())
    assert np.isfinite(filled.fit(X, y).predict(X)).all()
