"""Entropic couplings, by Sinkhorn's scaling of rows and columns."""

from collections.abc import Callable

import numpy as np

from otcate._ot._exact import cost_matrix
from otcate._ot._plans import Cloud, Plan, couple_in_order
from otcate._utils._progress import advance

_MOST_STEPS = 100_000
# The relative error that is left in a point's mass:
_TOLERANCE = 1e-6
_TOLERANCE_ON_THE_WAY = 1e-3  # While epsilon is still being lowered.
_TOLERANCE_IF_SLOW, _QUICK_STEPS = 1e-4, 500


def solve_sinkhorn(
    source: Cloud, target: Cloud, metric: str | Callable, regularization: float
) -> Plan:
    """Return the plan that minimises ``cost - epsilon * entropy``.

    `epsilon` is `regularization` times the cost's scale: its deviation once the
    means of rows and of columns, which change no plan, are taken off. Rounding the
    result onto the exact marginals moves about 1e-4 of a point's mass at most.
    """
    cost = cost_matrix(source, target, metric)
    total = source.mass.sum()
    a, b = source.mass / total, target.mass / total
    cost -= (cost @ b)[:, None]
    cost -= a @ cost
    cost /= np.sqrt(a @ cost**2 @ b) or 1
    cost -= cost.min(axis=1, keepdims=True)
    cost -= cost.min(axis=0)

    # Lowering epsilon by halves, and folding the scalings into the cost each time,
    # keeps the exponentials in range.
    n_halvings = int(np.log2(max(1, cost.max() / regularization / 20)))
    for epsilon in regularization * 2.0 ** np.arange(n_halvings, -1, -1):
        kernel = np.exp(-np.minimum(cost / epsilon, 500))
        tolerance = _TOLERANCE if epsilon == regularization else _TOLERANCE_ON_THE_WAY
        u, v = _scale(kernel, a, b, tolerance)
        cost -= epsilon * np.log(u)[:, None]
        cost -= epsilon * np.log(v)
    del cost
    kernel *= total * u[:, None]
    kernel *= v
    return _round(kernel, source.mass, target.mass)


def _scale(
    kernel: np.ndarray, a: np.ndarray, b: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find the factors of rows and columns that give `kernel` these marginals."""
    row_sums = kernel.sum(axis=1)
    for step in range(_MOST_STEPS):
        advance()
        u = a / row_sums
        v = b / (u @ kernel)
        row_sums = kernel @ v
        # Where the plan nearly falls into blocks, the last digits come very slowly.
        enough = (
            tolerance if step < _QUICK_STEPS else max(tolerance, _TOLERANCE_IF_SLOW)
        )
        if np.abs(u * row_sums / a - 1).max() <= enough:
            return u, v
    raise RuntimeError(
        f"Sinkhorn did not meet the marginals in {_MOST_STEPS:,} steps. Raise "
        "`regularization`, or use solver='exact'."
    )


def _round(flow: np.ndarray, source_mass: np.ndarray, target_mass: np.ndarray) -> Plan:
    """Round a nearly feasible plan down to whole masses, and couple what is left."""
    # The columns fit already. Every row and column keeps some mass to couple.
    flow *= np.minimum(1, source_mass / flow.sum(axis=1))[:, None] * (1 - 1e-12)
    np.floor(flow, out=flow)
    unsent, unmet = source_mass - flow.sum(axis=1), target_mass - flow.sum(axis=0)
    i, j, mass = couple_in_order(unsent, unmet)
    flow[i, j] += mass
    i, j = np.nonzero(flow)
    return Plan(i, j, flow[i, j])
