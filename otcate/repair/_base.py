"""The repair: the mean of a model's predictions for a person in each group."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from otcate._checks._table import Check, Diagnostics
from otcate._input import (
    IMPUTE,
    Classes,
    Numbers,
    Outcome,
    Rows,
    Sample,
    TakesAttributes,
    as_table,
    lacks_treatment,
    read_rows,
    read_sample,
    read_table,
    read_treatment,
)
from otcate._utils._levels import factorize, label_array
from otcate._utils._messages import make_rng, noting, plain, quoted
from otcate._utils._progress import begin
from otcate._utils._types import ColumnKeys, Label, MetaEstimatorMixin, Seed
from otcate.effects import ModelAudit, OneVsControl
from otcate.effects._checking import review_repair
from otcate.effects._operations import mix_predictions, roles_of
from otcate.models._columns import ModelColumns
from otcate.models._expectation import classifies
from otcate.models._nesting import fresh_copy, seed
from otcate.models._refitting import HoldsModels
from otcate.transport._base import BaseTransport
from otcate.transport._dose import DoseTransport


class Twins(ModelAudit):
    """An audit of two groups that reports every class, and never splits the effect."""

    def _find_outcome(self, sample: Sample) -> Outcome:
        if not classifies(self.model):
            return Numbers()
        return Classes(tuple(map(plain, classes_of(self.model))))

    def _m(
        self, treated: int | np.ndarray, sample: Sample, mediators: np.ndarray
    ) -> np.ndarray:
        predicted = super()._m(treated, sample, mediators)
        if predicted.ndim > 1 and not self._outcome.classes:
            raise ValueError(
                f"The model has {predicted.shape[1]} outputs. Repair one at a time, "
                "as FrozenEstimator(lambda X: model.predict(X)[:, 0])."
            )
        return predicted

    def _review(self, sample: Sample) -> Iterable[Check]:
        return review_repair(self, sample, self._columns.positions)


class TwinsForOwnModel(Twins):
    """The same for a model that was fitted on `X` as it is, and so needs no match."""

    def _find_columns(self, sample: Sample) -> ModelColumns:
        return ModelColumns(list(range(sample.table.n_columns)), as_array=False)


def classes_of(model: BaseEstimator) -> np.ndarray:
    """Return a classifier's labels, even if it was fitted on their codes."""
    return np.asarray(getattr(model, "outcome_labels_", model.classes_))


