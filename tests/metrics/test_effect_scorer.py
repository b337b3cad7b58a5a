"""`effect_scorer` prefers the model whose effects are nearer to the true ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from otcate import IPWCATE, GaussianTransport, MutatisMutandisCATE, OneVsControl
from otcate.metrics import _reference, effect_scorer

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")

N = 1_500
rng = np.random.default_rng(0)
w, e, noise = rng.normal(size=(3, N))
t = 1 * (rng.random(N) < expit(0.5 * w))
X = pd.DataFrame({"t": t, "m": 1.0 * (t + w / 2 + e > 0.5), "w": w})
y = X["m"] + w + noise / 2


class Slope(RegressorMixin, BaseEstimator):
    """A model that is told the slope of the mediator, which is 1 in truth."""

    def __init__(self, slope=1.0):
        self.slope = slope

    def fit(self, X, y, sample_weight=None):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return (self.slope * X["m"] + X["w"]).to_numpy()


def fitted(slope, rows=X, **options):
    options = {"transport": GaussianTransport(), "treatment": "t"} | options
    return MutatisMutandisCATE(Slope(slope), mediators=["m"], **options).fit(rows, y)


def test_with_ties_the_loss_is_the_squared_error_of_the_effects():
    # The mediator changes for 34% of the rows.
    best, low, high = (effect_scorer(fitted(slope), X, y) for slope in (1, 0, 2))
    assert [best - low, best - high] == pytest.approx([0.34, 0.34], abs=0.1)


def test_the_transport_is_ignored_and_the_reference_is_fitted_once(monkeypatch):
    first = effect_scorer(fitted(1), X, y)
    monkeypatch.setattr(_reference, "Reference", None)
    assert effect_scorer(fitted(1, transport=None), X.copy(), y) == first
    for rows, outcome in [(X, y + (np.arange(N) == 7)), (X.assign(w=-w), y)]:
        with pytest.raises(TypeError, match="not callable"):
            effect_scorer(fitted(1), rows, outcome)


def test_a_search_prefers_good_effects_to_good_outcomes():
    rows, outcome = pd.DataFrame({"t": t, "e": e}), np.sin(2 * e) + t + noise
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    grid = {"estimator": [KNeighborsRegressor(5), LinearRegression()]}
    chosen = [
        GridSearchCV(cate, grid, scoring=scoring, cv=2).fit(rows, outcome).best_index_
        for scoring in (None, pickle.loads(pickle.dumps(effect_scorer)))
    ]
    assert chosen == [0, 1]


@pytest.mark.slow
def test_it_takes_pipelines_vectors_weights_and_levels():
    weight, rows = 1.0 * (np.arange(N) < 1_000), X.drop(columns="t")
    cate = MutatisMutandisCATE(Slope(), transport=GaussianTransport(), mediators=["m"])
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), cate).fit(rows, y, treatment=t)
        found = effect_scorer(pipeline, rows, y, treatment=t, sample_weight=weight)
    assert found == pytest.approx(effect_scorer(fitted(1), X[:1_000], y[:1_000]))
    doses = X.assign(t=t * (1 + np.arange(N) % 2))
    cate.set_params(treatment="t", control=0)
    right = effect_scorer(OneVsControl(cate).fit(doses, y), doses, y)
    wrong = OneVsControl(cate.set_params(estimator=Slope(3))).fit(doses, y)
    assert right - effect_scorer(wrong, doses, y) == pytest.approx(4 * 0.34, abs=0.4)


@pytest.mark.slow
def test_a_classifier_and_a_regressor_meet_the_same_scores():
    event, scores = 1 * (y > 0.5), []
    for model in LogisticRegression(), LinearRegression():
        cate = MutatisMutandisCATE(model, treatment="t", mediators=[]).fit(X, event)
        _reference._remembered.clear()
        scores.append((effect_scorer(cate, X, event), *_reference._remembered))
    assert scores[0][1] == scores[1][1]
    assert scores[0][0] == pytest.approx(scores[1][0], abs=0.01)


def test_bad_input_gets_a_clear_error():
    with pytest.raises(ValueError, match="10 in each group.* fewer folds"):
        effect_scorer(fitted(1), X[:12], y[:12])
    with pytest.raises(TypeError, match="no outcome models"):
        effect_scorer(IPWCATE(features="w", treatment="t").fit(X[:99], y[:99]), X, y)
