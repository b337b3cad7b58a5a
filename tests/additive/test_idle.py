"""The screen for confounders that nothing depends on, against the fit on all."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

from otcate import DoseCATE, ModelAudit, MutatisMutandisCATE, bootstrap, cross_fit
from otcate._input import Numbers, read_rows
from otcate._tuning._idle import with_idle
from otcate._utils._choices import Choices
from otcate.effects._operations import settle_roles
from otcate.exceptions import ConfoundingWarning

CATE = {"treatment": "t", "mediators": ["m"]}


def wide(seed, n_rows=22_000, n_columns=60, to="y", term=lambda X, z: 0):
    """Only w0 matters, and the `term`, which goes `to` t, m or y."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("w")
    X["w3"], X["w4"] = rng.choice(list("abcd"), (2, n_rows))
    X["w5"] = X["w5"].where(rng.random(n_rows) > 0.1) if to == "gaps" else X["w5"]
    X["w7"] = X["w6"] + 0.02 * X["w7"]
    z = rng.normal(size=(3, n_rows))
    X["t"] = 1 * (X["w0"] / 2 + (term(X, z[0]) if to == "t" else 0) + z[0] > 0.3)
    X["m"] = X["w0"] + X["t"] + (term(X, z[1]) if to == "m" else 0) + z[1]
    return X, X["w0"] + X["t"] + X["m"] + (0 if to in "tm" else term(X, z[2])) + z[2]


def needed(X, y, **options):
    sample = settle_roles(MutatisMutandisCATE(**CATE), read_rows(X, y, **options))
    roles = with_idle(sample, Numbers(), Choices()).roles
    return {roles.names[j] for j in roles.exogenous if j not in roles.idle}


TERMS = {
    "a line": ("y", lambda X, z: 0.05 * X.w1, "w1"),
    "the treatment": ("t", lambda X, z: 0.08 * X.w1, "w1"),
    "a mediator": ("m", lambda X, z: 0.05 * X.w1, "w1"),
    "a bend": ("y", lambda X, z: 0.04 * X.w1**2, "w1"),
    "a wave": ("y", lambda X, z: 0.15 * np.cos(12 * X.w1), "w1"),
    "a label": ("y", lambda X, z: 0.12 * (X.w3 == "b"), "w3"),
    "a gap": ("gaps", lambda X, z: 0.2 * X.w5.isna(), "w5"),
    "a spread": ("m", lambda X, z: 0.1 * z * np.tanh(X.w1), "w1"),
    "the effect": ("y", lambda X, z: 0.1 * (X.t - 0.4) * X.w1, "w1"),
    "a product": ("y", lambda X, z: 0.06 * X.w1 * X.w2, "w1 w2"),
    "one with a mediator": ("y", lambda X, z: 0.06 * X.w1 * (X.m - X.w0 - X.t), "w1"),
    "three": ("y", lambda X, z: 0.12 * X.w1 * X.w2 * X.w40, "w1 w2 w40"),
    "slopes": ("y", lambda X, z: 0.06 * X.w1 * np.where(X.w3 < "c", 1, -1), "w1 w3"),
    "cells": ("y", lambda X, z: 0.15 * ((X.w3 < "c") == (X.w4 < "c")), "w3 w4"),
    "a small difference": ("y", lambda X, z: 5 * (X.w7 - X.w6), "w6 w7"),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_column_that_matters_in_any_way_is_kept(name):
    to, term, columns = TERMS[name]
    kept = needed(*wide(0, 26_000, to=to, term=term))
    assert {"w0", *columns.split()} <= kept
    assert len(kept) < 20


def test_of_two_close_columns_that_matter_one_is_kept():
    assert {"w6", "w7"} & needed(*wide(0, term=lambda X, z: X.w6))


def test_many_weak_columns_are_kept():
    def term(X, z):
        return 0.012 * X.iloc[:, 8:60].sum(axis=1)  # Each has a z-score under 2.

    assert len(needed(*wide(0, term=term))) > 20


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_idle"),
    [(10_100, 60, 0), (10_500, 60, 2), (22_000, 30, 0), (22_000, 31, 2)],
)
def test_the_screen_sets_in_by_degrees(n_rows, n_columns, n_idle):
    X, y = wide(1, n_rows, n_columns)
    assert n_columns - len(needed(X, y)) in {n_idle, (n_idle + 1) // 2}


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0, 0.02), st.booleans())
def test_the_skipped_lines_move_no_effect(seed, size, is_weighted):
    X, y = wide(seed, to="t", term=lambda X, z: size * X.iloc[:, 8:60].sum(axis=1))
    y += size * X.iloc[:, 8:60].sum(axis=1)
    weight = 1 + is_weighted * (np.arange(len(X)) % 2) / 4
    kept, effects = needed(X, y, sample_weight=weight), []
    for columns in ["t", "m", *kept], ["t", "m", *X.columns[:60]]:
        rows = pd.get_dummies(X[columns], drop_first=True)
        effects.append(LinearRegression().fit(rows, y, weight).coef_[:2])
    errors = np.array([2.5, 1]) / np.sqrt(len(X))
    assert (np.abs(np.subtract(*effects)) < 0.12 * errors).all()


