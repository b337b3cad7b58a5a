"""A small, seeded version of the coverage study in the benchmarks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

from benchmarks.coverage import DESIGNS, one_data_set, query_points, simulate, study
from otcate import MutatisMutandisCATE, bootstrap

pytestmark = pytest.mark.slow

N_DATA_SETS, N_RESAMPLES = 40, 39
# True 95% coverage falls below this once in 300 studies.
FLOOR = binom.ppf(1 / 300, N_DATA_SETS, 0.95) / N_DATA_SETS


@pytest.mark.parametrize("name", ["nonlinear, default GAM", "100 clusters of 10 rows"])
def test_intervals_cover(name):
    found = study(DESIGNS[name], N_DATA_SETS, N_RESAMPLES)
    assert min(*found["covered"], found["band"]) >= FLOOR
    assert_allclose(found["error_ratio"], 1, atol=3 / np.sqrt(2 * N_DATA_SETS))


@pytest.mark.parametrize(
    ("name", "flaw"), [("linear", "freeze"), ("100 clusters of 10 rows", "ignore")]
)
def test_wrong_methods_fall_short(name, flaw):
    # With little noise in the outcome, few data sets are enough to show the flaw.
    design = replace(DESIGNS[name], noise=0.2)
    assert study(design, N_DATA_SETS, N_RESAMPLES, flaw)["covered"][-1] < FLOOR


def test_the_study_measures_what_users_get():
    design = DESIGNS["binary outcome, default GAM"]
    X, y, _ = simulate(design, 0)
    cate, options = (
        MutatisMutandisCATE(treatment=0),
        {"n_resamples": 9, "random_state": 10**6},
    )
    points = bootstrap(cate, X, y, at=query_points(design), **options)
    average = bootstrap(cate, X, y, **options)
    found = one_data_set(design, 0, 9)
    expected = [points.low, points.high, points.band_low, points.band_high]
    assert_allclose(found[2:, :-1], expected, atol=1e-6)
    assert_allclose(found[2:4, -1], [average.low, average.high], atol=1e-6)
