import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from otcate import (
    IPWCATE,
    GaussianTransport,
    MatchingCATE,
    MutatisMutandisCATE,
    bootstrap,
    sample_size_curve,
)
from otcate.datasets import make_gaussian_sem
from otcate.exceptions import RefitWarning
from otcate.inference._draws import SamplingScheme

pytestmark = pytest.mark.filterwarnings("ignore:.* of the rows lie outside")

SEM = make_gaussian_sem(600, random_state=0)
X, y = SEM.data, SEM.target
T = X["treatment"].to_numpy()
AT = pd.DataFrame({"x1": [-1.0, 0, 1], "x2": 0.0, "xc": 0.0, "treatment": 0})
CATE = MutatisMutandisCATE(
    LinearRegression(), None, GaussianTransport("std"), treatment=3, mediators=[0, 1]
)


def run(estimator=CATE, X=X, y=y, **options):
    return bootstrap(
        estimator, X, y, **{"n_resamples": 20, "random_state": 0, **options}
    )


@pytest.mark.study
@pytest.mark.slow
def test_the_standard_error_of_a_difference_in_means():
    cate = MutatisMutandisCATE(
        LinearRegression(), None, GaussianTransport(), treatment=1
    )
    result = run(cate, X[["x1", "treatment"]].to_numpy(), n_resamples=400)
    assert result.estimate == pytest.approx(y[T == 1].mean() - y[T == 0].mean())
    expected = np.hypot(stats.sem(y[T == 1]), stats.sem(y[T == 0]))
    assert result.standard_error == pytest.approx(expected, rel=0.1)
    assert (result.band_low, result.band_high) == (result.low, result.high)


def test_each_refit_is_a_fresh_fit_on_its_resample():
    def by_hand(fitted, rows):
        return clone(CATE).fit(rows, y[rows.index]).predict(rows)

    assert_allclose(*run(statistic=["effect", by_hand], n_resamples=3).distribution.T)


@pytest.mark.slow
def test_the_three_methods_and_the_band():
    options = {"at": AT, "n_resamples": 99, "confidence_level": 0.9}
    percentile, basic, normal = (
        run(method=method, **options) for method in ("percentile", "basic", "normal")
    )
    estimate, ordered = percentile.estimate, np.sort(percentile.distribution, axis=0)
    assert_allclose(estimate, CATE.fit(X, y).predict(AT))
    assert_allclose([percentile.low, percentile.high], ordered[[4, 94]])
    assert_allclose([basic.high, basic.low], 2 * estimate - ordered[[4, 94]])
    error = ordered.std(axis=0, ddof=1)
    assert_allclose(
        [normal.low, normal.high], stats.norm.interval(0.9, estimate, error)
    )
    draws = normal.distribution
    inside = (normal.band_low - 1e-12 <= draws) & (draws <= normal.band_high + 1e-12)
    assert inside.all(axis=1).sum() == 90
    assert (percentile.band_low <= percentile.low).all()


