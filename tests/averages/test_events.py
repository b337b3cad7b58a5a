"""Outcomes that are rare, absent, counts or codes; and what the heading says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import binomtest
from sklearn.linear_model import LinearRegression, LogisticRegression

from otcate import (
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    cross_fit,
)
from otcate.exceptions import DataWarning, OverlapWarning

N = 900
RNG = np.random.default_rng(0)
T, G = np.arange(N) % 2, np.arange(N) // 300
X = pd.DataFrame({"t": T, "g": G, "m": T / 2 + RNG.normal(size=N)})
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
LINEAR = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["m"])


def with_events(treated, controls, n_rows=N):
    place = np.arange(n_rows) // 2
    return 1 * (place < np.where(np.arange(n_rows) % 2, treated, controls))


def table(y, estimator=CATE, columns=("t", "m"), **options):
    result = average_effects(estimator, X[[*columns]], y, n_repeats=1, **options)
    return result.to_frame().set_index("statistic")


@pytest.mark.parametrize("estimator", [CATE, LINEAR])
@pytest.mark.parametrize("flip", [False, True])
def test_no_event_gives_the_exact_interval(estimator, flip):
    y = with_events(0, 30) ^ flip
    with pytest.warns(DataWarning, match=r"treated group \(1\), 0 of 450 rows have"):
        found = table(y, estimator)
    exact = binomtest(450 * flip, 450).proportion_ci()
    line = found.loc["outcome_treated"]
    assert_allclose([line.estimate, line.low, line.high], [flip, *exact])
    parts = found.loc[["effect", "direct", "indirect"]]
    assert (parts.high - parts.low > 1e-3).all()


def test_a_few_events_give_nearly_the_exact_interval():
    with pytest.warns(DataWarning, match="3 of 450"):
        line = table(with_events(3, 30)).loc["outcome_treated"]
    assert_allclose([line.low, line.high], binomtest(3, 450).proportion_ci(), 0.02)


@pytest.mark.parametrize(("n_rows", "least"), [(900, 10), (40, 5)])
def test_the_warning_ends_at_ten_events_or_a_quarter_of_the_rows(n_rows, least):
    def run(n_events):
        y = with_events(n_events, 10, n_rows)
        return average_effects(LINEAR, X[["t", "m"]][:n_rows], y, n_repeats=1)

    with pytest.warns(DataWarning, match=f"{least - 1} of {n_rows // 2} rows have"):
        run(least - 1)
    assert f"Events: {least} among the treated (1) and 10 among" in run(least).heading


@pytest.mark.parametrize(("usual", "step"), [(0, -50), (1, 2), (100, -10)])
def test_any_outcome_that_is_nearly_constant(usual, step):
    y = with_events(5, 15)
    with pytest.warns(DataWarning, match="5 of 450 rows have"):
        found, plain = (table(own, LINEAR) for own in (usual + step * y, y))
    assert_allclose(found.p_value[:3], plain.p_value[:3])


def test_the_allowance_for_unseen_events_fades():
    for count, excess in [(20, 1.07), (99, 1), (100, 1)]:
        error = table(with_events(count, count), LINEAR).standard_error["effect"]
        risk = count / 450
        assert error == pytest.approx(
            excess * (2 * risk * (1 - risk) / 450) ** 0.5, 0.01
        )


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_a_subgroup_without_events_does_not_stop_the_table(scale):
    y = (np.arange(N) % 10 < 2) & ((G > 0) | (T == 0))
    with pytest.warns(DataWarning, match="of the subgroup 0, 0 of 150"):
        result = average_effects(CATE, X, y, by="g", scale=scale, n_repeats=1)
    effects = result.to_frame().query("statistic == 'effect'")
    assert_allclose(effects.estimate, [0, 1, 1], atol=0.1)
    assert effects.low.iloc[0] == 0 < effects.high.iloc[0] < 0.3
    assert effects.p_value.iloc[0] < 0.001 < 0.5 < result.subgroup_p_value


def test_a_level_without_events_does_not_stop_the_table():
    y = (np.arange(N) % 5 == 0) & (G < 2)
    levels = OneVsControl(MutatisMutandisCATE(treatment="g", mediators=[]))
    with pytest.warns(DataWarning, match=r"\(2\), 0 of 300"):
        result = average_effects(levels, X, y, scale="ratio", n_repeats=1)
    assert_allclose(result.estimate[result.statistic == "effect"], [1, 0], atol=0.1)


def test_bootstrap_counts_few_events():
    with pytest.warns(DataWarning, match="4 of 450 rows have an event"):
        bootstrap(LINEAR, X[["t", "m"]], with_events(4, 30), n_resamples=2)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_a_true_null_is_rarely_rejected(monkeypatch):
    cate = MutatisMutandisCATE(
        LogisticRegression(),
        treatment="t",
        mediators=["m"],
        propensity=LogisticRegression(),
    )
    studies = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        t = 1 * (np.arange(1000) < 150)
        rows = pd.DataFrame({"t": t, "m": 0.7 * t + rng.normal(size=1000)})
        y = rng.random(1000) < expit(-3.3)
        if y[:150].any():
            studies.append(cross_fit(cate, rows, y, cv=2, n_repeats=1))

    def rate(scale):
        tables = [study.average_effects(scale=scale) for study in studies]
        return np.mean([one.p_value[:3] < 0.05 for one in tables], axis=0).max()

    assert max(map(rate, ["difference", "ratio", "odds_ratio"])) < 0.07
    monkeypatch.setattr("otcate._checks._events._UNSEEN", 0)
    assert rate("ratio") > 0.1


def test_a_count_has_no_odds_but_a_share_has():
    counts = RNG.poisson(0.5, N)
    with pytest.raises(ValueError, match=r"y runs from 0 to \d.* pass y > 0"):
        table(counts, LINEAR, scale="odds_ratio")
    with pytest.raises(ValueError, match="needs an outcome between 0 and 1"):
        bootstrap(LINEAR, X[["t", "m"]], counts, statistic="odds_ratio")
    found = table(0.2 + 0.3 * T + RNG.uniform(-0.01, 0.01, N), scale="odds_ratio")
    assert found.estimate["effect"] == pytest.approx(4, rel=0.01)


def test_the_heading_says_that_codes_were_averaged():
    result = average_effects(LINEAR, X[["t", "m"]], np.arange(N) % 3, n_repeats=1)
    assert "whose values 0, 1 and 2 count as numbers" in result.heading


def test_the_heading_agrees_with_a_warning_of_the_mediators():
    rows = pd.DataFrame({"t": T, "m": T | (np.arange(N) % 10 < 4)})
    with pytest.warns(OverlapWarning, match="60% of the rows"):
        result = average_effects(CATE, rows, X.m, n_repeats=1)
    assert "60.0% lack them in the mediators" in result.heading
    assert "Failed checks: overlap (mediators)." in result.heading


def errors_by_sex(y, weight):
    """Return those of the curve along a dummy, and those of the plain sandwich."""
    t, sex = np.arange(len(y)) % 2, np.arange(len(y)) // 2 % 2
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    X = pd.DataFrame({"t": t, "sex": sex})
    curve = cross_fit(cate, X, y, sample_weight=weight, n_repeats=1).effect_curve("sex")

    def sandwich(rows):
        errors = weight[rows] * (y[rows] - np.average(y[rows], weights=weight[rows]))
        return np.linalg.norm(errors) / weight[rows].sum()

    plain = [
        np.hypot(*(sandwich((sex == s) & (t == a)) for a in (0, 1))) for s in (0, 1)
    ]
    return curve.to_frame().query("statistic == 'effect'").standard_error, plain


def test_uneven_weights_hardly_widen_a_curve_with_many_events():
    rng = np.random.default_rng(0)
    found, plain = errors_by_sex(rng.random(6_000) < 0.05, rng.lognormal(size=6_000))
    assert_allclose(found, plain, rtol=0.1)


def test_a_curve_allows_for_an_event_among_heavy_rows_that_have_none():
    is_heavy = np.arange(4_400) < 400
    y = ~is_heavy & (np.random.default_rng(0).random(4_400) < 0.1)
    found, plain = errors_by_sex(y, np.where(is_heavy, 100.0, 1.0))
    assert max(plain) < 0.003
    assert found.min() > 100 / 11_000  # What one such event would add to its mean.
