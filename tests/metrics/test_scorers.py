import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from otcate import IPWCATE, GaussianTransport, MutatisMutandisCATE, QuantileTransport
from otcate.datasets import make_gaussian_sem
from otcate.metrics import outcome_scorer, transport_scorer

SEM = make_gaussian_sem(600, random_state=0)
X, y = SEM.data, SEM.target
WEIGHT = np.random.default_rng(0).random(600)


def cate(model, **params):
    return MutatisMutandisCATE(model, treatment=3, mediators=[0, 1], **params)


def test_regression_scorers_see_the_outcome_through_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), cate(LinearRegression())).fit(X, y)
    predicted = cate(LinearRegression()).fit(X, y).predict_outcome(X)
    scorer = pickle.loads(pickle.dumps(outcome_scorer("neg_mean_absolute_error")))
    expected = metrics.mean_absolute_error(y, predicted, sample_weight=WEIGHT)
    assert scorer(pipeline, X, y, sample_weight=WEIGHT) == pytest.approx(-expected)


@pytest.mark.slow
@pytest.mark.parametrize("positive", ["yes", "no"])
@pytest.mark.parametrize(
    ("scoring", "metric"),
    [
        ("neg_log_loss", lambda y, p: -metrics.log_loss(y, p)),
        ("neg_brier_score", lambda y, p: -metrics.brier_score_loss(y, p)),
        ("roc_auc", metrics.roc_auc_score),
        ("f1", lambda y, p: metrics.f1_score(y, p > 0.5)),
        ("r2", metrics.r2_score),
        (
            metrics.make_scorer(metrics.accuracy_score),
            lambda y, p: np.mean(y == (p > 0.5)),
        ),
    ],
)
def test_binary_scorers(scoring, metric, positive):
    labels = np.where(y > 4, "yes", "no")
    fitted = cate(LogisticRegression(), pos_label=positive).fit(X, labels)
    expected = metric(labels == positive, fitted.predict_outcome(X))
    assert outcome_scorer(scoring)(fitted, X, labels) == pytest.approx(expected)


def test_multiclass_scorer():
    labels = np.digitize(y, [2.5, 4])
    fitted = cate(LogisticRegression()).fit(X, labels)
    expected = -metrics.log_loss(labels, fitted.predict_outcome(X))
    assert outcome_scorer("neg_log_loss")(fitted, X, labels) == pytest.approx(expected)


def test_transport_score_is_minus_the_energy_distance():
    transport = QuantileTransport(treatment=3, mediators=[0, 1]).fit(X)
    t = X["treatment"].to_numpy() == 1
    values = X[["x1", "x2"]]
    within = values - values.groupby(t).transform("mean")
    moved = (
        transport.transform(X)[["x1", "x2"]].to_numpy() / within.std(ddof=2).to_numpy()
    )
    a, b = moved[~t], moved[t]
    expected = cdist(a, a).mean() + cdist(b, b).mean() - 2 * cdist(a, b).mean()
    assert transport.score(X) == pytest.approx(expected)
    assert transport.score(X[~t]) == pytest.approx(expected)
    nested = cate(LinearRegression(), transport=QuantileTransport())
    for pipeline in (
        make_pipeline(StandardScaler(), nested),
        make_pipeline(StandardScaler(), transport, LinearRegression()),
    ):
        assert transport_scorer(pipeline.fit(X, y), X) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
@pytest.mark.filterwarnings(
    "ignore:The models have missed"
)  # Some candidates are poor.
def test_only_the_transport_scorer_chooses_a_transport():
    skewed = X.assign(x1=np.where(X["treatment"], np.exp(X["x1"]), X["x1"]))
    grid = {"transport": ["passthrough", GaussianTransport(), QuantileTransport()]}
    for scoring, best in [(transport_scorer, 2), (transport_scorer(), 2), (None, 0)]:
        search = GridSearchCV(cate(LinearRegression()), grid, scoring=scoring, cv=2)
        assert search.fit(skewed, y).best_index_ == best


def test_scorers_say_what_they_need():
    fitted = IPWCATE(treatment=1).fit(X.iloc[:, 2:], y)
    with pytest.raises(TypeError, match="no outcome models"):
        outcome_scorer("r2")(fitted, X, y)
    with pytest.raises(TypeError, match="has no transport"):
        transport_scorer(fitted, X.iloc[:, 2:])
    with pytest.raises(TypeError, match="Expected an otcate estimator"):
        transport_scorer(LinearRegression(), X)
    with pytest.raises(ValueError, match="not a valid scoring value"):
        outcome_scorer("r_squared")
