"""Strata, and weights that count people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit

from benchmarks.designs import counts
from otcate import MutatisMutandisCATE, average_effects, bootstrap, cross_fit
from otcate._input import Strata, read_rows, rows_in_use
from otcate._study._estimate import Estimate
from otcate._study._sampling import Sampling
from otcate.exceptions import DataWarning

SEEDS = st.integers(0, 10_000)
PLAIN = MutatisMutandisCATE(treatment="t", mediators=[])
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
LINEAR = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=[])


@given(SEEDS)
def test_the_error_is_that_of_the_stratified_jackknife(seed):
    rng, sizes = np.random.default_rng(seed), np.array([2.0, 3, 4])
    x, weight, unit = rng.normal(size=24), rng.uniform(0.5, 2, 24), np.arange(24) // 3
    of_unit = np.array([0, 0, 1, 1, 1, 2, 2, 2, 2])  # The last unit has no weight.
    stratum, mean, variance = of_unit[unit], np.average(x, weights=weight), 0
    for k, h in enumerate(of_unit):
        growth = sizes[h] / (sizes[h] - 1)
        others = weight * (unit != k) * np.where(stratum == h, growth, 1)
        variance += (np.average(x, weights=others) - mean) ** 2 / growth
    found = Estimate.of_mean(
        x, weight, Sampling(24, unit, None, Strata(stratum, sizes))
    )
    assert found.error == pytest.approx(variance**0.5)
    assert found.freedom <= 6


@given(SEEDS, st.booleans())
def test_a_count_gives_the_error_of_repeated_rows(seed, has_strata):
    rng = np.random.default_rng(seed)
    x, factor, number = rng.normal(size=8), rng.uniform(1, 2, 8), rng.integers(1, 9, 8)

    def error(rows, counts):
        sizes = np.bincount(np.arange(8) % 2, number)
        sampling = Sampling(
            len(rows), None, counts, Strata(rows % 2, sizes) if has_strata else None
        )
        weight = factor[rows] * (1 if counts is None else counts)
        return Estimate.of_mean(x[rows], weight, sampling).error

    rows = np.arange(8)
    assert error(rows, 1.0 * number) == pytest.approx(error(rows.repeat(number), None))


@pytest.fixture(scope="module")
def nhanes(data_dir):
    data = pd.read_csv(data_dir / "nhanes.csv.gz").astype({"race": "category"})
    weight = data.WTMEC2YR * data.HI_CHOL.notna()
    design = {
        "sample_weight": weight,
        "clusters": data.SDMVPSU,
        "strata": data.SDMVSTRA,
    }
    return data.assign(t=data.RIAGENDR - 1), design


@pytest.mark.parametrize(
    ("columns", "in_r"),
    [([], (0.02235, 0.00748)), (["agecat", "race"], (0.0202, 0.0078))],
)
def test_nhanes_gives_the_errors_of_rs_survey(nhanes, columns, in_r):
    data, design = nhanes
    table = average_effects(PLAIN, data[["t", *columns]], data.HI_CHOL, **design)
    assert_allclose([table.estimate[0], table.standard_error[0]], in_r, rtol=0.03)
    margin = stats.t.ppf(0.975, 16) * table.standard_error[0]
    assert table.high[0] - table.estimate[0] == pytest.approx(margin)
    assert "31 clusters, from 15 strata with 16 degrees of freedom" in table.heading
    assert "Weights: a survey's" in table.heading


@pytest.mark.slow
def test_the_bootstrap_gives_that_error_too(nhanes):
    data, design = nhanes
    X = data[["t"]].assign(one=1.0)
    found = bootstrap(
        LINEAR,
        X,
        data.HI_CHOL,
        method="normal",
        n_resamples=400,
        random_state=0,
        **design,
    )
    assert found.standard_error == pytest.approx(0.00748, rel=0.1)
    margin = stats.t.ppf(0.975, 16) * found.standard_error
    assert found.high - found.estimate == pytest.approx(margin)


rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"t": np.arange(240) % 2, "w": rng.normal(size=240)})
Y = ROWS.t + ROWS.w + rng.normal(size=240)
UNIT, STRATUM = np.arange(240) // 10 % 2, np.arange(240) // 20


@pytest.mark.parametrize("function", [cross_fit, bootstrap])
def test_a_stratum_needs_two_units_of_any_weight(function):
    kept = np.arange(240) >= 10
    design = {"clusters": UNIT[kept], "strata": STRATUM[kept]}
    with pytest.raises(
        ValueError, match=r"one unit in `clusters` in the stratum 0.*weight of 0"
    ):
        function(LINEAR, ROWS[kept], Y[kept], **design)
    few = {"n_resamples": 5} if function is bootstrap else {"n_repeats": 1}
    design = {"clusters": UNIT, "strata": STRATUM, "sample_weight": 1 * kept}
    assert "strata" in repr(function(LINEAR, ROWS, Y, **design, **few))


def test_units_that_repeat_across_strata_get_advice():
    with pytest.raises(ValueError, match=r"has 2 clusters.*pass `strata`"):
        cross_fit(LINEAR, ROWS, Y, clusters=UNIT)
    with pytest.warns(DataWarning, match=r"only 4 clusters.*pass `strata`"):
        cross_fit(LINEAR, ROWS, Y, clusters=STRATUM % 4, cv=2, n_repeats=1)
    cross_fit(LINEAR, ROWS, Y, clusters=STRATUM % 5, cv=2, n_repeats=1)


def test_cases_and_controls_have_the_error_of_an_odds_ratio():
    cells = np.array(
        [600, 60, 300, 60]
    )  # Untreated, then treated; controls, then cases.
    t, is_case = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], cells, axis=1)
    design = {"sample_weight": np.where(is_case, 1, 1_000), "strata": is_case}
    table = average_effects(
        PLAIN, pd.DataFrame({"t": t}), is_case, scale="ratio", **design
    )
    assert table.estimate[0] == pytest.approx(2, rel=0.001)
    woolf = (1 / cells).sum() ** 0.5
    assert table.standard_error[0] / 2 == pytest.approx(woolf, rel=0.05)


@given(SEEDS, st.sampled_from([1, 100, 10**9]))
def test_the_pieces_keep_each_count_and_stay_few(seed, scale):
    number = (
        np.random.default_rng(seed).integers(4, size=12) ** 3 * scale + np.eye(12)[0]
    )
    rows = read_rows(np.eye(12), None, None, number, weight_type="frequency")
    pieces, origin = rows_in_use(rows, 5)
    assert_allclose(np.bincount(origin.rows, pieces.weight, 12), number, rtol=0)
    assert len(pieces) <= 40_000 + 5 * 12


QUESTIONS = [
    lambda study: study.average_effects(scale="ratio", by="age"),
    lambda study: study.effect_curve("m"),
    lambda study: study.distribution_effects(at=0),
    lambda study: study.heterogeneity(n_groups=2),
]


def both(n_people):
    X, y, design, _ = counts(np.random.default_rng(0), n_people)
    rows = X.index.repeat(design["sample_weight"])
    table = cross_fit(CATE, X, y, n_repeats=1, **design)
    return table, cross_fit(CATE, X.loc[rows], y[rows], n_repeats=1)


def test_a_small_table_gives_exactly_the_repeated_rows():
    table, repeated = both(20_000)
    for ask in QUESTIONS:
        pd.testing.assert_frame_equal(ask(table).to_frame(), ask(repeated).to_frame())
    assert "counts of people in 24 rows" in repr(table)


@pytest.mark.parametrize(
    "n_people", [20_001, pytest.param(400_000, marks=pytest.mark.slow)]
)
def test_a_large_table_gives_them_within_the_noise_of_the_folds(n_people):
    table, repeated = both(n_people)
    for ask in QUESTIONS[:3]:
        found, expected = ask(table), ask(repeated)
        kept = found.statistic != "proportion_mediated"
        kept &= expected.standard_error > 1e-5  # Nobody moves up from the top.
        gaps = (found.estimate - expected.estimate) / expected.standard_error
        assert np.abs(gaps[kept]).max() < 0.3
        assert_allclose(found.standard_error[kept], expected.standard_error[kept], 0.05)


def test_a_huge_table_has_the_error_of_two_binomial_shares():
    X, y = pd.DataFrame({"t": [0, 0, 1, 1]}), [0, 1, 0, 1]
    number = np.array([10**10, 400, 10**9, 90])
    design = {"sample_weight": number, "weight_type": "frequency"}
    study = cross_fit(PLAIN, X, y, **design)
    table, (p0, p1) = study.average_effects(), number[1::2] / number[::2]
    assert table.estimate[0] == pytest.approx(p1 - p0, rel=1e-5)
    assert table.standard_error[0] == pytest.approx(
        (p0 / 1e10 + p1 / 1e9) ** 0.5, rel=0.01
    )
    assert "Events: 90 among the treated (1) and 400 among" in table.heading
    assert np.average(study.scores(), weights=number) == pytest.approx(
        p1 - p0, rel=1e-5
    )


def test_given_folds_are_those_of_the_tables_rows():
    design = {"sample_weight": np.full(240, 3), "weight_type": "frequency"}
    study = cross_fit(LINEAR, ROWS, Y, cv=PredefinedSplit(STRATUM % 3), **design)
    assert (study.folds[0] == STRATUM % 3).all()


@pytest.mark.parametrize("strata", [None, STRATUM])
def test_the_bootstrap_draws_people(strata):
    design = {"sample_weight": np.full(240, 10**7), "weight_type": "frequency"}
    found = bootstrap(
        LINEAR, ROWS, Y, n_resamples=150, strata=strata, random_state=0, **design
    )
    fit = LinearRegression().fit(ROWS, Y)
    error = np.std(Y - fit.predict(ROWS)) * (4 / 240e7) ** 0.5
    assert found.standard_error == pytest.approx(error, rel=0.2)
    assert "counts of people" in repr(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weight_type": "counts"}, "`weight_type` must be one of"),
        ({"weight_type": "frequency"}, "`sample_weight`, which is not given"),
        (
            {"weight_type": "frequency", "sample_weight": 1 + UNIT / 2},
            "fractions in 120 rows",
        ),
        ({"strata": "stratum"}, "`strata` takes one label per row"),
    ],
)
def test_bad_designs_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cross_fit(LINEAR, ROWS, Y, **options)