@pytest.mark.slow
@pytest.mark.parametrize("at", [None, AT])
def test_a_list_shares_its_refits(at):
    def treated(fitted, rows):
        return fitted.decompose(rows).outcome_treated

    names = ["effect", "direct", "indirect", "outcome_control", treated, "ratio"]
    result = run(at=at, statistic=[*names, "mediator_effects"])
    effect, direct, indirect, low, high, ratio, *shares = result.distribution.swapaxes(
        0, 1
    )
    assert_allclose(effect, run(at=at).distribution)
    assert_allclose(effect, direct + indirect)
    assert_allclose(effect, high - low)
    assert_allclose(ratio, high / low)
    assert_allclose(sum(shares), indirect)
    assert_allclose(
        np.stack(shares, -1), run(at=at, statistic="mediator_effects").distribution
    )
    assert result.statistics[-4:] == ["treated", "ratio", "via x1", "via x2"]
    table = result.to_frame()
    assert_array_equal(
        table["low"][table["statistic"] == "direct"], np.ravel(result.low[1])
    )
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.slow
def test_multiclass_results_are_labelled():
    labels = np.array(["<i>a", "b", "c"])[np.digitize(y, [2.5, 4])]
    cate = MutatisMutandisCATE(LogisticRegression(), treatment=3, mediators=[0, 1])
    result = run(cate, y=labels, at=AT, statistic=["effect", "direct"], n_resamples=5)
    assert result.band_high.shape == (2, 3, 3)
    row = result.to_frame().query(
        "statistic == 'effect' and x1 == 1 and `class` == 'b'"
    )
    assert row["estimate"].item() == pytest.approx(
        cate.fit(X, labels).predict(AT)[2, 1]
    )
    assert "<i>" not in result._repr_html_()


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow
def test_every_form_gives_the_same_resamples(routing, frame):
    weight = np.random.default_rng(0).uniform(0.5, 2, len(X))
    options = {"sample_weight": weight, "n_resamples": 2}
    expected = run(at=AT, **options).distribution
    vector = clone(CATE).set_params(treatment=None)
    data, at = (frame(rows.iloc[:, :3].to_dict("list")) for rows in (X, AT))
    with config_context(enable_metadata_routing=routing):
        piped = run(make_pipeline(StandardScaler(), CATE), at=AT, **options)
        assert_allclose(piped.distribution, expected)
        for estimator in (vector, make_pipeline(StandardScaler(), vector)):
            result = run(estimator, data, at=at, treatment=T, at_treatment=0, **options)
            assert_allclose(result.distribution, expected)
        with pytest.raises(ValueError, match="at_treatment=0"):
            run(vector, data, at=at, treatment=T)


@pytest.mark.slow
def test_survey_weights_only_matter_through_their_ratios():
    data, weight = X[["x1", "treatment"]], np.arange(len(X)) % 4
    cate = MutatisMutandisCATE(treatment=1)
    result = run(cate, data, sample_weight=weight)
    effect = cate.fit(data, y, sample_weight=weight).predict(data)
    assert result.estimate == pytest.approx(np.average(effect, weights=weight))
    for factor in (1_000, 0.37):
        scaled = run(cate, data, sample_weight=factor * weight)
        assert_allclose(scaled.distribution, result.distribution, rtol=1e-4)
    kept = weight > 0
    dropped = run(cate, data[kept], y[kept], sample_weight=weight[kept])
    assert_array_equal(dropped.distribution, result.distribution)


@pytest.mark.parametrize("spanning", [False, True])
def test_clusters_are_drawn_whole(spanning):
    clusters = np.arange(600) // 20 if spanning else 100 * T + np.arange(600) % 15

    def inspect(fitted, rows):
        counts = pd.Series(np.bincount(rows.index, minlength=600)).groupby(clusters)
        assert (counts.nunique() == 1).all()
        return counts.first().sum(), counts.first()[:15].sum()

    drawn = run(statistic=inspect, clusters=clusters.astype(str)).distribution
    assert_array_equal(drawn[:, 0], 30)
    assert (drawn[:, 1] == 15).all() != spanning


def test_drawing_in_blocks_is_still_multinomial(monkeypatch):
    monkeypatch.setattr("otcate.inference._draws._BLOCK", 7)
    design, rng = SamplingScheme.of(np.arange(30) >= 20, None), np.random.default_rng(0)
    counts = np.array([design.draw(rng, 30) for _ in range(3_000)])
    assert_array_equal(counts[:, :20].sum(axis=1), 20)
    assert_allclose(counts.mean(axis=0), 1, atol=0.08)
    first_block = counts[:, :7].sum(axis=1)
    assert first_block.var() == pytest.approx(stats.binom.var(20, 7 / 20), rel=0.1)


@pytest.mark.slow
def test_group_sizes_vary_only_under_adjustment():
    def treated(fitted, rows):
        return rows["treatment"].sum()

    assert_array_equal(run(statistic=treated).distribution, T.sum())
    adjusted = clone(CATE).set_params(propensity=LogisticRegression())
    result = run(adjusted, statistic=treated, n_resamples=60)
    assert result.standard_error == pytest.approx(np.sqrt(600 * T.var()), rel=0.3)


