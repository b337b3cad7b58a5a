"""GreedyMatchingTransport: its pairs, its maps and its weights."""

from collections import Counter

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from otcate import GreedyMatchingTransport


def draw(n, m):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, 2)), rng.normal(size=(m, 2)) + 1


def fit(control, treated, weight=None, random_state=0, **params):
    X = np.vstack([control, treated])
    treatment = np.arange(len(X)) >= len(control)
    transport = GreedyMatchingTransport(random_state=random_state, **params)
    return transport.fit(X, treatment=treatment, sample_weight=weight)


@pytest.mark.parametrize(("n", "m"), [(450, 50), (50, 450), (80, 80)])
def test_it_pairs_the_smaller_group_one_to_one(n, m):
    control, treated = draw(n, m)
    transport = fit(control, treated)
    plan = transport.coupling_.tocoo()
    assert plan.shape == (n, m)
    assert len(set(plan.row)) == len(set(plan.col)) == plan.nnz == min(n, m)
    assert_allclose(plan.data, 1 / min(n, m))
    pushed = transport.transform(control, treatment=0)
    assert_array_equal(pushed[plan.row], treated[plan.col])
    pulled = transport.counterfactual(treated, treatment=1)
    assert_array_equal(pulled[plan.col], control[plan.row])


def test_it_never_costs_less_than_the_optimal_coupling():
    control, treated = draw(100, 100)
    cost = cdist(control, treated)
    for seed in range(5):
        plan = fit(control, treated, random_state=seed).coupling_
        assert plan.multiply(cost).sum() > ot.emd2([], [], cost)


def test_unmatched_rows_take_their_neighbours_displacement():
    control = np.arange(20.0)[:, None] * 10
    transport = fit(control, control + 1)
    assert_allclose(transport.transform([[33], [-50]], treatment=0), [[34], [-49]])
    transport = fit(control[::2], control + 1)
    assert_allclose(transport.counterfactual(control + 1, treatment=1), control)


def test_scale_decides_who_is_nearest():
    control, treated = (
        [[0, 0], [90, 90], [-90, 90]],
        [[5, 0], [0, 1], [91, 91], [-91, 91]],
    )
    for scale, partner in [(None, [0, 1]), ([10, 1], [5, 0])]:
        moved = fit(control, treated, scale=scale).transform([[0, 0]], treatment=0)
        assert_array_equal(moved, [partner])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "treated", "pick"),
    [
        ([[0], [2]], [[1], [50]], "the first turn"),
        ([[0], [50]], [[1], [1], [50]], "a tied row"),
        ([[0], [50]], [[-1], [1], [50]], "an equally near row"),
    ],
)
def test_chance_is_fair(control, treated, pick):
    partners = Counter(
        fit(control, treated, random_state=seed).coupling_.toarray()[0].argmax()
        for seed in range(100)
    )
    assert min(partners[0], partners[1]) > 32, pick


def test_whole_weights_equal_repeated_rows_in_any_order():
    control, treated = (np.rint(3 * group) for group in draw(200, 150))
    weight = np.random.default_rng(1).integers(0, 4, 350)
    weighted = fit(control, treated, weight, scale="std")
    repeats = control.repeat(weight[:200], 0), treated.repeat(weight[200:], 0)
    repeated = fit(repeats[0][::-1], repeats[1][::-1], scale="std")
    assert_array_equal(
        weighted.transform(control, treatment=0),
        repeated.transform(control, treatment=0),
    )
    n_pairs = weight[200:].sum()
    assert_allclose(weighted.coupling_.sum(axis=0) * n_pairs, weight[200:])


def test_fractional_weights_are_masses():
    weight = [1.5, 0.25, 1.0, 2.0, 0.5]
    transport = fit([[0], [100]], [[1], [2], [101]], weight)
    expected = np.array([[1, 0.5, 0], [0, 0, 0.25]])
    assert_allclose(transport.coupling_.toarray(), expected / 1.75)


def test_enormous_whole_weights_are_refused():
    with pytest.raises(MemoryError, match=r"Matching 20,000,000,000,000 rows"):
        fit(*draw(10, 10), np.full(20, 1e12))
