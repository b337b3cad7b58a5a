"""What all transports share, and the operations that other folders may ask of one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._checks._codes import check_codes
from otcate._checks._columns import (
    check_continuous,
    check_far_columns,
    check_variation,
)
from otcate._checks._confounding import differ_in_exogenous
from otcate._checks._table import Check, report
from otcate._input import (
    Roles,
    Rows,
    Sample,
    Table,
    find_chances,
    read_fit_sample,
    read_rows,
    read_sample,
    read_table,
)
from otcate._laws._adjustment import Adjustment
from otcate._utils._memory import require_memory
from otcate._utils._progress import begin
from otcate._utils._rows import put_rows
from otcate._utils._types import (
    ColumnKeys,
    Label,
    OneToOneFeatureMixin,
    TransformerMixin,
)
from otcate.models._refitting import Refittable
from otcate.transport._score import TrainingSummary

_T = TypeVar("_T", bound="BaseTransport")


class Branch(NamedTuple):
    """One way in which some rows may move to the other group.

    Over all branches, each row's probabilities sum to 1.
    """

    rows: np.ndarray | None
    """Positions in the sample, which may repeat; None for all, in the only branch."""
    probability: np.ndarray | float
    mediators: np.ndarray
    """A new array, which the caller may overwrite."""


class BaseTransport(OneToOneFeatureMixin, TransformerMixin, Refittable, ABC):
    """A map from the controls' mediators to the treated group's, and one back."""

    __metadata_request__fit: ClassVar = {"treatment": True}
    __metadata_request__transform: ClassVar = {"treatment": True}
    __metadata_request__inverse_transform: ClassVar = {"treatment": True}
    __metadata_request__score: ClassVar = {"treatment": True}

    _roles: Roles
    _training: TrainingSummary
    _moves_rows = True

    def __init__(
        self,
        *,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Learn both maps, usually from ``control, treated = sample.groups``."""

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        """Return the mediators that rows of one group would have in the other.

        A subclass writes this, or else one method for each way: `_push` and `_pull`.
        """
        return getattr(self, "_pull" if group else "_push")(rows)

    def _default_mediators(
        self, table: Table, treatments: Sequence[int], chances: int | None
    ) -> ColumnKeys:
        """The mediators if the user names none; None for all covariates.

        `chances` is the position of a known propensity, which is no covariate.
        """
        return None

    def _is_categorical(self, table: Table, position: int) -> bool:
        """Whether to read a mediator as labels, and not as numbers."""
        return False

    def _conditions_on(self) -> set[int]:
        """The positions of the exogenous columns that the fitted maps account for."""
        return set()

    def _ignores(self, mediator: int, column: int) -> bool:
        """Whether a mediator moves without regard to an exogenous column."""
        return column not in self._conditions_on()

    def _matches_marginals(self) -> bool:
        """Whether the moved controls, as a whole, should resemble the treated."""
        return not self._conditions_on()

    def _warn_of_new_values(self, sample: Sample) -> None:
        """Warn of values in the exogenous columns that `fit` did not see."""

    def _branches(self, sample: Sample) -> Iterator[Branch]:
        """Yield every way the rows may move; a map that draws nothing has one."""
        yield Branch(None, 1.0, move(self, sample))

    def _read(self, owner: BaseEstimator, rows: Rows) -> Sample:
        """Read the rows given to the `fit` of `owner`: this, or an outer estimator."""

        def find_mediators(table: Table, treatments: Sequence[int]) -> ColumnKeys:
            if owner.mediators is not None:
                return owner.mediators
            chances = find_chances(owner, table, treatments)
            return self._default_mediators(table, treatments, chances)

        return read_fit_sample(owner, rows, find_mediators, self._is_categorical)

    def _fit_sample(self, sample: Sample) -> None:
        self._start_fit()
        read_table(self, sample.table, reset=True)
        if self._moves_rows:  # Maps and their checks work on covariance matrices.
            width = len(sample.roles.mediators)
            require_memory(
                80 * width**2,
                f"A map of {width:,} mediators",
                "Name fewer in `mediators`, or replace them by their principal "
                "components.",
            )
        begin("Fitting the map")
        self._fit(sample)
        self._roles = sample.roles
        self._summarise(sample)

    def _summarise(self, sample: Sample) -> None:
        """Keep what `score` needs."""
        self._training = TrainingSummary.of(sample)

    def _score(self, sample: Sample) -> float:
        sample = comparable(self, sample)
        both = all(len(group.rows) for group in sample.groups)
        # A group that is alone moves to the other, for which kept rows stand.
        moved = move(self, sample, to=1 if both else None)
        return -self._training.distance(sample, moved)

    def _check(self, sample: Sample) -> Iterator[Check]:
        """Check for columns that this transport handles badly."""
        yield from check_continuous(sample)
        yield from check_variation(sample, sample.roles.mediators)

    def _review(self, sample: Sample) -> Iterable[Check]:
        """Run the further checks, which a refit skips."""
        return ()

    def _note_confounding(self, sample: Sample) -> None:
        """Tell `score` whether the groups differ in their exogenous columns."""
        if self._moves_rows:
            self._training.is_confounded = differ_in_exogenous(sample)

    def _quantiles(self, rows: Sample, u: np.ndarray) -> list[np.ndarray] | None:
        """Each group's lone mediator at these ranks, if it depends on other columns."""
        return None

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn the maps between the two groups.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : ignored
            It is never read as the treatment.
        treatment : array-like of shape (n_rows,), optional
            Each row's group, if the constructor's `treatment` names no column.
        sample_weight : array-like of shape (n_rows,), optional
            Integer weights equal repeated rows. But a map that chooses its smoothing
            from the data reads them as survey weights.

        Returns
        -------
        self
        """
        self._start_fit()
        sample = self._read(self, read_rows(X, None, treatment, sample_weight))
        self._fit_sample(sample)
        checks = list(self._check(sample))
        if not self._is_refit:
            used = [*sample.roles.mediators, *sorted(self._conditions_on())]
            checks += check_far_columns(sample, used)
            checks += review_transport(self, sample)
        report(checks)
        return self

    def fit_transform(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Any:
        """Call `fit`, then `transform` on the same rows and groups."""
        groups = {} if treatment is None else {"treatment": treatment}
        self.fit(X, y, sample_weight=sample_weight, **groups)
        return self.transform(X, **groups)

    def transform(self, X: ArrayLike, *, treatment: ArrayLike | None = None) -> Any:
        """Move the control rows to the treated group's distribution.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        array or data frame like `X`
            Treated rows, exogenous columns and the treatment are unchanged.
        """
        sample = read_sample(self, X, treatment)
        return self._as_output(sample.write(move(self, sample, to=1)))

    def _as_output(self, moved: Table) -> Any:
        # Names that were not seen at fit would contradict get_feature_names_out.
        named = moved.names and all(isinstance(name, str) for name in moved.names)
        unseen = named and not hasattr(self, "feature_names_in_")
        return moved.to_array() if unseen else moved.native

    def inverse_transform(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> Any:
        """Move the control rows by the treated-to-control map.

        This undoes `transform` exactly only where the map is one-to-one. The
        parameters and the result are as for `transform`.
        """
        sample = read_sample(self, X, treatment)
        flipped = replace(sample, is_treated=~sample.is_treated)
        return sample.write(move(self, flipped, to=0)).native

    def counterfactual(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> Any:
        """Return every row as it would be in the other group.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        array or data frame like `X`
            The mediators are moved, and a treatment column is flipped.
        """
        return counterfactual_rows(self, read_sample(self, X, treatment))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return minus the energy distance of transported controls to the treated.

        The mediators are divided by their pooled within-group deviation at `fit`.
        The score measures balance, so it cannot choose `scale` or `graph`: all
        their values balance the groups, by different maps. If `X` holds only one
        group, up to 1,000 rows kept from `fit` stand for the other.
        If the groups differed in their exogenous columns at `fit`, they are compared
        at equal values of those, by inverse propensity weights.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : ignored
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        float
            At most 0; higher is better.
        """
        return score_sample(self, read_sample(self, X, treatment, sample_weight))


