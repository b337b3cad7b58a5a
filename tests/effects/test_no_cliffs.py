"""The defaults on confounding that a sum of curves would miss. The effect is 1."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression

from otcate import (
    GAMClassifier,
    GAMRegressor,
    MutatisMutandisCATE,
    average_effects,
    cross_fit,
)
from otcate.exceptions import ConfoundingWarning

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning"),
]


def cate(*models, **options):
    return MutatisMutandisCATE(*models, **{"treatment": "t", "mediators": []} | options)


def confounded(W, added, rng):
    """Return X, y, and least squares on the true confounding."""
    t = 1 * (rng.logistic(size=len(added)) < 0.8 * added)
    X, y = (
        pd.DataFrame(W).rename(columns=str).assign(t=t),
        t + added + rng.normal(size=len(t)),
    )
    return X, y, np.linalg.lstsq(np.column_stack([t, added, t * 0 + 1]), y)[0][0]


def row(table, check):
    (k,) = np.flatnonzero(table.check == check)
    return table.to_frame().iloc[k]


@pytest.mark.parametrize("n_rows", [2_048, 2_049, 12_000])
@pytest.mark.parametrize("lam", ["auto", "reml"])
def test_the_straight_part_of_a_column_is_exact(n_rows, lam):
    start, length = np.random.default_rng(0).random((2, n_rows))
    X = np.column_stack([1_000 * start, 1_000 * start + length])
    assert_allclose(GAMRegressor(lam=lam).fit(X, length).predict(X), length, atol=1e-4)


@pytest.mark.parametrize("n_rows", [3_000, 140_000])  # The larger could merge its rows.
def test_close_columns_give_the_logistic_regression(n_rows, logistic):
    rng = np.random.default_rng(0)
    start, days = rng.integers(3_650, size=n_rows), rng.poisson(5, n_rows)
    X, y = (
        np.column_stack([start, start + days]),
        rng.logistic(size=n_rows) < (days - 5) / 2,
    )
    exact = logistic(1e-9, solver="newton-cholesky").fit(X, y).predict_proba(X)
    found = GAMClassifier(lam="reml").fit(X, y).predict_proba(X)
    assert np.abs(found - exact).mean() < 0.01


@pytest.mark.parametrize("n_states", [30, 31, 50, 51, 400])
def test_states_have_their_own_trends(n_states):
    rng = np.random.default_rng(0)
    state, year = rng.integers(n_states, size=5_000), rng.normal(size=5_000)
    W = {"state": pd.Categorical(state), "year": year}
    X, y, oracle = confounded(W, rng.normal(size=n_states)[state] * year, rng)
    fitted = cate().fit(X, y)
    assert fitted.control_estimator_.interactions_ == [("state", "year")]
    assert fitted.predict(X).mean() == pytest.approx(oracle, abs=0.04)
    table = average_effects(cate(), X, y, n_repeats=1)
    assert table.estimate[0] == pytest.approx(oracle, abs=0.05)


@pytest.mark.parametrize("n_rows", [3_000, 6_000])  # A matrix, or tables.
@pytest.mark.parametrize("other", ["number", "factor"])
def test_the_slopes_of_many_levels_are_those_of_least_squares(n_rows, other):
    rng = np.random.default_rng(0)
    level, code = rng.integers([[60], [3]], size=(2, n_rows))
    x, z = (1.0 * (code > 0) if other == "number" else code), rng.normal(size=n_rows)
    X = pd.DataFrame({"level": pd.Categorical(level), "x": x, "z": z})
    X = X.astype({"x": "category"}) if other == "factor" else X
    y = rng.normal(size=n_rows)
    gam = GAMRegressor(4, [1e-7, 1e-7, 1e12], interactions=[("level", "x")]).fit(X, y)
    cells = np.column_stack([pd.get_dummies(3 * level + x), z])
    assert_allclose(gam.predict(X), cells @ np.linalg.lstsq(cells, y)[0], atol=1e-3)


def test_levels_without_slopes_are_rarely_given_any():
    found = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        level, x = rng.integers(200, size=800), rng.lognormal(size=800)
        y = rng.normal(size=200)[level] + np.sqrt(x) * rng.standard_t(3, 800)
        X = pd.DataFrame({"level": pd.Categorical(level), "x": x})
        found += GAMRegressor(lam="reml", interactions="auto").fit(X, y).interactions_
    assert len(found) <= 2


def test_more_than_eight_pairs():
    rng = np.random.default_rng(0)
    W, signs = rng.normal(size=(3_000, 6)), np.triu(rng.choice([-1, 1], (6, 6)), 1)
    X, y, oracle = confounded(W, (W @ signs * W).sum(axis=1) / 3.5, rng)
    fitted = cate().fit(X, y)
    assert len(fitted.control_estimator_.interactions_) == 15
    assert fitted.predict(X).mean() == pytest.approx(oracle, abs=0.04)
    cap = row(fitted.diagnostics_, "capped model")
    assert cap.passed
    assert cap.column == "full surfaces for only 8 pairs"


def test_a_product_of_three():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(4_000, 6))
    X, y, oracle = confounded(W, np.tanh(W[:, 3:].prod(axis=1)), rng)
    fitted = cate().fit(X, y)
    assert ("3", "4", "5") in fitted.control_estimator_.interactions_
    assert fitted.predict(X).mean() == pytest.approx(oracle, abs=0.04)


def quadrants(n_rows=4_000):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(n_rows, 2))
    return confounded(
        W, 1.5 * (W > 0).all(axis=1) + 1.0 * (np.abs(W[:, 0]) > 1) - 0.7, rng
    )


@pytest.mark.parametrize("unit", [1, -1_000])
def test_the_check_of_a_fit_gives_the_bias_in_the_outcomes_units(unit):
    X, y, oracle = quadrants()
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = cate(LinearRegression()).fit(X, unit * y)
    bias = fitted.predict(X).mean() - unit * oracle
    assert row(fitted.diagnostics_, "hidden bias").value == pytest.approx(
        abs(bias), 0.25
    )
    words = f"makes `effect` too {'high' if unit > 0 else 'low'} by about"
    assert sum(words in str(warning.message) for warning in caught) == 1


def test_the_check_of_a_study_gives_the_bias_only_if_both_models_are_wrong():
    X, y, oracle = quadrants()
    wrong = cate(LinearRegression(), propensity=DummyClassifier())
    with pytest.warns(ConfoundingWarning):
        study = cross_fit(wrong, X, y, n_repeats=1)
    table = study.average_effects()
    for checks in study.diagnostics, table.diagnostics, study.sensitivity().diagnostics:
        assert row(checks, "hidden bias").value == pytest.approx(
            table.estimate[0] - oracle, 0.25
        )
        assert not row(checks, "hidden bias").passed
    table = average_effects(cate(propensity=DummyClassifier()), X, y, n_repeats=1, cv=3)
    assert row(table.diagnostics, "hidden bias").passed


def test_a_cap_warns_if_it_matters(monkeypatch):
    monkeypatch.setattr("otcate._tuning._tuner.MOST_SEARCHED", 0)
    monkeypatch.setattr("otcate._tuning._tuner.promising", lambda *_: [])
    rng = np.random.default_rng(0)
    W = rng.normal(size=(3_000, 2))
    X, y, _ = confounded(W, W.sum(axis=1), rng)
    assert row(cate().fit(X, y).diagnostics_, "capped model").passed
    with pytest.warns(ConfoundingWarning, match="For their size, .* no more pairs"):
        cate().fit(*confounded(W, W.prod(axis=1), rng)[:2])


def test_no_household_gets_a_wild_effect_on_its_wealth(data_dir):
    data = pd.read_csv(data_dir / "pension401k.csv.gz")
    X = data.drop(columns=["net_tfa", "p401"])
    effects = cate(treatment="e401").fit(X, data["net_tfa"]).predict(X)
    assert np.abs(effects).max() < 80_000
    assert effects.mean() == pytest.approx(8_250, abs=1_500)  # DoubleML's tutorial.


def test_wealth_invents_no_heterogeneity():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        income, age = rng.lognormal(size=6_000).clip(max=15), rng.random(6_000)
        t = 1 * (rng.logistic(size=6_000) < np.log(income) - 0.5)
        y = t + income * (1 + age) * rng.lognormal(size=6_000)
        X = pd.DataFrame({"t": t, "income": income, "age": age})
        with warnings.catch_warnings(action="ignore"):
            assert np.ptp(cate().fit(X, y).predict(X)) < 0.5 * y.std()


@pytest.mark.filterwarnings("ignore::otcate.exceptions.DataWarning")
def test_a_skewed_covariate_costs_no_precision():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        base, t = rng.lognormal(0, 1.5, 1_000), rng.integers(2, size=1_000)
        base[0] = 4 * base.max()  # One fold lacks it.
        X, y = pd.DataFrame({"t": t, "base": base}), t + base + rng.normal(size=1_000)
        found = average_effects(cate(), X, y, n_repeats=1).estimate[0]
        assert found == pytest.approx(LinearRegression().fit(X, y).coef_[0], abs=0.06)


@pytest.mark.parametrize("entry", [MutatisMutandisCATE.fit, average_effects, cross_fit])
def test_too_many_coefficients_are_refused_before_any_fit(entry, monkeypatch):
    monkeypatch.setattr("otcate._additive._model.Model.__init__", None)
    rows = np.arange(12_000)
    X = pd.DataFrame({"a": rows % 2_600, "b": rows % 2_999}).astype("category")
    X = X.assign(t=rows // 7 % 2, m=np.sin(rows))
    with pytest.raises(ValueError, match="can have 5,000"):
        entry(cate(mediators=["m"]), X, np.cos(rows))


@pytest.mark.parametrize("pattern", ["weekends", "cells"])
def test_a_pattern_too_fine_to_learn_is_measured_by_neighbours(pattern):
    rng = np.random.default_rng(0)
    day, a, b = rng.integers([[3_650], [40], [35]], size=(3, 5_000))
    W, added = {"day": day}, 2.0 * (day % 7 > 4) - 0.6
    if pattern == "cells":
        W = {"a": pd.Categorical(a), "b": pd.Categorical(b)}
        added = rng.normal(size=(40, 35))[a, b]
    X, y, oracle = confounded(W, added, rng)
    with pytest.warns(ConfoundingWarning):
        table = average_effects(cate(), X, y, n_repeats=1)
    check = row(table.diagnostics, "hidden bias")
    assert not check.passed
    assert check.value == pytest.approx(table.estimate[0] - oracle, 0.4)


def test_the_small_cells_of_two_factors_are_adjusted_for():
    rng = np.random.default_rng(0)
    a, b = rng.integers([[100], [8]], size=(2, 4_000))
    W = {"a": pd.Categorical(a), "b": pd.Categorical(b)}
    X, y, oracle = confounded(W, rng.normal(size=(100, 8))[a, b], rng)
    assert cate().fit(X, y).predict(X).mean() == pytest.approx(oracle, abs=0.07)


def test_the_check_can_fail_with_few_clusters():
    X, y, _ = quadrants()
    wrong = cate(LinearRegression(), propensity=DummyClassifier())
    with pytest.warns(ConfoundingWarning):
        table = average_effects(
            wrong, X, y, clusters=np.arange(len(y)) % 5, n_repeats=1
        )
    assert not row(table.diagnostics, "hidden bias").passed


def test_trees_do_not_learn_people_by_heart():
    rng, person = np.random.default_rng(0), np.arange(300).repeat(4)
    traits, t = rng.normal(size=(300, 4))[person], rng.integers(2, size=1200)
    X = np.column_stack([t, traits[:, :3]])
    y = t + traits[:, 0] + traits[:, 3] + rng.normal(size=1200) / 2
    model = MutatisMutandisCATE(treatment=0, mediators=[]).fit(X, y).control_estimator_
    new = rng.normal(size=(500, 3))
    assert np.std(model.predict(new) - new[:, 0]) < 0.35


@pytest.mark.slow
def test_the_distance_between_close_points_is_reported():
    rng = np.random.default_rng(0)
    start, way = rng.uniform(0, 100, (2, 3000)), rng.normal(size=(2, 3000))
    length = 1.5 * (np.hypot(*way) - 1.25)
    t = 1 * (rng.logistic(size=3000) < length)
    X, y = (
        np.column_stack([t, *start, *(start + way)]),
        t + length + rng.normal(size=3000),
    )
    cate = MutatisMutandisCATE(treatment=0, mediators=[])
    with pytest.warns(ConfoundingWarning, match="too high by about"):
        bias = cate.fit(X, y).predict(X).mean() - 1
    assert cate.diagnostics_.value[0] == pytest.approx(bias, rel=0.35)


def test_one_far_outcome_makes_no_difference_between_the_groups():
    rng = np.random.default_rng(0)
    x, t, noise = rng.lognormal(size=2000), np.arange(2000) % 2, rng.normal(size=2000)
    x[0], noise[0] = 8, 400
    X = np.column_stack([t, x])
    with warnings.catch_warnings(action="ignore"):
        cate = MutatisMutandisCATE(treatment=0, mediators=[]).fit(X, t + x + noise)
    assert np.ptp(cate.predict(X)) < 2
