"""Treatments with several levels, against a simulator's truth and the binary case."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from benchmarks._designs import DOSES, doses
from otcate import (
    GaussianTransport,
    ModelAudit,
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    confounding_sensitivity,
    map_sensitivity,
    plot,
)
from otcate.exceptions import ConfoundingWarning, DataWarning
from otcate.metrics import balance, outcome_scorer, transport_scorer

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")

ROLES = {"treatment": "dose", "control": "none", "mediators": ["m"]}
X, y, TRUTH = doses(4_000, 0)


def cate(*model, **options):
    return OneVsControl(MutatisMutandisCATE(*model, **ROLES | options))


@pytest.fixture(scope="module")
def fitted():
    return cate().fit(X, y)


def test_every_row_converges_at_every_level(fitted):
    rows, outcome, _ = doses(40_000, 1)
    errors = [
        np.sqrt(np.mean((model.predict(X) - TRUTH["effect"]) ** 2, axis=0))
        for model in (fitted, cate().fit(rows, outcome))
    ]
    assert (errors[1] < [0.06, 0.06, 0.15]).all()
    assert errors[1].mean() < 0.6 * errors[0].mean()


def test_the_parts_have_a_column_per_level_in_the_declared_order(fitted):
    assert fitted.levels_.tolist() == DOSES[1:] != sorted(DOSES[1:])
    parts = fitted.decompose(X)
    assert_allclose(parts.direct + parts.indirect, fitted.predict(X))
    assert_allclose(fitted.mediator_effects(X)[..., 0], parts.indirect, atol=1e-9)
    assert_allclose(parts.indirect.mean(0), TRUTH["indirect"].mean(0), atol=0.2)
    assert {name.split()[-1] for name in fitted.diagnostics_.column} == {*DOSES[1:]}


def test_two_levels_give_the_numbers_of_the_wrapped_estimator():
    kept = X["dose"].isin(["none", "low"])
    data = X[kept].assign(m=X["m"].round()), y[kept]
    wrapper = cate(LinearRegression())
    both = wrapper, wrapper.estimator
    many, one = (estimator.fit(*data) for estimator in both)
    assert_allclose(many.predict(data[0])[:, 0], one.predict(data[0]))
    assert many.score(*data) == pytest.approx(one.score(*data))
    many, one = (average_effects(e, *data, n_repeats=1) for e in both)
    assert_allclose([many.estimate, many.low], [one.estimate, one.low])
    many, one = (bootstrap(e, *data, n_resamples=3, random_state=0) for e in both)
    assert_allclose(many.distribution[:, 0], one.distribution)


@settings(max_examples=4)
@given(st.sampled_from(DOSES))
def test_a_row_at_its_own_level_is_the_row(fitted, level):
    moved, own = fitted.counterfactual(X, to=level), X["dose"] == level
    assert_frame_equal(moved[own], X[own])
    assert (moved["dose"] == level).all()
    shift = 0.5 * (DOSES.index(level) - X["dose"].cat.codes)
    assert (moved["m"] - X["m"] - shift).abs().mean() < 0.2


def test_labels_of_a_mediator_that_a_pair_lacks_keep_their_meaning():
    rng = np.random.default_rng(0)
    t = rng.integers(3, size=3_000)
    label = np.where(
        (t == 2) & (rng.random(3_000) < 0.5), "a", rng.choice(["b", "c"], 3_000)
    )
    rows, worth = pd.DataFrame({"t": t, "m": label}), {"a": 4, "b": 0, "c": 1}
    audit = OneVsControl(ModelAudit(lambda X: X["m"].map(worth), treatment="t"))
    means = rows["m"].map(worth).groupby(t).mean().to_numpy()
    assert_allclose(
        audit.fit(rows).predict(rows).mean(0), means[1:] - means[0], atol=0.1
    )
    assert set(audit.counterfactual(rows, to=1)["m"]) == {"b", "c"}
    assert_allclose(audit.flips(rows, threshold=2).mean(0), [0, 0.5], atol=0.05)


@pytest.mark.slow
def test_averages_are_over_the_same_rows_and_pairs_are_not():
    rows, outcome, truth = doses(20_000, 1)
    true = truth["effect"].mean(axis=0)
    result = average_effects(cate(), rows, outcome, n_repeats=1)
    found = result.to_frame().query("statistic == 'effect'")
    assert found["level"].tolist() == DOSES[1:]
    assert ((found["band_low"] < true) & (true < found["band_high"])).all()
    widening = (found["band_high"] - found["band_low"]) / (found["high"] - found["low"])
    assert widening.between(1.1, stats.norm.isf(0.025 / 3) / 1.95).all()
    assert len(set(result.estimate[result.statistic == "outcome_control"])) == 1
    assert max(result.level_p_value, result.no_effect_p_value) < 1e-6

    kept = rows["dose"].isin(["none", "high"])
    pair = average_effects(cate().estimator, rows[kept], outcome[kept], n_repeats=1)
    assert not pair.low[0] < true[-1] < pair.high[0]


def test_the_tests_of_the_levels_are_those_of_a_one_way_layout():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.arange(2_000) % 4, "m": rng.normal(size=2_000)})
    outcome = rng.normal(size=2_000) + 0.1 * (rows["t"] > 0)
    estimator = OneVsControl(MutatisMutandisCATE(treatment="t"))
    result = average_effects(estimator, rows, outcome, n_repeats=1)
    groups = [outcome[rows["t"] == k] for k in range(4)]
    expected = [stats.f_oneway(*groups[k:]).pvalue for k in (0, 1)]
    assert_allclose(
        [result.no_effect_p_value, result.level_p_value], expected, rtol=0.2
    )


@pytest.mark.slow
def test_bootstrap_balance_and_sensitivity_have_a_level_column(fitted):
    statistics = ["effect", "mediator_effects"]
    result = bootstrap(
        cate(), X, y, statistic=statistics, n_resamples=4, random_state=0
    )
    assert result.to_frame()["level"].tolist() == DOSES[1:] * 2
    assert_allclose(result.estimate[0], fitted.predict(X).mean(axis=0))
    display = plot.MediationDisplay.from_estimator(fitted, X, intervals=result)
    assert display.values["high: via m"] == pytest.approx(result.estimate[1, 2])
    table = balance(fitted, X).to_frame().query("column == 'm'")
    assert table["level"].tolist() == DOSES[1:]
    assert (table["smd_after"].abs() < table["smd_before"] / 2).all()
    hidden = confounding_sensitivity(cate(), X, y, n_repeats=1, benchmarks=["w"])
    assert hidden.effect_bounds(0.1, 0.1).lower.shape == (3,)
    assert "effect of dose (high against none)" in hidden.text
    with pytest.raises(TypeError, match="one of its `estimators_`"):
        map_sensitivity(fitted, X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Effect", "Outcome", "Transport", "Balance", "Sensitivity"]
)
def test_a_display_draws_each_level_or_one(fitted, name):
    draw = getattr(plot, f"{name}Display").from_estimator
    every = draw(make_pipeline(FunctionTransformer().fit(X), fitted), X)
    assert list(every.displays_) == DOSES[1:]
    one = draw(fitted, X, level="mid")
    own = draw(fitted.estimators_[1], X[X["dose"].isin(["none", "mid"])])
    for display in (one, every.displays_["mid"]):
        assert_allclose(
            display.ax_.lines[-1].get_ydata(), own.ax_.lines[-1].get_ydata()
        )
    with pytest.raises(ValueError, match="`level` must be one of 'low', 'mid'"):
        draw(fitted, X, level="none")


def test_intervals_at_rows_reach_the_curve_of_their_level(fitted):
    at = pd.DataFrame({"dose": "none", "m": [-1, 0, 1], "w": 0})
    result = bootstrap(cate(), X, y, at=at, n_resamples=3, random_state=0)
    display = plot.EffectDisplay.from_estimator(
        fitted, X, intervals=result, level="mid"
    )
    assert_allclose(display.values["effect"], result.estimate[:, 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_scikit_learns_tools_frames_and_vectors():
    search = GridSearchCV(
        cate(Ridge()), {"estimator__estimator__alpha": [1e5, 1]}, cv=2
    )
    best = search.fit(X, y).best_estimator_
    assert best.estimator.estimator.alpha == 1
    assert outcome_scorer("r2")(search, X, y) == pytest.approx(best.score(X, y))
    assert -0.1 < transport_scorer(best, X) < 0
    expected = pickle.loads(pickle.dumps(best)).predict(X)
    frame = pl.from_pandas(X.astype({"dose": str})).cast({"dose": pl.Enum(DOSES)})
    assert_allclose(cate(Ridge()).fit(frame, y).predict(frame), expected)
    by_vector, rows = cate(Ridge(), treatment=None, mediators=[0]), X[["m", "w"]].values
    by_vector.fit(rows, y, treatment=X["dose"])
    assert_allclose(by_vector.predict(rows, treatment=X["dose"]), expected)
    table = average_effects(by_vector, rows, y, treatment=X["dose"], n_repeats=1)
    assert list(dict.fromkeys(table.level)) == DOSES[1:]


def test_whole_weights_equal_repeated_rows():
    weight, columns = 1 + X.index % 3, X[["dose", "m"]]
    estimator = cate(LinearRegression(), transport=GaussianTransport())
    weighted = estimator.fit(columns, y, sample_weight=weight).predict(columns)
    rows = X.index.repeat(weight)
    assert_allclose(
        estimator.fit(columns.loc[rows], y[rows]).predict(columns), weighted
    )


@pytest.mark.slow
def test_workers_give_the_same_numbers_and_warnings():
    rows, found = X.assign(w=X["w"].mask(X.index < 50)), []
    for n_jobs in (1, 2):
        with pytest.warns(DataWarning, match="At the level '.*': Values are missing"):
            found.append(cate().set_params(n_jobs=n_jobs).fit(rows, y).predict(rows))
    assert_allclose(*found)


def test_a_map_weighted_to_each_pair_draws_a_warning():
    estimator = cate(transport=GaussianTransport(), propensity=LogisticRegression())
    with pytest.warns(Warning) as caught:  # noqa: PT030
        estimator.fit(X, y)
    assert any(
        w.category is ConfoundingWarning and "other rows" in str(w.message)
        for w in caught
    )


TEXT = X["dose"].astype(str)


@pytest.mark.parametrize(
    ("dose", "control", "message"),
    [
        (TEXT.mask(X.index < 3, "huge"), "none", r"'huge' \(3 rows\).*Merge rare"),
        (
            TEXT.mask(X.index < 50, "Low "),
            "none",
            "'Low ' and 'low' differ only in case",
        ),
        (X["m"].clip(0), 0, "continuous dose. .*DoseCATE"),
        (TEXT, None, "Say which is the control"),
        (TEXT.mask(X.index < 3), "none", "missing"),
    ],
)
def test_bad_treatments_say_what_to_do(dose, control, message):
    with pytest.raises(ValueError, match=message):
        cate(control=control).fit(X.assign(dose=dose), y)


def test_other_refusals(fitted):
    with pytest.raises(ValueError, match=r"has 'new' in 4,000 rows.*fit again"):
        fitted.predict(X.assign(dose="new"))
    with pytest.raises(ValueError, match="`to` must be one of"):
        fitted.counterfactual(X, to="new")
    with pytest.raises(ValueError, match="use OneVsControl"):
        fitted.estimator.fit(X, y)
    with pytest.raises(TypeError, match="around OneVsControl"):
        OneVsControl(Ridge()).fit(X, y)
    labels = np.where((TEXT == "high") & (y > 3), "c", np.where(y > 0, "b", "a"))
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(ValueError, match="level 'low' have only"),
    ):
        cate(LogisticRegression()).fit(X, labels)
    assert_array_equal(fitted.predict(X[:1]), fitted.predict(X)[:1])


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
@pytest.mark.parametrize("read", [lambda z: z.clip(0), lambda z: 1.0 * (z > 0)])
def test_a_row_keeps_its_rank_through_a_tie_of_the_controls(read):
    rng, n = np.random.default_rng(0), 9_000
    (w, z, noise), dose = rng.normal(size=(3, n)), rng.integers(3, size=n)
    m = read(z - 2 + 1.5 * np.arange(3)[:, None])
    X = pd.DataFrame({"dose": dose, "m": np.choose(dose, m), "w": w})
    cate = OneVsControl(MutatisMutandisCATE(treatment="dose", mediators=["m"]))
    cate.fit(X, X["m"] + w + 0.3 * noise)
    rows = (dose == 1) & (m[1] > 0)
    truth = (m[2] - m[0])[rows].mean()
    assert cate.predict(X)[rows, 1].mean() == pytest.approx(truth, abs=0.08)
    assert (cate.counterfactual(X, to=2)["m"] >= X["m"])[rows].all()
    assert_allclose(cate.predict(X).mean(axis=0), (m[1:] - m[0]).mean(1), atol=0.06)


def test_scaled_doses_keep_the_lowest_as_the_control():
    rng = np.random.default_rng(0)
    dose, noise = rng.integers(3, size=600), rng.normal(size=600)
    X, y = np.column_stack([dose, dose + noise]), 2 * dose + noise
    cate = OneVsControl(MutatisMutandisCATE(LinearRegression(), treatment=0))
    scaled = make_pipeline(StandardScaler(), clone(cate)).fit(X, y)
    assert_allclose(scaled.predict(X), cate.fit(X, y).predict(X), atol=1e-6)
    with pytest.raises(ValueError, match="e.g. control=0"):
        cate.fit(X - [1, 0], y)