def read_for(transport: BaseTransport, owner: BaseEstimator, rows: Rows) -> Sample:
    """Read the rows given to the `fit` of an estimator that holds `transport`."""
    return transport._read(owner, rows)


def fit_sample(transport: _T, sample: Sample) -> _T:
    """Fit on rows that were already read."""
    transport._fit_sample(sample)
    return transport


def check_transport(transport: BaseTransport, sample: Sample) -> list[Check]:
    """Check the rows that a transport was just fitted on."""
    return list(transport._check(sample))


def review_transport(transport: BaseTransport, sample: Sample) -> Iterable[Check]:
    """Do what a refit skips: note any confounding for `score`, and check the map."""
    transport._note_confounding(sample)
    return chain(transport._review(sample), check_codes(sample))


def ignored_columns(transport: BaseTransport) -> dict[int, list[int]]:
    """Return, for exogenous columns, the places of the mediators that move without."""
    roles = transport._roles
    places: dict[int, list[int]] = {}
    for column, (k, j) in product(roles.given, enumerate(roles.mediators)):
        if column not in roles.idle and transport._ignores(j, column):
            places.setdefault(column, []).append(k)
    return places


def conditional_quantiles(
    transport: BaseTransport, rows: Sample, u: np.ndarray
) -> list[np.ndarray] | None:
    """Return each group's lone mediator at these ranks, given the other columns."""
    return transport._quantiles(rows, u)


