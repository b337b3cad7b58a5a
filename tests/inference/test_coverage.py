"""A small, seeded version of the coverage study in the benchmarks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

from benchmarks.coverage import DESIGNS, one_data_set, query_points, simulate, summarise
from otcate import MutatisMutandisCATE, bootstrap

pytestmark = pytest.mark.slow

N_RESAMPLES = 39
LINEAR = "linear, `LinearRegression`"
CLUSTERS = "100 clusters of 10 rows, `LinearRegression`"


def study(design, count, flaw=""):
    """Return a summary, and what true 95% coverage falls below once in 300 studies."""
    runs = [one_data_set(design, seed, N_RESAMPLES, flaw) for seed in range(count)]
    return summarise(design, runs), binom.ppf(1 / 300, count, 0.95) / count


@pytest.mark.parametrize("name", ["weak bend", CLUSTERS])
def test_intervals_cover(name):
    count = 24
    found, floor = study(DESIGNS[name], count)
    assert min(found["covered"].min(), *found["band"]) >= floor
    assert_allclose(found["error_ratio"][0, -1], 1, atol=3 / np.sqrt(2 * count))


@pytest.mark.parametrize(("name", "flaw"), [(LINEAR, "freeze"), (CLUSTERS, "ignore")])
def test_wrong_methods_fall_short(name, flaw):
    # With little noise in the outcome, few data sets are enough to show the flaw.
    found, floor = study(replace(DESIGNS[name], noise=0.2), 8, flaw)
    assert found["covered"][0, -1] < floor


def test_the_best_smoothing_would_not_cover():
    found, floor = study(DESIGNS["weak bend"], 24, "smooth")
    assert found["covered"][1, :-1].mean() < floor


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
