"""The arguments that have one value per row, checked against each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import date, time, timedelta
from functools import partial
from typing import Any, Self

import numpy as np
from narwhals.dependencies import is_polars_dataframe
from numpy.typing import ArrayLike
from sklearn.exceptions import DataConversionWarning

from otcate._input._arrow import as_dictionary, declared_labels
from otcate._input._censored import is_censored, read_censored
from otcate._input._table import Table, as_array, as_table, indexes_differ, private_copy
from otcate._input._values import (
    NEVER_IMPUTED,
    as_numbers,
    check_complete,
    tidy,
    value_types,
)
from otcate._utils._levels import distinct_rows, is_whole
from otcate._utils._messages import check_option, count_rows, plain, warn
from otcate._utils._rows import as_slice, take_rows
from otcate._utils._types import Label
from otcate._utils._weights import effective_size
from otcate.exceptions import DataWarning


@dataclass(kw_only=True)
class Rows:
    """The caller's rows, before the roles of their columns are known.

    Attributes
    ----------
    table : Table
    weight : ndarray of shape (n_rows,)
        Ones, unless `is_weighted`. It is never changed: it may be the caller's.
    y, clusters, strata : ndarray of shape (n_rows,) or None
    counts : ndarray of shape (n_rows,) or None
        How many people share each row's weight, unless it is one in all rows.
    treatment : ndarray of shape (n_rows,), one label for all rows, or None
    treatment_order, y_order : list
        The categories that their dtypes list, which an array loses.
    """

    table: Table
    weight: np.ndarray
    is_weighted: bool = False
    y: np.ndarray | None = None
    clusters: np.ndarray | None = None
    strata: np.ndarray | None = None
    counts: np.ndarray | None = None
    treatment: Any = None
    treatment_order: Sequence[Label] = ()
    y_order: Sequence[Label] = ()

    def __len__(self) -> int:
        return self.table.n_rows

    @property
    def unit(self) -> np.ndarray:
        """Each row's independent unit: the code of its cluster, or its own position."""
        return np.arange(len(self)) if self.clusters is None else self.clusters

    def n_people(self, rows: np.ndarray) -> float:
        """Return how many the rows at these positions stand for."""
        return len(rows) if self.counts is None else float(self.counts[rows].sum())

    def size_under(
        self, weight: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> float:
        """Return the effective number of people in some rows, under other weights."""
        counts = None if self.counts is None else self.counts[rows]
        return effective_size(weight[rows], counts)

    def per_person(self, values: np.ndarray) -> np.ndarray:
        """Return values whose squares add up as if each row's people shared its own."""
        return values if self.counts is None else values / self.counts**0.5

    @property
    def metadata(self) -> dict[str, Any]:
        """The keywords under which an estimator's methods take these rows."""
        weight = self.weight if self.is_weighted else None
        return {"treatment": self.treatment, "sample_weight": weight}

    def take(self, rows: np.ndarray) -> Self:
        """Return the rows at these integer positions."""
        picked = as_slice(rows)
        are_all = isinstance(picked, slice) and len(rows) == len(self)
        table = self.table if are_all else self.table.take(picked)  # It has caches.
        return self._with(table, partial(take_rows, rows=picked))

    def copy(self) -> Self:
        """Return rows that stay as they are, whatever the caller does to the data."""
        X = self.table.native
        # A clone of a polars frame shares memory with the arrays that it was made of.
        X = X[np.arange(len(X))] if is_polars_dataframe(X) else private_copy(X)
        return self._with(as_table(X), np.copy)

    def _with(self, table: Table, change: Callable[[np.ndarray], Any]) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {k: change(x) for k, x in values.items() if isinstance(x, np.ndarray)}
        return replace(self, table=table, **arrays)

    def with_weight(self) -> Self:
        """Return the rows whose weight is positive."""
        return self if self.weight.all() else self.take(np.flatnonzero(self.weight))

    @property
    def target(self) -> np.ndarray:
        """The outcome, which must be given and complete."""
        if self.y is None:
            raise ValueError(
                "This estimator requires y to be passed, but the target y is None. "
                "Pass the outcome as in fit(X, y)."
            )
        if not is_censored(self.y):
            check_complete(self.y, "y")
        return self.y


def read_rows(
    X: ArrayLike | Table,
    y: ArrayLike | None = None,
    treatment: Any = None,
    sample_weight: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weight_type: str = "survey",
) -> Rows:
    """Wrap `X`, and check the vectors against it."""
    check_option("weight_type", weight_type, ["survey", "frequency"])
    table = as_table(X)
    rows = Rows(table=table, weight=np.broadcast_to(1.0, table.n_rows))
    if y is not None:
        rows.y = _read_outcome(y, table)
        rows.y_order = declared_order(y, only_ordered=True)
    if np.isscalar(treatment):
        rows.treatment = plain(treatment)
    elif treatment is not None:
        rows.treatment = read_vector(treatment, table, "treatment")
        rows.treatment_order = declared_order(treatment)
    if sample_weight is not None:
        rows.weight, rows.is_weighted = _read_weights(sample_weight, table), True
    if weight_type == "frequency":
        rows.counts = _read_counts(rows)
    if clusters is not None:
        rows.clusters = _read_labels(clusters, table, "clusters")
    if strata is not None:
        rows.strata = _read_labels(strata, table, "strata")
        if rows.clusters is not None:  # Unit 1 of two strata is two units.
            rows.clusters = distinct_rows([rows.strata, rows.clusters])[1]
    return rows


def read_vector(values: ArrayLike, table: Table, name: str) -> np.ndarray:
    """Return the argument `name` as a tidy column, matched to `table` by position."""
    array = as_array(values)
    if name == "y" and array.ndim == 2 and array.shape[1] == 1:
        warn(
            "A column-vector y was passed when a 1d array was expected. "
            "Pass it with shape (n_rows,).",
            DataConversionWarning,
        )
        array = array[:, 0]
    if array.shape != (table.n_rows,):
        hint = ""
        if name == "y" and array.shape == (table.n_rows, 2):
            hint = " For a time to an event, pass otcate.censored(time, event)."
        raise ValueError(
            f"`{name}` must have one value for each row of X, so shape "
            f"({table.n_rows},); got shape {array.shape}.{hint}"
        )
    if has_other_index(values, table):
        warn(
            f"The index of `{name}` differs from that of X. Rows are matched by "
            f"position; pass {name}.loc[X.index] to match them by label, or "
            f"{name}.to_numpy() if the order is right.",
            DataWarning,
        )
    return read_censored(array) if name == "y" and is_censored(array) else tidy(array)


def has_other_index(values: object, table: Table) -> bool:
    """Whether both have a pandas index, and the two differ."""
    return indexes_differ(table, values)


def declared_order(column: object, *, only_ordered: bool = False) -> list[Label]:
    """Return the categories of a column, if its dtype lists them."""
    if (dictionary := as_dictionary(column)) is not None:
        is_wanted = dictionary.type.ordered or not only_ordered
        return declared_labels(dictionary) if is_wanted else []
    dtype: Any = getattr(column, "dtype", None)
    is_listed = type(dtype).__name__ in ("CategoricalDtype", "Enum")
    if only_ordered and not getattr(dtype, "ordered", True):  # An Enum always is.
        return []
    return list(dtype.categories) if is_listed else []


def _read_weights(sample_weight: ArrayLike, table: Table) -> np.ndarray:
    values = read_vector(sample_weight, table, "sample_weight")
    check_complete(values, "`sample_weight`", NEVER_IMPUTED)
    weight = as_numbers(values, "`sample_weight`")
    if weight.min() < 0:
        raise ValueError(
            f"`sample_weight` is negative in {count_rows(int((weight < 0).sum()))}. "
            "Weights must be zero or positive."
        )
    if not weight.any():
        raise ValueError("Every sample weight is zero. Give some rows a positive one.")
    return weight


def _read_counts(rows: Rows) -> np.ndarray:
    if not rows.is_weighted:
        raise ValueError(
            "weight_type='frequency' says how to read `sample_weight`, which is not "
            "given. Pass each row's number of people there."
        )
    if not is_whole(rows.weight):
        fractions = rows.weight[rows.weight % 1 > 0]
        raise ValueError(
            "With weight_type='frequency', `sample_weight` counts people, but it has "
            f"fractions in {count_rows(len(fractions))}, such as {fractions[0]:.17g}. "
            "Pass whole numbers; or for a survey's weights, leave `weight_type` out."
        )
    return rows.weight


def _read_labels(given: ArrayLike, table: Table, name: str) -> np.ndarray:
    if isinstance(given, str):
        raise ValueError(
            f"`{name}` takes one label per row, not a name: pass data[{given!r}], "
            "and keep that column out of X unless it is a covariate."
        )
    labels = read_vector(given, table, name)
    check_complete(labels, f"`{name}`", NEVER_IMPUTED)
    return labels


def _read_outcome(y: ArrayLike, table: Table) -> np.ndarray:
    """Refuse durations and dates, which have no unit and would pass for classes."""
    values = read_vector(y, table, "y")
    kinds = value_types(values)
    if any(issubclass(kind, timedelta) for kind in kinds):
        raise TypeError(
            "y holds durations (timedelta). Convert them to numbers in the unit that "
            "the effect should have, e.g. y / np.timedelta64(1, 'D') for days. If some "
            "are censored, pass otcate.censored(days, event)."
        )
    if any(issubclass(k, (date, time)) or k.__name__ == "Period" for k in kinds):
        raise TypeError(
            "y holds dates or times. Convert them to a duration in numbers, e.g. "
            "(y - y.min()) / np.timedelta64(1, 'D') for days."
        )
    return values
