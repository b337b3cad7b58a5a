"""SequentialTransport on binary, ordered and unordered mediators."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import wasserstein_distance

from otcate import ModelAudit, MutatisMutandisCATE, SequentialTransport, bootstrap
from otcate._laws._classes import Ordered, Unordered

LABELS = ["low", "mid", "high", "top"]


def chances(t, age):
    return softmax(np.outer(age, [0, 1, 0, -1]) + np.outer(t, [0, -1, 1, 0.5]), axis=1)


def simulate(n=30_000, ordered=False):
    rng = np.random.default_rng(0)
    t, age = rng.integers(2, size=n), rng.uniform(-1.5, 1.5, n)
    codes = (chances(t, age).cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    job = pd.Categorical.from_codes(codes, LABELS, ordered=ordered)
    return pd.DataFrame({"age": age, "job": job, "t": t})


def fit(X, random_state=0):
    return SequentialTransport({"job": "age"}, random_state, treatment="t").fit(X)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("group", [0, 1])
def test_rows_take_on_the_other_groups_conditional_frequencies(ordered, group):
    X = simulate(ordered=ordered)
    rows = X[X["t"] == group]
    moved = fit(X).counterfactual(rows)["job"]
    assert moved.dtype == X["job"].dtype
    own, other = (
        chances(np.full(len(rows), t), rows["age"]) for t in (group, 1 - group)
    )
    gaps = (pd.get_dummies(moved) - other).groupby(rows["age"].round()).mean()
    assert gaps.abs().max(axis=None) < 0.025
    if ordered:  # The least mean distance, which only a monotone move reaches.
        least = np.abs((own - other).cumsum(axis=1)).sum(axis=1).mean()
        observed = (moved.cat.codes - rows["job"].cat.codes).abs().mean()
    else:
        least = np.abs(own - other).sum(axis=1).mean() / 2
        observed = (moved != rows["job"]).mean()
    assert observed == pytest.approx(least, abs=0.03)


masses = st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any)


@given(masses, masses)
def test_the_couplings_are_optimal(source, target):
    p, q = np.divide(source, sum(source)), np.divide(target, sum(target))
    codes = np.arange(4)
    laws = np.tile(p[:, None], 4), np.tile(q[:, None], 4)
    for law in (Ordered, Unordered):
        moves = law.couple(codes, *laws)
        assert_allclose(moves.sum(axis=0), 1)
        assert_allclose(moves @ p, q, atol=1e-9)
        assert not moves[q == 0].any()
    assert moves.diagonal() @ p == pytest.approx(np.minimum(p, q).sum())

    plan = Ordered.couple(codes, *laws) * p
    cost = (plan * np.abs(codes[:, None] - codes)).sum()
    assert cost == pytest.approx(wasserstein_distance(codes, codes, p, q), abs=1e-9)
    to, origin = np.nonzero(plan)
    assert (np.subtract.outer(to, to) * np.subtract.outer(origin, origin)).min() >= 0


@pytest.mark.parametrize("labels", [[False, True], [1, 2], [0.5, 7.25], ["no", "yes"]])
def test_a_binary_mediator_keeps_its_labels_and_dtype(frame, labels):
    t = np.repeat([0, 1], 2000)
    second = np.arange(4000) % 10 < np.where(t, 7, 2)
    X = frame({"m": np.array(labels)[1 * second], "t": t})
    moved = SequentialTransport(random_state=0, treatment="t").fit_transform(X)["m"]
    assert moved.dtype == X["m"].dtype
    assert set(moved) == set(labels)
    is_second = np.array([label == labels[1] for label in moved])
    assert is_second[second].all()
    assert is_second[t == 0].mean() == pytest.approx(0.7, abs=0.03)


def test_a_polars_enum_is_ordered():
    pl = pytest.importorskip("polars")
    job = ["low", "mid", "high"] * 5 + ["mid", "high", "top"] * 5
    X = pl.DataFrame({"job": pl.Series(job, dtype=pl.Enum(LABELS))})
    moved = SequentialTransport().fit_transform(X, treatment=np.repeat([0, 1], 15))
    assert moved.schema == X.schema
    assert moved["job"].to_list() == ["mid", "high", "top"] * 10


def test_counts_stay_whole_in_an_ordered_dtype():
    rng = np.random.default_rng(0)
    t, age = rng.integers(2, size=4000), rng.uniform(-1, 1, 4000)
    visits = rng.poisson(np.exp(0.5 * age + 0.7 * t))
    X = pd.DataFrame({"age": age, "job": pd.Categorical(visits, ordered=True), "t": t})
    moved = fit(X).transform(X)["job"].astype(int)
    assert set(moved) == set(visits[t == 1])
    assert moved[t == 0].mean() == pytest.approx(visits[t == 1].mean(), abs=0.08)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_label_that_the_other_group_lacks_never_appears(ordered):
    X = simulate(3000, ordered)
    transport = fit(X[X["job"] != np.where(X["t"], "mid", "top")])
    moved = transport.counterfactual(X).groupby("t")["job"].unique()
    assert set(moved[1]) == {"low", "high", "top"}
    assert set(moved[0]) == {"low", "mid", "high"}


def test_what_a_parent_rules_out_never_appears():
    X = simulate(3000)
    X.loc[X["age"] < 0, "job"] = "low"
    X["age"] = np.where(X["age"] < 0, "child", "adult")
    moved = fit(X).counterfactual(X)
    assert set(moved.loc[X["age"] == "child", "job"]) == {"low"}


def test_the_draw_repeats_follows_its_seed_and_parts_tied_rows():
    X = simulate(2000)
    unseeded = fit(X, None)
    assert unseeded.transform(X).equals(unseeded.transform(X))
    assert fit(X, 1).transform(X).equals(fit(X, 1).transform(X))
    assert not fit(X, 1).transform(X).equals(fit(X, 2).transform(X))
    tied = pd.DataFrame({"age": np.zeros(200), "job": "mid", "t": 0})
    assert {"mid", "high"} <= set(fit(X).transform(tied)["job"])


def chain(n):
    """A label, a number that depends on it, and a label that depends on that."""
    rng = np.random.default_rng(0)
    X = simulate(n)
    X["pay"] = X["job"].cat.codes + X["t"] + rng.normal(size=n)
    X["owner"] = rng.random(n) < expit(X["pay"] - 2 + X["t"] / 2)
    graph = {"job": ["age"], "pay": ["job"], "owner": ["pay"]}
    return X, SequentialTransport(graph, 0)


def outcome(X):
    return X["pay"] * (1 + X["owner"]) + 2 * (X["job"] == "high")


def test_an_effect_is_the_mean_over_the_draw_whatever_the_batch():
    X, transport = chain(3000)
    audit = ModelAudit(outcome, transport, treatment="t").fit(X)
    effect = audit.predict(X)
    assert_allclose(audit.predict(X[::-1]), effect[::-1], atol=1e-9)
    for i in range(8):
        assert_allclose(audit.predict(X[i : i + 1]), effect[i], atol=1e-9)
        copies = X.iloc[[i] * 4000]
        drawn = outcome(audit.counterfactual(copies)) - outcome(copies)
        error = drawn.mean() * (1 - 2 * X["t"][i]) - effect[i]
        assert abs(error) < 4 * drawn.sem() + 1e-3


@pytest.mark.slow
def test_the_average_effect_is_the_gap_of_a_randomised_treatment():
    X, transport = chain(3000)
    y = X["pay"] + 2 * X["owner"] + (X["job"] == "top")
    cate = MutatisMutandisCATE(transport=transport, treatment="t")
    result = bootstrap(cate, X, y, n_resamples=19, random_state=0)
    gap = y.groupby(X["t"]).mean().diff()[1]
    assert result.estimate == pytest.approx(gap, abs=0.08)
    assert 0.03 < result.standard_error < 0.15
    shares = cate.fit(X, y).mediator_effects(X[:50])
    assert_allclose(shares.sum(axis=1), cate.decompose(X[:50]).indirect, atol=1e-9)


def test_too_many_ways_to_move_are_drawn():
    rng = np.random.default_rng(0)
    t = np.arange(400) % 2
    X = np.column_stack([rng.random((400, 11)) < 0.2 + 0.5 * t[:, None], t])
    transport = SequentialTransport({j: [] for j in range(11)})
    audit = ModelAudit(lambda X: X[:, 0], transport, treatment=11).fit(X)
    before, after = X[t == 0, 0].mean(), X[t == 1, 0].mean()
    flips = audit.predict(np.zeros((1, 12)))
    assert_allclose(flips, (after - before) / (1 - before), atol=1 / 32)
    assert audit.predict(X).mean() == pytest.approx(after - before, abs=0.005)
    assert set(audit.counterfactual(X).ravel()) == {0, 1}