def test_a_callable_may_ask_for_groups_and_weights():
    def on_everyone(fitted, rows, treatment, sample_weight):
        return np.average(
            fitted.predict(rows, treatment=treatment), weights=sample_weight
        )

    vector = clone(CATE).set_params(treatment=None)
    options = {
        "treatment": T,
        "sample_weight": np.linspace(1, 3, 600),
        "n_resamples": 3,
    }
    result = run(vector, X.iloc[:, :3], statistic=["effect", on_everyone], **options)
    assert_allclose(*result.distribution.T)


@pytest.mark.slow
def test_results_that_would_mislead_say_so():
    centred = y - run(statistic="outcome_control", n_resamples=2).estimate + 1e-3
    with pytest.warns(RefitWarning, match="changes sign"):
        run(y=centred, statistic="ratio")
    assert "too few" in repr(run(n_resamples=18, confidence_level=0.9))
    assert "too few" not in repr(run(n_resamples=19, confidence_level=0.9))
    with pytest.raises(MemoryError, match="fewer resamples"):
        run(statistic=lambda *_: np.zeros(10**6), n_resamples=10**6)


def test_a_query_column_gives_way_to_the_results_own():
    names = {"x1": "low"}
    result = run(X=X.rename(columns=names), at=AT.rename(columns=names), n_resamples=2)
    assert_array_equal(result.to_frame()[["low_", "low"]].T, [AT["x1"], result.low])


def test_too_few_clusters():
    with pytest.raises(ValueError, match="single cluster"):
        run(clusters=T)
    with pytest.warns(RefitWarning, match="only 4 clusters"):
        run(clusters=np.arange(600) % 4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [LinearRegression(), None])
def test_no_resample_loses_a_small_group(model):
    rows = np.r_[np.flatnonzero(T == 0)[:97], np.flatnonzero(T == 1)[:3]]
    data, cate = X.iloc[rows, [0, 3]], MutatisMutandisCATE(model, treatment=1)
    with pytest.warns(UserWarning, match=r"constant.*\[In \d+ of 60 refits"):
        result = run(cate, data, y.iloc[rows], n_resamples=60)
    assert (result.n_failed, len(result.distribution)) == (0, 60)


@pytest.mark.slow
def test_failures_are_counted_and_many_are_an_error():
    def fails_above(limit):
        def statistic(fitted, rows):
            if (rows.index == 0).sum() > limit:
                raise RuntimeError("row 0 came too often")
            return fitted.predict(rows)

        return statistic

    copies = run(statistic=lambda _, rows: (rows.index == 0).sum(), n_resamples=100)
    with pytest.warns(RefitWarning, match="(?s)refits failed.*row 0 came too often"):
        result = run(statistic=fails_above(3), n_resamples=100)
    assert (
        result.n_failed
        == (copies.distribution > 3).sum()
        == 100 - len(result.distribution)
    )
    assert "failed" in repr(result)
    with pytest.raises(ValueError, match="first cause:\nRuntimeError: row 0 came"):
        run(statistic=fails_above(1), n_resamples=100)


def test_a_recurring_warning_is_given_once_with_its_count():
    def noisy(fitted, rows):
        warnings.warn(
            f"mean {rows['x1'].mean()} of 'row{rows.index[9]}' is odd",
            RuntimeWarning,
            stacklevel=1,
        )
        return 0.1

    with pytest.warns(RuntimeWarning, match=r"odd \[In 20 of 20 refits") as caught:
        run(statistic=noisy)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["percentile", "basic", "normal"])
def test_a_constant_statistic_has_zero_width(method):
    result = run(
        at=AT, statistic=[lambda _, at: np.full(3, 0.1), "effect"], method=method
    )
    for bound in (result.low, result.high, result.band_low, result.band_high):
        assert_array_equal(bound[0], 0.1)
    assert_array_equal(result.standard_error[0], 0)


@pytest.mark.parametrize(
    "estimator",
    [IPWCATE(treatment=1), MatchingCATE(treatment=1)],
    ids=["ipw", "matching"],
)
def test_smoothed_estimators(estimator):
    data = X[["xc", "treatment"]]
    estimator.fit(data, y)
    assert run(estimator, data, n_resamples=5).estimate == estimator.average_effect_
    result = run(estimator, data, at=data[:2], n_resamples=5)
    assert_allclose(result.estimate, estimator.predict(data[:2]))
    assert (result.standard_error > 0).all()
    with pytest.raises(ValueError, match=r"no statistic \['direct'\]"):
        run(estimator, data, statistic="direct")


