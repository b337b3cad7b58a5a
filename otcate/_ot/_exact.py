"""Exact optimal couplings, each proved optimal by its dual potentials.

A plan is optimal if there are potentials with ``u[i] + v[j] <= cost[i, j]`` for all
pairs, and equality for the pairs that it uses. For the squared Euclidean cost, the
potentials of a coarser problem say which few pairs are worth giving to the network
simplex, and pairs that break the inequality are added until none is left.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from otcate._ot._partition import quantize
from otcate._ot._plans import (
    Cloud,
    Plan,
    split_sources,
    squared_distances,
    squared_norms,
)
from otcate._ot._scales import Picked, on_clouds, solve_by_scale
from otcate._utils._progress import advance
from otcate._utils._rows import blocks

_DENSE_PAIRS = 100_000  # Up to so many, the simplex gets all pairs.
_CANDIDATES = 10  # The partners that each point proposes in a round.
_COARSER = 3  # The points in each cell of the coarser problem.
_LEAST_CELLS = 100
_MOST_PIVOTS = 2**62
_MOST_ROUNDS = 100
_UNPROVED = (
    "The exact solver could not prove its plan optimal. Look for extreme values in "
    "the mediators, or try scale='std'."
)


class Solution(NamedTuple):
    """A plan, and the potentials of its sources and targets."""

    plan: Plan
    u: np.ndarray
    v: np.ndarray


def network_simplex(
    source_mass: np.ndarray, target_mass: np.ndarray, cost: Any
) -> Solution:
    """Run POT's solver on non-negative costs, dense or on the pairs of a COO matrix."""
    import ot

    # Its tolerances are absolute. Powers of two rescale without rounding.
    mass_unit = 2.0 ** np.frexp(source_mass.sum())[1]
    cost_unit = 2.0 ** np.frexp(cost.max())[1]
    flow, log = ot.emd(
        source_mass / mass_unit,
        target_mass / mass_unit,
        cost / cost_unit,
        numItermax=_MOST_PIVOTS,
        log=True,
        center_dual=False,
        check_marginals=False,
    )
    if log["warning"]:
        raise RuntimeError(
            f"The exact solver stopped early ({log['warning']}). Look for extreme "
            "values in the mediators, or try solver='sinkhorn'."
        )
    if sparse.issparse(flow):
        plan = Plan(flow.row.astype(np.intp), flow.col.astype(np.intp), flow.data)
    else:
        used = np.flatnonzero(flow > 0)
        plan = Plan(*np.divmod(used, len(target_mass)), flow.take(used))
    plan = plan._replace(mass=np.rint(plan.mass * mass_unit))
    u, v = log["u"] * cost_unit, log["v"] * cost_unit
    return Solution(plan.take(plan.mass > 0), u, v)


def cost_matrix(source: Cloud, target: Cloud, metric: str | Callable) -> np.ndarray:
    """Return the cost of every pair."""
    try:
        cost = cdist(source.points, target.points, metric)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`metric` must be a name or a function that scipy.spatial.distance.cdist "
            f"can use on these rows; got {metric!r} ({error})."
        ) from error
    if not np.isfinite(cost).all():
        raise ValueError(
            f"metric={metric!r} is undefined or infinite for "
            f"{np.count_nonzero(~np.isfinite(cost)):,} pairs of rows. Choose another."
        )
    return cost


def solve_dense(source: Cloud, target: Cloud, metric: str | Callable) -> Plan:
    """Return an optimal plan under any metric, from the whole cost matrix."""
    cost = cost_matrix(source, target, metric)
    cost -= cost.min()

    def solve(i: Picked, j: Picked, *masses: np.ndarray) -> Plan:
        return _solve_matrix(cost[i][:, j], *masses)

    return solve_by_scale(solve, source, target)


def _solve_matrix(
    cost: np.ndarray, source_mass: np.ndarray, target_mass: np.ndarray
) -> Plan:
    plan, _, v = network_simplex(source_mass, target_mass, cost)
    for _ in range(_MOST_ROUNDS):
        advance()
        v = _centred(v, target_mass)
        slack = cost - v
        u = slack.min(axis=1)
        spent = cost[plan.source, plan.target]
        cap = _most_gain(Solution(plan, u, v), spent, cost.mean())
        if cap == 0:
            return plan
        np.minimum(slack - u[:, None], cap, out=slack)
        plan, _, change = network_simplex(source_mass, target_mass, slack)
        v += change
    raise RuntimeError(_UNPROVED)


def solve_exact(source: Cloud, target: Cloud) -> Plan:
    """Return an optimal plan for the squared Euclidean cost, in linear memory."""
    return solve_by_scale(on_clouds(_solve_sparse, source, target), source, target)


def _solve_sparse(source: Cloud, target: Cloud) -> Plan:
    source, target = source.standardized(), target.standardized()
    (plan, _, v), pairs = _first_solution(source, target)
    for _ in range(_MOST_ROUNDS):
        advance()
        v = _centred(v, target.mass)
        u, forward = _best_partners(source.points, target.points, v)
        spent = squared_distances(source, target, plan)
        # The mean cost between two standardised clouds is the sum of their variances.
        cap = _most_gain(Solution(plan, u, v), spent, mean_cost=2)
        if cap == 0:
            return plan
        _, backward = _best_partners(target.points, source.points, u)
        pairs = _add_pairs(pairs, forward, backward)
        plan, _, v = _solve_on(pairs, source, target, u, v, cap)
    raise RuntimeError(_UNPROVED)


