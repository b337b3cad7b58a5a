"""Couplings of clouds in which some points lie very far from the rest.

A solver is exact only to a share of the total cost. One code of 999,999,999 makes
that share larger than all that the other points cost. Any part of an optimal plan is
optimal for its own marginals, so the parts are solved again, each at its own scale.
"""

from collections.abc import Callable

import numpy as np

from otcate._ot._plans import Cloud, Plan, join, squared_norms

_FAR = 1e3  # Times the lower quartile of the distances from the median.

Picked = np.ndarray | slice
Solver = Callable[[Picked, Picked, np.ndarray, np.ndarray], Plan]
"""Couples some of the sources with some of the targets, given their masses."""


def on_clouds(
    solve: Callable[[Cloud, Cloud], Plan], source: Cloud, target: Cloud
) -> Solver:
    """Let a solver of two clouds work on parts of these."""
    return lambda i, j, sent, received: solve(
        Cloud(source.points[i], sent), Cloud(target.points[j], received)
    )


def solve_by_scale(solve: Solver, source: Cloud, target: Cloud) -> Plan:
    """Solve, and then again among the near points and among the far ones."""

    def refine(plan: Plan) -> Plan:
        # A pair is of one of four kinds, as each of its ends is near or far.
        kind = 2 * _is_far(source.points, plan.source)
        kind += _is_far(target.points, plan.target)
        if kind.min() == kind.max():
            return plan
        return join([refine(again(plan.take(kind == k))) for k in np.unique(kind)])

    def again(plan: Plan) -> Plan:
        sources, targets, sent, received = plan.marginals()
        if min(len(sources), len(targets)) == 1:
            return plan
        i, j, mass = solve(sources, targets, sent, received)
        return Plan(sources[i], targets[j], mass)

    return refine(solve(slice(None), slice(None), source.mass, target.mass))


def _is_far(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Flag the ends of a plan's pairs that lie far from the bulk of them."""
    points = points[ends]
    squares = squared_norms(points - np.quantile(points, 0.5, axis=0, method="lower"))
    if not squares.any():
        return squares > 0
    return squares > _FAR**2 * np.quantile(squares[squares > 0], 0.25, method="lower")
