"""OTCouplingTransport against POT's dense solvers, sorting and known maps."""

import pickle

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import expit

from otcate import OTCouplingTransport, QuantileTransport
from otcate._ot import _exact, _sinkhorn
from otcate._ot._plans import Plan, couple_in_order
from otcate.exceptions import DataWarning
from otcate.transport import _coupling

SOLVERS = ["exact", "multiscale", "sinkhorn"]


def draw(n, m, d=2, seed=0, ties=False):
    rng = np.random.default_rng(seed)
    control, treated = rng.gamma(2.0, size=(n, d)), rng.normal(size=(m, d)) + 1
    treated[:, 1:] += 0.5 * treated[:, :1] ** 2
    return (np.rint(2 * control), np.rint(2 * treated)) if ties else (control, treated)


def fit(control, treated, weight=None, **params):
    X = np.vstack([control, treated])
    treatment = np.arange(len(X)) >= len(control)
    transport = OTCouplingTransport(**params)
    return transport.fit(X, treatment=treatment, sample_weight=weight)


def shares(weight, n):
    return weight[:n] / weight[:n].sum(), weight[n:] / weight[n:].sum()


def spent(transport, cost):
    return transport.coupling_.multiply(cost).sum()


def least(cost, a=(), b=()):
    return ot.emd2(np.array(a), np.array(b), cost, numItermax=10**9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otcate.exceptions.DataWarning")
@given(
    n=st.sampled_from([2, 7, 60, 300]),
    m=st.sampled_from([2, 31, 400, 600]),
    d=st.sampled_from([1, 2, 3, 20]),
    ties=st.booleans(),
    weights=st.sampled_from(["equal", "whole", "fractional", "wild"]),
    seed=st.integers(0, 1000),
)
def test_plans_meet_the_marginals_at_the_least_cost(n, m, d, ties, weights, seed):
    control, treated = draw(n, m, d, seed, ties)
    rng = np.random.default_rng(seed)
    weight = {
        "equal": np.ones(n + m),
        "whole": rng.integers(1, 5, n + m),
        "fractional": rng.uniform(0.1, 3, n + m),
        "wild": rng.lognormal(0, 10, n + m),
    }[weights]
    a, b = shares(weight, n)
    cost = cdist(control, treated, "sqeuclidean")
    optimum = least(cost, a, b)
    for solver, excess in [("exact", 1e-9), ("multiscale", 0.1)]:
        transport = fit(control, treated, weight, solver=solver)
        assert_allclose(transport.coupling_.sum(axis=1), a, rtol=0, atol=1e-9)
        assert_allclose(transport.coupling_.sum(axis=0), b, rtol=0, atol=1e-9)
        assert transport.coupling_.nnz < 3 * (n + m)
        assert spent(transport, cost) == pytest.approx(optimum, rel=excess)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skewed", "alike", "lattice", "tiny", "far"])
def test_exact_cost_where_pot_stops_early_by_default(kind):
    control, treated = draw(1500, 1200)
    if kind == "alike":
        treated = draw(1200, 2, seed=1)[0]
    if kind == "lattice":
        control, treated = np.rint(10 * control), np.rint(10 * treated)
    cost = cdist(control, treated, "sqeuclidean")
    unit, origin = {"tiny": (1e-9, 0), "far": (1, 1e6)}.get(kind, (1, 0))
    transport = fit(control * unit + origin, treated * unit + origin)
    assert transport.solver_ == "exact"
    assert spent(transport, cost) == pytest.approx(least(cost), rel=1e-9)


@pytest.mark.filterwarnings("ignore::otcate.exceptions.DataWarning")
@pytest.mark.parametrize("n", [100, 600])
def test_an_outlier_does_not_blur_the_plan_of_the_other_rows(n):
    control, treated = draw(n, n)
    plain = fit(control, treated).coupling_.toarray() > 0
    outlier = [[1e6, 1e6]]
    transport = fit(np.vstack([control, outlier]), np.vstack([treated, outlier]))
    assert_array_equal(transport.coupling_.toarray()[:n, :n] > 0, plain)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "cosine"])
def test_other_metrics(metric):
    control, treated = draw(80, 50, 3)
    cost = cdist(control, treated, metric)
    transport = fit(control, treated, metric=metric)
    assert spent(transport, cost) == pytest.approx(least(cost), rel=1e-9)


def test_another_metric_with_an_outlier():
    control, treated = draw(300, 300)
    control[0, 0] = 1e4
    cost = cdist(control, treated, "cityblock")
    # Further out, the row adds the same to the cost of each of its pairs.
    control[0, 0] = 1e11
    with pytest.warns(DataWarning, match=r"1e\+11 in 1 row"):
        transport = fit(control, treated, metric="cityblock")
    assert spent(transport, cost) == pytest.approx(least(cost), rel=1e-4)


