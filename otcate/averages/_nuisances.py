"""The regressions behind a robust average, each asked only about unseen rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from otcate._additive._fit import allow_for_clusters, solve_additive
from otcate._additive._model import Model
from otcate._additive._predictors import Predictors
from otcate._input import Outcome, Sample
from otcate._laws._adjustment import Adjustment
from otcate._utils._choices import Choices
from otcate._utils._messages import make_rng
from otcate._utils._progress import begin
from otcate._utils._rows import thinned
from otcate.averages._study import Study
from otcate.effects._operations import refit_outcomes
from otcate.effects._propensity import fit_treatment
from otcate.exceptions import DataWarning, OverlapWarning
from otcate.inference._parallel import run_tasks
from otcate.inference._warning_log import WarningLog, refitting
from otcate.models._expectation import expected_outcome
from otcate.models._nesting import fresh_copy, seed

_CERTAIN = 1e-9

_Predict = Callable[[np.ndarray], np.ndarray]
"""From the positions of rows to an array of groups by outputs by rows."""

_Predictions = dict[tuple[str, int], np.ndarray]
"""By name and level. The last axis is that of the rows."""


class _Regression(NamedTuple):
    """A default regression, on the controls and one `level`; on all rows for 0."""

    name: str | int
    level: int
    n_classes: int | None = None
    on_mediators: bool = False
    by_group: bool = False


@dataclass
class Nuisances:
    """Predictions for each row, to compare one level (group 1) with the control (0).

    Attributes
    ----------
    p : ndarray of shape (2, n_rows)
        The chance of each group, given the confounders.
    r : ndarray of shape (2, n_rows)
        The same given the mediators too, up to a factor that both share.
    m : ndarray of shape (2, n_outputs, n_rows)
        Each group's expected outcome, given all columns.
    n : ndarray of shape (2, 2, n_outputs, n_rows)
        ``n[a, b]`` is the mean of ``m[a]`` in group `b`, given the confounders.
    extra : ndarray of shape (2, n_extra, n_rows)
        The same means of any further variables.
    """

    p: np.ndarray
    r: np.ndarray
    m: np.ndarray
    n: np.ndarray
    extra: np.ndarray


class CrossFitter:
    """Fits all regressions outside one fold; the default ones tune once, on all rows.

    Parameters
    ----------
    study : Study
    folds : ndarray of shape (n_repeats, n_rows)
    extra : ndarray of shape (n_extra, n_rows), optional
        Further variables to regress on the confounders.

    Attributes
    ----------
    adjusted : list of int
        The positions of the confounders that the default regressions can read.
    columns : list of two (columns, factors)
        Those as numbers, with the places of level codes; then with the mediators.
    """

    def __init__(
        self, study: Study, folds: np.ndarray, extra: np.ndarray | None = None
    ) -> None:
        self.study, self.folds, sample = study, folds, study.sample
        self.extra = np.empty((0, len(sample))) if extra is None else extra
        adjustment, roles = Adjustment(sample), sample.roles
        self.adjusted = adjustment.positions
        columns, factors = adjustment.columns, adjustment.factors
        labelled = [
            len(columns) + k
            for k, j in enumerate(roles.mediators)
            if len(roles.levels.get(j, ())) > 2
        ]
        self.columns = [
            (columns, factors),
            ([*columns, *sample.mediators.T], factors + labelled),
        ]
        self._models: dict[_Regression, Model] = {}
        self._asks_user = False

    def run(self, n_jobs: int | None) -> list[Nuisances]:
        """Return, for each level, each row's median prediction over the repeats."""
        begin("Tuning the models")
        with refitting():  # This tunes. What it would warn of, the folds will.
            self._asks_user = self._propensity_reads_mediators()
            self._predict(np.ones(len(self.study.y), bool), np.arange(1))
        tasks = [(k, f) for k, fold in enumerate(self.folds) for f in np.unique(fold)]
        results = run_tasks(self, tasks, log := WarningLog(), n_jobs)
        # A fold may lack a rare level or class, which says nothing about the whole.
        log.give(len(results), ignored=(DataWarning, OverlapWarning))
        found = _Predictions()
        for key, first in list(results[0].items()):
            every = np.empty((len(self.folds), *first.shape[:-1], self.folds.shape[1]))
            for (repeat, fold), result in zip(tasks, results, strict=True):
                every[repeat][..., self.folds[repeat] == fold] = result.pop(key)
            found[key] = np.median(every, axis=0) if len(every) > 1 else every[0]
        return self._assemble(found)

    def __call__(self, repeat: int, fold: int) -> _Predictions:
        """Return the predictions for the rows of one fold."""
        is_test = self.folds[repeat] == fold
        return self._predict(~is_test, np.flatnonzero(is_test))

    def _assemble(self, found: _Predictions) -> list[Nuisances]:
        study, weight, result = self.study, self.study.sample.weight, []
        shares = np.bincount(study.level, weight)[:, None] / weight.sum()
        p = found.get(("p", 0), np.broadcast_to(shares, (len(shares), len(weight))))
        p = (p / p.sum(axis=0)).clip(_CERTAIN)
        for level in study.levels:
            own, m = p[[0, level]], found["m", level]
            if study.sample.roles.mediators:
                r = found["r", level].clip(_CERTAIN)
            else:
                r, n = own, np.stack([m, m], axis=1)
            extra = found.get(("extra", level), np.empty((2, 0, len(weight))))
            if not self.adjusted:  # Constants need no folds: the total is the raw gap.
                n = np.stack([self._constants(values, level) for values in m])
                extra = self._constants(self.extra, level)
            elif study.sample.roles.mediators:
                n = found["n", level]
            result.append(Nuisances(own, r, m, n, extra))
        if len(result) > 1:  # So that all levels are compared with one control mean.
            shared = np.mean([each.n[0, 0] for each in result], axis=0)
            for each in result:
                each.n[0, 0] = shared
        return result

    def _constants(self, values: np.ndarray, level: int) -> np.ndarray:
        """Return each variable's mean in the two groups, repeated for all rows."""
        weight = self.study.sample.weight
        groups = [self.study.members[k] for k in (0, level)]
        means = [values[:, rows] @ weight[rows] / weight[rows].sum() for rows in groups]
        return np.repeat(np.array(means)[..., None], len(weight), axis=-1)

    def _predict(self, is_train: np.ndarray, test: np.ndarray) -> _Predictions:
        study, found = self.study, _Predictions()
        roles = study.sample.roles
        if study.settled[0].propensity is not None and roles.exogenous:
            found["p", 0] = self._given_chances(is_train, 0)(study.sample.take(test))
        elif self.adjusted:
            regression = _Regression("p", 0, n_classes=len(study.members))
            found["p", 0] = self._fit(regression, study.level, is_train)(test)[0]
        for k in study.levels:
            outcomes = self._outcomes(k, is_train)
            found["m", k] = outcomes(test)
            if not roles.mediators:
                continue
            rows = study.paired[k]
            if self._asks_user:
                found["r", k] = self._given_chances(is_train, k)(
                    study.sample.take(test)
                )
            else:
                regression = _Regression("r", k, n_classes=2, on_mediators=True)
                groups = study.sample.is_treated[rows]
                found["r", k] = self._fit(regression, groups, is_train)(test)[0]
            if self.adjusted:
                variables = [*np.concatenate(outcomes(rows)), *self.extra[:, rows]]
                means = [
                    self._fit(_Regression(j, k, by_group=True), v, is_train)(test)[:, 0]
                    for j, v in enumerate(variables)
                ]
                n, extra = np.split(np.array(means), [2 * study.observed.shape[1]])
                found["n", k] = n.reshape(2, -1, 2, len(test)).swapaxes(1, 2)
                found["extra", k] = extra.swapaxes(0, 1)
        return found

    def _outcomes(self, level: int, is_train: np.ndarray) -> _Predict:
        """Fit the outcome models of the control group and of one level."""
        study, estimator = self.study, self.study.settled[level - 1]
        if estimator.estimator is not None or estimator.treated_estimator is not None:
            rows, pair = study.pair(level, is_train)
            model = refit_outcomes(estimator, pair, study.y, rows)

            def expect(rows: np.ndarray) -> np.ndarray:
                at = study.sample.take(rows)
                both = [model(a, at).reshape(len(rows), -1).T for a in (False, True)]
                return np.array(both)

            return expect
        y = study.observed[study.paired[level]]
        n_classes = max(y.shape[1], 2) if study.outcome.classes else None
        regression = _Regression("m", level, n_classes, True, True)
        if y.shape[1] > 1:
            return self._fit(regression, y.argmax(axis=1), is_train)
        predict = self._fit(regression, y[:, 0], is_train)
        return lambda rows: predict(rows)[:, -1:]

    def _fit(
        self, regression: _Regression, y: np.ndarray, is_train: np.ndarray
    ) -> _Predict:
        """Fit a default regression: a fold is a weight vector on one design.

        Means stay within the values seen, as splines may not on new rows.
        """
        sample, rows = self.study.sample, self.study.paired[regression.level]
        columns, factors = self.columns[regression.on_mediators]
        weight = sample.weight[rows]
        if regression in self._models:
            fits = self._models[regression].refit(y, weight * is_train[rows])
        else:
            groups = sample.is_treated[rows] if regression.by_group else None
            predictors = Predictors([x[rows] for x in columns], weight, groups, factors)
            if (clusters := self.study.clusters) is not None:
                allow_for_clusters(predictors, y, regression.n_classes, clusters[rows])
            self._models[regression] = solve_additive(
                predictors, y, Choices(), regression.n_classes, "reml", None
            )
            fits = self._models[regression].fits()
        seen = (0, 1) if regression.n_classes else y[is_train[rows]]

        def predict(rows: np.ndarray) -> np.ndarray:
            at = [x[rows] for x in columns]
            values = np.array([np.atleast_2d(f.predict(at, len(rows)).T) for f in fits])
            return values.clip(np.min(seen), np.max(seen))

        return predict

    def _given_chances(
        self, is_train: np.ndarray, level: int
    ) -> Callable[[Sample], np.ndarray]:
        """Fit the user's `propensity`: of all levels, or of one given the mediators."""
        study, roles = self.study, self.study.sample.roles
        columns = [*roles.exogenous, *(roles.mediators if level else ())]
        rows = study.paired[level][is_train[study.paired[level]]]
        groups = np.minimum(study.level, 1) if level else study.level
        model: Any = fresh_copy(study.settled[0].propensity, "propensity")
        seed(model, make_rng(study.settled[0].random_state))
        fit_treatment(model, study.sample.take(rows), columns, groups[rows])
        outcome = Outcome(tuple(range(groups.max() + 1)))
        return lambda at: (
            expected_outcome(model, at.table.select(columns).native, outcome).T
        )

    def _propensity_reads_mediators(self) -> bool:
        """Whether it can take them all. A Pipeline may drop them, and text may fail."""
        sample = self.study.sample
        if self.study.settled[0].propensity is None or not sample.roles.mediators:
            return False
        some = sample.take(np.arange(len(sample))[thinned(sample, 1_000)])
        try:
            chances = self._given_chances(np.ones(len(sample), bool), 1)
            for k in range(some.mediators.shape[1]):
                swapped = some.mediators.copy()
                swapped[:, k] = swapped[::-1, k]
                other = replace(some, table=some.write(swapped))
                if np.allclose(chances(some), chances(other), 0, 1e-9):
                    return False
        except Exception:
            return False
        return True
