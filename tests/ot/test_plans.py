"""The building blocks of the couplings, each against its plain counterpart."""

import numpy as np
import ot
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from otcate._ot import _multiscale
from otcate._ot._exact import _best_partners, solve_exact
from otcate._ot._plans import (
    Cloud,
    check_marginals,
    couple_in_order,
    squared_distances,
    whole_masses,
)

weights = st.lists(st.integers(1, 9), min_size=1, max_size=12).map(
    lambda values: np.array(values, float)
)


@given(weights, weights)
def test_coupling_in_order_is_the_monotone_coupling(a, b):
    i, j, mass = couple_in_order(*whole_masses(a, b))
    found = np.zeros((len(a), len(b)))
    found[i, j] = mass / mass.sum()
    positions = np.arange(len(a), dtype=float), np.arange(len(b), dtype=float)
    expected = ot.emd_1d(*positions, a / a.sum(), b / b.sum())
    np.testing.assert_allclose(found, expected, atol=1e-10)


@given(weights, weights, st.sampled_from([1, 0.3, 1e-20, 1e20]))
def test_whole_masses_keep_the_shares_and_have_one_total(a, b, unit):
    masses = whole_masses(a * unit, b)
    assert masses[0].sum() == masses[1].sum()
    for mass, weight in zip(masses, (a, b), strict=True):
        assert_array_equal(mass, np.rint(mass))
        assert_allclose(mass / mass.sum(), weight / weight.sum(), rtol=0, atol=1e-12)


@given(st.integers(1, 300), st.integers(1, 700), st.integers(1, 4))
def test_best_partners_equal_a_full_sort(n, m, d):
    rng = np.random.default_rng(n)
    x, y, v = rng.normal(size=(n, d)), rng.normal(size=(m, d)), rng.normal(size=m)
    slack = cdist(x, y, "sqeuclidean") - v
    lowest, partners = _best_partners(x, y, v, 10)
    assert_allclose(lowest, slack.min(axis=1), atol=1e-12)
    assert_array_equal(np.sort(partners), np.sort(slack.argsort()[:, :10]))


def test_sweeps_over_the_worst_pairs_alone_lower_the_cost(monkeypatch):
    rng = np.random.default_rng(0)
    masses = whole_masses(np.ones(2000), rng.uniform(1, 2, 1500))
    source, target = (Cloud(rng.normal(size=(len(m), 2)), m) for m in masses)
    plans = [solve_exact(source, target)]
    for sweeps in [[(1024, 64), (256, 128)], []]:
        monkeypatch.setattr(_multiscale, "_PLANE_SWEEPS", sweeps)
        rng = np.random.default_rng(0)
        plans.append(_multiscale.solve_multiscale(source, target, rng))
        check_marginals(plans[-1], source, target)
    least, swept, rough = (p.mass @ squared_distances(source, target, p) for p in plans)
    assert least < swept < 0.9 * rough


def test_sweeps_in_many_dimensions_keep_the_plan_sparse(monkeypatch):
    monkeypatch.setattr(_multiscale, "_SPACE_SWEEPS", [(2**62, 16)] * 8)
    rng = np.random.default_rng(0)
    masses = whole_masses(rng.uniform(1, 2, 400), rng.uniform(1, 2, 400))
    source, target = (Cloud(rng.normal(size=(400, 20)), mass) for mass in masses)
    plan = _multiscale.solve_multiscale(source, target, rng)
    check_marginals(plan, source, target)
    assert len(plan.mass) < 3.5 * 800
