"""Floors, clusters and shares: moved rows have the law of the simulator's own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr, softmax
from scipy.stats import ks_2samp

from otcate import (
    ConditionalTransport,
    ModelAudit,
    MutatisMutandisCATE,
    SequentialTransport,
)
from otcate.exceptions import DataWarning
from otcate.inference import bootstrap

N = 5_000
rng = np.random.default_rng(0)
AGE, LUCK, *Z = rng.normal(size=(7, N))
T = 1 * (ndtr(LUCK) < expit(0.6 * AGE))
BOTH = pytest.mark.parametrize("kind", [ConditionalTransport, SequentialTransport])


def wage(t):
    return 0.2 * t + 0.5 * AGE + 0.5 * Z[0]


def cost(t, log_odds=-2.5):
    is_admitted = ndtr(Z[1]) < expit(log_odds + 1.2 * t + 0.7 * AGE)
    return np.where(is_admitted, 5_000 + 500 * Z[0], 100 + 8 * AGE + 15 * Z[0])


SHAPES = {
    "blurred floor": lambda t: np.maximum(wage(t), -0.3 + 0.02 * Z[1] - 9 * (1 - t)),
    "two floors": lambda t: np.maximum(wage(t), -0.8 + 0.6 * t + 0.02 * Z[1]),
    "exact ceiling": lambda t: np.minimum(wage(t), 1.4 + 9 * (1 - t)),
    "floor of a count": lambda t: np.maximum(np.rint(4 * wage(t)), -1 - 99 * (1 - t)),
    "far cluster": cost,
    "large cluster": lambda t: cost(t, -0.7),
    "cluster and zeros": lambda t: cost(t) * (Z[2] > -0.5 - 0.3 * t),
}


def frame(**mediators):
    return pd.DataFrame({"t": T, "age": AGE} | mediators)


def distance(moved, true):
    """The Kolmogorov-Smirnov distance, in the group in which it is larger."""
    pairs = ((moved[t == T].round(6), true[t == T].round(6)) for t in (0, 1))
    return max(ks_2samp(*pair, method="asymp").statistic for pair in pairs)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.slow
def test_moved_rows_have_the_other_groups_law_and_range(name):
    X, true = frame(m=SHAPES[name](T)), SHAPES[name](1 - T)
    fitted = ConditionalTransport(treatment="t", mediators=["m"]).fit(X)
    moved = fitted.counterfactual(X)["m"].to_numpy()
    assert distance(moved, true) < 0.045
    assert np.mean((moved < X.m[T == 1].min())[T == 0]) < 0.005
    assert np.mean((moved > X.m[T == 1].max())[T == 0]) < 0.005


@pytest.mark.parametrize("name", ["two floors", "far cluster"])
@pytest.mark.slow
def test_identical_groups_stay_where_they_are(name):
    X = frame(m=SHAPES[name](1))[:1_500]
    X = pd.concat([X.assign(t=0), X.assign(t=1)])
    moved = SequentialTransport(treatment="t", mediators=["m"]).fit(X).transform(X)
    assert np.abs(moved.m - X.m).mean() < 1e-3 * X.m.std()


@pytest.mark.slow
def test_the_effect_through_a_cluster_beside_a_smooth_mediator():
    X = frame(cost=cost(T), wage=wage(T) + 0.5 * Z[4])
    cate = MutatisMutandisCATE(treatment="t", mediators=["cost", "wage"])
    y = X.cost / 1_000 + X.wage + AGE + 0.3 * Z[3]
    result = bootstrap(cate, X, y, n_resamples=4, random_state=0)
    truth = np.mean(cost(1) - cost(0)) / 1_000 + 0.2
    assert result.estimate == pytest.approx(truth, abs=0.12)
    assert np.abs(result.distribution - truth).max() < 0.25


def test_a_code_beside_a_cluster_is_named_and_does_no_harm():
    X = frame(m=np.where(np.arange(N) < 30, 999_999, cost(T)))
    audit = ModelAudit(lambda X: X["m"].clip(0, 9_000), treatment="t", mediators=["m"])
    with pytest.warns(DataWarning, match="'m' has 999999 in 30 rows"):
        audit.fit(X)
    truth = np.mean(cost(1) - cost(0))
    assert audit.predict(X[30:]).mean() == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
def test_more_clusters_than_a_law_can_follow_are_warned_of():
    steps = np.digitize(wage(T), np.linspace(-1, 1, 8))
    X = frame(m=steps + 0.01 * Z[1])[:1_500]
    with pytest.warns(DataWarning, match="more floors, heaps and gaps than the 6"):
        ConditionalTransport(treatment="t", mediators=["m"]).fit(X)


def parts(t):
    return softmax([Z[0] + t + 0.3 * AGE, Z[1], Z[2] - 0.3 * AGE, Z[3] - t / 2], axis=0)


def with_zeros(t):
    kept = (parts(t) - 0.08).clip(0)
    return kept / kept.sum(axis=0)


SHARES = {
    "proportions": parts,
    "rounded": lambda t: (100 * parts(t)).round(1),
    "whole": lambda t: np.diff(np.rint(100 * parts(t).cumsum(0)), axis=0, prepend=0),
    "hours with zeros": lambda t: 24 * with_zeros(t),
}


@BOTH
@pytest.mark.parametrize("name", SHARES)
@pytest.mark.slow
def test_shares_keep_their_total_and_get_their_laws(kind, name):
    seen, true, names = SHARES[name](T), SHARES[name](1 - T), list("abcd")
    X = frame(**dict(zip(names, seen, strict=True)))
    fitted = kind(treatment="t", mediators=names).fit(X)
    moved = fitted.counterfactual(X)[names].to_numpy().T
    assert moved.min() >= 0
    assert_allclose(moved.sum(axis=0), seen.sum(axis=0))
    assert max(map(distance, moved, true)) < 0.065
    assert (moved == moved.round()).all() == (name == "whole")


def test_a_rounded_square_is_warned_of():
    X = frame(m=wage(T), square=(wage(T) ** 2).round(3))[:500]
    with pytest.warns(DataWarning, match="'square' is a function of another"):
        ConditionalTransport(treatment="t", mediators=["m", "square"]).fit(X)