def test_scale_sets_the_units_of_the_cost():
    control, treated = draw(90, 70)
    units, query = np.array([128, 1]), np.array([[1.0, 2.0], [3.0, 0.5]])
    for plain, scaled in [(None, units), ("std", "std")]:
        expected = fit(control, treated, scale=plain).transform(query, treatment=0)
        transport = fit(control * units, treated * units, scale=scaled)
        moved = transport.transform(query * units, treatment=0)
        assert_allclose(moved, expected * units)


@pytest.mark.parametrize("solver", SOLVERS)
def test_training_rows_go_to_their_barycentres(solver):
    control, treated = draw(200, 130)
    transport = fit(control, treated, solver=solver)
    plan = transport.coupling_
    assert transport.solver_ == solver
    assert_allclose(transport.transform(control, treatment=0), 200 * plan @ treated)
    pulled = transport.counterfactual(treated, treatment=1)
    assert_allclose(pulled, 130 * plan.T @ control)


def test_one_dimension_is_rank_matching():
    control, treated = draw(300, 300, 1)
    moved = fit(control, treated).transform(control, treatment=0)
    assert_array_equal(moved[control[:, 0].argsort()], np.sort(treated, axis=0))

    control, treated = draw(300, 170, 1, ties=True)
    quantile = QuantileTransport().fit(
        np.vstack([control, treated]), treatment=np.arange(470) >= 300
    )
    assert_allclose(
        fit(control, treated).transform(control, treatment=0),
        quantile.transform(control, treatment=0),
    )


