"""The estimators inside scikit-learn's own tools, with routing on and off."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from otcate import GaussianTransport, MutatisMutandisCATE, QuantileTransport
from otcate.datasets import make_gaussian_sem
from otcate.metrics import outcome_scorer, transport_scorer

SEM = make_gaussian_sem(400, random_state=0)
X, y = SEM.data, SEM.target
COVARIATES, T = X.drop(columns="treatment"), X["treatment"].to_numpy()
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, len(X))
ROLES = {"treatment": "treatment", "mediators": ["x1", "x2"]}
CATE = MutatisMutandisCATE(LinearRegression(), **ROLES)
SCORING = {"r2": outcome_scorer("r2"), "balance": transport_scorer}
FOLDS = list(KFold(2).split(X))


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


def by_hand(measure, weight=None):
    results = []
    for train, test in FOLDS:
        w = (None, None) if weight is None else (weight[train], weight[test])
        fitted = clone(CATE).fit(X.iloc[train], y.iloc[train], sample_weight=w[0])
        results.append(measure(fitted, X.iloc[test], y.iloc[test], sample_weight=w[1]))
    return results


@pytest.mark.slow
def test_cross_validation_with_two_workers(routing):
    found = cross_validate(CATE, X, y, cv=FOLDS, scoring=SCORING, n_jobs=2)
    assert_allclose(found["test_r2"], by_hand(MutatisMutandisCATE.score))
    assert_allclose(found["test_balance"], by_hand(transport_scorer))
    effects = by_hand(lambda fitted, rows, *_, **__: fitted.predict(rows))
    assert_allclose(
        cross_val_predict(CATE, X, y, cv=FOLDS, n_jobs=2), np.concatenate(effects)
    )


@pytest.mark.slow
def test_a_scaler_before_leaves_the_effects(routing):
    cate = MutatisMutandisCATE(LinearRegression(), treatment=3)
    pipeline = make_pipeline(StandardScaler(), cate)
    expected = cross_val_predict(cate, X, y, cv=FOLDS)
    assert_allclose(cross_val_predict(pipeline, X, y, cv=FOLDS, n_jobs=2), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The models have missed"
)  # Some candidates are poor.
def test_a_search_with_two_workers(routing):
    cate = MutatisMutandisCATE(**ROLES).set_params(estimator=Ridge())
    search = GridSearchCV(cate, {"estimator__alpha": [1e4, 1e-9]}, cv=FOLDS, n_jobs=2)
    assert_allclose(search.fit(X, y).predict(X), clone(CATE).fit(X, y).predict(X))


def test_a_weighted_search_weights_its_scores(routing):
    if not routing:  # Earlier versions give the weights to `fit` alone.
        pytest.importorskip("sklearn", minversion="1.7")
    cate = clone(CATE).set_fit_request(sample_weight=True) if routing else CATE
    search = GridSearchCV(cate, {}, cv=FOLDS, scoring=SCORING, refit="r2")
    found = search.fit(X, y, sample_weight=WEIGHT).cv_results_
    assert_allclose(
        found["mean_test_r2"], np.mean(by_hand(MutatisMutandisCATE.score, WEIGHT))
    )
    assert_allclose(
        found["mean_test_balance"], np.mean(by_hand(transport_scorer, WEIGHT))
    )


@pytest.mark.slow
def test_a_treatment_vector_is_routed_without_any_request():
    cate = MutatisMutandisCATE(LinearRegression(), mediators=[0, 1])
    pipeline = make_pipeline(StandardScaler(), cate)
    with config_context(enable_metadata_routing=True):
        found = cross_validate(
            pipeline,
            COVARIATES,
            y,
            cv=FOLDS,
            scoring=SCORING,
            params={"treatment": T},
            n_jobs=2,
        )
        search = GridSearchCV(cate, {}, cv=FOLDS).fit(COVARIATES, y, treatment=T)
        effect = pipeline.fit(COVARIATES, y, treatment=T).predict(
            COVARIATES, treatment=T
        )
        with pytest.raises(ValueError, match="naming a column"):
            search.predict(COVARIATES)
    assert_allclose(found["test_r2"], by_hand(MutatisMutandisCATE.score))
    assert search.best_score_ == pytest.approx(found["test_r2"].mean())
    assert_allclose(effect, clone(CATE).fit(X, y).predict(X))


def test_a_transport_as_a_pipeline_step(routing):
    repaired = GaussianTransport(**ROLES).fit_transform(X)
    expected = LinearRegression().fit(repaired, y).predict(repaired)
    pipeline = make_pipeline(GaussianTransport(**ROLES), LinearRegression())
    assert_allclose(pipeline.fit(X, y).predict(X), expected)
    if routing:
        vector = make_pipeline(GaussianTransport(mediators=[0, 1]), StandardScaler())
        moved = vector.fit_transform(COVARIATES, treatment=T)
        assert_allclose(moved, StandardScaler().fit_transform(repaired)[:, :3])
        assert_allclose(vector.transform(COVARIATES, treatment=T), moved)


@pytest.mark.parametrize(
    ("output", "kind"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame)]
)
@pytest.mark.slow
def test_column_transformers_and_set_output(routing, output, kind):
    transport = QuantileTransport(treatment="treatment")
    columns = ColumnTransformer([("ot", transport, ["x1", "treatment"])], n_jobs=2)
    moved = columns.set_output(transform=output).fit_transform(kind(X.to_dict("list")))
    assert isinstance(moved, kind)
    assert_allclose(moved["ot__x1"], transport.fit_transform(X)["x1"])

    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["xc", "x2"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform=output)
    data = kind(X.to_dict("list"))
    effect = make_pipeline(scale, clone(CATE)).fit(data, y).predict(data)
    assert_allclose(effect, clone(CATE).fit(X, y).predict(X))


@pytest.mark.parametrize("estimator", [CATE, QuantileTransport(**ROLES)])
def test_rows_sorted_by_treatment(estimator):
    rows = np.r_[np.flatnonzero(T == 0)[:150], np.flatnonzero(T == 1)[:150]]
    data = estimator, X.iloc[rows], y.iloc[rows]
    with pytest.raises(ValueError, match="shuffled folds or folds stratified"):
        cross_validate(*data, cv=2, error_score="raise")
    for scoring in (None, transport_scorer):
        scores = cross_validate(*data, cv=4, scoring=scoring)["test_score"]
        assert (np.abs(scores) < 1).all()
