"""Tuning is held in refits, and a weight vector stands in for a resample exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    BaggingRegressor,
    HistGradientBoostingRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import (
    ElasticNetCV,
    LassoLarsCV,
    LinearRegression,
    LogisticRegression,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from otcate import (
    GAMRegressor,
    KernelRegressor,
    MutatisMutandisCATE,
    OTCouplingTransport,
    QuantileTransport,
    SequentialTransport,
    bootstrap,
    sample_size_curve,
)
from otcate.datasets import make_gaussian_sem
from otcate.exceptions import RefitWarning

SEM = make_gaussian_sem(300, random_state=0)
X, y = SEM.data.to_numpy(), SEM.target.to_numpy()
SEARCH = GridSearchCV(Ridge(), {"alpha": np.geomspace(0.01, 100, 15)}, cv=2)


def cate(model=None, **params):
    return MutatisMutandisCATE(model, treatment=3, mediators=[0, 1], **params)


def alpha(model):
    return getattr(model, "best_estimator_", model).alpha


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "chosen"),
    [
        (SEARCH, alpha),
        (make_pipeline(StandardScaler(), SEARCH), lambda model: alpha(model[-1])),
        (TransformedTargetRegressor(SEARCH), lambda model: alpha(model.regressor_)),
        (VotingRegressor([("a", SEARCH)]), lambda model: alpha(model.estimators_[0])),
        (RidgeCV(np.geomspace(0.01, 100, 50)), lambda model: model.alpha_),
        (ElasticNetCV(l1_ratio=[0.5, 0.9], cv=2), lambda model: model.alpha_),
        (
            HistGradientBoostingRegressor(early_stopping=True),
            lambda model: model.n_iter_,
        ),
        (GAMRegressor(), lambda model: model.lam_),
        (KernelRegressor(), lambda model: model.bandwidth_),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:The models have missed"
)  # Some candidates are poor.
def test_each_groups_tuning_is_held(model, chosen):
    def statistic(fitted, _):
        return [chosen(fitted.control_estimator_), chosen(fitted.treated_estimator_)]

    result = bootstrap(
        cate(model), X, y, statistic=statistic, n_resamples=4, random_state=0
    )
    assert_allclose(result.distribution, [result.estimate] * 4)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The models have missed"
)  # Some candidates are poor.
def test_an_outer_search_equals_its_best_estimator():
    grid = {"mutatismutandiscate__estimator__alpha": [1e4, 1, 1e3]}
    search = GridSearchCV(make_pipeline(StandardScaler(), cate(Ridge())), grid, cv=2)
    options = {"at": X[:2], "n_resamples": 4, "random_state": 0}
    best = clone(search).fit(X, y).best_estimator_
    expected = bootstrap(best, X, y, **options).distribution
    assert_allclose(bootstrap(search, X, y, **options).distribution, expected)
    assert not hasattr(search, "best_estimator_")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        BaggingRegressor(GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=2), 1),
        StackingRegressor([("a", Ridge())], Ridge(), cv=2),
        LassoLarsCV(cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_tuning_out_of_reach_warns(model):
    with pytest.warns(RefitWarning, match=f"What {type(model).__name__} tunes"):
        bootstrap(cate(model), X, y, n_resamples=2, random_state=0)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The models have missed"
)  # Some candidates are poor.
def test_a_search_with_a_group_splitter_gets_the_clusters():
    search = GridSearchCV(
        cate(Ridge()), {"estimator__alpha": [1e4, 1]}, cv=GroupKFold(2)
    )
    options = {"clusters": np.arange(300) // 5, "n_resamples": 3, "random_state": 0}
    expected = bootstrap(cate(Ridge(1)), X, y, **options).distribution
    assert_allclose(bootstrap(search, X, y, **options).distribution, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        cate(),
        cate(Ridge(20), transport=QuantileTransport("step")),
        cate(KernelRegressor(), transport=OTCouplingTransport()),
        cate(LinearRegression(), transport=SequentialTransport()),
        cate(LinearRegression(), propensity=LogisticRegression(tol=1e-10)),
    ],
)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_weight_vectors_equal_copied_rows(estimator, seed, weighted, binary):
    weight = np.random.default_rng(seed).integers(1, 3, 300) if weighted else None
    options = {"sample_weight": weight, "n_resamples": 3, "random_state": seed}
    data = estimator, X.round(), y > 3 if binary else y.round()
    by_weights = bootstrap(*data, **options)
    by_rows = bootstrap(*data, statistic=lambda fit, rows: fit.predict(rows), **options)
    assert_allclose(by_weights.distribution, by_rows.distribution, atol=1e-5)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_a_resample_without_a_rare_value_keeps_the_kind_of_outcome():
    rng, t = np.random.default_rng(0), np.arange(300) % 2
    fees = np.append(200, 100 * (rng.random(299) < 0.2 + 0.4 * t[1:]))
    X, cate = (
        np.column_stack([t, rng.normal(size=300)]),
        MutatisMutandisCATE(treatment=0),
    )
    options = {"n_resamples": 6, "random_state": 0}
    assert bootstrap(cate, X, fees, **options).distribution.min() > 10
    assert (
        sample_size_curve(cate, X, fees, sizes=[150], **options).distribution.min() > 10
    )
    classes = bootstrap(cate, X, fees.astype(str), **options)
    assert classes.n_failed == 0
    assert (classes.distribution[:, 2] == 0).any()
