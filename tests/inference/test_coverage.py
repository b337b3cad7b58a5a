"""A small, seeded version of the coverage study in the benchmarks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

from benchmarks.coverage import DESIGNS, one_data_set, query_points, simulate, summarise
from otcate import MutatisMutandisCATE, bootstrap

pytestmark = [pytest.mark.slow, pytest.mark.study]

N_DATA_SETS, N_RESAMPLES = 40, 39
# True 95% coverage falls below this once in 300 studies.
FLOOR = binom.ppf(1 / 300, N_DATA_SETS, 0.95) / N_DATA_SETS


LINEAR, CLUSTERS = (
    "linear, `LinearRegression`",
    "100 clusters of 10 rows, `LinearRegression`",
)


def study(design, flaw=""):
    seeds = range(N_DATA_SETS)
    return summarise(
        design, [one_data_set(design, s, N_RESAMPLES, flaw) for s in seeds]
    )


@pytest.mark.parametrize("name", ["weak bend", CLUSTERS])
def test_intervals_cover(name):
    found = study(DESIGNS[name])
    assert min(found["covered"].min(), *found["band"]) >= FLOOR
    assert_allclose(found["error_ratio"][0, -1], 1, atol=3 / np.sqrt(2 * N_DATA_SETS))


@pytest.mark.parametrize(("name", "flaw"), [(LINEAR, "freeze"), (CLUSTERS, "ignore")])
def test_wrong_methods_fall_short(name, flaw):
    # With little noise in the outcome, few data sets are enough to show the flaw.
    design = replace(DESIGNS[name], noise=0.2)
    assert study(design, flaw)["covered"][0, -1] < FLOOR


def test_the_best_smoothing_would_not_cover():
    assert study(DESIGNS["weak bend"], "smooth")["covered"][1, :-1].mean() < FLOOR


def test_the_study_measures_what_users_get():
    design = DESIGNS["binary outcome"]
    X, y, _ = simulate(design, 0)
    cate, options = (
        MutatisMutandisCATE(treatment=0),
        {"n_resamples": 9, "random_state": 10**6},
    )
    points = bootstrap(cate, X, y, at=query_points(design), **options)
    average = bootstrap(cate, X, y, **options)
    found = one_data_set(design, 0, 9)[:, 0]
    expected = [points.low, points.high, points.band_low, points.band_high]
    assert_allclose(found[2:, :-1], expected, atol=1e-6)
    assert_allclose(found[2:4, -1], [average.low, average.high], atol=1e-6)