def test_a_transport_with_a_callable():
    transport = GaussianTransport(treatment=3, mediators=[0, 1])
    result = run(transport, y=None, statistic=lambda fitted, _: fitted.coef_)
    assert_allclose(result.estimate, transport.fit(X).coef_)
    assert len(result.to_frame()) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "ate"}, "`statistic` must be one of"),
        ({"statistic": []}, "empty list"),
        ({"statistic": ["effect", lambda *_: [1, 2]]}, "one shape"),
        ({"statistic": lambda *_: np.nan}, "NaN or infinite"),
        ({"method": "bca"}, "`method` must be one of"),
        ({"n_resamples": 1}, "at least 2"),
        ({"confidence_level": 95}, "such as 0.95"),
        ({"at_treatment": 0}, "Pass `at` too"),
        ({"at": [1, 2]}, "at must be a data frame or a 2D array"),
        ({"clusters": "school"}, "one label per row"),
        ({"clusters": np.full(600, np.nan)}, "missing"),
        ({"random_state": "seed"}, "`random_state` must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.slow
def test_the_progress_bar_shows_the_time_left(capsys):
    run()
    assert capsys.readouterr().err == ""
    run(verbose=1)
    assert "20/20 [00:0" in (shown := capsys.readouterr().err)
    assert "<00:00" in shown


@pytest.mark.study
@pytest.mark.slow
def test_the_spread_falls_as_the_root_of_the_sample_size():
    curve = sample_size_curve(
        CATE, X, y, sizes=[100, 900], at=AT[:2], n_resamples=120, random_state=0
    )
    assert_allclose(curve.standard_error[0] / curve.standard_error[1], 3, rtol=0.25)
    assert_allclose(curve.mean, [curve.estimate] * 2, atol=0.1)
    assert curve.to_frame()["size"].tolist() == [100, 100, 900, 900]

    def counts(fitted, rows):
        return len(rows), rows["treatment"].sum()

    drawn = sample_size_curve(
        CATE, X, y, statistic=counts, n_resamples=2, random_state=0
    )
    assert_allclose(drawn.mean, np.outer(drawn.sizes, [1, T.mean()]), atol=1)
    with pytest.raises(ValueError, match="whole numbers of rows"):
        sample_size_curve(CATE, X, y, sizes=[0.1, 0.5])
    with pytest.raises(ValueError, match="fewer than 2 clusters of a group"):
        sample_size_curve(CATE, X, y, sizes=[20], clusters=np.arange(600) // 25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_each_statistic_of_a_list_has_a_band_over_the_query_rows():
    sem = make_gaussian_sem(400, random_state=0)
    data, names = (CATE, sem.data, sem.target), ["effect", "direct", "indirect"]
    options = {"at": sem.data[:7], "n_resamples": 39, "random_state": 0}
    together = bootstrap(*data, statistic=names, **options)
    for k, name in enumerate(names):
        alone = bootstrap(*data, statistic=name, **options)
        departure = np.abs(alone.distribution - alone.estimate) / alone.standard_error
        margin = np.sort(departure.max(axis=1))[37] * alone.standard_error
        high = np.maximum(alone.estimate + margin, alone.high)
        assert_allclose(together.band_high[k], high)
        assert_allclose(together.band_low[k], alone.band_low)


def test_the_shortcut_for_linear_models_changes_no_resample():
    class Unknown(LinearRegression):
        pass

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(200) % 2, "m": rng.normal(size=200)})
    frame["w"], outcome = rng.integers(9, size=200), rng.normal(size=200)
    weight, found = rng.uniform(1, 2, 200), []
    for model in (LinearRegression(), Unknown()):
        cate = MutatisMutandisCATE(model, treatment="t", mediators=["m"])
        options = {"sample_weight": weight, "n_resamples": 4, "random_state": 0}
        found.append(bootstrap(cate, frame, outcome, **options).distribution)
    assert_allclose(*found, atol=1e-9)
