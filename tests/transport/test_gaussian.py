import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm

from otcate import GaussianTransport
from otcate.exceptions import DataWarning

BOTH = ["birth_weight", "weight_gain"]


def two_groups(seed, width):
    rng = np.random.default_rng(seed)
    mix = np.eye(width) + 0.3 * rng.uniform(-1, 1, size=(2, width, width))
    groups = (
        rng.normal(size=(60, width)) @ mix[0],
        rng.normal(1, 2, (40, width)) @ mix[1],
    )
    return np.vstack(groups), np.repeat([0, 1], [60, 40])


@pytest.mark.parametrize("mediator", BOTH)
def test_one_mediator_matches_r(births, reference, mediator):
    at, expected = reference("map_gaussian", mediator)
    transport = GaussianTransport()
    transport.fit(births[[mediator]].to_numpy(), treatment=births["smoker"])
    assert_allclose(transport.transform(at, treatment=0)[:, 0], expected, rtol=1e-5)


@pytest.mark.parametrize(("name", "scale"), [("unscaled", None), ("scaled", [100, 1])])
def test_two_mediators_match_r(births, reference, name, scale):
    transport = GaussianTransport(scale)
    transport.fit(births[BOTH].to_numpy(), treatment=births["smoker"])
    for k, mediator in enumerate(BOTH):
        at, expected = reference(f"map_gaussian_{name}_{mediator}", BOTH)
        assert_allclose(transport.transform(at, treatment=0)[:, k], expected, rtol=1e-5)


def test_the_papers_moments_give_its_printed_maps():
    def with_moments(mean, variances, covariance):
        z = np.random.default_rng(0).normal(size=(50, 2))
        z = (z - z.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T))).T
        target = np.diag(variances) + covariance * (1 - np.eye(2))
        return mean + z @ np.linalg.cholesky(target).T

    X = np.vstack(
        [
            with_moments(
                [3292.1742614, 30.40885], [340992.0065, 218.9568], 1454.058206
            ),
            with_moments(
                [3102.5903539, 30.55169], [354119.68908, 297.6208], 2209.03938
            ),
        ]
    )
    smoker = np.repeat([0, 1], 50)
    one = GaussianTransport().fit(X[:, :1], treatment=smoker)
    moved = one.transform(np.c_[2000:4501:500], treatment=0)
    assert_array_equal(moved.round()[:, 0], [1786, 2295, 2805, 3314, 3824, 4333])
    two = GaussianTransport([100, 1]).fit(X, treatment=smoker)
    moved = two.transform([[2584, 10.8], [4152, 10.8]], treatment=0)
    assert_array_equal(moved.round(1), [[2353.1, 7.6], [3938.1, 7.9]])


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_coef_is_the_papers_formula_and_the_maps_are_inverses(seed, width):
    X, t = two_groups(seed, width)
    transport = GaussianTransport().fit(X, treatment=t)
    root = sqrtm(np.cov(X[t == 0].T))
    inverse = np.linalg.inv(root)
    expected = inverse @ sqrtm(root @ np.cov(X[t == 1].T) @ root) @ inverse
    assert_allclose(transport.coef_, expected, atol=1e-8)
    moved = transport.transform(X, treatment=t)
    assert_allclose(transport.inverse_transform(moved, treatment=t), X, atol=1e-8)


@pytest.mark.parametrize("scale", [None, "std"])
def test_wildly_different_units_still_balance(scale):
    X, t = two_groups(0, 3)
    units = np.array([1e7, 1, 1e-4])
    moved = GaussianTransport(scale).fit_transform(X * units, treatment=t) / units
    assert_allclose(np.cov(moved[t == 0].T), np.cov(X[t == 1].T), atol=1e-8)
    plain = GaussianTransport(scale).fit_transform(X, treatment=t)
    assert np.allclose(moved, plain) == (scale == "std")


def test_fractional_weights_count_rows_in_n_minus_one():
    X, t = two_groups(1, 1)
    weight = np.random.default_rng(0).uniform(0.1, 3, len(t))
    variances = [
        np.cov(X[t == k, 0], aweights=weight[t == k], ddof=0) * n / (n - 1)
        for k, n in enumerate([60, 40])
    ]
    transport = GaussianTransport().fit(X, treatment=t, sample_weight=weight)
    assert_allclose(transport.coef_, np.sqrt(variances[1] / variances[0]))


def test_collinear_mediators_move_as_one():
    X, t = two_groups(2, 1)
    with pytest.warns(DataWarning, match="span only 1 of 2 dimensions"):
        moved = GaussianTransport().fit_transform(X * [1, 2], treatment=t)
    assert_allclose(moved, GaussianTransport().fit_transform(X, treatment=t) * [1, 2])


@pytest.mark.parametrize("scale", ["standard", [1], [1, 0], [1, np.nan], 3, ["a", "b"]])
def test_bad_scale(scale):
    X, t = two_groups(0, 2)
    with pytest.raises(ValueError, match="one positive number for each of the 2"):
        GaussianTransport(scale).fit(X, treatment=t)


def test_a_scale_with_names_is_read_by_name():
    X, t = two_groups(0, 2)
    named = GaussianTransport({"x1": 1, "x0": 100}).fit(X, treatment=t)
    assert_array_equal(
        named.coef_, GaussianTransport([100, 1]).fit(X, treatment=t).coef_
    )


def test_a_scale_that_names_only_some_mediators_warns():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
    transport = GaussianTransport(pd.Series({"B": 1, "a": 100}))
    with pytest.warns(DataWarning, match=r"names \['a'\] .* by position"):
        transport.fit(X, treatment=np.arange(40) % 2)