@pytest.mark.parametrize("solver", ["exact", "multiscale"])
@pytest.mark.parametrize("ties", [False, True])
def test_identical_groups_stay_where_they_are(solver, ties):
    control, unseen = draw(500, 20, ties=ties)
    transport = fit(control, control[::-1], solver=solver)
    rows = np.vstack([control, unseen + 0.1])
    assert_allclose(transport.transform(rows, treatment=0), rows, atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("fractional", [False, True])
def test_the_order_of_rows_does_not_matter(solver, fractional):
    rng = np.random.default_rng(0)
    X, treatment = np.vstack(draw(900, 700, ties=True)), np.arange(1600) >= 900
    weight = rng.uniform(0.5, 2, 1600) if fractional else np.ones(1600)
    results = [
        OTCouplingTransport("std", solver=solver)
        .fit(X[order], treatment=treatment[order], sample_weight=weight[order])
        .counterfactual(X, treatment=treatment)
        for order in (np.arange(1600), rng.permutation(1600))
    ]
    assert_allclose(*results, rtol=0, atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_whole_weights_equal_repeated_rows(solver):
    control, treated = draw(300, 200, ties=True)
    weight = np.random.default_rng(0).integers(0, 4, 500)
    weighted = fit(control, treated, weight, solver=solver, scale="std")
    repeats = control.repeat(weight[:300], 0), treated.repeat(weight[300:], 0)
    repeated = fit(*repeats, solver=solver, scale="std")
    assert_allclose(
        weighted.transform(control, treatment=0),
        repeated.transform(control, treatment=0),
        atol=1e-12,
    )
    assert_allclose(weighted.coupling_.sum(axis=1), shares(weight, 300)[0])
    assert_allclose(weighted.coupling_.sum(axis=0), shares(weight, 300)[1])


def test_coupling_follows_interleaved_groups():
    X = [[20], [3], [1], [10], [2], [30]]
    transport = OTCouplingTransport().fit(X, treatment=[1, 0, 0, 1, 0, 1])
    assert_allclose(3 * transport.coupling_.toarray(), np.eye(3)[[2, 1, 0]])


@pytest.mark.filterwarnings("ignore:A mediator looks categorical")
def test_heavy_ties_keep_the_coupling_linear():
    rng = np.random.default_rng(0)
    transport = fit(
        rng.integers(3, size=(90_000, 2)), rng.integers(4, size=(70_000, 2))
    )
    assert transport.solver_ == "exact"
    assert transport.coupling_.nnz < 160_100


def test_unseen_rows_are_nearer_the_true_map_than_with_pot():
    def true_map(x):  # The gradient of a convex function, and so optimal.
        return x + np.tanh(x.sum(axis=1, keepdims=True)) + 0.1 * x**3

    control, other, unseen = np.random.default_rng(0).normal(size=(3, 600, 2))
    treated = true_map(other)
    ours = fit(control, treated).transform(unseen, treatment=0)
    theirs = ot.da.EMDTransport().fit(Xs=control, Xt=treated).transform(unseen)
    errors = [np.square(moved - true_map(unseen)).mean() for moved in (ours, theirs)]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("d", [2, 20])
def test_the_map_is_continuous_at_training_rows(d):
    control, treated = draw(300, 200, d)
    transport = fit(control, treated)
    assert_allclose(
        transport.transform(control + 1e-8, treatment=0),
        transport.transform(control, treatment=0),
        atol=1e-6,
    )


def test_the_map_has_no_jump_between_training_rows():
    transport = fit(*draw(100, 100))
    line = np.linspace([0.5, 0.5], [4, 3], 50_000)
    steps = np.diff(transport.transform(line, treatment=0), axis=0)
    assert np.abs(steps).max() < 2e-3


def test_rows_move_alike_alone_together_and_after_pickling():
    control, treated = draw(200, 100, ties=True)
    transport = fit(control, treated)
    rows = np.vstack([control[:10], control[:10] + 0.5, [[1e9, -1e9]]])
    together = pickle.loads(pickle.dumps(transport)).transform(rows, treatment=0)
    alone = [transport.transform([row], treatment=0)[0] for row in rows]
    assert np.isfinite(together).all()
    assert_array_equal(together, alone)


def test_law_school_figure(law_school):
    black, white = (
        law_school.loc[law_school["race"] == race, ["UGPA", "LSAT"]].to_numpy()
        for race in ("Black", "White")
    )
    moved = fit(black, white).transform(black, treatment=0)
    slopes = [0.499737, 0.059558]
    rise = expit(-3.776734 + moved @ slopes) - expit(-5.004967 + black @ slopes)
    assert rise.mean() == pytest.approx(0.3727, abs=5e-5)


@pytest.mark.slow
def test_auto_turns_to_multiscale_for_many_rows():
    control, treated = draw(100_000, 50)
    assert fit(control, treated).solver_ == "multiscale"
    assert fit(control[:, :1], treated[:, :1]).solver_ == "exact"


@pytest.mark.slow
@pytest.mark.parametrize(("d", "excess"), [(2, 0.002), (5, 0.02), (20, 0.06)])
def test_multiscale_is_near_the_optimum(d, excess):
    control, treated = draw(2500, 2000, d)
    cost = cdist(control, treated, "sqeuclidean")
    exact, near = (spent(fit(control, treated, solver=s), cost) for s in SOLVERS[:2])
    assert exact < near < (1 + excess) * exact


def test_multiscale_depends_on_its_seed_alone():
    groups = draw(700, 500)
    first, again, other = (
        fit(*groups, solver="multiscale", random_state=seed).coupling_
        for seed in (None, None, 1)
    )
    assert (first != again).nnz == 0
    assert (first != other).nnz > 0


def test_sinkhorn_matches_pot_on_values_in_the_thousands():
    control, treated = (1000 * group + 3000 for group in draw(60, 40))
    cost = cdist(control, treated, "sqeuclidean")
    centred = cost - cost.mean(axis=0) - cost.mean(axis=1, keepdims=True)
    expected = ot.sinkhorn(
        np.full(60, 1 / 60),
        np.full(40, 1 / 40),
        cost,
        0.05 * centred.std(),
        method="sinkhorn_log",
        numItermax=10_000,
    )
    plan = fit(control, treated, solver="sinkhorn").coupling_.toarray()
    assert_allclose(plan, expected, atol=1e-6)


def test_sinkhorn_tends_to_the_exact_cost():
    control, treated = draw(60, 45)
    cost = cdist(control, treated, "sqeuclidean")
    sharp = fit(control, treated, solver="sinkhorn", regularization=0.002)
    assert spent(sharp, cost) == pytest.approx(least(cost), rel=0.002)


def test_sinkhorn_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(_sinkhorn, "_MOST_STEPS", 3)
    with pytest.raises(RuntimeError, match="Raise `regularization`"):
        fit(*draw(60, 40), solver="sinkhorn")


@pytest.mark.filterwarnings("ignore:numItermax")
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_a_solver_that_stops_at_its_cap_is_an_error(monkeypatch, metric):
    monkeypatch.setattr(_exact, "_MOST_PIVOTS", 20)
    with pytest.raises(RuntimeError, match="stopped early"):
        fit(*draw(60, 40), metric=metric)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_a_plan_that_is_not_optimal_is_an_error(monkeypatch, metric):
    solve = _exact.network_simplex

    def feasible_only(a, b, cost):
        return solve(a, b, cost)._replace(plan=couple_in_order(a, b))

    monkeypatch.setattr(_exact, "network_simplex", feasible_only)
    with pytest.raises(RuntimeError, match=r"could not prove|stopped early"):
        fit(*draw(30, 20), metric=metric)


def test_a_plan_that_misses_the_marginals_is_an_error(monkeypatch):
    def all_to_the_first(source, target):
        rows = np.arange(len(source.mass))
        return Plan(rows, 0 * rows, source.mass)

    monkeypatch.setattr(_coupling, "solve_exact", all_to_the_first)
    with pytest.raises(RuntimeError, match="no coupling"):
        fit(*draw(30, 20))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"solver": "emd"}, "`solver` must be one of"),
        ({"metric": "squared"}, "`metric` must be.*'squared'"),
        ({"metric": lambda x, y: np.nan}, "undefined or infinite for 600 pairs"),
        ({"metric": "cityblock", "solver": "multiscale"}, "needs metric='sqeuclidean'"),
        ({"regularization": 0}, "`regularization` must be a positive"),
        ({"random_state": "a"}, "`random_state` must be"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        fit(*draw(30, 20), **params)
