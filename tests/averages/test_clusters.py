"""The default models learn no more from clusters than their number allows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from otcate import MutatisMutandisCATE, average_effects
from otcate._additive._clusters import Clusters
from otcate.exceptions import OverlapWarning

CATE = MutatisMutandisCATE(treatment="t", mediators=[])


def schools(n, seed):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    t = 1 * (0.5 * a + 0.5 * b + rng.logistic(size=n) > 0)
    return pd.DataFrame({"t": t, "a": a, "b": b}), t + a + b + noise


def effect(X, y, **options):
    return average_effects(CATE, X, y, n_repeats=1, **options).to_frame().iloc[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "size"), [(60, 25), (200, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_copies_of_a_row_in_one_cluster_count_as_that_row(n, size, seed):
    X, y = schools(n, seed)
    if seed:
        X["region"] = np.array(list("xyz"))[np.arange(n) % 3]
    rows = np.repeat(np.arange(n), size)
    once, copied = effect(X, y), effect(X.iloc[rows], y[rows], clusters=rows)
    assert abs(copied.estimate - once.estimate) < 0.5 * once.standard_error
    assert_allclose(copied.standard_error, once.standard_error, rtol=0.2)


def test_columns_that_vary_within_clusters_keep_their_bends_and_pairs():
    rng = np.random.default_rng(0)
    clinic = np.repeat(np.arange(40), 100)
    (c, shift), (a, b) = rng.normal(size=(2, 40))[:, clinic], rng.normal(size=(2, 4000))
    risk = np.abs(a) + a * b
    t = 1 * (0.5 * risk + rng.logistic(size=4000) > 0)
    y = t + 2 * risk + c + shift + rng.normal(size=4000)
    found = effect(pd.DataFrame({"t": t, "a": a, "b": b, "c": c}), y, clusters=clinic)
    assert found.low < 1 < found.high
    assert found.standard_error < 0.08


@pytest.mark.parametrize("n_clusters", [2, 20])
def test_a_code_that_only_one_group_has_is_reported(n_clusters):
    X, y = schools(200, 0)
    X["code"] = np.where((X.t == 1) & (X.t.cumsum() <= n_clusters), 3, X.index % 3)
    rows = np.repeat(np.arange(200), 4)
    with pytest.warns(OverlapWarning) as caught:
        effect(X.iloc[rows], y[rows], clusters=rows)
    assert any("the value 3 only in the treated" in str(w.message) for w in caught)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_correlations_within_clusters_match_those_simulated(share):
    rng = np.random.default_rng(0)
    codes = rng.integers(5_000, size=40_000)
    clusters = Clusters(codes, rng.uniform(0.5, 2, len(codes)))
    x = share**0.5 * rng.normal(size=5_000)[codes]
    x += (1 - share) ** 0.5 * rng.normal(size=len(codes))
    assert_allclose(clusters.correlation(x), share, atol=0.03)
    levels = np.digitize(x, [-1, 0, 0.5])
    indicators = np.eye(4)[levels].T
    assert_allclose(clusters.agreement(levels), clusters.correlation(*indicators))


def test_an_outcome_that_is_constant_in_each_cluster_is_no_copy_of_a_column():
    X, y = schools(40, 0)
    rows = np.repeat(np.arange(40), 10)
    result = average_effects(CATE, X.iloc[rows], y[rows], clusters=rows, n_repeats=1)
    assert "outcome in X" not in result.diagnostics.check
