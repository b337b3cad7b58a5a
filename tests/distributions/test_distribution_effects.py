"""Effects along the distribution, against NumPy, closed forms and published values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks import distributions
from otcate import MutatisMutandisCATE, OneVsControl, cross_fit
from otcate.exceptions import DataWarning
from otcate.plot import DistributionDisplay, LevelsDisplay

rng = np.random.default_rng(0)
w, drift, noise = rng.normal(size=(3, 6_000))
t = 1 * (w + rng.logistic(size=6_000) > 0)
X = pd.DataFrame({"t": t, "m": t / 2 + drift, "w": w})
y = t + X["m"] + w + (1 + t) * noise
LAWS = stats.norm(0, 3**0.5), stats.norm(1.5, 6**0.5), stats.norm(1, 6**0.5)
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
QUICK = {"n_repeats": 1, "cv": 2}


@pytest.fixture(scope="module")
def study():
    return cross_fit(CATE, X, y, **QUICK)


def raw_study(t, y, estimator=None, **options):
    cate = estimator or MutatisMutandisCATE(treatment=0, mediators=[])
    return cross_fit(cate, t[:, None], y, **QUICK, **options)


def assert_near(result, true):
    assert (
        np.abs(result.estimate - np.ravel(true)) < 3.3 * result.standard_error
    ).all()


def test_normal_outcomes_give_the_closed_forms(study):
    ranks, at = [0.1, 0.5, 0.9], [-2, 0.5, 3]
    result = study.distribution_effects(quantiles=ranks)
    assert_near(result, distributions.parts(*(law.ppf(ranks) for law in LAWS)))
    by_value = study.distribution_effects(at=at)
    assert_near(by_value, distributions.parts(*(law.cdf(at) for law in LAWS)))
    spreads = (np.array([law.var(), np.ptp(law.ppf([0.1, 0.9]))]) for law in LAWS)
    assert_near(result.inequality, distributions.parts(*spreads)[:3].T)
    assert [result.to_frame().columns[0], by_value.to_frame().columns[0]] == [
        "quantile",
        "at",
    ]


def test_the_options_choose_the_laws(study):
    other = stats.norm(0.5, 3**0.5).ppf(0.9) - LAWS[0].ppf(0.9)
    result = study.distribution_effects(quantiles=0.9, direct_at="treated")
    assert result.low[2] < other < result.high[2]
    treated = study.distribution_effects(quantiles=0.5, target="treated")
    assert treated.estimate[4] == pytest.approx(np.median(y[t == 1]), abs=0.01)
    narrow = study.distribution_effects(quantiles=0.5, confidence_level=0.5)
    assert np.ptp([narrow.low[0], narrow.high[0]]) < 2 * treated.standard_error[0]


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_the_models_of_the_chances_make_up_for_a_wrong_propensity():
    cate = MutatisMutandisCATE(
        treatment="t", mediators=[], propensity=DummyClassifier()
    )
    outcome, ranks = t + 2 * w + noise, np.array([0.1, 0.3, 0.6, 0.9])
    result = cross_fit(cate, X[["t", "w"]], outcome, **QUICK).distribution_effects(
        quantiles=ranks
    )
    assert_allclose(result.estimate[:4], 1, atol=0.2)
    assert np.median(outcome[t == 1]) - np.median(outcome[t == 0]) > 2.5


@pytest.mark.filterwarnings("ignore:y has .* far beyond")
@settings(max_examples=10)
@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-9, 0.5, 3]))
def test_with_nothing_to_adjust_for_it_is_the_weighted_sample(seed, unit):
    rng, t = np.random.default_rng(seed), np.arange(200) % 2
    y, counts = np.ceil(rng.gamma(2 + t) / unit) * unit, rng.integers(1, 4, 200)
    result = raw_study(t, y, sample_weight=counts).distribution_effects(
        quantiles=(ranks := [0.2, 0.5, 0.75])
    )
    groups = [y[t == k].repeat(counts[t == k]) for k in (0, 1)]
    expected = [np.quantile(x, ranks, method="inverted_cdf") for x in groups]
    assert_allclose(result.estimate[3:], np.ravel(expected))
    ginis = [np.abs(x - x[:, None]).mean() / (2 * x.mean()) for x in groups]
    gaps = groups[1].var() - groups[0].var(), ginis[1] - ginis[0]
    assert_allclose(result.inequality.estimate[[0, 2]], gaps, atol=1e-9)
    ends = result.band_low, result.low, result.estimate, result.high, result.band_high
    assert (np.diff(ends, axis=0) >= 0).all()
    assert ((result.p_value[:3] < 0.05) == (result.low * result.high > 0)[:3]).all()


def test_the_error_of_a_quantile_is_the_influence_over_the_density():
    rng, t, ranks = np.random.default_rng(0), np.arange(40_000) % 2, [0.25, 0.5]
    study = raw_study(t, rng.normal(size=40_000))
    density = stats.norm.pdf(stats.norm.ppf(ranks))
    error = np.sqrt(2 * np.array([0.25 * 0.75, 0.25]) / 20_000) / density
    found = study.distribution_effects(quantiles=ranks).standard_error[:2]
    assert_allclose(found, error, rtol=0.15)  # The density itself is off by about 5%.


def test_the_error_of_the_gini_is_the_jackknifes():
    rng, t = np.random.default_rng(0), np.arange(300) % 2
    y, variance = rng.gamma(2, size=300), 0
    for x in y[t == 0], y[t == 1]:
        ginis = [distributions.inequality(np.delete(x, k))[2] for k in range(150)]
        variance += 149 * np.var(ginis)
    error = (
        raw_study(t, y).distribution_effects(quantiles=0.5).inequality.standard_error
    )
    assert error[2] == pytest.approx(variance**0.5, rel=0.03)


def test_at_the_edge_of_a_heap_the_interval_holds_both_values():
    t = np.arange(400) // 200
    y = np.r_[np.repeat([0, 1, 2], [40, 62, 98]), np.repeat([0, 1, 2], [20, 78, 102])]
    result = raw_study(t, y).distribution_effects(quantiles=[0.5, 0.8])
    assert [*result.estimate[:2], *result.low[:2], *result.high[:2]] == [
        1,
        0,
        -1,
        0,
        1,
        0,
    ]


def test_curves_never_decrease_on_few_rows():
    study = cross_fit(CATE, X[:150], y[:150], **QUICK)
    for points in (
        {"quantiles": np.linspace(0.1, 0.9, 30)},
        {"at": np.linspace(-9, 9, 60)},
    ):
        curves = study.distribution_effects(**points).estimate.reshape(5, -1)[3:]
        assert (np.diff(curves) >= 0).all()
    assert_allclose(curves[:, [0, -1]], [[0, 1], [0, 1]])


def test_a_binary_outcome_gives_the_tables_chances():
    study = cross_fit(CATE, X[:1_000], y[:1_000] > 1, **QUICK)
    result, table = study.distribution_effects(at=0), study.average_effects()
    assert_allclose(result.estimate, [*-table.estimate[:3], *1 - table.estimate[4:]])
    assert_allclose(result.standard_error, table.standard_error[[0, 1, 2, 4, 5]], 1e-3)


def test_clusters_of_copies_leave_the_errors_as_they_were():
    rows = np.arange(600).repeat(4)
    plain = raw_study(t[:600], noise[:600]).distribution_effects(at=[0, 1])
    study = raw_study(t[rows], noise[rows], clusters=rows)
    assert_allclose(
        study.distribution_effects(at=[0, 1]).standard_error,
        plain.standard_error,
        rtol=0.02,
    )


def test_each_level_has_its_lines_and_its_picture():
    dose = np.arange(6_000) % 3
    levels = OneVsControl(MutatisMutandisCATE(treatment=0, mediators=[]))
    result = raw_study(dose, dose + noise, levels).distribution_effects(quantiles=0.5)
    effects = result.to_frame().query("statistic == 'effect'")
    assert_allclose(effects["estimate"], effects["level"].astype(float), atol=0.1)
    assert result.inequality.level.tolist() == [1, 1, 2, 2]
    assert isinstance(DistributionDisplay.from_result(result), LevelsDisplay)
    display = DistributionDisplay.from_result(result, level=2)
    assert display.values["effect"] == effects["estimate"].iloc[1]


def test_the_picture_draws_the_table_in_order(study):
    result = study.distribution_effects(quantiles=np.linspace(0.9, 0.1, 9))
    artists = DistributionDisplay.from_result(result).artists_
    for name, values in zip(
        result.statistic[::9], result.estimate.reshape(5, 9), strict=True
    ):
        assert_allclose(artists[name].get_ydata(), values[::-1])
    assert_allclose(artists["effect_band"].get_ydata()[:9], result.band_low[8::-1])
    with pytest.raises(TypeError, match="distribution_effects"):
        DistributionDisplay.from_result(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [10, 50]}, "between 0 and 1"),
        ({"quantiles": []}, "a number or a list"),
        ({"quantiles": 0.5, "at": 1}, "Pass one"),
        ({"at": [1, np.nan]}, "a number or a list"),
        ({"target": "some"}, "`target` must be"),
    ],
)
def test_bad_points_are_refused(study, options, message):
    with pytest.raises(ValueError, match=message):
        study.distribution_effects(**options)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.ConfoundingWarning")
def test_right_outcome_models_mend_a_wrong_propensity_between_the_anchors():
    rng = np.random.default_rng(0)
    age, luck = rng.normal(size=(2, 20_000))
    is_treated = rng.random(20_000) < np.where(np.abs(age) > 1, 0.8, 0.3)
    cate = MutatisMutandisCATE(
        treatment=0, mediators=[], propensity=LogisticRegression()
    )
    study = cross_fit(cate, np.c_[is_treated, age], age + 0.4 * luck, **QUICK)
    result = study.distribution_effects(quantiles=0.05)
    assert abs(result.inequality.estimate[0]) < 0.03  # The raw gap is 0.9.


@pytest.mark.filterwarnings("ignore::otcate.exceptions.DataWarning")
@pytest.mark.parametrize(("values", "label"), [([1, 2], None), ([0, 50, 100], 50)])
def test_at_is_in_the_numbers_of_y_even_if_they_are_classes(values, label):
    answers = np.random.default_rng(0).choice(values, 400)
    cate = MutatisMutandisCATE(treatment=0, mediators=[], pos_label=label)
    result = raw_study(t[:400], answers, cate).distribution_effects(at=values[-2])
    shares = [np.mean(answers[t[:400] == a] <= values[-2]) for a in (0, 1)]
    assert_allclose(result.estimate[1:], shares, atol=0.002)
    assert "probability" not in result.heading


def test_beyond_all_values_the_band_is_as_narrow_as_the_counts_allow(study):
    result = study.distribution_effects(at=[-100, 0, 100])
    assert 0 < result.band_high[0] < 0.005
    assert result.band_high[2] == pytest.approx(result.band_high[0], rel=0.01)


def test_labels_and_constants_have_no_quantiles():
    labels = np.array(["a", "b", "c"])[np.arange(300) % 3]
    with pytest.raises(ValueError, match="pass their ranks as y"):
        raw_study(t[:300], labels).distribution_effects()
    with pytest.raises(ValueError, match="y is 7 in all rows"):
        raw_study(t[:300], np.full(300, 7.0)).distribution_effects()


def test_a_quantile_needs_two_rows_beyond_it():
    study = raw_study(np.arange(200) % 2, noise[:200])
    assert study.distribution_effects(quantiles=0.021).diagnostics.passed.all()
    with pytest.warns(
        DataWarning, match="about 1.9 rows lie beyond the quantile 0.981"
    ):
        study.distribution_effects(quantiles=0.981)


def test_a_variance_that_rests_on_far_values_says_so():
    headings = [
        raw_study(t, y).distribution_effects(quantiles=0.5).inequality.heading
        for y in (noise, np.exp(2 * noise))
    ]
    assert ["few far values" in heading for heading in headings] == [False, True]


def test_wages_give_the_published_decomposition(data_dir):
    data = pd.read_csv(data_dir / "cps_men.csv.gz")
    mediators = ["union", "education", "experience"]
    cate = MutatisMutandisCATE(
        treatment="year", control="1983-1985", mediators=mediators
    )
    rows, wage = data[["year", *mediators]], np.log(data["wage"])
    study = cross_fit(cate, rows, wage, sample_weight=data["weights"], n_repeats=1)
    result = study.distribution_effects(quantiles=[0.1, 0.5, 0.9], direct_at="treated")
    published = [0.029, -0.091, 0.051, 0.033, 0.095, 0.123]  # The README of ddecompose.
    assert_allclose(result.estimate[3:9], published, atol=0.015)
    assert result.inequality.estimate[2] == pytest.approx(0.0235, abs=0.002)


@pytest.mark.slow
@pytest.mark.study
def test_intervals_and_bands_cover_for_a_skewed_outcome():
    found = [distributions.one_data_set("log-normal", 1_000, k) for k in range(100)]
    intervals, bands = np.mean([one["quantiles"] for one in found], axis=(0, 2))
    assert 0.93 <= intervals <= 0.975
    assert bands >= 0.92  # The Monte Carlo error is 0.012.


@pytest.mark.parametrize("digits", [0, 6])
def test_the_heading_says_if_quantiles_lie_on_heaps(digits):
    t = np.arange(600) % 2
    y = (t + np.random.default_rng(0).normal(size=600)).round(digits)
    cate = MutatisMutandisCATE(treatment=0, mediators=[])
    study = cross_fit(cate, t[:, None], y, n_repeats=1)
    said = "p-values too large" in study.distribution_effects().heading
    assert said == (digits == 0)
    assert "p-values too large" not in study.distribution_effects(at=0).heading
