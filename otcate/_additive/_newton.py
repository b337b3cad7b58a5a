"""Minimising a penalised loss by Newton's method."""

from itertools import pairwise

import numpy as np

from otcate._additive._hessian import Equations, Hessian
from otcate._additive._losses import Loss
from otcate._utils._progress import advance

MOST_STEPS = 200
_STEPS_PER_HESSIAN = 10  # From a good start. The other steps need gradients alone.
_STRICTER = 100  # Such a step leaves more of the error than one of Newton's does.
_MOST_HALVINGS = 40


def finite(penalty: np.ndarray) -> np.ndarray:
    """Return the penalty, with 0 for the coefficients that are left out."""
    return np.where(np.isinf(penalty), 0, penalty)


def descend(
    loss: Loss,
    coef: np.ndarray,
    step: np.ndarray,
    values: np.ndarray,
    penalty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Take as much of `step` as lowers the objective; return the point and its loss."""
    is_out, penalty = np.isinf(penalty), finite(penalty)
    if coef[is_out].any():
        coef, step = np.where(is_out, 0, coef), np.where(is_out, 0, step)
        values = values if loss.is_quadratic else loss.evaluate(coef)[0]
    ceiling = values.sum() + np.vdot(penalty, coef**2) / 2 + 1e-13 * loss.totals.sum()
    for halvings in range(_MOST_HALVINGS):
        moved = coef + step / 2**halvings
        values, states = loss.evaluate(moved)
        objective = values.sum() + np.vdot(penalty, moved**2) / 2
        if loss.is_quadratic or objective <= ceiling:
            break
    return moved, values, states


def minimize(
    loss: Loss,
    penalty: np.ndarray,
    coef: np.ndarray | None,
    tolerance: float,
    *,
    is_near: bool = False,
) -> tuple[np.ndarray, Hessian, bool]:
    """Minimise the loss plus half of the diagonal `penalty` on the coefficients.

    The last step is one that gains less than `tolerance`. Returns the coefficients, the
    last Hessian, and whether they converged. If `coef` `is_near` the optimum, as in a
    refit, a Hessian serves for several steps.
    """
    coef = loss.start() if coef is None else np.where(np.isinf(penalty), 0, coef)
    values, states = loss.evaluate(coef)
    period = _STEPS_PER_HESSIAN if is_near else 1
    for n_steps in range(MOST_STEPS):
        advance()
        if n_steps % period == 0:
            hessian, path = loss.hessian(states), []
            equations = Equations(hessian, penalty)
        descent = loss.descent(states) - finite(penalty) * coef
        path.append((coef, descent))
        step = _quasi_newton_step(equations, path)
        enough = tolerance if len(path) == 1 else tolerance / _STRICTER
        if loss.is_quadratic or np.vdot(descent, step) < enough:
            return coef + step, hessian, True
        coef, values, states = descend(loss, coef, step, values, penalty)
    return coef, hessian, False


def _quasi_newton_step(
    equations: Equations, path: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return the BFGS step from the last of the points and descents on the `path`.

    `equations` hold at its first point; so with one point, this is Newton's step.
    """
    changes = ((new[0] - old[0], old[1] - new[1]) for old, new in pairwise(path))
    moves = [(s, y, curve) for s, y in changes if (curve := np.vdot(s, y)) > 0]
    right, shares = path[-1][1], []
    for s, y, curve in reversed(moves):
        shares.append(np.vdot(s, right) / curve)
        right = right - shares[-1] * y
    step = equations.solve(right)
    for s, y, curve in moves:
        step += (shares.pop() - np.vdot(y, step) / curve) * s
    return step


def share_separated(
    loss: Loss, hessian: Hessian, penalty: np.ndarray, coef: np.ndarray
) -> float:
    """Return the share of the weight at which the fit rests on the ridge alone."""
    # How far the scores would move with a ridge e times weaker.
    drifts = loss.spread(Equations(hessian, penalty).solve(loss.ridge * coef))
    adrift = sum(
        group.weight @ (np.abs(group.design.times(drift)).max(axis=0) > 0.5)
        for group, drift in zip(loss.groups, drifts, strict=True)
    )
    return float(adrift / loss.totals.sum())
