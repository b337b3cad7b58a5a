"""Penalised likelihood by Newton's method, and the choice of the penalty by REML."""

from contextlib import suppress
from functools import cache
from itertools import combinations

import numpy as np
from scipy import linalg

from otcate._additive._design import DesignMatrix

# The smoothing that predicts best has a bias as large as its standard error, and often
# takes a weak bend for a straight line. Either breaks intervals, so it is divided by
# _UNDERSMOOTHING and capped: it may shrink the smoothest bend by _MOST_SHRINKAGE at
# most, which leaves a spline about _LEAST_DF degrees of freedom. The cap fades out
# where each of those would have fewer than _ROWS_A_DF rows.
_UNDERSMOOTHING = 4.0
_MOST_SHRINKAGE = 0.003
_LEAST_DF = 8
_ROWS_A_DF = 18

_MOST_STEPS = 200
_RIDGE = 1e-11  # For each unit of weight: keeps separable classes finite.


@cache
def _contrasts(n_classes: int) -> np.ndarray:
    """Map outputs to class scores, alike for all classes; for two, by the logit."""
    return -linalg.helmert(n_classes).T / np.sqrt(2)


def softmax(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes' probabilities and their logarithms, a row a class."""
    contrasts = _contrasts(len(outputs) + 1)
    scores = contrasts * outputs if len(outputs) == 1 else contrasts @ outputs
    scores -= scores.max(axis=0)
    chance = np.exp(scores)
    total = chance.sum(axis=0)
    chance /= total
    scores -= np.log(total)
    return chance, scores


def chances(outputs: np.ndarray) -> np.ndarray:
    """Return the probabilities alone; for two classes, from a single exponential."""
    if len(outputs) != 1:
        return softmax(outputs)[0]
    odds = np.exp(outputs[0].clip(-700, 700))
    first = 1 / (1 + odds)
    return np.array([first, odds * first])


class Squares:
    """Half the sum of squares, for rows merged into `weight` and `mean`."""

    is_quadratic, n_outputs, ridge = True, 1, 0.0

    def __init__(
        self, design: DesignMatrix, weight: np.ndarray, mean: np.ndarray, within: float
    ) -> None:
        self.design, self.weight, self.mean, self.within = design, weight, mean, within
        self.gram = design.gram(weight)
        self.start = np.array([weight @ mean / weight.sum()])

    def evaluate(self, coef: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss, and the residuals from which its derivatives follow."""
        residual = self.mean - self.design.times(coef[None])[0]
        return (self.within + self.weight @ residual**2) / 2, residual

    def derivatives(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the gradient, and the Hessian."""
        return self.design.project(self.weight * residual), self.gram


class Multinomial:
    """Minus the log-likelihood of `counts`, of shape (n_classes, n_rows)."""

    is_quadratic = False

    def __init__(self, design: DesignMatrix, counts: np.ndarray) -> None:
        self.design, self.counts, self.weight = design, counts, counts.sum(axis=0)
        self.contrasts = _contrasts(len(counts))
        self.n_outputs = len(counts) - 1
        self.ridge = _RIDGE * self.weight.sum()
        self.start = 2 * np.log(counts.sum(axis=1) + self.ridge) @ self.contrasts

    def evaluate(self, coef: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss, and the probabilities from which its derivatives follow."""
        chance, logs = softmax(self.design.times(coef.reshape(self.n_outputs, -1)))
        return -np.vdot(self.counts, logs), chance

    def derivatives(self, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the gradient, and the Hessian."""
        expected = self.weight * chance
        residuals = self.contrasts.T @ (self.counts - expected)
        descent = np.concatenate([self.design.project(row) for row in residuals])
        if self.n_outputs == 1:
            return descent, self.design.gram(expected[0] * chance[1])
        pairs = list(combinations(range(len(chance)), 2))
        grams = [self.design.gram(expected[a] * chance[b]) for a, b in pairs]
        apart = [self.contrasts[a] - self.contrasts[b] for a, b in pairs]
        blocks = np.tensordot([np.outer(d, d) for d in apart], grams, axes=(0, 0))
        return descent, blocks.swapaxes(1, 2).reshape(len(descent), -1)


def _solve(hessian: np.ndarray, penalty: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve the penalised equations; where they leave a choice, by the least norm."""
    matrix = hessian + np.diag(penalty)
    scale = np.maximum(matrix.diagonal(), 1e-20 * matrix[0, 0]) ** -0.5
    matrix *= scale * scale[:, None]
    right = (right.T * scale).T
    # SciPy's solvers have their own BLAS, whose threads would contend with NumPy's.
    with suppress(np.linalg.LinAlgError):
        if np.linalg.cholesky(matrix).diagonal().min() >= 1e-6:
            return (np.linalg.solve(matrix, right).T * scale).T
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values[-1]
    solution = vectors[:, kept] / values[kept] @ (vectors[:, kept].T @ right)
    return (solution.T * scale).T


Loss = Squares | Multinomial


def _start(loss: Loss) -> np.ndarray:
    """Return the coefficients of the best constant."""
    return np.outer(loss.start, np.eye(1, len(loss.design.penalty))).ravel()


def _penalty(loss: Loss, lam: np.ndarray) -> np.ndarray:
    """Return the diagonal of the penalty on every output's coefficients."""
    each = np.append(0, lam[loss.design.owner[1:]])
    return np.tile(each * loss.design.penalty + loss.ridge, loss.n_outputs)


def _descend(
    loss: Loss, coef: np.ndarray, step: np.ndarray, value: float, penalty: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Take as much of `step` as lowers the objective; return the point and its loss."""
    ceiling = value + penalty @ coef**2 / 2 + 1e-13 * loss.weight.sum()
    for halvings in range(40):
        moved = coef + step / 2**halvings
        value, state = loss.evaluate(moved)
        if loss.is_quadratic or value + penalty @ moved**2 / 2 <= ceiling:
            break
    return moved, value, state


def minimize(
    loss: Loss, lam: np.ndarray, coef: np.ndarray | None = None
) -> tuple[np.ndarray, bool, float]:
    """Minimise the loss plus half of `lam` times each term's roughness.

    Returns the coefficients, whether they converged, and the share of the weight at
    which the fit rests on the ridge alone, as it does where classes are separable.
    """
    coef = _start(loss) if coef is None else coef
    penalty, total = _penalty(loss, lam), loss.weight.sum()
    value, state = loss.evaluate(coef)
    for _ in range(_MOST_STEPS):
        descent, hessian = loss.derivatives(state)
        descent -= penalty * coef
        step = _solve(hessian, penalty, descent)
        if loss.is_quadratic:
            return coef + step, True, 0.0
        if descent @ step < _RIDGE * total / 100:
            # How far the scores would move with a ridge e times weaker.
            drift = _solve(hessian, penalty, loss.ridge * coef)
            drift = loss.design.times(drift.reshape(loss.n_outputs, -1))
            adrift = np.abs(drift).max(axis=0) > 0.5
            return coef + step, True, float(loss.weight @ adrift / total)
        coef, value, state = _descend(loss, coef, step, value, penalty)
    return coef, False, 0.0


def _halving_lam(design: DesignMatrix, hessian: np.ndarray) -> np.ndarray:
    """Return, for each term, about the `lam` that halves its smoothest bend."""
    free = design.penalty == 0
    cross = hessian[free][:, ~free]
    explained = cross * _solve(hessian[free][:, free], np.zeros(free.sum()), cross)
    alone = hessian.diagonal()[~free]
    information = np.maximum(alone - explained.sum(axis=0), 0.01 * alone)
    lam = np.zeros(len(design.terms))
    np.maximum.at(lam, design.owner[~free], information / design.penalty[~free])
    return lam


def _lam_range(
    loss: Loss, hessian: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each term's least `lam`, a rough one to start from, and its largest."""
    design, n_outputs = loss.design, loss.n_outputs
    blocks = hessian.reshape((n_outputs, len(design.penalty)) * 2)
    hessian = blocks.trace(axis1=0, axis2=2) / n_outputs
    if not loss.is_quadratic:  # A row with even odds counts as one.
        size *= 4 * hessian[0, 0] / loss.weight.sum()
    wanted = sum(
        _LEAST_DF if term.axis else len(term.penalty)
        for term in design.terms
        if term.penalty.any()
    )
    # A spline's degrees of freedom fall as the fourth root of `lam`.
    shrinkage = _MOST_SHRINKAGE * np.clip(_ROWS_A_DF * wanted / size, 1, 10) ** 4
    halving = _halving_lam(design, hessian)
    most = _UNDERSMOOTHING * shrinkage * halving
    return 1e-9 * halving, most / 10, most


def choose_lam(loss: Loss, size: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """Choose each term's `lam`, for data as informative as `size` equal rows.

    The restricted likelihood (REML) of the loss's quadratic approximation is
    maximised by Fellner-Schall updates, which alternate with Newton steps.
    Returns `lam`, coefficients near their optimum, and whether the updates settled.
    """
    design, coef = loss.design, _start(loss)
    owner = np.tile(design.owner, loss.n_outputs)
    roughness = np.tile(design.penalty, loss.n_outputs)
    unit = loss.weight.sum() / size  # The weight of one row's worth of information.
    value, state = loss.evaluate(coef)
    descent, hessian = loss.derivatives(state)
    least, lam, most = _lam_range(loss, hessian, size)
    if np.count_nonzero(design.penalty == 0) >= size:  # No row is left to judge by.
        return most, coef, True
    exact_fit = 1e-12 * value + 1e-26 * loss.weight.sum() * coef[0] ** 2

    df = np.full(len(lam), np.inf)
    for n_steps in range(_MOST_STEPS):
        df_before = df
        if n_steps >= 15:  # Nearly separable classes can cycle: take the smoother side.
            least = lam
        for _ in range(25):
            penalty = _penalty(loss, lam)
            inverse = _solve(hessian, penalty, np.eye(len(coef)))
            step = inverse @ (descent - penalty * coef)
            used = (inverse * hessian).sum(axis=1)  # Each coefficient's share of df.
            df, last = np.bincount(owner, used * (roughness > 0), len(lam)), df
            dispersion = unit
            if loss.is_quadratic:
                deviance = 2 * value - step @ (2 * descent - hessian @ step)
                if deviance <= exact_fit:
                    return lam / _UNDERSMOOTHING, coef + step, True
                dispersion = deviance / max(size - used.sum(), 0.1)
            rough = np.bincount(owner, roughness * (coef + step) ** 2, len(lam))
            with np.errstate(all="ignore"):
                best = np.where(rough > 0, dispersion * df / rough, np.inf)
            lam = np.clip(best, least, most)
            if np.abs(df - last).max() < 1e-3:
                break
        gain = step @ (hessian @ step + penalty * step) / dispersion
        coef, value, state = _descend(loss, coef, step, value, penalty)
        if gain < 0.1 and np.abs(df - df_before).max() < 0.01:
            return lam / _UNDERSMOOTHING, coef, True
        descent, hessian = loss.derivatives(state)
    return lam / _UNDERSMOOTHING, coef, False