def comparable(transport: BaseTransport, sample: Sample) -> Sample:
    """Weight the groups to the same exogenous columns, if they differ in those.

    Only then should the moved controls, as a whole, resemble the treated.
    """
    has_both = min(len(group.rows) for group in sample.groups) > 1
    if not (has_both and transport._training.is_confounded):
        return sample
    rows, factor = np.flatnonzero(sample.weight), np.ones(len(sample))
    factor[rows] += Adjustment(sample.take(rows)).odds
    return sample.reweight(factor)


def warn_of_new_values(transport: BaseTransport, sample: Sample) -> None:
    """Warn of values that the map did not see, if these are the caller's own rows."""
    if not sample.are_copies:
        transport._warn_of_new_values(sample)


def move(transport: BaseTransport, sample: Sample, to: int | None = None) -> np.ndarray:
    """Return each row's mediators in the other group, or in the group `to`."""
    warn_of_new_values(transport, sample)
    moved = sample.mediators.copy(order="F")
    for group, rows in sample.split():
        if group != to:
            own = sample if len(rows) == len(sample) else sample.take(rows)
            put_rows(moved, rows, transport._move(own, group))
    return moved


def branches(transport: BaseTransport, sample: Sample) -> Iterator[Branch]:
    """Yield every way in which the rows may move to the other group."""
    warn_of_new_values(transport, sample)
    return transport._branches(replace(sample, are_copies=True))


def counterfactual_rows(transport: BaseTransport, sample: Sample) -> Any:
    """Return the caller's rows as they would be in the other group."""
    return sample.write(move(transport, sample), ~sample.is_treated).native


def conditions_on(transport: BaseTransport) -> set[int]:
    """Return the positions of the exogenous columns that the maps account for."""
    return transport._conditions_on()


def matches_marginals(transport: BaseTransport) -> bool:
    """Whether the moved controls, as a whole, should resemble the treated."""
    return transport._matches_marginals()


def score_sample(transport: BaseTransport, sample: Sample) -> float:
    """Return the `score` of rows that were already read."""
    return transport._score(sample)
