"""ConditionalTransport: its closed forms, its invariances, and every kind of column."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, ndtr, ndtri
from sklearn.linear_model import LinearRegression

from benchmarks._designs import simulate
from otcate import (
    ConditionalTransport,
    GaussianTransport,
    ModelAudit,
    MutatisMutandisCATE,
    QuantileTransport,
    SequentialTransport,
)
from otcate.exceptions import DataWarning

seeds = st.integers(0, 10_000)
both = pytest.mark.parametrize("transport", [ConditionalTransport, SequentialTransport])
quiet = pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")


def confounded(n, seed=0):
    """Return a confounder, the groups, and three columns of noise."""
    rng = np.random.default_rng(seed)
    w, *noise = rng.normal(size=(4, n))
    return w, 1 * (rng.random(n) < expit(0.8 * w)), noise


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2))


@given(seeds)
def test_one_smooth_mediator_gives_the_quantile_map(seed):
    _, t, (z, *_) = confounded(150, seed)
    X, weight = np.c_[np.exp(z + t), t], np.linspace(0.5, 2, 150)
    moved = [
        transport(treatment=1).fit(X, sample_weight=weight).counterfactual(X)
        for transport in (ConditionalTransport, QuantileTransport)
    ]
    assert_allclose(*moved)


@pytest.mark.slow
@settings(max_examples=10)
@given(seeds, st.integers(2, 4))
def test_gaussian_mediators_give_the_gaussian_map(seed, width):
    rng, t = np.random.default_rng(seed), np.arange(30_000) % 3 == 0
    roots = np.eye(width) + rng.uniform(-0.35, 0.35, (2, width, width))
    units = rng.lognormal(0, 2, width)
    z = rng.normal(size=(30_000, width))
    X = np.where(t[:, None], z @ roots[1] + 1, z @ roots[0])
    ours, closed = (
        transport.fit(X * units, treatment=t)
        for transport in (ConditionalTransport(), GaussianTransport("std"))
    )
    moved = [m.counterfactual(X * units, treatment=t) / units for m in (ours, closed)]
    assert rmse(*moved) < 0.04
    assert_allclose((ours.coef_ - closed.coef_) * units / units[:, None], 0, atol=0.005)
    assert_allclose(ours.treated_mean_, closed.treated_mean_)


@pytest.mark.slow
@quiet
@settings(max_examples=6)
@given(seeds, st.sampled_from(["six mediators", "ordered and text", "interactions"]))
@pytest.mark.study
def test_order_names_and_units_change_nothing(seed, design):
    X, y, mediators, _ = simulate(design, 300, seed)
    rng = np.random.default_rng(seed)
    numbers = [m for m in mediators if X[m].dtype.kind in "if"]
    units = dict(zip(numbers, rng.lognormal(0, 3, len(numbers)), strict=True))
    names = {m: f"m{k}" for k, m in enumerate(rng.permutation(mediators))}
    other = X.assign(**{m: unit * X[m] for m, unit in units.items()})
    other = other.rename(columns=names).iloc[:, ::-1]

    def parts(data, mediators):
        cate = MutatisMutandisCATE(treatment="t", mediators=mediators).fit(data, y)
        return cate.decompose(data).indirect

    assert_allclose(
        parts(other, sorted(names.values())), parts(X, mediators), atol=1e-5
    )


def test_each_mediator_gets_the_other_groups_law_whatever_the_copula():
    _, t, (z, e, _) = confounded(6_000)
    X = pd.DataFrame({"a": np.exp(z + t), "b": (1 + t) * z**2 + e, "t": t})
    moved = ConditionalTransport(treatment="t").fit_transform(X)
    for name in "ab":
        assert stats.ks_2samp(moved[name][t == 0], X[name][t == 1]).statistic < 0.002


KINDS = {
    "shifted": lambda t, w, z: w + t / 2 + z,
    "very skewed": lambda t, w, z: np.exp(0.4 * t + w + 1.2 * z),
    "bounded": lambda t, w, z: expit(t + 1.5 * w + z),
}


@both
@pytest.mark.parametrize("kind", KINDS)
def test_a_confounded_row_finds_its_true_counterfactual(transport, kind):
    w, t, (z, *_) = confounded(10_000)
    X = pd.DataFrame({"m": KINDS[kind](t, w, z), "w": w, "t": t})
    moved = transport(treatment="t", mediators=["m"]).fit(X).counterfactual(X)["m"]
    ranks = [
        X["m"].sort_values().searchsorted(x) for x in (moved, KINDS[kind](1 - t, w, z))
    ]
    assert rmse(*ranks) < 0.012 * len(X)
    if kind != "shifted":
        assert 0 < moved.min() < moved.max() < (1 if kind == "bounded" else np.inf)


def test_given_chooses_the_columns():
    w, t, (z, e, _) = confounded(5_000)
    X = pd.DataFrame({"m": w + t / 2 + z, "w": w, "e": e, "t": t})

    def shift(given, **roles):
        moved = ConditionalTransport(given, treatment="t", **roles).fit_transform(X)
        return (moved["m"] - X["m"])[t == 0].mean()

    assert shift(["w", "e"]) == pytest.approx(0.5, abs=0.06)
    gap = X["m"][t == 1].mean() - X["m"][t == 0].mean()
    assert shift([], mediators="m") == pytest.approx(gap)
    assert shift("e", mediators="m") > 1
    with pytest.raises(ValueError, match="`given` and `mediators` both have 'm'"):
        shift(["m"], mediators="m")


@pytest.mark.slow
@both
@pytest.mark.parametrize("rate", [0.5, 3, 15])
def test_counts_stay_whole_and_a_curved_outcome_is_unbiased(transport, rate):
    w, t, (z, *_) = confounded(10_000)
    m0, m1 = (stats.poisson.ppf(ndtr(z), rate * np.exp(s / 3 + w / 3)) for s in (0, 1))
    X = pd.DataFrame({"m": np.where(t, m1, m0), "w": w, "t": t})
    audit = ModelAudit(
        lambda X: np.sqrt(X["m"]), transport(), treatment="t", mediators="m"
    )
    effect = audit.fit(X).predict(X)
    assert effect.mean() == pytest.approx((m1**0.5 - m0**0.5).mean(), abs=0.03)
    assert set(audit.counterfactual(X)["m"]) <= set(X["m"])
    assert_allclose([audit.predict(X[k : k + 1])[0] for k in range(3)], effect[:3])


def test_a_mass_at_zero_splits_exactly():
    rng, t = np.random.default_rng(0), np.arange(4_000) % 2
    spend = (rng.random(4_000) < 0.3 + 0.4 * t) * rng.lognormal(size=4_000)
    X = pd.DataFrame({"spend": spend, "t": t})
    for outcome in (lambda X: X["spend"] > 0, lambda X: X["spend"]):
        gap = outcome(X)[t == 1].mean() - outcome(X)[t == 0].mean()
        assert ModelAudit(outcome, treatment="t").fit(X).predict(
            X
        ).mean() == pytest.approx(gap)


@pytest.mark.study
@pytest.mark.slow
@quiet
@pytest.mark.parametrize("drop_first", [False, True])
def test_forty_dummies_of_two_factors(drop_first):
    rng, t = np.random.default_rng(0), np.arange(1_500) % 2
    factors = {k: (rng.random(1_500) ** (1 + 0.4 * t) * 21).astype(int) for k in "ab"}
    D = pd.get_dummies(
        pd.DataFrame(factors).astype(str), drop_first=drop_first, dtype=int
    )
    X, coef = D.assign(t=t), rng.normal(size=D.shape[1])
    audit = ModelAudit(
        lambda X: X[list(D)] @ coef, treatment="t", mediators=list(D)
    ).fit(X)
    gap = (D[t == 1].mean() - D[t == 0].mean()) @ coef
    assert audit.predict(X).mean() == pytest.approx(gap, abs=0.03)
    for name in "ab":
        sums = audit.counterfactual(X).filter(like=name + "_").sum(axis=1)
        assert set(sums) == ({0, 1} if drop_first else {1})


def test_a_dummy_may_be_held_at_its_mean():
    _, t, (z, *_) = confounded(2_000)
    X = pd.DataFrame({"d": 1 * (z + t > 0), "t": t})
    audit = ModelAudit(lambda X: X["d"], treatment="t").fit(X)
    at = pd.DataFrame({"d": [0, 0.3], "t": 0})
    assert_allclose(*audit.predict(at))


@pytest.mark.slow
@both
@quiet
@pytest.mark.parametrize(
    "formula", [np.square, np.exp, lambda x: 1.0 * (x > 1), lambda x: (x - 1) ** 3]
)
def test_a_function_of_a_mediator_follows_it(transport, formula):
    w, t, (z, *_) = confounded(3_000)
    X = pd.DataFrame({"x": w + z + t, "f": formula(w + z + t), "w": w, "t": t})
    moved = transport(treatment="t", mediators=["x", "f"]).fit(X).counterfactual(X)
    alone = transport(treatment="t", mediators="x").fit(X.drop(columns="f"))
    assert_allclose(moved["x"], alone.counterfactual(X.drop(columns="f"))["x"])
    assert np.isclose(moved["f"], formula(moved["x"]), 1e-2, 1e-6).mean() > 0.99


@both
def test_beyond_the_residuals_seen_it_is_a_shift(transport):
    w, t, (z, *_) = confounded(5_000)
    X = pd.DataFrame({"m": 3 * w + z + t, "w": w, "t": t})
    cate = MutatisMutandisCATE(
        LinearRegression(), None, transport(), treatment="t", mediators="m"
    )
    cate.fit(X, X["m"] + w)
    at = pd.DataFrame({"m": [-30, -8, 8, 30], "w": 0.0, "t": 0})
    assert_allclose(cate.predict(at), 1, atol=0.25)
    assert_allclose(cate.quantile_effect([0.05, 0.5, 0.95]), 1, atol=0.12)


def test_quantile_effect_reads_the_rank_given_the_exogenous_columns():
    w, t, (z, *_) = confounded(20_000)
    X, u = pd.DataFrame({"m": 3 * w + (1 + t) * z, "w": w, "t": t}), [0.1, 0.5, 0.8]
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators="m")
    assert_allclose(cate.fit(X, X["m"]).quantile_effect(u), ndtri(u), atol=0.08)


@both
def test_unreadable_columns_are_left_out_with_one_warning(transport):
    w, t, (z, *_) = confounded(300)
    X = pd.DataFrame({"m": w + z + t, "w": np.where(z > 1.5, np.nan, w), "t": t})
    wide = X.assign(
        id=[f"p{k}" for k in range(300)], day=pd.date_range("2020", periods=300)
    )
    transport = transport(treatment="t", mediators="m")
    with pytest.warns(DataWarning, match="'id'.*'day'") as caught:
        moved = transport.fit_transform(wide)
    assert len(caught) == 1
    assert_array_equal(moved["m"], transport.fit_transform(X)["m"])


def test_the_papers_case_keeps_the_quantile_map():
    w, t, (z, *_) = confounded(300)
    for X, kind in [
        (np.c_[z, t], QuantileTransport),
        (np.c_[z.round(), t], ConditionalTransport),
        (np.c_[z, t, w], ConditionalTransport),
    ]:
        audit = ModelAudit(lambda X: X[:, 0], treatment=1, mediators=[0]).fit(X)
        assert type(audit.transport_) is kind


@pytest.mark.parametrize("are_counts", [True, False])
def test_a_total_follows_its_parts(are_counts):
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=2_000)
    u, v = (
        rng.poisson([1 + 0.4 * t, 2 + 0 * t])
        if are_counts
        else rng.lognormal([t, 0 * t])
    )
    X = pd.DataFrame({"t": t, "total": u + v, "u": u, "v": v})
    moved = ConditionalTransport(treatment="t").fit(X).counterfactual(X)
    assert_allclose(moved["total"], moved["u"] + moved["v"], atol=1e-9)
    assert (moved >= 0).all(axis=None)
    assert (moved % 1 == 0).all(axis=None) == are_counts


def test_a_table_of_counts_gives_the_result_of_its_rows():
    X = pd.DataFrame({"t": np.repeat([0, 1], 4), "m": np.tile([0, 1, 2, 5], 2)})
    y, counts = X["m"] ** 2, np.array([40, 30, 20, 10, 15, 15, 30, 40])
    rows, cate = (
        X.index.repeat(counts),
        MutatisMutandisCATE(LinearRegression(), treatment="t"),
    )
    expected = cate.fit(X.loc[rows], y[rows]).predict(X)
    assert_allclose(cate.fit(X, y, sample_weight=counts).predict(X), expected)
    assert isinstance(cate.transport_, ConditionalTransport)