class BaseRepair(TakesAttributes, MetaEstimatorMixin, HoldsModels, ABC):
    """A model and a map between the groups; a subclass says what the model predicts."""

    __metadata_request__fit: ClassVar = {"treatment": True}
    __metadata_request__predict: ClassVar = {"treatment": True}
    __metadata_request__score: ClassVar = {"treatment": True}

    def __init__(
        self,
        estimator: BaseEstimator,
        transport: BaseTransport | str | None = None,
        *,
        treatment: ColumnKeys = None,
        control: Label = None,
        mediators: ColumnKeys = None,
        to: Label = "barycenter",
        strength: float = 1.0,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.transport = transport
        self.treatment = treatment
        self.control = control
        self.mediators = mediators
        self.to = to
        self.strength = strength
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = not self._is_frozen
        return tags

    @property
    def _is_frozen(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator)

    @abstractmethod
    def _check_kind(self, model: BaseEstimator) -> None:
        """Raise unless the model predicts what this class does."""

    @abstractmethod
    def _fit_model(self, model: BaseEstimator, rows: Rows) -> BaseEstimator:
        """Fit the model in place, on rows of positive weight."""

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model, unless it is frozen, and the maps between the groups.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
            The outcome. A frozen model needs none.
        treatment : array-like of shape (n_rows,), optional
            Each row's group, if the constructor's `treatment` names no column.
        sample_weight : array-like of shape (n_rows,), optional
            They count in the model, in the maps and in the groups' shares.

        Returns
        -------
        self
        """
        self._start_fit()
        self._check_parameters()
        rows = read_rows(X, y, treatment, sample_weight)
        rng = make_rng(self.random_state)
        table = read_table(self, rows.table, reset=True)
        control = self._find_control(rows)
        model = self._find_model(rows, rng)
        kind = Twins if self._is_frozen else TwinsForOwnModel
        twins = kind(
            model,
            self.transport,
            treatment=self.treatment,
            control=control,
            mediators=self.mediators,
            random_state=None if self.random_state is None else rng,
        )
        with _noting_gaps():
            audit = OneVsControl(twins).fit(table.native, **rows.metadata)
        sample = read_sample(audit, table, rows.treatment)
        self.estimator_, self._audit = model, audit
        self.groups_ = label_array(sample.roles.labels)
        self.shares_ = np.bincount(sample.level, rows.weight) / rows.weight.sum()
        self._mixture()  # Refuses a `to` that is no group.
        self._roles = roles_of(audit)
        return self

    def _check_parameters(self) -> None:
        strength = self.strength
        is_number = isinstance(strength, Real) and not isinstance(strength, bool)
        if not (is_number and 0 <= strength <= 1):
            raise ValueError(
                "`strength` must be a number from 0 (the plain model) to 1 (the full "
                f"repair); got {strength!r}."
            )
        if isinstance(self.transport, DoseTransport):
            raise TypeError(
                "A repair averages over groups, so it takes no DoseTransport. Cut the "
                "number into a few bands, and name that column as `treatment`."
            )

    def _find_control(self, rows: Rows) -> Label:
        """Return `control`, or else the largest group, whose law is known best."""
        levels, codes = factorize(read_treatment(self, rows, "sex")[1])
        if self.control is not None:
            return self.control
        return plain(levels[np.bincount(codes, rows.weight).argmax()])

    def _find_model(self, rows: Rows, rng: np.random.Generator) -> BaseEstimator:
        """Return the frozen model, or a fitted copy of any other."""
        if self._is_frozen:
            self._check_kind(self.estimator.estimator)
            return self.estimator.estimator
        remedy = "A model that is fitted already goes in FrozenEstimator(model)."
        with noting(remedy):
            model = fresh_copy(self.estimator, "estimator")
        if rows.y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                f"None. Pass the outcome as in fit(X, y). {remedy}"
            )
        self._check_kind(model)
        begin("Fitting the model")
        model = model if self.random_state is None else seed(model, rng)
        return self._fit_model(model, rows.with_weight())

    def _mixture(self) -> np.ndarray:
        """Return how much each group counts (a column) for a row of each (a line)."""
        self._check_parameters()  # They can be set after the fit.
        own, shares = np.eye(len(self.shares_)), self.shares_
        if not (isinstance(self.to, str) and self.to == "barycenter"):
            with noting("For the mean over all groups, pass to='barycenter'."):
                shares = own[roles_of(self._audit).find_level(self.to, "to")]
        return (1 - self.strength) * own + self.strength * shares

    def _predict(self, X: ArrayLike, treatment: ArrayLike | None) -> np.ndarray:
        check_is_fitted(self)
        table, roles = as_table(X), roles_of(self._audit)
        if roles.treatments and table.names and lacks_treatment(table, roles):
            raise ValueError(
                f"X lacks {quoted(roles.names[j] for j in roles.treatments)}. A repair "
                "needs each row's true group when it predicts, even if the model does "
                "not read it. Pass the columns seen at fit."
            )
        with _noting_gaps():
            sample = read_sample(self, table, treatment)
        begin("Computing the predictions")
        return mix_predictions(self._audit, sample, self._mixture())

    @property
    def transports_(self) -> list[BaseTransport]:
        """The fitted map between the first of `groups_` and each of the others."""
        check_is_fitted(self)
        return [pair.transport_ for pair in self._audit.estimators_]

    @property
    def mediators_(self) -> list[str]:
        """The mediators' names."""
        check_is_fitted(self)
        return self._audit.mediators_

    @property
    def diagnostics_(self) -> Diagnostics:
        """The table of the checks that `fit` ran."""
        check_is_fitted(self)
        return self._audit.diagnostics_


@contextmanager
def _noting_gaps() -> Iterator[None]:
    """Add a repair's remedy to the error about a mediator's missing values."""
    try:
        yield
    except ValueError as error:
        if IMPUTE in str(error) and "missing (NaN)" in str(error):
            error.add_note(
                "A repair estimates no effect, so you may fill them in: put an imputer "
                "before it in a Pipeline. A column that is no mediator may have gaps."
            )
        raise
