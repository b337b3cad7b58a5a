"""The penalties on an additive model, and the choice of their strength by REML."""

from dataclasses import dataclass

import numpy as np

from otcate._additive._hessian import Equations, Hessian
from otcate._additive._losses import Loss
from otcate._additive._newton import MOST_STEPS, descend, finite
from otcate._additive._terms import OF_MANY_LEVELS
from otcate._utils._progress import advance

# The smoothing that predicts best has a bias as large as its standard error, and often
# takes a weak bend for a straight line. Either breaks intervals, so the "rough" rule
# divides it by _UNDERSMOOTHING and caps it: it may shrink the smoothest bend by
# _MOST_SHRINKAGE at most, which leaves a spline about _LEAST_DF degrees of freedom. The
# cap fades out where each of those would have fewer than _ROWS_PER_DF rows.
_UNDERSMOOTHING = 4.0
_MOST_SHRINKAGE = 0.003
_LEAST_DF = 8
_ROWS_PER_DF = 18
# Plain REML keeps a third of the terms that are pure noise. The "sparse" rule, for
# terms that are often absent, keeps one only if its squared z-score is above this.
_CAUTION = 2.0
_NEGLIGIBLE = 200.0  # A part that is shrunk this many times over is left out.

# An update takes time as the cube of the coefficients. Past this many, fewer are made.
_LARGE = 1_500
_UPDATES_PER_STEP = 25  # At most, between two Newton steps.
_STEPS_TO_SETTLE = 15  # After so many, a `lam` may only grow.


@dataclass
class Penalty:
    """Which coefficients are penalised together, and how their `lam` is chosen.

    Attributes
    ----------
    keys : list of (columns, part, block)
        One for each `lam`.
    rules : ndarray of str
        For each: ``"best"``, ``"sparse"`` or ``"rough"``.
    design_effects : ndarray
        For each: how many times the rows overstate their information, in clusters.
    owner : ndarray of shape (n_blocks, n_coefficients)
        Each coefficient's index in `keys`; -1 if it has no `lam`.
    roughness, fixed : ndarray of shape (n_blocks, n_coefficients)
        What `lam` multiplies, and a penalty that is added; infinite for "left out".
    """

    keys: list[tuple[tuple[int, ...], str, int]]
    rules: np.ndarray
    design_effects: np.ndarray
    owner: np.ndarray
    roughness: np.ndarray
    fixed: np.ndarray

    @property
    def is_free(self) -> np.ndarray:
        """Flags the coefficients that are in the model, and have no `lam`."""
        return (self.owner < 0) & np.isfinite(self.fixed)

    def diagonal(self, loss: Loss, lam: np.ndarray) -> np.ndarray:
        """Return the penalty on each coefficient."""
        each = np.append(lam, 0)[self.owner] * self.roughness + self.fixed + loss.ridge
        return np.repeat(each[:, None], len(loss.groups[0].start), axis=1)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum values, one per coefficient, over those that share a `lam`."""
        sums = values.sum(axis=1).ravel()
        return np.bincount(self.owner.ravel() + 1, sums, len(self.keys) + 1)[1:]


def _newton(
    hessian: Hessian, descent: np.ndarray, penalty: np.ndarray, coef: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step to the optimum of the quadratic model, and the used df."""
    dropped = np.where(np.isinf(penalty), coef, 0)
    advance()
    right = descent - finite(penalty) * coef
    if dropped.any():
        right += hessian.times(dropped)
    equations = Equations(hessian, penalty, count=True)
    return equations.solve(right) - dropped, equations.used


