"""LightGBM, XGBoost and CatBoost, as outcome model, as propensity and under audit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from otcate import IPWCATE, ModelAudit, MutatisMutandisCATE, average_effects, bootstrap

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")

rng = np.random.default_rng(0)
t, job = np.arange(300) % 2, pd.Categorical(rng.choice(list("abc"), 300))
X = pd.DataFrame({"hours worked": t + rng.normal(size=300), "job": job, "t": t})
y = t + 2 * X["hours worked"] + (job == "b") + rng.normal(size=300)
WEIGHT = rng.uniform(0.2, 3, 300)
ROLES = {"treatment": "t", "mediators": ["hours worked"]}
ORDER = ["t", "job", "hours worked"]


@pytest.fixture(params=["lightgbm", "xgboost", "catboost"])
def make(request):
    library = pytest.importorskip(request.param)
    prefix, params = {
        "lightgbm": ("LGBM", {"verbose": -1, "n_jobs": 1}),
        "xgboost": ("XGB", {"enable_categorical": True, "n_jobs": 1}),
        "catboost": ("CatBoost", {"verbose": 0, "allow_writing_files": False}),
    }[request.param]

    def make(kind="Regressor", categories=True):
        extra = {"cat_features": ["job"]} if categories and prefix == "CatBoost" else {}
        model = getattr(library, prefix + kind)
        return model(n_estimators=5, max_depth=2, learning_rate=0.5, **params, **extra)

    return make


def assert_audit_equals(model, function, data=X, roles=ROLES):
    found, expected = (
        ModelAudit(m, **roles).fit(data, sample_weight=WEIGHT).decompose(data)
        for m in (model, function)
    )
    assert expected.indirect.mean() > 0.1
    assert_allclose(found.indirect, expected.indirect)
    assert_allclose(found.direct, expected.direct)


def test_as_outcome_model(make):
    cate = MutatisMutandisCATE(make(), **ROLES).fit(X, y, sample_weight=WEIGHT)
    rows = X[t == 1].drop(columns="t")
    expected = make().fit(rows, y[t == 1], sample_weight=WEIGHT[t == 1]).predict(rows)
    assert_allclose(cate.predict_outcome(X[t == 1]), expected)
    result = bootstrap(cate, X, y, sample_weight=WEIGHT, n_resamples=2, random_state=0)
    assert result.estimate == pytest.approx(3, abs=0.7)


@pytest.mark.parametrize("labels", [["no", "yes"], [1, 2], ["b", "a", "c"]])
def test_a_classifier_of_any_labels(make, labels):
    codes = np.digitize(y, [1, 3][: len(labels) - 1]).clip(t * (len(labels) - 2))
    outcome, rows = np.array(labels)[codes], X[t == 1].drop(columns="t")
    cate = MutatisMutandisCATE(make("Classifier"), pos_label=labels[-1], **ROLES)
    cate = pickle.loads(pickle.dumps(cate.fit(X, outcome, sample_weight=WEIGHT)))
    # The treated have the last two labels only.
    is_last = 1 * (codes[t == 1] == len(labels) - 1)
    direct = make("Classifier").fit(rows, is_last, sample_weight=WEIGHT[t == 1])
    expected = direct.predict_proba(rows)[:, 1]
    assert_allclose(cate.predict_outcome(X[t == 1]), expected, atol=1e-6)


def test_in_average_effects(make):
    cate = MutatisMutandisCATE(make(), propensity=make("Classifier"), **ROLES)
    weight = np.where(job == "a", 8.0, 1)
    result = average_effects(
        cate, X, y + 4 * t * (job == "a"), sample_weight=weight, cv=3, n_repeats=1
    )
    expected = 3 + 4 * np.average(job == "a", weights=weight)
    assert result.estimate[0] == pytest.approx(expected, abs=1)


def test_as_propensity(make):
    cate = IPWCATE(make("Classifier"), features=["hours worked"], treatment="t")
    cate.fit(X, y, sample_weight=WEIGHT)
    rows = X.drop(columns="t")
    p = make("Classifier").fit(rows, t, sample_weight=WEIGHT).predict_proba(rows)[:, 1]
    terms = t * y / p - (1 - t) * y / (1 - p)
    assert cate.average_effect_ == pytest.approx(np.average(terms, 0, WEIGHT), abs=1e-5)


def test_an_audit_matches_columns_by_name(make):
    model = make("Classifier").fit(X[ORDER], y > 2)
    assert_audit_equals(model, lambda rows: model.predict_proba(rows[ORDER]))


@pytest.mark.parametrize("wrap", [make_pipeline, lambda m: GridSearchCV(m, {}, cv=2)])
def test_an_audit_finds_names_inside_a_wrapper(make, wrap):
    order = ["t", "hours worked"]
    model = wrap(make(categories=False)).fit(X[order], y)
    assert_audit_equals(model, lambda rows: model.predict(rows[order]))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_names_invented_for_an_array_are_positions(make):
    data = X.assign(job=job.codes)
    model = make(categories=False).fit(data.to_numpy()[:, :2], y)
    assert_audit_equals(model, lambda rows: model.predict(rows.to_numpy()[:, :2]), data)


def test_years_that_became_text_are_matched(make):
    data = X.assign(job=job.codes).set_axis([2019, 2018, 2020], axis=1)
    model, roles = make(categories=False), {"treatment": 2020, "mediators": [2019]}
    model.fit(data[[2020, 2019]], y)
    assert_audit_equals(model, lambda d: model.predict(d[[2020, 2019]]), data, roles)


def test_a_lightgbm_booster():
    lgb = pytest.importorskip("lightgbm")
    model = lgb.train({"verbose": -1, "n_jobs": 1}, lgb.Dataset(X[ORDER], y), 10)
    assert_audit_equals(model, lambda rows: model.predict(rows[ORDER]))
    with pytest.raises(ValueError, match="fitted on 'job', which X lacks"):
        ModelAudit(model, **ROLES).fit(X.rename(columns={"job": "trade"}))
    with pytest.raises(ValueError, match="'hours_worked' could be any of"):
        ModelAudit(model, **ROLES).fit(X.assign(hours_worked=0))


def test_an_xgboost_booster():
    xgb = pytest.importorskip("xgboost")

    def matrix(rows, target=None):
        return xgb.DMatrix(rows[ORDER], target, enable_categorical=True)

    model = xgb.train({"nthread": 1}, matrix(X, y), 5)
    assert_audit_equals(model, lambda rows: model.predict(matrix(rows)))