def test_what_the_screen_misses_in_small_cells_is_still_warned_of():
    X, _ = wide(0)
    rng = np.random.default_rng(1)
    day = rng.integers(3_650, size=len(X))
    t = 1 * (rng.logistic(size=len(X)) + 1.5 * (day % 7 > 4) > 0.5)
    X = X.assign(day=day, t=t, m=rng.normal(t))
    y = rng.normal(t + X["m"] + (day % 7 > 4))
    assert "day" not in needed(X, y)
    with pytest.warns(ConfoundingWarning) as caught:
        MutatisMutandisCATE(**CATE).fit(X, y)
    assert any("missed some confounding" in str(one.message) for one in caught)


def test_an_audit_skips_what_its_map_does_not_need():
    X, _ = wide(3, n_columns=50)
    audit = ModelAudit(lambda X: X["m"] * (1 + X["w20"]), **CATE).fit(X)
    assert "idle columns" in audit.diagnostics_.check
    assert np.abs(audit.predict(X) - 1 - X["w20"]).mean() < 0.1


@pytest.mark.slow
def test_a_study_of_a_dose_keeps_what_sets_its_spread():
    (X, _), rng = wide(4), np.random.default_rng(5)
    X["t"] = rng.normal(X["w0"] / 2, 1 + 0.1 * np.tanh(X["w1"]))
    X["m"] = rng.normal(X["t"] + X["w0"])
    y = rng.normal(X["t"] + X["m"] + X["w0"])
    study = cross_fit(DoseCATE(shift=0.2, **CATE), X, y, cv=2, n_repeats=1)
    idle = study._fitter.study.sample.roles.idle
    assert len(idle) > 40
    assert not {0, 1} & set(idle)
    assert study.average_effects().estimate[0] == pytest.approx(0.4, abs=0.01)
    assert np.isfinite(study.dose_response().estimate).all()
    cate = DoseCATE(shift=0.2, **CATE).fit(X, y)
    assert "idle columns" in cate.diagnostics_.check
    assert cate.predict(X).mean() == pytest.approx(0.4, abs=0.01)


@pytest.mark.slow
@pytest.mark.study
def test_a_study_and_a_fit_are_as_without_the_screen():
    X, y = wide(2, n_columns=50, term=lambda X, z: 0.3 * X.t * X.w1)
    cate = MutatisMutandisCATE(**CATE)
    study = cross_fit(cate, X, y, n_repeats=1)
    with patch("otcate._tuning._idle._FEW_COLUMNS", 99):
        plain = cross_fit(cate, X, y, n_repeats=1).average_effects()
    table = study.average_effects()
    gaps = np.abs(table.estimate - plain.estimate) / plain.standard_error
    assert gaps[:3].max() < 0.15
    assert "the default regressions skip" in " ".join(str(table).split())
    assert "idle columns" in table.diagnostics.check
    assert "idle columns" not in plain.diagnostics.check

    for along in "m", "w20":
        assert np.isfinite(study.effect_curve(along).estimate).all()
    assert "w20" in str(study.sensitivity(benchmarks=["w20"]))

    cate.fit(X, y)
    assert cate.diagnostics_.passed.all()
    assert "idle columns" in cate.diagnostics_.check
    assert np.abs(cate.predict(X) - 2 - 0.3 * X.w1).mean() < 0.05
    result = bootstrap(cate, X, y, n_resamples=3, random_state=0)
    assert np.abs(result.distribution - 2).max() < 0.1
