"""`missing="impute"` keeps incomplete rows, without bias."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks import missing as study_of
from otcate import (
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    censored,
    confounding_sensitivity,
    cross_fit,
)
from otcate._imputation._impute import Imputer
from otcate._imputation._laws import NoiseRows, Shape
from otcate._input import read_rows
from otcate.exceptions import DataWarning

N = 600
rng = np.random.default_rng(0)
w, noise, error = rng.normal(size=(3, N))
t = w / 2 + rng.logistic(size=N) > 0
X = pd.DataFrame({"t": 1 * t, "m": t + w / 2 + noise, "w": w})
y = X.m + w + error
GAPS = X.assign(m=X.m.mask(y + rng.logistic(size=N) > 2.5))
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
FIT = {"missing": "impute", "n_imputations": 2, "cv": 2}


def imputed(X, y, estimator=CATE, count=1):
    imputer = Imputer.of(estimator, read_rows(X, y), np.random.default_rng(0))
    return [imputer.fill(drawn) for drawn in imputer.draw(count, 0, None)]


def test_with_nothing_missing_it_changes_nothing():
    plain = average_effects(CATE, X, y, cv=2)
    assert repr(average_effects(CATE, X, y, **FIT)) == repr(plain)
    weight = 1 * GAPS.m.notna()
    tables = [
        average_effects(CATE, GAPS, y, sample_weight=weight, cv=2, missing=missing)
        for missing in (None, "impute")
    ]
    pd.testing.assert_frame_equal(*(one.to_frame() for one in tables), check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # The negative controls fail checks.
@pytest.mark.parametrize("name", ["skewed columns", "binary columns"])
def test_the_effects_are_those_of_the_whole_data_where_simple_ways_miss(name):
    whole = study_of.simulate(study_of.DESIGNS[name], 30_000, 0)[0]
    data = study_of.hide(whole, 0.3, 1)

    def fit(data):
        options = {"missing": "impute", "n_imputations": 4, "n_repeats": 1}
        return average_effects(CATE, data.drop(columns="y"), data.y, **options)

    expected, found = fit(whole).estimate, fit(data)
    misses = [
        (np.abs(table.estimate - expected) / found.standard_error)[:3].max()
        for table in (found, fit(data.dropna()), fit(study_of.filled_once(data)))
    ]
    assert misses[0] < 2 < min(misses[1:])


@pytest.mark.parametrize("kind", ["count", "skewed"])
@pytest.mark.parametrize(
    "n_rows", [1_500, pytest.param(10_000, marks=pytest.mark.slow)]
)
def test_a_tail_that_is_all_missing_is_found_from_the_outcome(kind, n_rows):
    frame, outcome = study_of.with_a_lost_tail(kind, n_rows, np.random.default_rng(23))
    gaps = frame.assign(m=frame.m.mask(frame.pop("lost")))
    drawn = imputed(gaps, outcome)[0].table.native.m
    top = frame.m > frame.m.quantile(0.99)
    assert gaps.m[top].isna().mean() > 0.8
    assert drawn[top].mean() == pytest.approx(frame.m[top].mean(), rel=0.2)
    assert drawn.max() < 3 * frame.m.max()


def test_the_draws_follow_the_gaussian_posterior():
    # Given y = m + error, with both standard normal, m has mean y / 2 and variance 1/2.
    rng = np.random.default_rng(1)
    m, error = rng.normal(size=(2, 6_000))
    lacks = m + error + rng.logistic(size=6_000) > 1
    frame = pd.DataFrame({"t": np.arange(6_000) % 2, "m": np.where(lacks, np.nan, m)})
    drawn = np.array(
        [rows.table.column(1) for rows in imputed(frame, m + error, count=5)]
    )
    rest = (drawn - (m + error) / 2)[:, lacks].ravel()
    assert stats.kstest(rest, "norm", (0, 0.5**0.5)).statistic < 0.04
    assert_array_equal(drawn[0, ~lacks], m[~lacks])


def test_the_data_sets_differ_by_as_much_as_a_mean_is_uncertain():
    outcome = np.where(np.arange(N) < 100, error, np.nan)
    frame, cate = X[["t"]], MutatisMutandisCATE(treatment="t", mediators=[])
    means = [rows.y.mean() for rows in imputed(frame, outcome, cate, 100)]
    # Without the uncertainty of the law, the variance would be a sixth of this.
    assert np.var(means) == pytest.approx(
        error[:100].var() * (1 / 100 - 1 / N), rel=0.3
    )


def test_the_draws_follow_the_weighted_rows():
    # No column tells who was sampled less often, and so only the weights can.
    rng, n = np.random.default_rng(5), 2_000
    treated, is_rare = rng.integers(2, size=(2, n))
    outcome, weight = rng.normal(4 * treated * is_rare), 1 + 8 * is_rare
    gaps = np.where(rng.random(n) < 0.4, np.nan, outcome)
    cate = MutatisMutandisCATE(treatment=0, mediators=[])
    table = average_effects(cate, treated[:, None], gaps, sample_weight=weight, **FIT)
    means = [np.average(outcome, weights=weight * (treated == k)) for k in (0, 1)]
    assert_allclose(table.estimate[1:], means, atol=0.2)


@given(st.integers(0, 1_000), st.integers(1, 300))
def test_a_shape_keeps_the_mean_and_has_a_density(seed, n_rows):
    noise = np.random.default_rng(seed).exponential(size=n_rows).round(1)
    shape = Shape.of(
        noise, NoiseRows(np.ones(n_rows), np.arange(n_rows) % 2 == 0), 1e-3
    )
    scores = np.linspace(-6, 6, 20_001)
    values = shape.at(scores)
    assert np.average(values, weights=stats.norm.pdf(scores)) == pytest.approx(
        noise.mean(), abs=0.01
    )
    density = np.exp(shape.log_density((values[1:] + values[:-1]) / 2))
    assert density @ np.diff(values) == pytest.approx((2 * np.pi) ** 0.5, rel=0.01)


def test_each_column_keeps_its_kind():
    rng = np.random.default_rng(2)
    whole = X.assign(
        text=np.where(w > rng.logistic(size=N), "a", "b"),
        grade=pd.Categorical(
            rng.choice(["low", "high", "mid"], N), ["low", "mid", "high"], True
        ),
        count=pd.array(rng.poisson(20, N), "Int64"),
        cost=(rng.random(N) < 0.5) * rng.lognormal(size=N),
    )
    kinds = ["text", "grade", "count", "cost"]
    frame = whole.copy()
    frame[kinds] = whole[kinds].mask(rng.random((N, 4)) < 0.15)
    (rows,) = imputed(
        frame, np.where(np.arange(N) < 50, None, np.where(y > 0, "yes", "no"))
    )
    found = rows.table.native
    assert not found.isna().any(axis=None)
    assert (found[kinds[:2]].dtypes == whole[kinds[:2]].dtypes).all()
    assert set(found.text) == {"a", "b"}
    assert set(rows.y) == {"yes", "no"}
    assert (found["count"] % 1 == 0).all()
    assert found.cost.min() == 0
    assert (found.cost[frame.cost.isna()] == 0).mean() == pytest.approx(0.5, abs=0.17)
    assert frame.isna().any(axis=None)


@pytest.fixture(scope="module")
def study():
    return cross_fit(CATE, GAPS, y.mask(X.index < 30), **FIT)


def test_every_question_is_pooled(study):
    n_gaps = GAPS.m.isna().sum()
    for result in (
        study.average_effects(by="w"),
        study.sensitivity(benchmarks="w").averages,
        study.effect_curve("m"),
        study.heterogeneity(),
        study.distribution_effects(quantiles=0.5),
    ):
        assert f"Imputed 2 times: {n_gaps} in m and 30 in y." in result.heading
        assert result.to_frame().missing_information.dropna().between(0, 1).all()
        assert np.nanmax(result.missing_information) > 0
    assert study.scores().mean() == pytest.approx(study.average_effects().estimate[0])
    assert study.folds.shape == (1, N)
    assert "Imputed 2 times" in study.sensitivity().text


def test_any_container_and_the_short_forms_give_the_same(study):
    expected, outcome = (
        study.average_effects().estimate,
        y.mask(X.index < 30).to_numpy(),
    )
    by_place = MutatisMutandisCATE(treatment=0, mediators=[1])
    for cate, frame in (CATE, pl.from_pandas(GAPS)), (by_place, GAPS.to_numpy()):
        found = confounding_sensitivity(cate, frame, outcome, **FIT).averages
        assert_allclose(found.estimate, expected)


@pytest.mark.slow
def test_workers_change_nothing_and_progress_shows(study, capsys):
    found = cross_fit(CATE, GAPS, y.mask(X.index < 30), n_jobs=2, verbose=1, **FIT)
    assert_array_equal(found.scores("direct"), study.scores("direct"))
    assert "Imputing" in capsys.readouterr().err


def test_it_comes_before_the_steps_of_a_pipeline():
    rng = np.random.default_rng(4)
    frame = GAPS.assign(
        site=np.where(X.index < 40, None, np.where(w > rng.logistic(size=N), "a", "b"))
    )
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    steps = make_column_transformer(
        (StandardScaler(), ["m", "t", "w"]), (encoder, ["site"])
    )
    cate = MutatisMutandisCATE(LinearRegression(), treatment=1, mediators=[0])
    pipeline = make_pipeline(steps, SimpleImputer(), cate)
    table = average_effects(pipeline, frame, y, **FIT)
    assert f"40 in site and {GAPS.m.isna().sum()} in m" in table.heading
    assert abs(table.estimate[1]) < 2.5 * table.standard_error[1]
    with pytest.raises(ValueError, match="The treatment, column 't',"):
        average_effects(pipeline, frame.assign(t=X.t.mask(X.index < 3)), y, **FIT)


@pytest.mark.slow
def test_censored_times_and_levels_are_near_their_complete_results():
    rng, n = np.random.default_rng(3), 4_000
    dose, (w, noise) = rng.integers(3, size=n), rng.normal(size=(2, n))
    whole = pd.DataFrame({"t": dose, "m": dose / 2 + noise, "w": w})
    time, end = rng.exponential(np.exp(-0.7 * whole.m)), rng.exponential(3, n)
    times = censored(np.minimum(time, end), time < end)
    gaps = whole.assign(m=whole.m.mask(rng.random(n) < 0.5 * (times["time"] < 0.5)))
    cate = OneVsControl(MutatisMutandisCATE(treatment="t", mediators=["m"], horizon=1))
    study = cross_fit(cate, gaps, times, **FIT)
    found, expected = study.average_effects(), average_effects(cate, whole, times, cv=2)
    kept = found.statistic != "proportion_mediated"
    assert (np.abs(found.estimate - expected.estimate) < 1.5 * found.standard_error)[
        kept
    ].all()
    curve = study.distribution_effects(at=1)
    assert curve.estimate[0] == pytest.approx(found.estimate[0], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"X": X.assign(w=np.nan)}, "Column 'w' is missing in all rows, so"),
        (
            {"X": X.assign(m=X.m.mask(t))},
            r"'m' is missing in all rows of the treated group \(1\)",
        ),
        ({"y": y.mask(~t)}, "y is missing in all rows of the control group"),
        (
            {"X": GAPS.assign(t=X.t.mask(X.index < 2))},
            r"column 't',.*missing \(2 rows\)",
        ),
        ({"missing": "drop"}, "`missing` must be None or"),
        ({"missing": None, "n_imputations": 20}, "Column 'm' is missing"),
        ({"missing": None}, "`n_imputations` needs"),
        ({"X": GAPS.assign(m=GAPS.m.mask(X.index < 1, np.inf))}, "infinite in 1 row"),
        ({"sample_weight": GAPS.m.abs()}, "`sample_weight` is missing"),
        ({"strata": GAPS.m}, "`strata` is missing"),
    ],
)
def test_an_error_names_the_column_and_the_option(change, words):
    with pytest.raises(ValueError, match=words) as raised:
        cross_fit(**{"estimator": CATE, "X": GAPS, "y": y} | FIT | change)
    assert '"impute"' in str(raised.value)


def test_the_other_messages_name_it_too():
    for call in CATE.fit, lambda *data: bootstrap(CATE, *data):
        with pytest.raises(ValueError, match='missing="impute"'):
            call(X, y.mask(t))
    linear = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["w"])
    with pytest.raises(ValueError, match='missing="impute"'):
        cross_fit(linear, GAPS, y)
    with pytest.warns(DataWarning, match='missing="impute"'):
        cross_fit(CATE, X.assign(w=X.w.mask(X.index < 9)), y, cv=2, n_repeats=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("n_known", "passes"), [(9, False), (10, True)])
def test_few_known_values_draw_a_warning(n_known, passes):
    checks = cross_fit(CATE, X, y.mask(t & (t.cumsum() > n_known)), **FIT).diagnostics
    assert checks.passed[checks.check == "few known values"].tolist() == [passes]


@pytest.mark.slow
def test_nhefs_as_it_comes_agrees_with_mice():
    data = pytest.importorskip("causaldata").nhefs.load_pandas().data
    columns = "qsmk wt82_71 sex race age education smokeintensity smokeyrs exercise"
    cate = MutatisMutandisCATE(treatment="qsmk", mediators=["wt82_71"])
    frame = data[[*columns.split(), "active", "wt71"]]
    table = average_effects(cate, frame, data.sbp, missing="impute")
    # Twenty imputations by R's mice, and linear models: direct, then indirect.
    assert ((table.low[1:3] < [1.01, 0.85]) & (table.high[1:3] > [1.01, 0.85])).all()
    assert "Imputed 20 times: 63 in wt82_71 and 77 in y." in table.heading
