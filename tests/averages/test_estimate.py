"""The arithmetic of estimates, against the jackknife done by hand and SciPy's tests."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

from otcate._study._estimate import Estimate, band, condensed, equality_p_value
from otcate._study._sampling import Sampling

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.booleans())
def test_an_influence_is_the_change_when_its_unit_is_left_out(seed, are_clustered):
    rng = np.random.default_rng(seed)
    x, weight = rng.normal(size=30), rng.uniform(0.2, 3, 30)
    unit = np.arange(30) // (3 if are_clustered else 1)
    mean = Estimate.of_mean(x, weight, Sampling(30, unit if are_clustered else None))
    without = [np.average(x, weights=weight * (unit != k)) for k in np.unique(unit)]
    assert mean.value == pytest.approx(np.average(x, weights=weight))
    assert_allclose(mean.influence, mean.value - np.array(without), atol=1e-12)


@given(SEEDS)
def test_arithmetic_follows_the_derivatives(seed):
    rng = np.random.default_rng(seed)
    values, influence = rng.uniform(0.1, 0.9, 2), rng.normal(size=(2, 5))
    a, b = map(Estimate, values, influence)
    found = (a * b**-0.5 + a.linked("odds_ratio") - b.linked("ratio")) * 3

    def plain(a, b):
        return 3 * (a / np.sqrt(b) + logit(a) - np.log(b))

    up, down = (plain(*(values[:, None] + h * influence)) for h in (1e-6, -1e-6))
    assert found.value == pytest.approx(plain(*values))
    assert_allclose(found.influence, (up - down) / 2e-6, atol=1e-5)


@given(SEEDS)
def test_condensing_keeps_the_covariance(seed):
    influence = np.random.default_rng(seed).normal(size=(3, 50))
    estimates = condensed([Estimate(1.0, row) for row in influence])
    small = np.array([estimate.influence for estimate in estimates])
    assert small.shape == (3, 3)
    assert_allclose(small @ small.T, influence @ influence.T, atol=1e-10)


def means_of_three_samples():
    rng, sample = np.random.default_rng(0), np.arange(6_000) % 3
    x = rng.normal(size=6_000) + 0.02 * sample
    return (
        x,
        sample,
        [Estimate.of_mean(x, 1.0 * (sample == k), Sampling(6_000)) for k in range(3)],
    )


def test_a_band_of_independent_means_is_sidaks():
    _, _, means = means_of_three_samples()
    for line, mean in zip(band(means, 0.95, "difference"), means, strict=True):
        multiple = (line.high - line.low) / (2 * mean.error)
        assert multiple == pytest.approx(
            stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2), 0.01
        )


def test_the_test_of_equal_means_is_the_analysis_of_variance():
    x, sample, means = means_of_three_samples()
    expected = stats.f_oneway(*(x[sample == k] for k in range(3))).pvalue
    assert equality_p_value(means) == pytest.approx(expected, rel=0.1)


def test_squares_and_ratios_hold_for_negative_values():
    a, b = Estimate(3.0, np.array([1.0, 0])), Estimate(-2.0, np.array([0, 1.0]))
    assert ((b**2).value, (a / b).value, (b**0.5).value) == (4, -1.5, 0)
    assert_allclose((b**2).influence, [0, -4])
    assert_allclose((a / b).influence, [-1 / 2, -3 / 4])


@pytest.mark.parametrize(("n_with_the_outlier", "freedom"), [(1, 48), (10, 3)])
def test_pooled_freedom_counts_an_outlier_as_often_as_it_is_imputed(
    n_with_the_outlier, freedom
):
    values = np.tile([-1.0, 1.0], (10, 5_000))
    # In one data set it has a quarter of the mean variance; in all ten, nearly all.
    values[:n_with_the_outlier, 0] = 183 if n_with_the_outlier == 1 else 1e4
    sampling = Sampling(10_000, n_imputations=10)
    mean = Estimate.of_mean(values.ravel(), np.ones(values.size), sampling)
    assert mean.complete_freedom == pytest.approx(freedom, rel=0.02)
