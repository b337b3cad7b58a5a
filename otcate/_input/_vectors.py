"""Arguments with one value a row: outcomes, weights, treatments and clusters."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from otcate._input._messages import count_rows, plain, quoted, warn
from otcate._input._table import Table, as_array
from otcate._input._values import as_numbers, check_complete, distinct, tidy
from otcate.exceptions import DataWarning

_AFFIRMATIVE = ("yes", "y", "true", "t")
_MANY_CLASSES = 10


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
    index = getattr(values, "index", None)
    if hasattr(index, "equals") and table.index is not None:  # noqa: SIM102
        if not table.index.equals(index):
            warn(
                f"The index of `{name}` differs from that of X. Rows are matched by "
                f"position; pass {name}.loc[X.index] to match them by label, or "
                f"{name}.to_numpy() if the order is right.",
                DataWarning,
            )
    return tidy(array)


def read_weights(sample_weight: Any, table: Table) -> np.ndarray:
    """Return one non-negative float weight a row; ones if none were given."""
    if sample_weight is None:
        return np.ones(table.n_rows)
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


def effective_size(weight: np.ndarray) -> float:
    """Kish's effective sample size: as many equal weights would be as precise."""
    return float(weight.sum() ** 2 / (weight @ weight))


def read_target(y: Any, table: Table, *, numeric: bool = False) -> np.ndarray:
    """Return the outcome without gaps: as float64 if `numeric`, else as it came."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. "
            "Pass the outcome as in fit(X, y)."
        )
    values = read_vector(y, table, "y")
    if numeric:
        return as_numbers(values, "y")
    check_complete(values, "y")
    return values


def _is_numeral(label: Any) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\s*[-+]?[\d.,]+\s*", label))


@dataclass(frozen=True)
class Outcome:
    """What an effect is measured on: `y` itself, or the chance of its classes.

    Attributes
    ----------
    classes : tuple
        The sorted labels; empty for a numeric outcome.
    positive : int or None
        The index of the one class reported; None to report them all.
    """

    classes: tuple[Any, ...] = ()
    positive: int | None = None

    @classmethod
    def of_classes(cls, labels: np.ndarray, pos_label: Any) -> "Outcome":
        """Describe an outcome with these labels, in this order."""
        classes = tuple(map(plain, labels))
        if len(classes) < 2:
            raise ValueError(
                f"y has only one class, {quoted(classes)}, so no effect on it can be "
                "estimated. Pass rows with at least two."
            )
        if pos_label is not None:
            if pos_label not in classes:
                raise ValueError(
                    f"pos_label={pos_label!r} is not a label of the outcome. "
                    f"Choose one of {quoted(classes)}."
                )
            return cls(classes, classes.index(pos_label))
        if len(classes) > _MANY_CLASSES and all(map(_is_numeral, classes)):
            raise ValueError(
                f"y holds {len(classes):,} different numbers as text, such as "
                f"{classes[0]!r}. Convert it to numbers first."
            )
        if len(classes) > 2:
            return cls(classes)
        if (
            classes not in [(0, 1), ("0", "1")]
            and str(classes[1]).lower() not in _AFFIRMATIVE
        ):
            warn(
                f"The outcome has the labels {quoted(classes)}. Effects are on the "
                f"probability of {classes[1]!r}, which sorts last. Set `pos_label` to "
                "choose, or use a regressor for an effect on the values of numbers.",
                DataWarning,
            )
        return cls(classes, 1)

    @classmethod
    def of(cls, y: np.ndarray, pos_label: Any, *, classify: bool = False) -> "Outcome":
        """Describe `y`: classes if asked for, named by `pos_label`, or text."""
        if classify or pos_label is not None or y.dtype.kind == "O":
            return cls.of_classes(distinct(y), pos_label)
        return cls()

    def indicators(self, y: np.ndarray) -> np.ndarray:
        """Return one 0/1 column a class."""
        columns = np.column_stack([y == label for label in self.classes])
        if not (known := columns.any(axis=1)).all():
            raise ValueError(
                f"y has labels not seen at fit: {quoted(distinct(y[~known]))}. "
                f"It may hold {quoted(self.classes)}; use stratified folds if a class "
                "is rare."
            )
        return columns.astype(float)

    def report(self, expected: np.ndarray) -> np.ndarray:
        """Keep the positive class, if there is one, of one column a class."""
        return expected if self.positive is None else expected[:, self.positive]

    def as_numbers(self, y: np.ndarray) -> np.ndarray:
        """Return the one number a row that a regressor is to predict."""
        if not self.classes:
            return y.astype(np.float64, copy=False)
        if self.positive is None:
            raise ValueError(
                f"y has the labels {quoted(self.classes)}, where one number a row is "
                "needed. Convert it to numbers, or name one class with `pos_label`."
            )
        return self.report(self.indicators(y))
