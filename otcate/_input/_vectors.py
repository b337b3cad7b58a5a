"""Arguments with one value per row: outcomes, weights, treatments and clusters."""

from datetime import date, time, timedelta
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from otcate._input._table import Table, as_array
from otcate._input._values import as_numbers, check_complete, tidy
from otcate._utils._messages import count_rows, warn
from otcate.exceptions import DataWarning


def read_vector(values: Any, table: Table, name: str) -> np.ndarray:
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
        raise ValueError(
            f"`{name}` must have one value for each row of X, so shape "
            f"({table.n_rows},); got shape {array.shape}."
        )
    if has_other_index(values, table):
        warn(
            f"The index of `{name}` differs from that of X. Rows are matched by "
            f"position; pass {name}.loc[X.index] to match them by label, or "
            f"{name}.to_numpy() if the order is right.",
            DataWarning,
        )
    return tidy(array)


def has_other_index(values: Any, table: Table) -> bool:
    """Whether both have a pandas index, and the two differ."""
    index = getattr(values, "index", None)
    both = hasattr(index, "equals") and table.index is not None
    return both and not table.index.equals(index)


def read_weights(sample_weight: Any, table: Table) -> np.ndarray:
    """Return one non-negative float weight per row; ones if none were given.

    They are never to be changed: they are the caller's, or take no memory.
    """
    if sample_weight is None:
        return np.broadcast_to(1.0, table.n_rows)
    values = read_vector(sample_weight, table, "sample_weight")
    weight = as_numbers(values, "`sample_weight`")
    if weight.min() < 0:
        raise ValueError(
            f"`sample_weight` is negative in {count_rows(int((weight < 0).sum()))}. "
            "Weights must be zero or positive."
        )
    if not weight.any():
        raise ValueError("Every sample weight is zero. Give some rows a positive one.")
    return weight


def read_target(y: Any, table: Table, *, numeric: bool = False) -> np.ndarray:
    """Return the complete outcome: as float64 if `numeric`, else as it came."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. "
            "Pass the outcome as in fit(X, y)."
        )
    values = read_vector(y, table, "y")
    if values.dtype.kind == "O":
        _refuse_times(set(map(type, values)))
    if numeric:
        return as_numbers(values, "y")
    check_complete(values, "y")
    return values


def _refuse_times(kinds: set[type]) -> None:
    """Raise for durations and dates, which have no unit and would pass for classes."""
    if any(issubclass(kind, timedelta) for kind in kinds):
        raise TypeError(
            "y holds durations (timedelta). Convert them to numbers in the unit that "
            "the effect should have, e.g. y / np.timedelta64(1, 'D') for days."
        )
    if any(issubclass(k, (date, time)) or k.__name__ == "Period" for k in kinds):
        raise TypeError(
            "y holds dates or times. Convert them to a duration in numbers, e.g. "
            "(y - y.min()) / np.timedelta64(1, 'D') for days."
        )
