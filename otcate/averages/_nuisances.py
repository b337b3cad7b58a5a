"""The regressions behind a robust average, each asked only about unseen rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from otcate._additive._fit import fit_additive
from otcate._additive._predictors import Predictors
from otcate._input import Outcome, Sample
from otcate._laws._adjustment import Adjustment
from otcate._utils._choices import Choices
from otcate._utils._messages import make_rng
from otcate.effects._operations import outcome_of, refit_outcomes
from otcate.effects._propensity import fit_treatment, treated_chance
from otcate.models._nesting import fresh_copy, seed

_CERTAIN = 1e-9

_Columns = tuple[list[np.ndarray], list[int]]
"""Columns of numbers, and the places of those that hold level codes."""


@dataclass
class Nuisances:
    """Predictions for each row. A group is 0 or 1; the last axis is the classes'.

    Attributes
    ----------
    p, r : ndarray of shape (2, n_rows)
        The chance of each group, given the confounders; and given the mediators too.
    m : ndarray of shape (2, n_rows, n_outputs)
        Each group's expected outcome, given all columns.
    n : ndarray of shape (2, 2, n_rows, n_outputs)
        ``n[a, b]`` is the mean of ``m[a]`` in group `b`, given the confounders.
    """

    p: np.ndarray
    r: np.ndarray
    m: np.ndarray
    n: np.ndarray


class CrossFitter:
    """Fits all regressions outside one fold; the default ones tune once, on all rows.

    Parameters
    ----------
    estimator : fitted MutatisMutandisCATE
    sample : Sample
        Rows of positive weight, whose exogenous columns are the confounders.
    y : ndarray of shape (n_rows,)
    folds : ndarray of shape (n_repeats, n_rows)
    """

    def __init__(
        self, estimator: Any, sample: Sample, y: np.ndarray, folds: np.ndarray
    ) -> None:
        self.estimator, self.sample, self.y, self.folds = estimator, sample, y, folds
        self.outcome: Outcome = outcome_of(estimator)
        adjustment, roles = Adjustment(sample), sample.roles
        self.adjusted = adjustment.positions
        self.confounders = columns, factors = adjustment.columns, adjustment.factors
        labelled = [
            len(columns) + k
            for k, j in enumerate(roles.mediators)
            if len(roles.levels.get(j, ())) > 2
        ]
        self.covariates = [*columns, *sample.mediators.T], factors + labelled
        self.tasks = [(k, f) for k, fold in enumerate(folds) for f in np.unique(fold)]
        self.choices = Choices()
        self._predict(np.arange(len(sample)), np.arange(1), self.choices)

    def __call__(self, repeat: int, fold: int) -> np.ndarray:
        """Return the predictions for the rows of one fold, side by side."""
        is_test = self.folds[repeat] == fold
        train, test = np.flatnonzero(~is_test), np.flatnonzero(is_test)
        return self._predict(train, test, self.choices.repeated())

    def combine(self, results: list[np.ndarray]) -> Nuisances:
        """Return each row's median prediction, given the results of all `tasks`."""
        sample = self.sample
        found = np.empty((*self.folds.shape, results[0].shape[1]))
        for (repeat, fold), result in zip(self.tasks, results, strict=True):
            found[repeat, self.folds[repeat] == fold] = result
        found = np.median(found, axis=0) if len(found) > 1 else found[0]
        p, r = (np.array([1 - x, x]).clip(_CERTAIN) for x in found.T[:2])
        means = found[:, 2:].reshape(len(sample), 6, -1).swapaxes(0, 1)
        m, n = means[:2], means[2:].reshape(2, 2, len(sample), -1)
        if not self.adjusted:  # Constants need no folds, and the total is the raw gap.
            for b, group in enumerate(sample.groups):
                p[b] = group.total / sample.weight.sum()
                n[:, b] = np.average(m[:, group.rows], 1, group.weight)[:, None]
        return Nuisances(p, r, m, n)

    def _predict(
        self, train: np.ndarray, test: np.ndarray, held: Choices
    ) -> np.ndarray:
        sample, rows = self.sample.take(train), self.sample.take(test)
        model = refit_outcomes(self.estimator, sample, self.y, train)
        m = [model(a, rows).reshape(len(rows), -1) for a in (False, True)]

        if self.estimator.propensity is None or not sample.roles.exogenous:
            p = self._chance(self.confounders, train, test, held.within("p"))
        else:
            given = fresh_copy(self.estimator.propensity, "propensity")
            seed(given, make_rng(self.estimator.random_state))
            fit_treatment(given, sample, sample.roles.exogenous)
            p = treated_chance(given, rows, sample.roles.exogenous)
        r, n = p, [m[0], m[0], m[1], m[1]]
        if sample.roles.mediators:
            r = self._chance(self.covariates, train, test, held.within("r"))
        if sample.roles.mediators and self.adjusted:
            predictors = self._predictors(self.confounders, train, sample.is_treated)
            at, n = [x[test] for x in self.confounders[0]], []
            for a in (False, True):
                means = []
                for k, v in enumerate(model(a, sample).reshape(len(sample), -1).T):
                    choices = held.within(f"n {a} {k}")
                    fits = fit_additive(predictors, v, choices, lam="reml", pairs=None)
                    means.append([f.predict(at).clip(v.min(), v.max()) for f in fits])
                n += list(np.stack(means, axis=-1))
        return np.column_stack([p, r, *m, *n])

    def _predictors(
        self, columns: _Columns, rows: np.ndarray, is_treated: np.ndarray | None = None
    ) -> Predictors:
        values, weight = [x[rows] for x in columns[0]], self.sample.weight[rows]
        return Predictors(values, weight, is_treated, columns[1])

    def _chance(
        self, columns: _Columns, train: np.ndarray, test: np.ndarray, held: Choices
    ) -> np.ndarray:
        """Return the chance of treatment in the `test` rows."""
        if not columns[0]:
            return np.full(len(test), np.nan)
        predictors, groups = self._predictors(columns, train), self.sample.is_treated
        (fit,) = fit_additive(
            predictors, 1 * groups[train], held, n_classes=2, lam="reml", pairs=None
        )
        return fit.predict([x[test] for x in columns[0]])[:, 1]
