"""Weights reach a model inside a model, or an error names it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    AdaBoostClassifier,
    AdaBoostRegressor,
    GradientBoostingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from otcate import MutatisMutandisCATE, bootstrap
from otcate._input import as_table
from otcate.exceptions import DataWarning, RefitWarning
from otcate.models._fitting import fit_model
from otcate.models._refitting import hold_tuning

rng = np.random.default_rng(0)
X, heavy = rng.normal(size=(200, 2)), rng.random(200) < 0.3
y = np.where(heavy, X[:, 0], X[:, 1]) + 0.3 * rng.normal(size=200)
WEIGHT = np.where(heavy, 9.5, 1.0)
BOOST = {"n_estimators": 3, "random_state": 0}


class Forwards(RegressorMixin, BaseEstimator):
    def __init__(self, inner=None):
        self.inner = inner

    def fit(self, X, y, **params):
        self.inner_ = Ridge() if self.inner is None else clone(self.inner)
        self.inner_.fit(X, y, **params)
        return self

    def predict(self, X):
        return self.inner_.predict(X)


class Swallows(Forwards):
    def fit(self, X, y, **params):
        return super().fit(X, y)


class Pretends(Forwards):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y)


def piped(model):
    return make_pipeline(FunctionTransformer(), model)


def search(model, grid=None, **params):
    return GridSearchCV(model, grid or {}, cv=2, **params)


def fit(model, target=y):
    return fit_model(clone(model), as_table(X), target, WEIGHT)


@pytest.fixture(params=[False, True], autouse=True)
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scoring .*max_error", "ignore:.*ranks them")
@pytest.mark.parametrize("bare", [Ridge(), AdaBoostRegressor(**BOOST)])
@pytest.mark.parametrize(
    "wrap",
    [
        Forwards,
        search,
        lambda model: Forwards(piped(model)),
        lambda model: search(piped(model)),
        lambda model: search(Forwards(model)),
        lambda model: search(model, scoring="neg_max_error"),
        lambda model: search(piped(Ridge()), {"ridge": [Ridge(1e9), model]}),
        lambda model: VotingRegressor([("a", model), ("b", Forwards(model))]),
    ],
)
def test_a_wrapped_model_is_the_weighted_bare_one(wrap, bare):
    fitted = pickle.loads(pickle.dumps(fit(wrap(bare))))
    with config_context(enable_metadata_routing=False):
        expected = clone(bare).fit(X, y, sample_weight=WEIGHT).predict(X)
    assert_allclose(fitted.predict(X), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "bare"),
    [
        (piped, LogisticRegression()),
        (search, LogisticRegression()),
        (piped, AdaBoostClassifier(**BOOST)),
    ],
)
def test_a_calibrator_passes_weights_on(wrap, bare):
    fitted = fit(CalibratedClassifierCV(wrap(bare), cv=2), y > 0)
    with config_context(enable_metadata_routing=False):
        expected = CalibratedClassifierCV(bare, cv=2).fit(X, y > 0, WEIGHT)
        assert_allclose(fitted.predict_proba(X), expected.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize(
    "model", [AdaBoostRegressor(KNeighborsRegressor(), **BOOST), Forwards()]
)
def test_weights_may_arrive_as_drawn_rows_or_out_of_sight(model):
    fitted = fit(model)
    with config_context(enable_metadata_routing=False):
        expected = clone(model).fit(X, y, sample_weight=WEIGHT)
    assert_allclose(fitted.predict(X), expected.predict(X))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Swallows(), "Swallows takes sample_weight but ignores it"),
        (Swallows(Ridge()), "Swallows .* does not pass it on to 'Ridge'"),
        (Pretends(Ridge()), "Pretends .* does not pass it on to 'Ridge'"),
        (VotingRegressor([("a", Ridge()), ("b", Swallows(Ridge()))]), "to 'Ridge'"),
        (
            CalibratedClassifierCV(KNeighborsClassifier()),
            "KNeighborsClassifier takes no",
        ),
    ],
)
def test_weights_that_are_lost_are_an_error(model, message):
    with pytest.raises(TypeError, match=message):
        fit(model, 1 * (y > 0))


def weighted_error(model, X, y, sample_weight=None):
    return -np.average((y - model.predict(X)) ** 2, weights=sample_weight)


def plain_error(model, X, y):
    return weighted_error(model, X, y)


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error", weighted_error])
def test_a_search_ranks_with_the_weights(scoring):
    means = [heavy.mean(), np.average(heavy, weights=WEIGHT)]
    model = piped(DummyRegressor(strategy="constant"))
    grid = {"dummyregressor__constant": means}
    fitted = fit(search(model, grid, scoring=scoring), 1.0 * heavy)
    assert pickle.loads(pickle.dumps(fitted)).predict(X[:1]) == means[1]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (search(Ridge(), scoring=plain_error), "takes no sample_weight"),
        (search(Ridge(), scoring=make_scorer(lambda a, b: 0)), "takes no sample"),
        (search(piped(AdaBoostRegressor(**BOOST))), "the last step alone"),
    ],
)
def test_a_search_that_cannot_says_so(model, cause):
    with pytest.warns(DataWarning, match=f"ranks them without.*{cause}"):
        fit(model)


def test_a_trial_fits_models_of_the_users_own_class():
    seen = []

    class Notes(Ridge):
        def fit(self, X, y, sample_weight=None):
            seen.append(type(self))
            return super().fit(X, y, sample_weight)

    fit(VotingRegressor([("a", Notes()), ("b", Forwards(Notes()))]))
    assert set(seen) == {Notes}
    assert len(seen) > 2


def test_a_trial_leaves_the_data_alone():
    model = Forwards(make_pipeline(StandardScaler(copy=False), Ridge()))
    assert_allclose(fit(model).inner_[0].mean_, np.average(X, 0, WEIGHT))


def test_stopping_by_patience_is_held_or_warned_of():
    model = GradientBoostingRegressor(n_iter_no_change=2, learning_rate=0.5)
    result = bootstrap(
        MutatisMutandisCATE(model),
        X,
        y,
        treatment=np.arange(200) % 2,
        statistic=lambda fitted, _: fitted.control_estimator_.n_estimators_,
        n_resamples=3,
        random_state=0,
    )
    assert result.estimate < 100
    assert_allclose(result.distribution, result.estimate)
    with pytest.warns(RefitWarning, match="What AdaBoostRegressor tunes"):
        hold_tuning(AdaBoostRegressor(model, n_estimators=1).fit(X, y))
