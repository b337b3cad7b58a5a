"""What all transports share. A subclass supplies its fit and its two maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin

from otcate._input import (
    Roles,
    Sample,
    Table,
    put_rows,
    read_fit_sample,
    read_sample,
    read_table,
)
from otcate.transport._score import Yardstick
from otcate.transport._variation import check_variation


class Branch(NamedTuple):
    """One way in which some rows may move to the other group.

    Over all branches, each row's probabilities sum to 1.
    """

    rows: np.ndarray | None
    """Distinct positions in the sample; None for all rows, in the only branch."""
    probability: np.ndarray | float
    mediators: np.ndarray
    """A new array, which the caller may overwrite."""


class BaseTransport(OneToOneFeatureMixin, TransformerMixin, BaseEstimator, ABC):
    """A map from the controls' mediators to the treated group's, and one back."""

    __metadata_request__fit: ClassVar = {"treatment": True}
    __metadata_request__transform: ClassVar = {"treatment": True}
    __metadata_request__inverse_transform: ClassVar = {"treatment": True}
    __metadata_request__score: ClassVar = {"treatment": True}

    treatment: str | int | None
    control: Any
    mediators: Any
    _roles: Roles

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Learn both maps, usually from ``control, treated = sample.groups``."""

    @abstractmethod
    def _push(self, controls: Sample) -> np.ndarray:
        """Return the mediators that these control rows would have if treated."""

    @abstractmethod
    def _pull(self, treated: Sample) -> np.ndarray:
        """Return the mediators that these treated rows would have as controls."""

    def _default_mediators(self) -> Any:
        """The mediators if the user names none; None for all covariates."""
        return None

    def _is_categorical(self, table: Table, position: int) -> bool:
        """Whether to read a mediator as labels, and not as numbers."""
        return False

    def _conditions_on(self) -> set[int]:
        """The positions of the exogenous columns that the fitted maps account for."""
        return set()

    def _matches_marginals(self) -> bool:
        """Whether the moved controls, as a whole, should resemble the treated."""
        return not self._conditions_on()

    def _branches(self, sample: Sample) -> Iterator[Branch]:
        """Yield every way the rows may move; a map that draws nothing has one."""
        yield Branch(None, 1.0, self._move(sample))

    def _move(self, sample: Sample) -> np.ndarray:
        """Return each row's mediators in the other group."""
        moved = np.empty_like(sample.mediators)
        for treated, rows in sample.split():
            group = sample if len(rows) == len(sample) else sample.take(rows)
            put_rows(moved, rows, self._pull(group) if treated else self._push(group))
        return moved

    def _as_treated(self, sample: Sample) -> np.ndarray:
        """Return the mediators with the controls moved and the treated left."""
        return _move_some(sample, ~sample.is_treated, self._push)

    def _as_control(self, sample: Sample) -> np.ndarray:
        """Return the mediators with the treated moved and the controls left."""
        return _move_some(sample, sample.is_treated, self._pull)

    def _read(self, owner: Any, X: Any, treatment: Any, sample_weight: Any) -> Sample:
        """Read the rows given to the `fit` of `owner`: this, or an outer estimator."""
        mediators = owner.mediators
        return read_fit_sample(
            owner,
            X,
            treatment,
            sample_weight,
            mediators=self._default_mediators() if mediators is None else mediators,
            is_categorical=self._is_categorical,
        )

    def _fit_sample(self, sample: Sample) -> Self:
        """Fit on rows that were already read."""
        read_table(self, sample.table, reset=True)
        self._fit(sample)
        self._check_variation(sample)
        self._yardstick = Yardstick.of(sample)
        self._roles = sample.roles
        return self

    def _check_variation(self, sample: Sample) -> None:
        """Warn of mediators that this transport moves badly."""
        check_variation(sample)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_roles")

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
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
            Integer weights equal repeated rows.

        Returns
        -------
        self
        """
        if hasattr(self, "_roles"):  # A failure must not leave a mix of two fits.
            del self._roles
        return self._fit_sample(self._read(self, X, treatment, sample_weight))

    def fit_transform(
        self,
        X: ArrayLike,
        y: Any = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Any:
        """Call `fit`, then `transform` on the same rows and groups."""
        groups = {} if treatment is None else {"treatment": treatment}
        return self.fit(X, y, sample_weight=sample_weight, **groups).transform(
            X, **groups
        )

    def transform(self, X: ArrayLike, *, treatment: Any = None) -> Any:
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
        moved = sample.write(self._as_treated(sample))
        # Names that were not seen at fit would contradict get_feature_names_out.
        named = moved.names and all(isinstance(name, str) for name in moved.names)
        unseen = named and not hasattr(self, "feature_names_in_")
        return moved.to_array() if unseen else moved.native

    def inverse_transform(self, X: ArrayLike, *, treatment: Any = None) -> Any:
        """Move the control rows by the treated-to-control map.

        This undoes `transform` exactly only where the map is one-to-one. The
        parameters and the result are as for `transform`.
        """
        sample = read_sample(self, X, treatment)
        return sample.write(_move_some(sample, ~sample.is_treated, self._pull)).native

    def counterfactual(self, X: ArrayLike, *, treatment: Any = None) -> Any:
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
        return self._counterfactual(read_sample(self, X, treatment))

    def _counterfactual(self, sample: Sample) -> Any:
        return sample.write(self._move(sample), ~sample.is_treated).native

    def score(
        self,
        X: ArrayLike,
        y: Any = None,
        *,
        treatment: Any = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return minus the energy distance of transported controls to the treated.

        The mediators are divided by their pooled within-group deviation at `fit`.
        The score measures balance, so it cannot choose `scale` or `graph`: all
        their values balance the groups, by different maps. If `X` holds only one
        group, the other is stood in for by up to 1,000 rows kept from `fit`.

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
        return self._score(read_sample(self, X, treatment, sample_weight))

    def _score(self, sample: Sample) -> float:
        both = all(len(group.rows) for group in sample.groups)
        moved = self._as_treated(sample) if both else self._move(sample)
        return -self._yardstick.distance(sample, moved)


def _move_some(
    sample: Sample, chosen: np.ndarray, move: Callable[[Sample], np.ndarray]
) -> np.ndarray:
    mediators = sample.mediators.copy(order="F")
    if len(rows := np.flatnonzero(chosen)):
        put_rows(mediators, rows, move(sample.take(rows)))
    return mediators
