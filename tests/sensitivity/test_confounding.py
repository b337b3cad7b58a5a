"""Sensitivity to hidden causes, against planted ones and the textbook formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from benchmarks._designs import hidden_cause, planted_rho
from otcate import MutatisMutandisCATE, confounding_sensitivity
from otcate.exceptions import DataWarning, OverlapWarning
from otcate.plot import SensitivityDisplay

X, y, _ = planted_rho(3_000, 0, 0.0)


def analyse(X=X, y=y, mediators=("m",), model=None, propensity=None, **options):
    estimator = MutatisMutandisCATE(
        model, treatment="t", mediators=list(mediators), propensity=propensity
    )
    return confounding_sensitivity(estimator, X, y, **{"n_repeats": 1} | options)


@pytest.fixture(scope="module")
def result():
    return analyse(
        X.assign(**{"<b>$noise$": np.sin(X.index)}), benchmarks=["w", "<b>$noise$"]
    )


def textbook(columns, target):
    """Return the residual variance and the mean squared weight, cross-fitted."""
    t, w = X["t"].to_numpy(), np.column_stack([np.zeros(len(X)), X[columns]])
    p, residual = np.empty((2, len(X)))
    for train, test in KFold(3).split(X):
        p[test] = (
            LogisticRegression().fit(w[train], t[train]).predict_proba(w[test])[:, 1]
        )
        for a in (0, 1):
            own, new = train[t[train] == a], test[t[test] == a]
            residual[new] = y[new] - LinearRegression().fit(w[own], y[own]).predict(
                w[new]
            )
    tilt, counted = (p / t.mean(), t / t.mean()) if target == "treated" else (1, 1)
    weight = tilt * (t / p - (1 - t) / (1 - p))
    return np.mean(residual**2), np.mean(2 * counted * tilt / p / (1 - p) - weight**2)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_bounds_and_benchmarks_follow_the_published_formulas(target):
    models = {"model": LinearRegression(), "propensity": LogisticRegression()}
    found = analyse(
        X[["t", "w"]], y, [], **models, cv=KFold(3), target=target, benchmarks="w"
    )
    (noise, weight), (more, less) = textbook(["w"], target), textbook([], target)
    bias, effect = np.sqrt(noise * weight * 0.1 * 0.2 / 0.8), found.averages.estimate[0]
    bounds = found.effect_bounds(0.1, 0.2)
    assert_allclose([effect - bounds.lower, bounds.upper - effect], bias, rtol=1e-3)
    f = effect**2 / (noise * weight)
    assert found.robustness_value == pytest.approx(
        (np.sqrt(f**2 + 4 * f) - f) / 2, 1e-3
    )
    strengths = found.benchmarks.outcome_r2, found.benchmarks.treatment_r2
    expected = min(more / noise - 1, 1), weight / less - 1
    assert_allclose(np.ravel(strengths), expected, atol=2e-3)


def test_the_worst_hidden_cause_reaches_the_bound_and_a_milder_one_does_not():
    for is_worst in (True, False):
        rows, outcome, strengths = hidden_cause(20_000, 0, is_worst)
        found = analyse(rows, outcome, [])
        bounds = found.effect_bounds(*strengths)
        assert bounds.low < 1 < found.averages.low[0]
        assert (abs(bounds.lower - 1) < 0.06) == is_worst


@pytest.mark.slow
@pytest.mark.parametrize("direct_at", ["control", "treated"])
@pytest.mark.parametrize(("rho", "is_bent"), [(0.5, False), (-0.4, True)])
def test_a_planted_rho_gives_back_the_truth(rho, is_bent, direct_at):
    rows, outcome, truth = planted_rho(10_000, 1, rho, is_bent)
    found = analyse(rows, outcome, direct_at=direct_at).indirect_at([rho, 0])
    errors = abs(found.estimate - truth) / found.standard_error
    assert errors[0] < 3 < 5 < errors[1]


def test_several_mediators_get_the_worst_case():
    rows, outcome, _ = planted_rho(10_000, 2, 0)
    rng = np.random.default_rng(0)
    rows["other"] = 1_000 * (rows["m"] - rows["t"] + rng.normal(size=len(rows)))
    found = analyse(rows, outcome, ["m", "other"]).indirect_at([0, np.sqrt(0.5)])
    # Independent noises are shifted by 0.5 and -1; the outcome's deviation is 1.
    assert -np.diff(found.estimate) == pytest.approx(np.hypot(0.5, 1), abs=0.08)


def test_a_label_counts_as_its_dummies():
    labels = pd.cut(X["m"], [-99, 0, 1, 99], labels=list("abc")).astype(str)
    as_text = analyse(X.assign(m=labels))
    dummies = X[["t", "w"]].assign(b=1 * (labels == "b"), c=1 * (labels == "c"))
    assert as_text.rho_at_zero == pytest.approx(
        analyse(dummies, y, "bc").rho_at_zero, abs=0.04
    )


@settings(max_examples=20)
@given(st.floats(0, 1), st.floats(0, 0.99), st.floats(0, 1))
def test_a_stronger_cause_gives_wider_bounds(result, first, second, less):
    wide = result.effect_bounds(first, second)
    narrow = result.effect_bounds(first * less, second * less)
    assert wide.low < wide.lower <= narrow.lower + 1e-12
    assert narrow.upper - 1e-12 <= wide.upper < wide.high


def test_the_numbers_are_where_the_bounds_meet_zero(result):
    table, none = result.averages, result.effect_bounds(0, 0)
    assert_allclose([none.low, none.high], [table.low[0], table.high[0]])
    assert_allclose(result.indirect_at(0).high, table.high[2])
    values = [result.robustness_value, result.robustness_limit]
    bounds = result.effect_bounds(values, values)
    at_zero = (
        bounds.lower[0],
        bounds.low[1],
        result.indirect_at(result.rho_at_zero).estimate,
    )
    assert_allclose(at_zero, 0, atol=1e-8)
    assert result.e_value is None
    assert result.benchmarks.outcome_r2[1] < 0.01 < result.benchmarks.outcome_r2[0]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_ratios_and_the_e_value(sign):
    events = 1 * (np.random.default_rng(0).random(len(X)) < expit(sign * y / 2 - 1))
    plain, found = (analyse(y=events, scale=scale) for scale in ("difference", "ratio"))
    ratio = found.averages.estimate[0] ** sign
    assert plain.e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert 1 < found.e_value_limit < found.e_value
    bounds = found.effect_bounds(plain.robustness_value, plain.robustness_value)
    assert (bounds.lower if sign > 0 else bounds.upper) == pytest.approx(1)
    assert found.indirect_at(plain.rho_at_zero).estimate == pytest.approx(1)
    wide = found.effect_bounds(1, 0.9)
    assert (wide.low, wide.high) == (0, np.inf)
    SensitivityDisplay.from_result(found).figure_.canvas.draw()


def test_weights_and_clusters_count_as_in_the_averages():
    rows = np.arange(600).repeat(1 + np.arange(600) % 3)
    options = {"model": LinearRegression(), "cv": 3}
    copies = analyse(X.iloc[rows], y[rows], clusters=rows, **options)
    weighted = analyse(X[:600], y[:600], sample_weight=np.bincount(rows), **options)
    first, second = (r.effect_bounds(0.2, 0.2).to_frame() for r in (copies, weighted))
    assert_allclose(first, second, atol=0.05)


@pytest.mark.slow
def test_subgroups_have_their_own_noise():
    group = X.index % 2
    noisy = y + 3 * group * np.random.default_rng(1).normal(size=len(X))
    found = analyse(X.assign(g=group), noisy.to_numpy(), by="g")
    bounds = found.effect_bounds(0.1, 0.1)
    quiet, loud = bounds.upper - bounds.lower
    assert loud / quiet == pytest.approx(np.sqrt(11 / 2), rel=0.1)
    assert (
        SensitivityDisplay.from_result(found, subgroup=1).ax_[1].get_title() == "g = 1"
    )


def test_it_prints_sentences_and_keeps_text_as_text(result):
    assert "assuming that nothing unmeasured affects both" in result.text
    assert f"{result.robustness_value:.1%} of the remaining variation" in result.text
    assert "<b>" not in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert repr(pickle.loads(pickle.dumps(result.benchmarks))) in repr(result)


def test_the_display_draws_the_results_numbers(result):
    artists = SensitivityDisplay.from_result(result).artists_
    known = result.benchmarks
    assert_allclose(artists["benchmarks"][0].get_xdata(), known.treatment_r2[0])
    rho, curve = artists["indirect"][0].get_data()
    assert_allclose(curve, result.indirect_at(rho).estimate)
    x, z = artists["no_effect"][0].get_paths()[0].vertices.T
    assert_allclose(result.effect_bounds(z, x).lower, 0, atol=0.03)


def test_bad_requests_say_what_to_do(result):
    with pytest.raises(ValueError, match="'m', which is a mediator"):
        analyse(benchmarks=["m"])
    with pytest.raises(ValueError, match="`treatment_r2` must be from 0 to below 1"):
        result.effect_bounds(0.1, 5)
    with pytest.raises(ValueError, match="`rho` must be between"):
        result.indirect_at(1)
    with pytest.raises(ValueError, match="no indirect effect without mediators"):
        analyse(X[:300], y[:300], []).indirect_at(0.1)


@pytest.mark.slow
def test_jobs_with_linear_models_agrees_with_medsens(data_dir):
    jobs = pd.read_csv(data_dir / "jobs.csv.gz").rename(columns={"treat": "t"})
    others = "t job_seek depress1 econ_hard sex age occp marital nonwhite educ income"
    rows = pd.get_dummies(jobs[others.split()], drop_first=True, dtype=float)
    models = LinearRegression(), LogisticRegression(max_iter=2_000)
    found = analyse(rows, jobs["depress2"], ["job_seek"], *models, n_repeats="auto")
    assert round(found.rho_at_zero, 1) == -0.2


def test_a_benchmark_s_bounds_reach_as_far_as_leaving_it_out():
    rng = np.random.default_rng(1)
    site, level = rng.integers(400, size=1_600), rng.normal(size=400)
    t = 1 * (0.4 * level[site] + rng.logistic(size=1_600) > 0)
    data = pd.DataFrame({"t": t, "site": site.astype(str), "w": rng.normal(size=1_600)})
    outcome = t + 0.4 * level[site] + rng.normal(size=1_600)
    with pytest.warns(OverlapWarning):
        found = analyse(data, outcome, [], benchmarks={"place": ["site"]})
    short = analyse(data[["t", "w"]], outcome, []).averages.estimate[0]
    table, effect = found.benchmarks, found.averages.estimate[0]
    assert table.benchmark.tolist() == ["place"]
    assert table.shift[0] == pytest.approx(short - effect, abs=0.002)
    assert table.lower[0] <= effect - abs(table.shift[0]) + 1e-9


def test_missing_confounders_are_warned_of_and_named():
    with pytest.warns(DataWarning, match="missing in 'w'"):
        found = analyse(X.assign(w=X["w"].mask(X.index % 50 == 0)))
    assert "given w (where known)" in found.text


def test_a_difference_of_risks_stays_possible():
    found = analyse(y=y > 0.5)
    assert "effect of t (1 against 0) on the probability of True" in found.text
    assert found.effect_bounds(0.9, 0.9).upper == 1
    with pytest.raises(ValueError, match="same length"):
        found.effect_bounds([0.1, 0.2], [0.1, 0.2, 0.3])
