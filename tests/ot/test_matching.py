"""Greedy matching against a search of all remaining rows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from otcate._ot._greedy import match_greedily


def brute_force(seekers, offers, priority):
    remaining, partners = sorted(range(len(offers)), key=lambda j: -priority[j]), []
    for seeker in seekers[: len(offers)]:
        distance = np.square(offers[remaining] - seeker).sum(axis=1)
        partners.append(remaining.pop(distance.argmin()))
    return partners


@given(
    n=st.sampled_from([1, 5, 150, 400]),
    m=st.sampled_from([1, 17, 150, 400]),
    d=st.sampled_from([1, 2, 5]),
    shift=st.sampled_from([0, 3, 100]),
    ties=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_it_equals_brute_force(n, m, d, shift, ties, seed):
    rng = np.random.default_rng(seed)
    seekers, offers = 3 * rng.normal(size=(n, d)), 3 * rng.normal(size=(m, d)) + shift
    if ties:
        seekers, offers = np.rint(seekers), np.rint(offers)
    seeker_points, seeker_at = np.unique(seekers, axis=0, return_inverse=True)
    offer_points, counts = np.unique(offers, axis=0, return_counts=True)
    offer_at = np.arange(len(counts)).repeat(counts)
    priority = rng.permutation(len(counts))

    plan = match_greedily(
        seeker_points,
        seeker_at.ravel(),
        np.ones(n),
        offer_points,
        offer_at,
        np.ones(m),
        priority,
    )
    expected = brute_force(seekers, offer_points[offer_at], priority[offer_at])
    assert plan.source.tolist() == list(range(min(n, m)))
    assert plan.target.tolist() == expected
