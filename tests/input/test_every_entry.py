"""Awkward inputs reach `average_effects` and the default map as they do an effect."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from otcate import ConditionalTransport, MutatisMutandisCATE, average_effects
from otcate.exceptions import DataWarning, OverlapWarning

rng = np.random.default_rng(0)
N, LABELS = 600, np.array(["none", "1", "2", "many"])
kids = rng.integers(4, size=N)
t = 1 * (rng.random(N) < expit((kids - 1.5) / 2))
m = t + kids / 2 + rng.normal(size=N)
y = t + 2 * m + kids + rng.normal(size=N)
X = pd.DataFrame({"m": m, "z": LABELS[kids], "t": t})
WEIGHT = rng.integers(1, 4, N)


def averages(data=X, names="mzt", outcome=y, weight=None, **models):
    cate = MutatisMutandisCATE(treatment=names[2], mediators=[names[0]], **models)
    options = {"sample_weight": weight, "cv": 2, "n_repeats": 1}
    result = average_effects(cate, data, outcome, **options)
    return np.r_[result.estimate[:3], result.standard_error[:3]]


def moved(data=X, names="mzt", weight=None):
    transport = ConditionalTransport(treatment=names[2], mediators=[names[0]])
    transport.fit(data, sample_weight=weight)
    return np.asarray(transport.counterfactual(data)[names[0]])


each = pytest.mark.parametrize("entry", [averages, moved])


def test_the_plain_input_gives_the_truth():
    estimate, error = averages().reshape(2, 3)
    assert (np.abs(estimate - [3, 1, 2]) < 3 * error).all()
    assert (moved() - m)[t == 0].mean() == pytest.approx(1, abs=0.25)


@each
@pytest.mark.parametrize("names", [[2019, 2018, 2020], [("m", 1), ("z", 1), ("t", 2)]])
def test_names_need_not_be_text(entry, names):
    assert_allclose(entry(X.set_axis(pd.Index(names), axis=1), names), entry())


@each
def test_categories_of_any_make_equal_text(entry):
    stata = pd.Categorical.from_codes(kids, ["none", 1, 2, "many"], ordered=True)
    arrow = pa.array(X["z"].tolist()).dictionary_encode()
    for data in (X.assign(z=stata), pa.table({"m": m, "z": arrow, "t": t})):
        assert_allclose(entry(data), entry(), atol=1e-4)


@each
@pytest.mark.parametrize("factor", [1.0001, 1e-3])
def test_the_scale_of_weights_changes_nothing(entry, factor):
    assert_allclose(entry(weight=factor * WEIGHT), entry(weight=WEIGHT), atol=1e-4)


@each
def test_identifiers_are_left_out(entry):
    with pytest.warns(DataWarning, match="leaves out column 'id'"):
        found = entry(X.assign(id=[f"p{i}" for i in range(N)]))
    assert_allclose(found, entry())


@each
@pytest.mark.filterwarnings("ignore:The groups overlap poorly")
@pytest.mark.parametrize("levels", [["a", "b"], [False, True], [3, 4]])
def test_a_category_in_one_group_is_named(entry, levels):
    column = np.array(levels)[t * (np.arange(N) % 5 == 0)]
    with pytest.warns(OverlapWarning, match=f"'d' has.* {levels[1]!r} only in the t"):
        entry(X.assign(d=column))


def test_durations_and_codes_in_the_outcome_of_averages():
    with pytest.raises(TypeError, match=r"durations.*np\.timedelta64"):
        averages(outcome=pd.to_timedelta(y, unit="D"))
    with pytest.warns(DataWarning, match="y has -99 in 2 rows"):
        averages(outcome=np.r_[-99, -99, y[2:]])


@pytest.mark.parametrize(
    "models", [{"estimator": Ridge()}, {"propensity": LogisticRegression()}]
)
def test_averages_note_the_text_that_a_model_refuses(models):
    with pytest.raises(ValueError, match="text or categories in 'z'"):
        averages(**models)


class Forgetful(RegressorMixin, BaseEstimator):
    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y, **fit_params):
        self.estimator_ = clone(self.estimator).fit(X, y)
        return self

    def predict(self, X):
        return self.estimator_.predict(X)


def test_weights_reach_the_nested_models_of_averages():
    data, weight = X.assign(z=kids), np.where(y > 4, 1.0, 3)
    bare = LogisticRegression()
    found, expected = (
        averages(data, outcome=y > 4, weight=weight, estimator=c, propensity=c)
        for c in [
            CalibratedClassifierCV(make_pipeline(FunctionTransformer(), bare), cv=2),
            CalibratedClassifierCV(bare, cv=2),
        ]
    )
    assert_allclose(found, expected)
    with pytest.raises(TypeError, match="Forgetful .* does not pass it on to 'Ridge'"):
        averages(data, weight=weight, estimator=Forgetful(Ridge()))


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize("column", ["m", "z"])
def test_averages_name_a_code_in_any_column(column):
    data = X.assign(z=kids)
    data.loc[:1, column] = 999
    with pytest.warns(DataWarning, match=f"'{column}' has 999 in 2 rows"):
        averages(data)


def test_averages_list_classes_in_their_declared_order():
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    grade = pd.qcut(y, 3, labels=["low", "mid", "high"])
    ordered, text = (
        average_effects(cate, X, outcome, cv=2, n_repeats=1)
        for outcome in (grade, grade.astype(str))
    )
    assert list(dict.fromkeys(ordered.outcome_class)) == ["low", "mid", "high"]
    for label in grade.categories:
        assert_allclose(
            *(r.estimate[r.outcome_class == label] for r in (ordered, text))
        )
