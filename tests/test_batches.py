"""A row's result depends neither on its batch, nor on the order of the rows at fit."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import otcate
from otcate.exceptions import DataWarning
from otcate.metrics import balance

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")

N = 300
RNG = np.random.default_rng(0)
T, AGE = RNG.permutation(N) % 2, RNG.normal(size=N)
X = pd.DataFrame(
    {
        "t": T,
        "age": AGE,
        "size": AGE / 2 + T + RNG.normal(size=N),
        "late": RNG.poisson(1 + T),
        "spend": RNG.lognormal(size=N) * (RNG.random(N) < 0.4 + 0.3 * T),
        "bad": RNG.binomial(1, 0.2 + 0.3 * T),
    }
)
Y = X.sum(axis=1).to_numpy() + RNG.normal(size=N)
ROLES = {"treatment": "t", "mediators": ["size", "late", "spend", "bad"]}
CATE = otcate.MutatisMutandisCATE(**ROLES)
ESTIMATORS = {
    "quantile": otcate.QuantileTransport(**ROLES),
    "gaussian": otcate.GaussianTransport(**ROLES),
    "coupling": otcate.OTCouplingTransport(**ROLES),
    "greedy": otcate.GreedyMatchingTransport(random_state=0, **ROLES),
    "sequential": otcate.SequentialTransport(random_state=0, **ROLES),
    "conditional": otcate.ConditionalTransport(**ROLES),
    "cate": CATE,
    "levels": otcate.OneVsControl(CATE),
    "audit": otcate.ModelAudit(LinearRegression().fit(X, Y), **ROLES),
    "matching": otcate.MatchingCATE(**ROLES),
    "ipw": otcate.IPWCATE(features=["age"], treatment="t"),
}
each = pytest.mark.parametrize("name", ESTIMATORS)


def rows_for(name):
    return X.assign(t=T * (1 + (X.index % 4 < 2))) if name == "levels" else X


def answers(fitted, rows):
    methods = ["predict", "transform", "inverse_transform", "counterfactual"]
    to = {"to": 2} if isinstance(fitted, otcate.OneVsControl) else {}
    return np.column_stack(
        [
            getattr(fitted, m)(rows, **(to if m == "counterfactual" else {}))
            for m in methods
            if hasattr(fitted, m)
        ]
    )


@cache
def whole(name):
    fitted = clone(ESTIMATORS[name]).fit(rows_for(name), Y)
    return fitted, answers(fitted, rows_for(name))


@each
@settings(max_examples=6)
@given(st.lists(st.integers(0, N - 1), min_size=1, max_size=30, unique=True))
@pytest.mark.slow
def test_any_batch_of_distinct_rows(name, batch):
    fitted, expected = whole(name)
    found = answers(fitted, rows_for(name).iloc[batch])
    assert_allclose(found, expected[batch], atol=1e-7)


@each
@settings(max_examples=2)
@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_any_order_of_the_rows_at_fit(name, seed):
    rows, order = rows_for(name), np.random.default_rng(seed).permutation(N)
    fitted = clone(ESTIMATORS[name]).fit(rows.iloc[order], Y[order])
    assert_allclose(answers(fitted, rows), whole(name)[1], atol=1e-5)


def test_the_order_of_the_rows_matters_to_a_study_only_by_its_folds():
    def table(order):
        folds = [np.flatnonzero(order % 3 == k) for k in range(3)]
        cv = [(np.delete(np.arange(N), test), test) for test in folds]
        found = otcate.average_effects(CATE, X.iloc[order], Y[order], cv=cv)
        return found.estimate, found.standard_error

    assert_allclose(table(RNG.permutation(N)), table(np.arange(N)), atol=1e-5)


def test_a_draw_is_the_same_in_any_container_and_for_any_last_digit():
    rows = X.assign(job=np.array(["a", "b", None])[X.index % 3])
    fitted = otcate.ConditionalTransport(**ROLES).fit(rows)
    expected = fitted.counterfactual(rows).late
    others = [
        pl.from_pandas(rows),
        rows.convert_dtypes(),
        rows.astype({"job": "category"}),
    ]
    for other in [*others, rows.assign(age=AGE * (1 + 1e-15))]:
        assert_array_equal(fitted.counterfactual(other)["late"], expected)


def test_identical_rows_share_out_the_ways_and_the_first_keeps_its_draw():
    cells = np.repeat([0, 1, 2, 3, 4, 5, 6, 7], [997, 1, 1, 1, 420, 280, 180, 120])
    rows = pd.DataFrame({"t": cells // 4, "a": cells // 2 % 2, "b": cells % 2})
    for seed in range(3):
        fitted = otcate.ConditionalTransport(treatment="t", random_state=seed).fit(rows)
        moved = fitted.transform(rows[:997])
        assert_array_equal(moved[:1], fitted.transform(rows[:1]))
        shares = moved.value_counts(["a", "b"], normalize=True).sort_index()
        assert_allclose(shares, [0.42, 0.28, 0.18, 0.12], atol=0.012)


def test_rows_sent_one_at_a_time_reach_the_other_law():
    rows = X[["t", "age", "bad"]]
    fitted = otcate.ConditionalTransport(treatment="t", mediators=["bad"]).fit(rows)
    alone = [fitted.transform(rows.iloc[[k]]).bad for k in np.flatnonzero(T == 0)]
    assert np.mean(alone) == pytest.approx(rows.bad[T == 1].mean(), abs=0.1)


def test_only_the_rows_of_the_fit_get_its_weights():
    rows = X[["t", "age"]].sort_values("t")
    weight = np.exp(rows.age * rows.t).to_numpy()
    fitted = otcate.IPWCATE(treatment="t").fit(rows, Y, sample_weight=weight)
    expected = balance(fitted, rows, sample_weight=weight).smd_before
    assert_allclose(balance(fitted, pl.from_pandas(rows)).smd_before, expected)
    swapped = rows.iloc[[1, 0, *range(2, N)]]
    with pytest.warns(DataWarning, match="these are other rows"):
        assert abs(balance(fitted, swapped).smd_before[0]) < 0.3 < expected[0]


@pytest.mark.parametrize("name", ["conditional", "cate", "levels"])
def test_a_warning_counts_the_rows_of_the_caller(name):
    rows = rows_for(name).assign(job=np.array(["a", "b", "c"])[X.index % 3])
    fitted = clone(ESTIMATORS[name]).fit(rows, Y)
    with pytest.warns(DataWarning) as caught:
        answers(fitted, rows[:40].assign(job=["new"] * 17 + ["a"] * 23))
    counted = [str(w.message) for w in caught if "rows, which fit" in str(w.message)]
    assert counted
    assert all("'new' in 17 rows" in message for message in counted)


def test_rows_of_many_like_columns_draw_apart():
    columns = np.where(RNG.random((3_000, 12)) < 0.5, "yes", "no")
    t = np.arange(3_000) % 2
    rows = pd.DataFrame(columns).add_prefix("q").assign(t=t, m=RNG.binomial(1, 0.5 * t))
    fitted = otcate.ConditionalTransport([], treatment="t", mediators=["m"]).fit(rows)
    assert fitted.transform(rows).m[t == 0].mean() == pytest.approx(0.5, abs=0.05)