def _lam_range(
    loss: Loss, penalty: Penalty, hessian: Hessian
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each least `lam`, one to start from, and the largest."""
    is_free, owned = penalty.is_free, penalty.owner >= 0
    halving = np.zeros(len(penalty.keys))  # It about halves the smoothest function.
    information = hessian.information(is_free)[owned] / penalty.roughness[owned]
    np.maximum.at(halving, penalty.owner[owned], information)

    sizes = loss.sizes * 1.0
    if not loss.is_quadratic:  # A row with even odds counts as one.
        sizes *= 4 * hessian.information(np.zeros_like(is_free))[:, 0] / loss.totals
    is_rough = penalty.rules == "rough"
    block = np.array([block for _, _, block in penalty.keys])
    is_factor = np.array(["levels" in part for _, part, _ in penalty.keys])
    n_levels = np.bincount(penalty.owner[owned], information > 0)
    df = np.where(is_factor, n_levels, _LEAST_DF) * is_rough
    wanted = np.bincount(block, df, len(sizes))
    # A spline's degrees of freedom fall as the fourth root of `lam`.
    fading = np.clip(_ROWS_PER_DF * wanted / np.maximum(sizes, 1e-9), 1, 10)[block] ** 4
    most = np.where(is_rough, _UNDERSMOOTHING * _MOST_SHRINKAGE * fading, _NEGLIGIBLE)
    start = np.where(is_rough, most / 10, 0.05)
    return 1e-9 * halving, start * halving, most * halving


def _slack_of_factors(penalty: Penalty) -> np.ndarray:
    """Return a tenth of each large factor's levels, else 0: its df need less care."""
    counts = penalty.total(np.ones_like(penalty.roughness)[:, None])
    is_large = [part in OF_MANY_LEVELS for _, part, _ in penalty.keys]
    return np.where(is_large, counts / 10, 0)


@dataclass
class _Pace:
    """Lengthens the updates of a `lam` that keeps creeping in one direction."""

    is_allowed: np.ndarray
    factor: np.ndarray | float = 1.0
    last: np.ndarray | float = 0.0

    def hasten(self, lam: np.ndarray, best: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            step = np.nan_to_num(np.log(best / lam), nan=0, posinf=0, neginf=0)
        creeps = self.is_allowed & (step * self.last > self.last**2 / 2)
        self.factor = np.where(creeps, np.minimum(2 * self.factor, 16), 1)
        self.last = step
        return best * np.exp(((self.factor - 1) * step).clip(-1.5, 1.5))


def choose_lam(
    loss: Loss,
    penalty: Penalty,
    coef: np.ndarray | None,
    guess: np.ndarray | None,
    slack: float,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Choose each `lam`, and for two groups of numbers the loss's `precision`.

    The restricted likelihood (REML) of the loss's quadratic approximation is
    maximised by Fellner-Schall updates, which alternate with Newton steps. They
    start from `coef`, and from a `guess` at each `lam` that is NaN where it is unknown.
    Returns `lam`, coefficients near their optimum, and whether the updates settled.
    """
    constant = loss.start()
    values, states = loss.evaluate(constant)
    exact_fit = 1e-12 * values.sum() + 1e-26 * loss.totals.sum() * constant.max() ** 2
    if coef is None:
        coef = constant
    else:
        values, states = loss.evaluate(coef)
    size = loss.totals.sum() ** 2 / (loss.totals**2 / loss.sizes).sum()
    descent, hessian = loss.descent(states), loss.hessian(states)
    least, lam, most = _lam_range(loss, penalty, hessian)
    is_rough = penalty.rules == "rough"
    if penalty.is_free.sum() >= size:
        return np.where(is_rough, most, np.inf), coef, True  # No row is left over.
    caution = penalty.design_effects * np.where(penalty.rules == "sparse", _CAUTION, 1)
    divisor, retry = np.where(is_rough, _UNDERSMOOTHING, 1.0), 10 * lam
    if guess is not None:
        lam = np.where(np.isnan(guess), retry, guess)
    slack = max((len(hessian.dense) / _LARGE) ** 5, slack)
    fine = 2e-2 if len(values) == 2 or not is_rough.all() else 1e-3
    tolerance = fine * np.maximum(_slack_of_factors(penalty), slack)

    df, pace = np.full(len(lam), np.inf), _Pace(~is_rough)
    for n_steps in range(MOST_STEPS):
        df_before = df
        is_redone = not loss.is_quadratic or np.ptp(np.log(loss.precision)) > 0.3
        if n_steps == 1 and guess is None and is_redone:  # Retry what was left out.
            lam = np.where(np.isinf(lam), retry, lam)
        if n_steps >= _STEPS_TO_SETTLE:
            least = lam  # Nearly separable classes can cycle: take the smoother side.
        for _ in range(_UPDATES_PER_STEP):
            diagonal = penalty.diagonal(loss, lam)
            step, used = _newton(hessian, descent, diagonal, coef)
            df, last = penalty.total(used), df
            dispersion = loss.totals.sum() / size  # The weight of one row.
            if loss.is_quadratic:
                deviance = 2 * loss.precision @ values
                deviance -= np.vdot(step, 2 * descent - hessian.times(step))
                if deviance <= exact_fit:
                    return lam / divisor, coef + step, True
                dispersion = deviance / max(size - used.sum(), 0.1)
            rough = penalty.total(penalty.roughness[:, None] * (coef + step) ** 2)
            with np.errstate(all="ignore"):
                best = np.where(rough > 0, caution * dispersion * df / rough, np.inf)
            best = pace.hasten(lam, best)
            lam = np.where((best < most) | is_rough, best.clip(least, most), np.inf)
            if (np.abs(df - last) < tolerance).all():
                break
        curvature = hessian.times(step) + finite(diagonal) * step
        gain = np.vdot(step, curvature) / dispersion
        coef, values, states = descend(loss, coef, step, values, diagonal)
        if gain < 0.1 * slack and (np.abs(df - df_before) < 10 * tolerance).all():
            return lam / divisor, coef, True
        if n_steps == 0 and loss.is_quadratic and len(values) == 2:
            loss.precision = _precision(loss, values)
        descent = loss.descent(states)
        if n_steps == 0 or not loss.is_quadratic:
            hessian = loss.hessian(states)
    return lam / divisor, coef, False


def _precision(loss: Loss, values: np.ndarray) -> np.ndarray:
    """Return weights that give the groups one noise level; small groups keep theirs."""
    pooled = values.sum() / loss.totals.sum()
    trust = loss.sizes / (loss.sizes + 2 * loss.groups[0].design.width)
    return 1 / (trust * values / loss.totals / pooled + 1 - trust).clip(0.01)
