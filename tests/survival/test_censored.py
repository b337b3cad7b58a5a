"""A censored outcome works wherever an outcome does, and bad ones are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from otcate import (
    IPWCATE,
    GAMClassifier,
    GAMRegressor,
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    censored,
    cross_fit,
)
from otcate.exceptions import DataWarning, OverlapWarning
from otcate.metrics import effect_scorer, outcome_scorer
from otcate.plot import MediationDisplay

rng = np.random.default_rng(0)
age, drift = rng.normal(size=(2, 3_000))
dose = (age / 2 + rng.logistic(size=3_000) > 0) * rng.integers(1, 3, 3_000)
t = 1 * (dose > 0)
X = pd.DataFrame({"t": t, "m": t / 2 + drift, "age": age})


def rate(t):
    return 0.1 * np.exp(0.3 * t + 0.6 * (t / 2 + drift) + 0.4 * age)


event = rng.exponential(1 / rate(t))
end = rng.exponential(10 / np.exp(0.3 * t + 0.4 * X["m"]))
y = censored(np.minimum(event, end), event <= end)
RISKS = [1 - np.exp(-4 * rate(a)) for a in (0, 1)]
MEANS = [risk / rate(a) for a, risk in enumerate(RISKS)]
QUICK = {"n_repeats": 1, "cv": 2}


def cate(*models, **options):
    roles = {"treatment": "t", "mediators": ["m"], "horizon": 4}
    return MutatisMutandisCATE(*models, **roles | options)


@pytest.fixture(scope="module")
def study():
    return cross_fit(cate(), X, y, **QUICK)


@pytest.mark.parametrize(
    ("summary", "truths", "room"),
    [("risk", RISKS, 0.05), ("restricted_mean", MEANS, 0.17)],
)
def test_effects_per_row_are_near_the_truth(summary, truths, room):
    fitted = pickle.loads(pickle.dumps(cate(summary=summary).fit(X, y)))
    errors = fitted.decompose(X).effect - (truths[1] - truths[0])
    assert np.sqrt(np.mean(errors**2)) < room
    assert fitted.score(X[:1_000], y[:1_000]) > 0.1


def test_any_regressors_risks_stay_within_0_and_1():
    fitted = cate(LinearRegression()).fit(X, y)
    assert fitted.control_estimator_.predict(X[["m", "age"]]).min() < 0
    risks = fitted.predict_outcome(X)
    assert (risks.min(), risks.max()) == (0, 1)


def test_the_table_has_three_scales_and_counts_the_rows(study):
    control, treated = (risk.mean() for risk in RISKS)
    odds = treated / (1 - treated) / (control / (1 - control))
    truths = {"difference": treated - control, "ratio": treated / control}
    for scale, true in (truths | {"odds_ratio": odds}).items():
        table = study.average_effects(scale=scale)
        assert table.low[0] < true < table.high[0]
    n_events = (y["event"] & (y["time"] <= 4) & (t == 1)).sum()
    assert f"Events by then: {n_events} among the treated" in table.heading
    assert f"horizon: {((y['time'] > 4) & (t == 1)).sum()} among" in table.heading
    assert "risk by time 4" in MediationDisplay.from_result(table).ax_.get_xlabel()


def test_a_curve_of_risk_rises_to_the_tables_risk(study):
    curves, table = study.distribution_effects(), study.average_effects()
    estimates = curves.estimate.reshape(5, 20)
    assert (np.diff(estimates[3:]) >= 0).all()
    assert_allclose(estimates[:, -1], table.estimate[[0, 1, 2, 4, 5]])
    known = cross_fit(cate(horizon=None), X, event.clip(max=5), **QUICK)
    gaps = curves.estimate - known.distribution_effects(at=curves.at[:20]).estimate
    assert (np.abs(gaps) < 1.5 * curves.standard_error).all()
    assert curves.inequality is None


def test_the_curve_and_the_sensitivity_are_those_of_the_hidden_outcome(study):
    known = cross_fit(cate(horizon=None), X, event <= 4, **QUICK)
    own, other = (one.effect_curve("m", at=[-1, 0, 1]) for one in (study, known))
    assert (np.abs(own.estimate - other.estimate) < 2 * own.standard_error).all()
    own, other = (one.sensitivity() for one in (study, known))
    widths = [
        np.ptp(one.effect_bounds(0.1, 0.1).to_frame()[["lower", "upper"]].values)
        for one in (own, other)
    ]
    assert widths[0] == pytest.approx(widths[1], 0.04)
    assert "on the risk by time 4" in str(own)


def test_without_censoring_it_is_the_binary_outcome():
    rows, whole = X[:600], censored(event[:600], np.ones(600, bool))
    pairs = (cate(), whole), (cate(horizon=None), event[:600] <= 4)
    tables = [average_effects(c, rows, outcome, **QUICK) for c, outcome in pairs]
    pd.testing.assert_frame_equal(*(table.to_frame() for table in tables))
    effects = [c.fit(rows, outcome).predict(rows) for c, outcome in pairs]
    assert_allclose(*effects)
    whole[whole["time"].searchsorted(0)] = False, 1  # Nor does one such row matter.
    assert np.abs(cate().fit(rows, whole).predict(rows) - effects[0]).mean() < 0.005


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
@pytest.mark.parametrize("scoring", [None, outcome_scorer("r2"), effect_scorer])
def test_a_search_in_a_pipeline_finds_the_better_model(scoring):
    steps = make_pipeline(FunctionTransformer(), cate(transport="passthrough"))
    grid = {"mutatismutandiscate__estimator": [DummyRegressor(), LinearRegression()]}
    search = GridSearchCV(steps, grid, scoring=scoring, cv=2, refit=False).fit(X, y)
    assert search.best_index_ == 1


@pytest.mark.slow
def test_the_bootstrap_has_the_tables_error(study):
    result = bootstrap(cate(), X, y, n_resamples=79, random_state=0)
    table = study.average_effects()
    assert np.ravel(result.standard_error)[0] == pytest.approx(
        table.standard_error[0], 0.25
    )


def test_several_levels_share_one_risk_of_the_controls():
    levels, rows = OneVsControl(cate(LinearRegression())), X.assign(t=dose)
    table = average_effects(levels, rows, y, **QUICK).to_frame().set_index("statistic")
    assert np.ptp(table.estimate["outcome_control"]) < 1e-12
    true = (RISKS[1] - RISKS[0]).mean()
    assert ((table.low["effect"] < true) & (true < table.high["effect"])).all()
    assert_allclose(levels.fit(rows, y).predict(rows).mean(axis=0), true, atol=0.05)
    assert levels.score(rows, y) > 0.1


def test_every_form_of_y_gives_the_same(frame):
    columns = frame({"time": y["time"], "event": y["event"]})
    assert_array_equal(censored(columns["time"], columns["event"]), y)


@pytest.mark.parametrize("names", [("cens", "days"), ("time", "status")])
def test_the_fields_may_have_other_names(names):
    fields = (
        (y["event"], y["time"]) if names[0] == "cens" else (y["time"], 1 * y["event"])
    )
    fitted = cate(LinearRegression(), mediators=[]).fit(X[:400], y[:400])
    other = np.rec.fromarrays(fields, names=names)
    assert fitted.score(X, other) == fitted.score(X, y)


@pytest.mark.parametrize(
    ("time", "code", "message"),
    [
        ([1, -2], [1, 0], "negative in 1 row, down to -2"),
        (pd.to_timedelta([1, 2], "D"), [1, 0], "durations .* np.timedelta64"),
        (pd.to_datetime(["2020", "2021"]), [1, 0], "dates.*since each row's start"),
        ([1, np.nan], [1, 0], "`time` is missing"),
        ([1, 2], [1, None], "`event` is missing"),
        ([1, 2], ["dead", "alive"], "status == 'dead'"),
        ([1, 0], [2.5, 1.5], "The order is censored"),
        ([True, False], [2, 1], "The order is censored"),
        ([1, 2], [1], "one value per row"),
    ],
)
def test_bad_times_and_events_are_refused(time, code, message):
    with pytest.raises((ValueError, TypeError), match=message):
        censored(time, code)


CODES = censored(y["time"], y["event"] * (1 + np.arange(3_000) % 2))
SHORT = censored(np.where(t, y["time"].clip(max=3), y["time"]), y["event"])


@pytest.mark.parametrize(
    ("estimator", "outcome", "message"),
    [
        (cate(horizon=None), y, "needs a `horizon`"),
        (cate(), SHORT, "beyond the follow-up of the treated group .* ends at 3"),
        (cate(horizon=1e-9), y, "No row has the event by"),
        (cate(horizon=np.timedelta64(4, "D")), y, "one positive number"),
        (cate(horizon=[1, 2]), y, "distribution_effects"),
        (cate(summary="median"), y, "`summary` must be one of"),
        (cate(), y["time"], "but y is not one"),
        (cate(horizon=None, summary="restricted_mean"), y["time"], "but y is not one"),
        (cate(), np.c_[y["time"], y["event"]], "pass otcate.censored"),
        (cate(), CODES, "Name the event of interest"),
        (cate(pos_label=0), CODES, "not the code of an event"),
        (cate(LogisticRegression()), y, "must be a regressor"),
    ],
)
@pytest.mark.parametrize("fit", [MutatisMutandisCATE.fit, cross_fit])
def test_a_bad_question_gets_its_cause_and_remedy(fit, estimator, outcome, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(estimator, X, outcome)


@pytest.mark.parametrize(
    "other", [IPWCATE(treatment="t"), GAMRegressor(), GAMClassifier()]
)
def test_other_estimators_name_the_one_that_takes_it(other):
    with pytest.raises(TypeError, match="MutatisMutandisCATE with a `horizon`"):
        other.fit(X, y)


def test_what_the_stand_ins_cannot_answer_is_refused(study):
    with pytest.raises(ValueError, match="quantile 0.9 is not reached.*is only 0.3"):
        study.distribution_effects(quantiles=[0.2, 0.9])
    with pytest.raises(ValueError, match="from 0 to horizon=4"):
        study.distribution_effects(at=[5])
    fitted = cate(LinearRegression(), mediators=[]).fit(X[:400], y[:400])
    with pytest.raises(ValueError, match="Use a squared error"):
        outcome_scorer("neg_mean_absolute_error")(fitted, X, y)
    with pytest.raises(ValueError, match="but y is not one"):
        fitted.score(X, y["time"])


def test_a_quantile_near_the_horizon_has_an_open_interval(study):
    reach = study.average_effects().estimate[4]
    result = study.distribution_effects(quantiles=reach - 0.005)
    assert (result.low[0], result.high[3]) == (-np.inf, np.inf)
    assert np.isfinite([result.high[0], result.low[3], result.high[4]]).all()


@pytest.mark.parametrize(
    ("rows", "outcome", "message"),
    [
        (X, censored(y["time"], 1 + y["event"]), "no row counts as censored"),
        (X, censored(y["time"], 1 + np.arange(3_000) % 3), "no row counts as censored"),
        (X.assign(days=(365 * y["time"]).round()), y, "'days' gives the time"),
        (X.assign(status=np.where(y["event"], 3, dose)), y, "'status' gives the event"),
    ],
)
def test_likely_slips_draw_a_warning(rows, outcome, message):
    estimator = cate(LinearRegression(), pos_label=outcome["event"].max(), mediators=[])
    with pytest.warns(Warning) as caught:  # noqa: PT030
        estimator.fit(rows[:500], outcome[:500])
    assert any(message in str(w.message) and w.category is DataWarning for w in caught)


def test_rows_that_nobody_like_is_followed_for_draw_a_warning():
    last = np.where(age > 0.5, 2 + rng.random(3_000), 9)
    cut = censored(np.minimum(event, last), event <= last)
    with pytest.warns(OverlapWarning, match="almost nobody like them is followed"):
        cate(LinearRegression()).fit(X, cut)
    assert cate(LinearRegression(), horizon=2.2).fit(X, cut).diagnostics_.passed.all()


@pytest.mark.filterwarnings("ignore:Events are few")
def test_a_small_site_that_is_not_followed_draws_a_warning_where_it_is_shown():
    is_new = np.arange(3_000) % 30 == 0
    stop = np.where(is_new, 1, 5)
    outcome = censored(np.minimum(event, stop), event <= stop)
    rows = pd.DataFrame({"t": t, "is_new": is_new})
    study = cross_fit(cate(mediators=[]), rows, outcome, **QUICK)
    assert study.average_effects().diagnostics.passed.all()
    assert study.effect_curve("is_new", at=[False]).diagnostics.passed.all()
    with pytest.warns(OverlapWarning, match="of the subgroup True, .* still at risk"):
        study.average_effects(by="is_new")
    with pytest.warns(OverlapWarning, match="Where 'is_new' is .* still at risk"):
        study.effect_curve("is_new")


@pytest.mark.filterwarnings("ignore:The propensity leaves out")
def test_a_date_of_entry_may_drive_the_censoring():
    entry = pd.Timestamp("2000") + pd.to_timedelta((500 * age).round(), unit="D")
    stop = np.random.default_rng(1).exponential(6 / np.exp(0.7 * age))
    outcome = censored(np.minimum(event, stop), event <= stop)
    arm = np.arange(3_000) % 2
    tables = [
        average_effects(cate(mediators=[], horizon=2), rows, outcome, **QUICK)
        for rows in (pd.DataFrame({"t": arm, "entry": x}) for x in (entry, age))
    ]
    assert_allclose(tables[0].estimate[1:].mean(), tables[1].estimate[1:].mean(), 0.005)


def test_a_model_of_positive_outcomes_is_refused():
    with pytest.raises(TypeError, match="may be fractions or negative"):
        cate(make_pipeline(PoissonRegressor())).fit(X, y)


def test_a_lone_code_needs_no_label():
    coded = censored(y["time"], 2 * y["event"])[:300]
    both = [cate(LinearRegression()).fit(X[:300], own) for own in (coded, y[:300])]
    assert_array_equal(*(one.predict(X[:9]) for one in both))
