import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from otcate import QuantileTransport

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.DataWarning")

tied = st.lists(st.integers(-6, 6), min_size=2, max_size=25).map(np.array)
methods = pytest.mark.parametrize("method", ["barycentric", "step"])


def fit(control, treated, method="barycentric", **kwargs):
    groups = np.repeat([0, 1], [len(control), len(treated)])
    X = np.append(control, treated)[:, None]
    return QuantileTransport(method).fit(X, treatment=groups, **kwargs)


def move(transport, values, group=0):
    return transport.counterfactual(np.c_[values], treatment=group)[:, 0]


@pytest.mark.parametrize("mediator", ["birth_weight", "weight_gain"])
def test_step_map_matches_r(births, reference, mediator):
    at, expected = reference("map_step", mediator)
    transport = QuantileTransport("step")
    transport.fit(births[[mediator]].to_numpy(), treatment=births["smoker"])
    assert_allclose(move(transport, at[:, 0]), expected, rtol=1e-5)


def test_only_the_barycentric_map_keeps_the_mean_under_ties(births):
    gain = [births["weight_gain"][births["smoker"] == k].to_numpy() for k in (0, 1)]
    assert move(fit(*gain), gain[0]).mean() == pytest.approx(gain[1].mean())
    shift = move(fit(*gain, "step"), gain[0]).mean() - gain[0].mean()
    assert shift == pytest.approx(0.73, abs=0.005)


@given(tied, tied)
def test_barycentres_are_those_of_pots_coupling(control, treated):
    import ot

    plan = ot.emd([], [], np.subtract.outer(control, treated) ** 2.0)
    same = control[:, None] == control
    expected = same @ plan @ treated / (same @ plan.sum(axis=1))
    assert_allclose(move(fit(control, treated), control), expected, atol=1e-9)


@given(tied, tied)
def test_step_map_is_the_inverted_cdf(control, treated):
    x = np.arange(-7, 7, 0.5)
    ranks = (control <= x[:, None]).sum(axis=1)
    order = np.maximum(-(-ranks * len(treated) // len(control)), 1)
    expected = np.sort(treated)[order - 1]
    assert_array_equal(move(fit(control, treated, "step"), x), expected)


@methods
@given(tied, tied)
def test_monotone_in_range_and_symmetric(method, control, treated):
    x = np.linspace(-9, 9, 50)
    moved = move(fit(control, treated, method), x)
    assert (np.diff(moved) >= 0).all()
    assert treated.min() <= moved.min() <= moved.max() <= treated.max()
    assert_array_equal(moved, move(fit(treated, control, method), x, group=1))


@methods
def test_equal_sizes_without_ties_match_ranks(method):
    control, treated = np.random.default_rng(0).normal(size=(2, 5_000))
    expected = np.sort(treated)[control.argsort().argsort()]
    assert_array_equal(move(fit(control, treated, method), control), expected)


def test_a_vanishing_weight_leaves_the_map_finite():
    weight = [1, 1e-300, 1, 1, 1]
    moved = move(fit([1, 2, 3], [10, 20], sample_weight=weight), [1, 2, 3])
    assert_array_equal(moved[[0, 2]], [10, 20])
    assert 10 <= moved[1] <= 20


def test_unknown_method():
    with pytest.raises(ValueError, match="'barycentric', 'step'; got 'linear'"):
        fit([1, 2], [3, 4], "linear")


def test_a_fitted_map_ignores_later_parameters():
    transport = fit([1, 2, 3], [10, 20, 40]).set_params(method="step")
    assert_array_equal(move(transport, [0, 2.5]), [10, 30])