def _centred(v: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Shift a potential to a median of 0, so that most of it keeps its last digits."""
    centred = v - np.quantile(v, 0.5, weights=mass, method="inverted_cdf")
    # Rounded down, a far point's huge potential breaks no inequality by rounding.
    return centred - 2e-15 * np.abs(centred)


def _most_gain(solution: Solution, spent: np.ndarray, mean_cost: float) -> float:
    """Return 0 if potentials that break no inequality prove the plan optimal.

    That is, within 1e-10 of its cost, or within rounding. Otherwise return the most
    that any cycle of pairs can gain. Capping the slacks there changes no optimum,
    and the rounding errors of the next solution shrink with the cap.
    """
    (i, j, mass), u, v = solution
    slack = spent - u[i] - v[j]
    rounding = 1e-14 * (np.abs(u[i]) + np.abs(v[j]) + mean_cost)
    if mass @ slack <= mass @ (1e-10 * spent + rounding):
        return 0
    return 2 * (len(u) + len(v)) * slack.max()


def _first_solution(source: Cloud, target: Cloud) -> tuple[Solution, np.ndarray]:
    """Solve on the pairs that a coarser problem suggests; return those pairs too."""
    n, m = len(source.mass), len(target.mass)
    if n * m <= _DENSE_PAIRS:
        cost = cdist(source.points, target.points, "sqeuclidean")
        solution = network_simplex(source.mass, target.mass, cost)
        return solution, solution.plan.source * m + solution.plan.target

    coarse_source, source_cell = quantize(source, max(n // _COARSER, _LEAST_CELLS))
    coarse_target, target_cell = quantize(target, max(m // _COARSER, _LEAST_CELLS))
    (plan, u, v), _ = _first_solution(coarse_source, coarse_target)
    # Shared among the cells' points, the coarse plan makes the pairs feasible.
    for cloud, cell in [(source, source_cell), (target, target_cell)]:
        order = np.argsort(cell, kind="stable")
        plan = split_sources(plan, order, cloud.mass[order]).reversed()
    u, v = (
        _best_partners(source.points, coarse_target.points, v, 1)[0],
        _best_partners(target.points, coarse_source.points, u, 1)[0],
    )
    pairs = _add_pairs(
        plan.source * m + plan.target,
        _best_partners(source.points, target.points, v)[1],
        _best_partners(target.points, source.points, u)[1],
    )
    return _solve_on(pairs, source, target, u, v, np.inf), pairs


def _add_pairs(
    pairs: np.ndarray, forward: np.ndarray, backward: np.ndarray
) -> np.ndarray:
    """Add each point's partners to pairs that are coded as ``source * m + target``."""
    n, m = len(forward), len(backward)
    forward = np.arange(n)[:, None] * m + forward
    backward = backward * m + np.arange(m)[:, None]
    pairs = np.sort(np.concatenate([pairs, forward, backward], axis=None))
    return pairs[np.diff(pairs, prepend=-1) > 0]


def _solve_on(
    pairs: np.ndarray,
    source: Cloud,
    target: Cloud,
    u: np.ndarray,
    v: np.ndarray,
    cap: float,
) -> Solution:
    """Solve on some pairs alone, starting from a guess at the potentials."""
    i, j = np.divmod(pairs, len(v))
    # Taking the guess off the costs changes no plan, and spares most of the pivots.
    spent = squared_norms(source.points.take(i, 0) - target.points.take(j, 0))
    slack = np.minimum(spent - u[i] - v[j], cap)
    least = slack.min()
    cost = sparse.coo_matrix((slack - least, (i, j)), shape=(len(u), len(v)))
    plan, u_change, v_change = network_simplex(source.mass, target.mass, cost)
    return Solution(plan, u + u_change + least, v + v_change)


def _best_partners(
    points: np.ndarray, others: np.ndarray, potential: np.ndarray, k: int = _CANDIDATES
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's least ``cost - potential``, and its `k` best partners.

    All pairs are scanned, a few rows at a time. The best `k` lie in the `k` subsets
    of partners with the best minima, so only those subsets are ranked.
    """
    m, k = len(others), min(k, len(others))
    subset_size = max(1, int(np.sqrt(m / k)))
    n_subsets = math.ceil(m / subset_size)
    # `left @ right` is the cost less the potential, but for each point's squared norm.
    # The padding that fills the last subsets is never chosen.
    right = np.zeros((others.shape[1] + 1, subset_size * n_subsets))
    right[:-1, :m] = -2 * others.T
    right[-1, :m], right[-1, m:] = squared_norms(others) - potential, 1e300
    left = np.column_stack([points, np.ones(len(points))])

    lowest, partners = squared_norms(points), np.empty((len(points), k), np.intp)
    for chunk in blocks(len(points), max(8, 2**17 // m)):
        score = (left[chunk] @ right).reshape(-1, subset_size, n_subsets)
        minima = score.min(axis=1)
        subsets = np.argpartition(minima, k - 1, axis=1)[:, :k]
        rows = np.arange(len(score))[:, None]
        candidates = score[rows, :, subsets].reshape(len(score), -1)
        best = np.argpartition(candidates, k - 1, axis=1)[:, :k]
        subset, member = np.divmod(best, subset_size)
        partners[chunk] = member * n_subsets + subsets[rows, subset]
        lowest[chunk] += minima.min(axis=1)
    return lowest, partners
