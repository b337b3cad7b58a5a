"""What a learner is, and the learners that are made of scikit-learn estimators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor

from otcate._doses._sample import DoseSample
from otcate._input import Classes, Outcome, Sample, Table
from otcate._utils._levels import distinct
from otcate._utils._messages import listing, noting, quoted
from otcate._utils._rows import as_slice, take_rows
from otcate._utils._types import Label
from otcate.models._expectation import classifies, expected_outcome
from otcate.models._fitting import fit_classifier, fit_model
from otcate.models._gam_base import fit_together
from otcate.models._nesting import clone_model, frozen_parts

_M = TypeVar("_M")


class Learner(Protocol[_M]):
    """A regression on the columns of a sample, which can be fitted on any of its rows.

    The default model, `AdditiveLearner`, tunes in its first `fit`. A user's model does
    as it is told, and keeps its tuning if `hold_tuning` has made it.
    """

    @property
    def name(self) -> str:
        """The model, as a reader knows it."""

    def fit(self, y: np.ndarray, weight: np.ndarray) -> list[_M]:
        """Return one model, or one for each group. Rows of weight 0 are left out."""

    def predict(self, models: Sequence[_M], rows: np.ndarray) -> np.ndarray:
        """Return an array of those models by outputs by these rows."""


@dataclass
class OutcomeLearner:
    """A model of the outcome in the control group, and one at a level of the treatment.

    Attributes
    ----------
    models : list of two unfitted estimators
    sample : Sample
    outcome : Outcome
    level : int
    together : bool
        Whether the models are the default GAM, and share one function.
    """

    models: list[BaseEstimator]
    sample: Sample
    outcome: Outcome
    level: int = 1
    together: bool = False

    @property
    def name(self) -> str:
        return listing(dict.fromkeys(type(model).__name__ for model in self.models))

    def fit(self, y: np.ndarray, weight: np.ndarray) -> list[BaseEstimator]:
        """Return the model of the control group, then that of the `level`."""
        if not self.together:
            return [self._fit_group(k, y, weight) for k in (0, 1)]
        rows = np.flatnonzero(weight)
        picked = as_slice(rows)
        vectors = y[picked], weight[picked], self.sample.is_treated[picked]
        roles, X = self.sample.roles, self._inputs(rows).native
        idle = [k for k, j in enumerate(roles.covariates) if j in roles.idle]
        return fit_together(clone(self.models[0]), X, *vectors, idle)

    def _fit_group(
        self, group: int, y: np.ndarray, weight: np.ndarray
    ) -> BaseEstimator:
        model, level = clone_model(self.models[group]), self.level if group else 0
        rows = np.flatnonzero((self.sample.level == level) & (weight > 0))
        name, inputs = self.sample.roles.group_name(level), self._inputs(rows)
        with noting(f"This arose in fitting the outcome model of the {name}."):
            return _fit_outcome(model, inputs, y[rows], weight[rows], self.outcome)

    def predict(self, models: Sequence[BaseEstimator], rows: np.ndarray) -> np.ndarray:
        """Return an array of the two groups by outputs by these rows."""
        X = self._inputs(rows).native
        each = (expected_outcome(model, X, self.outcome) for model in models)
        return np.array([values.reshape(len(rows), -1).T for values in each])

    def _inputs(self, rows: np.ndarray) -> Table:
        mediators = take_rows(self.sample.mediators, as_slice(rows))
        return self.sample.covariates(mediators, rows)


@dataclass
class DoseLearner:
    """A user's model of the outcome, given a dose and all other columns."""

    model: BaseEstimator
    sample: DoseSample
    outcome: Outcome

    @property
    def name(self) -> str:
        """The model, as a reader knows it."""
        return type(self.model).__name__

    def fit(self, y: np.ndarray, weight: np.ndarray) -> BaseEstimator:
        """Return the model of the rows of positive weight."""
        rows, model = np.flatnonzero(weight), clone_model(self.model)
        inputs = self._inputs(self.sample.dose[rows], rows)
        with noting("This arose in fitting the outcome model."):
            return _fit_outcome(model, inputs, y[rows], weight[rows], self.outcome)

    def at(
        self, model: BaseEstimator, dose: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return an array of outputs by these rows, at these doses."""
        values = expected_outcome(model, self._inputs(dose, rows).native, self.outcome)
        return values.reshape(len(rows), -1).T

    def _inputs(self, dose: np.ndarray, rows: np.ndarray) -> Table:
        some = self.sample.take(rows)
        return some.inputs(some.mediators, dose)


def _fit_outcome(
    model: BaseEstimator,
    table: Table,
    y: np.ndarray,
    weight: np.ndarray,
    outcome: Outcome,
) -> BaseEstimator:
    if not classifies(model):
        return _fit_or_average(fit_model, model, table, outcome.as_numbers(y), weight)
    model = DummyClassifier() if len(distinct(y)) == 1 else model
    return _fit_or_average(fit_classifier, model, table, y, weight)


@dataclass
class TreatmentLearner:
    """A user's `propensity`: a classifier of the group, given some of the columns.

    The `labels` are those of the groups, with the control first.
    """

    model: BaseEstimator
    table: Table
    labels: Sequence[Label]

    @property
    def name(self) -> str:
        return type(self.model).__name__

    def fit(self, y: np.ndarray, weight: np.ndarray) -> list[BaseEstimator]:
        """Return the one model of the groups' codes, `y`."""
        if not classifies(self.model):
            raise TypeError(
                "`propensity` must be a classifier, such as LogisticRegression(); "
                f"got {self.model!r}."
            )
        model, rows = clone_model(self.model), np.flatnonzero(weight)
        y = np.array(_labels_for(model, self.labels))[y[rows]]
        with noting("This arose in fitting `propensity`."):
            table = self.table.take(rows)
            return [_fit_or_average(fit_model, model, table, y, weight[rows])]

    def predict(self, models: Sequence[BaseEstimator], rows: np.ndarray) -> np.ndarray:
        """Return an array of that one model by groups by these rows."""
        table = self.table.take(rows)
        return np.array([group_chances(one, table, self.labels).T for one in models])


def group_chances(
    model: BaseEstimator, table: Table, labels: Sequence[Label]
) -> np.ndarray:
    """Return each row's chance of each of these groups, by a fitted `propensity`."""
    wanted = _labels_for(model, labels)
    others = [c for c in getattr(model, "classes_", ()) if c not in wanted]
    chances = expected_outcome(model, table.native, Classes((*wanted, *others)))
    if not others:
        return chances
    own = chances[:, : len(wanted)]  # A frozen model may know further levels.
    return own / own.sum(axis=1, keepdims=True).clip(1e-300)


def _labels_for(model: BaseEstimator, labels: Sequence[Label]) -> Sequence[Label]:
    """Return the groups' codes; or their labels, if a frozen model has learnt those."""
    codes = range(len(labels))
    for frozen in filter(is_classifier, frozen_parts(model)):
        if set(labels) <= set(frozen.classes_):
            return labels
        if set(codes) != set(frozen.classes_) and frozen is model:
            raise ValueError(
                f"The frozen `propensity` has the classes {quoted(frozen.classes_)}, "
                f"but the groups are {quoted(labels)}. Fit it to those labels, or to "
                "0 for the controls and 1 for the treated."
            )
    return codes


def _fit_or_average(
    fit: Callable[[BaseEstimator, Table, np.ndarray, np.ndarray], BaseEstimator],
    model: BaseEstimator,
    table: Table,
    y: np.ndarray,
    weight: np.ndarray,
) -> BaseEstimator:
    """Fit the model. If it refuses because no column varies, the mean is all there is.

    That happens where a benchmark leaves out the only confounder.
    """
    try:
        return fit(model, table, y, weight)
    except Exception:
        if any(len({*map(str, table.column(j))}) > 1 for j in range(table.n_columns)):
            raise
    mean = DummyClassifier() if classifies(model) else DummyRegressor()
    return fit(mean, table, y, weight)
