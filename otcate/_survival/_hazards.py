"""The hazard of one way to leave, for each row in each step."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from otcate._additive._fitted import AdditiveFit
from otcate._additive._predictors import Predictors
from otcate._input import Encoded
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._choices import Choices
from otcate._utils._rows import for_a_nuisance

_MOST_ODDS = 1e12
_MOST_ITERATIONS, _TOLERANCE = 50, 1e-3


@dataclass
class Hazard:
    """A logistic model of the chance to leave in a step, if a row has reached it.

    Attributes
    ----------
    fits : list of AdditiveFit
        For each group, given the covariates and then the step. Without them, all rows
        of a group are alike.
    factors : ndarray of shape (2, n_steps)
        They multiply the odds, so that each group has its own mean in each step.
    """

    fits: list[AdditiveFit]
    factors: np.ndarray

    def at(self, group: int, columns: list[np.ndarray], n_rows: int) -> np.ndarray:
        """Return the hazards of rows of one group, as an array of steps by rows."""
        odds = np.ones((1, n_rows))
        if self.fits:
            steps = np.arange(self.factors.shape[1], dtype=float)
            odds = _odds(self.fits[group].sweep(columns, n_rows, steps))
        return np.log1p(odds * self.factors[group, :, None])


def _odds(chances: np.ndarray) -> np.ndarray:
    stays, leaves = chances.clip(1 / _MOST_ODDS)
    return leaves / stays


@dataclass
class AtRisk:
    """The rows, as one way to leave sees them.

    Attributes
    ----------
    step : ndarray of shape (n_rows,)
        The step in which each row leaves.
    share : ndarray of shape (n_rows,)
        How much of that step's hazard it has met by then.
    is_case : ndarray of shape (n_rows,)
        Whether it leaves in this way.
    hazards : ndarray of shape (2, n_steps)
        Each group's Kaplan-Meier hazard in each step.
    """

    step: np.ndarray
    share: np.ndarray
    is_case: np.ndarray
    hazards: np.ndarray

    def records(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """List each row once for each step that it is at risk in.

        Returns each record's row, its step, whether it is a case, and the number of
        records that it stands for. That is over 1 where a large sample is thinned out.
        """
        steps, rng = np.flatnonzero(self.hazards.any(axis=0)), np.random.default_rng(0)
        most = for_a_nuisance(len(self.step))

        def thinned(count: int, most: int) -> tuple[np.ndarray, np.ndarray]:
            kept = np.sort(rng.choice(count, min(count, most), False, shuffle=False))
            return kept, np.full(len(kept), count / max(len(kept), 1))

        cases = np.flatnonzero(self.is_case)
        kept, of_cases = thinned(len(cases), most // 2)
        # The other records are numbered row by row, and drawn without being listed.
        counts = steps.searchsorted(self.step + (~self.is_case & (self.share > 0)))
        ends = counts.cumsum()
        places, of_others = thinned(ends[-1], most)
        others = ends.searchsorted(places, "right")
        rows = np.r_[cases[kept], others]
        step = np.r_[self.step[cases[kept]], steps[places - (ends - counts)[others]]]
        return rows, step, np.arange(len(rows)) < len(kept), np.r_[of_cases, of_others]


class HazardLearner:
    """Fits a `Hazard`. The first call tunes, as for any learner."""

    def __init__(
        self,
        at_risk: AtRisk,
        given: Encoded,
        is_treated: np.ndarray,
        weight: np.ndarray,
        choices: Choices,
    ) -> None:
        self.hazards, self.learner = at_risk.hazards, None
        if not (given.columns and at_risk.is_case.any()):
            return
        self.rows, step, self.is_case, stands_for = at_risk.records()
        # A row that leaves in another way counts for its share of that step.
        is_cut = (step == at_risk.step[self.rows]) & ~self.is_case
        self.share = np.where(is_cut, at_risk.share[self.rows], 1)
        self.group, own = is_treated[self.rows], weight[self.rows] * self.share
        self.cell = self.group * self.hazards.shape[1] + step
        self.mass = own * stands_for
        if self._has_both_groups(own):
            columns = [*(x[self.rows] for x in given.columns), step.astype(float)]
            predictors = Predictors(columns, own, self.group, given.factors)
            # Even lines are shrunk, as there may be only a handful of cases.
            self.learner = AdditiveLearner(
                predictors, choices, 2, "sparse", within_range=True
            )

    def _has_both_groups(self, weight: np.ndarray) -> bool:
        return bool(weight[self.group].any() and weight[~self.group].any())

    def fit(self, weight: np.ndarray) -> Hazard:
        """Fit the model under these weights; the groups' means are of all rows."""
        if self.learner is None or not self._has_both_groups(weight[self.rows]):
            return Hazard([], np.expm1(self.hazards))
        fits = self.learner.fit(1 * self.is_case, weight[self.rows] * self.share)
        odds = np.empty(len(self.rows))
        for fit, is_own in zip(fits, [~self.group, self.group], strict=True):
            odds[is_own] = _odds(self.learner.predict([fit], np.flatnonzero(is_own))[0])
        return Hazard(fits, self._factors(np.log(odds)))

    def _factors(self, log_odds: np.ndarray) -> np.ndarray:
        """Solve for the factors that give each group and step its mean chance."""
        cell, wanted = self.cell, -np.expm1(-self.hazards.ravel())
        total = np.bincount(cell, self.mass, len(wanted))
        is_solved = (wanted > 0) & (total > 0)

        def mean(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(cell, self.mass * values, len(wanted))
            return sums / np.where(total > 0, total, 1)

        centre = np.where(total > 0, mean(log_odds), np.median(log_odds))
        shift = logit(wanted) - centre
        for _ in range(_MOST_ITERATIONS):
            chance = expit(log_odds + shift[cell])
            slope = mean(chance * (1 - chance)).clip(1 / _MOST_ODDS)
            step = np.where(is_solved, (wanted - mean(chance)) / slope, 0).clip(-1, 1)
            shift += step
            if np.abs(step).max() < _TOLERANCE:
                break
        return np.exp(shift).reshape(self.hazards.shape)
