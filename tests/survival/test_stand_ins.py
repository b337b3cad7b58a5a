"""The stand-ins against Kaplan-Meier, Aalen-Johansen, and a simulator's truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import censoring
from otcate import MutatisMutandisCATE, censored, cross_fit
from otcate._survival._baseline import CENSORED, COMPETING, EVENT

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")


def aalen_johansen(time, code, weight, at):
    """Return the risk of the event with code 1 by each time, and the area under it."""
    alive, risks, area = 1.0, np.zeros(len(at)), 0.0
    for now in np.unique(time[time <= at[-1]]):
        at_risk = weight[time >= now].sum()
        gain = alive * weight[(time == now) & (code == 1)].sum() / at_risk
        risks += gain * (now <= at)
        area += gain * (at[-1] - now)
        alive *= 1 - weight[(time == now) & (code > 0)].sum() / at_risk
    return risks, area


def raw_study(t, y, weight=None, **options):
    cate = MutatisMutandisCATE(treatment=0, mediators=[], **options)
    return cross_fit(cate, t[:, None], y, sample_weight=weight, n_repeats=1)


@settings(max_examples=12)
@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-9, 0.01, 0.25, 1]))
def test_with_nothing_to_adjust_for_it_is_aalen_johansen_exactly(seed, unit):
    rng, t = np.random.default_rng(seed), np.arange(200) % 2
    time = np.floor(rng.exponential(2 + t) / unit) * unit
    code, weight = rng.integers(3, size=200), rng.uniform(1, 3, 200)
    at, y = np.array([0, 0.3, 1, 1.5, 2]), censored(time, code)
    study = raw_study(t, y, weight, horizon=2, pos_label=1)
    curves = study.distribution_effects(at=at).estimate.reshape(3, -1)[1:]
    means = raw_study(t, y, weight, horizon=2, pos_label=1, summary="restricted_mean")
    for group in 0, 1:
        risks, area = aalen_johansen(*(x[t == group] for x in (time, code, weight)), at)
        assert_allclose(curves[group], risks, atol=1e-9)
        assert study.average_effects().estimate[1 + group] == pytest.approx(risks[-1])
        assert means.average_effects().estimate[1 + group] == pytest.approx(2 - area)


def test_whole_years_give_scipys_kaplan_meier_with_greenwoods_error():
    rng, t = np.random.default_rng(0), np.arange(2_000) % 2
    event, end = np.ceil(rng.exponential([5 - t, 6 + 0 * t]))
    time, is_seen = np.minimum(event, end), event <= end
    study = raw_study(t, censored(time, is_seen), horizon=5)
    table, quantiles = (
        study.average_effects(),
        study.distribution_effects(quantiles=0.5),
    )
    for group in 0, 1:
        data = stats.CensoredData.right_censored(time[t == group], ~is_seen[t == group])
        curve = stats.ecdf(data).cdf
        with np.errstate(all="ignore"), pytest.warns(RuntimeWarning):
            low, high = (x.evaluate(5) for x in curve.confidence_interval(0.6827))
        assert table.estimate[1 + group] == pytest.approx(curve.evaluate(5))
        assert table.standard_error[1 + group] == pytest.approx((high - low) / 2, 0.01)
        median = curve.quantiles[curve.probabilities.searchsorted(0.5)]
        assert quantiles.estimate[1 + group] == median


@pytest.fixture(scope="module")
def heavy():
    design = censoring.DESIGNS["60% censored"]
    X, time, code, courses = censoring.simulate(design, 30_000, 0, 0.17)
    has_event = [(code == 1) & (time <= censoring.HORIZON) for time, code in courses]
    return X, censored(time, code), np.where(X.t, has_event[1], has_event[0])


@pytest.mark.parametrize(
    ("wrong", "is_unbiased"),
    [
        ((CENSORED,), True),
        ((EVENT, COMPETING), True),
        ((EVENT, COMPETING, CENSORED), False),
    ],
)
def test_one_right_hazard_is_enough(heavy, wrong, is_unbiased):
    X, y, has_event = heavy
    cate = MutatisMutandisCATE(treatment="t", mediators=[], horizon=5, pos_label=1)
    with censoring.blinded(wrong):
        study = cross_fit(cate, X, y, cv=2, n_repeats=1)._fitter.study
    errors = study.observed[0] - has_event
    assert (abs(errors.mean()) < 3 * stats.sem(errors)) == is_unbiased
    if is_unbiased:  # The square's stand-in takes the noise of censoring out again.
        squares = study.observed[0] ** 2 + study.censoring.stand_ins.excess
        assert_allclose(squares, study.observed[0], atol=1e-9)


def test_the_stand_in_for_a_square_has_the_squares_mean():
    design = censoring.DESIGNS["60% censored"]
    X, time, code, courses = censoring.simulate(design, 20_000, 1, 0.17)
    cate = MutatisMutandisCATE(treatment="t", mediators=[], horizon=5, pos_label=1)
    cate.set_params(summary="restricted_mean")
    study = cross_fit(cate, X, censored(time, code), cv=2, n_repeats=1)._fitter.study
    spared = [np.where(code == 1, time.clip(max=5), 5) for time, code in courses]
    true, found = np.where(X.t, spared[1], spared[0]).var(), study.observed[0].var()
    assert found + study.censoring.stand_ins.excess.mean() == pytest.approx(true, 0.04)
    assert found > 1.2 * true


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("60% censored", 0.91, 0.985), ("60%, one Kaplan-Meier curve for all", 0, 0.8)],
)
def test_intervals_cover_and_one_curve_for_all_does_not(name, least, most):
    found = [censoring.one_data_set(name, 1_000, seed)["risk"] for seed in range(120)]
    assert least <= np.mean(found) <= most  # The Monte Carlo error is 0.013.


def test_pbc_gives_rs_aalen_johansen(data_dir):
    data = pd.read_csv(data_dir / "pbc.csv.gz").dropna(subset="trt")
    y = censored(data["time"], data["status"])
    study = raw_study(data["trt"].to_numpy() - 1, y, horizon=1_826, pos_label=2)
    table = study.average_effects()
    assert_allclose(table.estimate[1:], [0.284, 0.282], atol=0.001)
    assert_allclose(table.standard_error[1:], 0.037, atol=0.001)


@pytest.mark.parametrize(
    ("summary", "expected", "room"),
    [
        ("risk", [0.328, 0.447, 0.554], 0.02),
        ("restricted_mean", [8.42, 7.76, 6.95], 0.15),
    ],
)
def test_rotterdam_agrees_with_rs_weighted_curves(data_dir, summary, expected, room):
    data = pd.read_csv(data_dir / "rotterdam.csv.gz")
    X = data[["nodes", "age", "meno", "year"]].assign(big=data["size"] != "<=20")
    cate = MutatisMutandisCATE(
        treatment="big", mediators=["nodes"], horizon=10, summary=summary
    )
    y = censored(data["dtime"] / 365.25, data["death"])
    _, direct, _, _, control, treated = (
        cross_fit(cate, X, y, n_repeats=1).average_effects().estimate
    )
    assert_allclose([control, control + direct, treated], expected, atol=room)
