"""A map written from public names alone works wherever a transport does."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV

from otcate import ArrayTransport, ModelAudit, MutatisMutandisCATE, bootstrap
from otcate.datasets import make_gaussian_sem
from otcate.metrics import balance, transport_scorer
from otcate.transport._base import BaseTransport

SEM = make_gaussian_sem(400, random_state=0)
X, y = SEM.data, SEM.target
ROLES = {"treatment": "treatment", "mediators": ["x1", "x2"]}
pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")


class Shift(ArrayTransport):
    share = 1.0

    def fit_map(self, control, treated, control_weight, treated_weight):
        start = np.average(control, 0, control_weight)
        self.shift_ = self.share * (np.average(treated, 0, treated_weight) - start)
        control[:], treated_weight[:] = 0, 0  # The arrays are its own.

    def push(self, mediators):
        mediators += self.shift_
        return mediators

    def pull(self, mediators):
        return (mediators - self.shift_).tolist()


class PartShift(Shift):
    def __init__(self, share=1.0):
        self.share = share


def gap(weight=None):
    weight = np.ones(len(X)) if weight is None else weight
    means = [
        np.average(X[["x1", "x2"]], 0, weight * (X["treatment"] == t)) for t in (0, 1)
    ]
    return means[1] - means[0]


def test_it_is_a_transformer_on_any_frame(frame):
    data, weight = frame(X.to_dict("list")), np.linspace(0, 3, len(X))
    transport = pickle.loads(
        pickle.dumps(Shift(**ROLES).fit(data, sample_weight=weight))
    )
    moved = transport.counterfactual(data)
    sign = 1 - 2 * X["treatment"].to_numpy()
    assert type(moved) is type(data)
    assert_allclose(np.array(moved["x1"], float), X["x1"] + sign * gap(weight)[0])
    assert_allclose(np.array(data["x1"], float), X["x1"])
    assert_allclose(balance(transport, data).smd_after[:2], 0, atol=1e-12)


@pytest.mark.slow
def test_it_serves_effects_audits_searches_and_the_bootstrap():
    audit = ModelAudit(lambda rows: rows["x1"], PartShift(0.5), **ROLES).fit(X)
    assert_allclose(audit.predict(X), gap()[0] / 2)
    cate = MutatisMutandisCATE(LinearRegression(), transport=PartShift(), **ROLES)
    grid = {"transport__share": [0.2, 1.0, 2.0]}
    search = GridSearchCV(cate, grid, scoring=transport_scorer, cv=2).fit(X, y)
    assert search.best_params_ == {"transport__share": 1.0}
    cate.set_params(propensity=LogisticRegression())
    result = bootstrap(cate, X, y, n_resamples=30, random_state=0)
    assert result.low < 3 < result.high


@pytest.mark.parametrize(
    ("push", "message"),
    [
        (lambda x: x[:, 0], r"Shift.push must return numbers in the shape"),
        (lambda x: None, r"Shift.push must return numbers in the shape"),
        (lambda x: x * np.nan, r"Shift.push returned NaN or infinity for \d+ rows"),
    ],
)
def test_a_wrong_answer_is_refused(push, message):
    transport = Shift(**ROLES).fit(X)
    transport.push = push
    with pytest.raises(ValueError, match=message):
        transport.transform(X)


def test_a_missing_method_is_named():
    class Half(ArrayTransport):
        fit_map, push = Shift.fit_map, Shift.push

    with pytest.raises(TypeError, match="pull"):
        Half()


def test_a_subclass_as_the_first_manual_wrote_it_still_works():
    class Shift(BaseTransport):
        def _fit(self, sample):
            control, treated = sample.groups
            self.shift_ = treated.mean - control.mean

        def _push(self, controls):
            return controls.mediators + self.shift_

        def _pull(self, treated):
            return treated.mediators - self.shift_

    X = [[1, 0], [3, 0], [5, 1], [9, 1]]
    assert Shift(treatment=1).fit(X).counterfactual(X)[:, 0].tolist() == [6, 8, 0, 4]
