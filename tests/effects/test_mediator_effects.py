from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate import ModelAudit, MutatisMutandisCATE

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")

pytestmark = pytest.mark.filterwarnings("ignore:`mediators` is not set")


def data(width):
    rng = np.random.default_rng(0)
    t = np.arange(80) % 2
    columns = rng.normal(size=(80, width)) + np.outer(t, rng.random(width))
    return pd.DataFrame(columns).add_prefix("m").assign(t=t)


def interacting(X):
    return X["m0"] * X["m1"] * X["m2"] + np.sin(X["m1"]) * (1 + X["t"])


@pytest.mark.parametrize("width", [3, 12])
def test_a_linear_share_is_coefficient_times_displacement(width):
    X, coef = data(width), np.arange(width)
    y = X.iloc[:, :width] @ coef * (1 + X["t"])
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t").fit(X, y)
    displacement = (cate.counterfactual(X) - X).mul(1 - 2 * X["t"], axis=0)
    expected = 2 * coef * displacement[cate.mediators_]
    assert_allclose(cate.mediator_effects(X), expected, atol=1e-9)


def test_exact_shares_average_over_all_orderings():
    X = data(4)
    audit = ModelAudit(interacting, treatment="t").fit(X)
    controls = X[X["t"] == 0]
    moved, expected = audit.counterfactual(controls), np.zeros((40, 4))
    for ordering in permutations(range(4)):
        rows = controls.assign(t=1)
        for k in ordering:
            before, rows[f"m{k}"] = interacting(rows), moved[f"m{k}"]
            expected[:, k] += (interacting(rows) - before) / 24
    assert_allclose(audit.mediator_effects(controls), expected, atol=1e-12)


@pytest.mark.parametrize("width", [4, 11])
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_shares_sum_to_indirect_whatever_the_column_order(width):
    X = data(width)
    audit = ModelAudit(interacting, treatment="t", random_state=0)
    shares = audit.fit(X).mediator_effects(X)
    assert_allclose(shares.sum(axis=1), audit.decompose(X).indirect, atol=1e-12)
    assert_allclose(shares[:, 3:], 0, atol=1e-12)
    backwards = X.iloc[:, ::-1]
    assert_allclose(
        audit.fit(backwards).mediator_effects(backwards)[:, ::-1], shares, atol=1e-9
    )


def test_sampled_shares_are_close_to_the_exact_ones(monkeypatch):
    X = data(5)
    audit = ModelAudit(interacting, treatment="t").fit(X)
    exact = audit.mediator_effects(X)
    monkeypatch.setattr("otcate._utils._shapley._MOST_EXACT", 0)
    assert_allclose(audit.mediator_effects(X), audit.mediator_effects(X), rtol=0)
    assert (
        0 < np.abs(audit.mediator_effects(X) - exact).max() < 0.1 * np.abs(exact).max()
    )


def test_classes_get_a_last_axis():
    X = data(2)
    cate = MutatisMutandisCATE(LogisticRegression(), treatment="t").fit(
        X, np.arange(80) % 3
    )
    assert cate.mediator_effects(X).shape == (80, 2, 3)
    assert_allclose(cate.mediator_effects(X).sum(axis=1), cate.decompose(X).indirect)
