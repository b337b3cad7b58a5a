"""Which column is the treatment, and which are mediators."""

from collections.abc import Hashable, Iterable, Sequence, Sized
from dataclasses import dataclass, field
from enum import Enum
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from otcate._input._table import Table
from otcate._input._values import check_assigned
from otcate._utils._levels import distinct
from otcate._utils._messages import count_rows, listing, plain, quoted, warn
from otcate._utils._types import ColumnKeys, Label
from otcate.exceptions import DataWarning

if TYPE_CHECKING:
    from otcate._input._sample import Sample


@dataclass(frozen=True, eq=False)
class Roles:
    """The part that each column of `X` plays, as settled at `fit`.

    Attributes
    ----------
    names : tuple of str
        Every column's name; ``x0``, ``x1``, ... for an array.
    treatment : int or None
        The treatment's position; None if it comes as a vector.
    labels : tuple
        The control label, then the treated one or, for `OneVsControl`, several.
    mediators : tuple of int
        The mediators' positions, in the user's order.
    levels : dict
        The labels of each categorical mediator, by position.
    weights : (int, ndarray) or None
        If the rows came with weights: the rows' fingerprint, and those weights.
    propensity : int or None
        The position of a column of known chances of treatment.
    attributes : tuple of int
        If the treatment is a list of columns, their positions. Each label is then a
        tuple of their values, and `treatment` is the first position.
    idle : tuple of int
        The positions of the exogenous columns that the default regressions can skip.
    """

    names: tuple[str, ...]
    treatment: int | None
    labels: tuple[Label, ...]
    mediators: tuple[int, ...]
    levels: dict[int, tuple[Label, ...]] = field(default_factory=dict)
    weights: tuple[int, np.ndarray] | None = None
    propensity: int | None = None
    attributes: tuple[int, ...] = ()
    idle: tuple[int, ...] = ()

    @property
    def treatments(self) -> tuple[int, ...]:
        """The positions of all columns that hold the treatment."""
        return self.attributes or (() if self.treatment is None else (self.treatment,))

    def values_of(self, label: Any) -> tuple[Label, ...]:
        """Return what a group has in each of those columns."""
        return label if self.attributes else (label,) * len(self.treatments)

    @property
    def covariates(self) -> list[int]:
        """The positions of every column but the treatment and its known chances."""
        others = *self.treatments, self.propensity
        return [j for j in range(len(self.names)) if j not in others]

    @property
    def exogenous(self) -> list[int]:
        """The positions of the covariates that are not mediators."""
        return [j for j in self.covariates if j not in self.mediators]

    @property
    def given(self) -> list[int]:
        """Those, and any known chances of treatment, at which the groups are alike.

        Maps and default regressions read them all, but the user's models do not.
        """
        chances = [] if self.propensity is None else [self.propensity]
        return sorted(self.exogenous + chances)

    @property
    def mediator_names(self) -> list[str]:
        """The mediators' names, in the user's order."""
        return [self.names[j] for j in self.mediators]

    def read_label(self, given: Any) -> Label:
        """Return a group that the user names, in the form that `labels` have."""
        if not self.attributes:
            return plain(given)
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        return tuple(map(plain, [given] if is_one else given))

    def find_level(self, given: Any, parameter: str) -> int:
        """Return the place in `labels` of a group that the user names."""
        label = self.read_label(given)
        if not isinstance(label, Hashable) or label not in self.labels:
            raise ValueError(
                f"`{parameter}` must be one of {quoted(self.labels)}; got {given!r}."
            )
        return self.labels.index(label)

    def role_of(self, position: int) -> str:
        """Say in a message what a column is, if it is not exogenous."""
        if position == self.propensity:
            return "the known `propensity`"
        return "the treatment" if position in self.treatments else "a mediator"

    def group_name(self, level: int) -> str:
        """Name a group in a message: ``"treated group ('yes')"``."""
        return f"{'treated' if level else 'control'} group ({self.labels[level]!r})"

    @property
    def example(self) -> tuple[str, str, Label]:
        """For a message: what the treatment holds, some rows, and their value of it."""
        return "groups", "controls", self.labels[0]

    def codes(self, treatment: np.ndarray) -> np.ndarray:
        """Return each row's place in `labels`."""
        check_assigned(treatment, "The treatment")
        return encode(treatment, self.labels, "The treatment")

    def finish(self, sample: "Sample") -> "Sample":
        """Return rows that were just read, in the class that suits these roles."""
        return sample


def is_name(key: object, table: Table) -> bool:
    """Whether `key` is a column's name, of any type: text, a year or a tuple."""
    is_key = isinstance(key, Hashable) and not isinstance(key, (bool, np.bool_))
    return is_key and any(
        isinstance(key, tuple) == isinstance(name, tuple) and key == name
        for name in table.names or ()
    )


def as_keys(keys: object, table: Table) -> list:
    """Return one column's name or position, or several, as a list."""
    if isinstance(keys, str) or is_name(keys, table) or not isinstance(keys, Iterable):
        return [keys]
    return list(keys)


def find_column(key: object, table: Table, parameter: str) -> int:
    """Return the position of the column that `key` names or numbers."""
    names, width = table.names, table.n_columns
    is_position = isinstance(key, Integral) and -width <= int(key) < width
    if names and not is_position and is_name(key, table):
        return list(map(plain, names)).index(plain(key))
    has_tuples = any(isinstance(name, tuple) for name in names or ())
    if isinstance(key, str) or (has_tuples and isinstance(key, tuple)):
        if names is None:
            raise ValueError(
                f"`{parameter}` names the column {key!r}, but X has no column names. "
                "Pass a data frame, or give a position. In a Pipeline, keep the names "
                "with set_output(transform='pandas')."
            )
        raise ValueError(
            f"`{parameter}` names {key!r}, which is not a column of X. "
            f"The columns are {listing(map(repr, names), most=20)}."
        )
    if isinstance(key, bool) or not isinstance(key, Integral):
        hint = (
            " A vector goes to fit(X, y, treatment=t). Only a repair, or an audit in "
            "OneVsControl, takes a list of columns; elsewhere, join them into one."
        )
        raise ValueError(
            f"`{parameter}` takes column names or positions; got a "
            f"{type(key).__name__}.{hint if parameter == 'treatment' else ''}"
        )
    if not is_position:
        raise ValueError(
            f"`{parameter}` has the position {key}, but X has {table.n_columns} "
            "feature(s), and none of that name. Positions count from 0."
        )
    position = int(key) % table.n_columns
    if names and is_name(key, table) and names[position] != key:
        warn(
            f"In `{parameter}`, {key} is read as a position, that of the column named "
            f"{plain(names[position])!r}, though another column has the name {key}. "
            "Give the columns text names to leave no doubt.",
            DataWarning,
        )
    return position


def find_columns(
    keys: Any, table: Table, parameter: str, treatments: Sequence[int] = ()
) -> tuple[int, ...]:
    """Return the positions of some covariates; of all of them if `keys` is None."""
    if keys is None:
        keys = [j for j in range(table.n_columns) if j not in treatments]
        if not keys:
            raise ValueError(
                f"X has {table.n_columns} feature(s), the treatment. Add at least one "
                "covariate; or to compare the groups as they are, use cross_fit with "
                "mediators=[]."
            )
        return tuple(keys)
    if isinstance(keys, (set, frozenset)) and not is_name(keys, table):
        raise ValueError(f"`{parameter}` must have an order. Pass a list, not a set.")
    positions = tuple(
        find_column(key, table, parameter) for key in as_keys(keys, table)
    )
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(
            f"`{parameter}` must list at least one column, each once; got {keys!r}."
        )
    if both := [table.label(j) for j in treatments if j in positions]:
        raise ValueError(
            f"`{parameter}` includes the treatment, column {both[0]}. Leave it out."
        )
    return positions


def find_treatments(keys: Any, table: Table) -> tuple[int, ...]:
    """Return the positions of the treatment's columns: none, one, or a list's."""
    return () if keys is None else find_columns(keys, table, "treatment")


def encode(values: np.ndarray, levels: Sequence[Label], subject: str) -> np.ndarray:
    """Return each value's index in `levels`; any other value is an error."""
    codes = np.full(len(values), -1, np.int32)
    # NumPy would turn these into something else, before it compares.
    are_special = any(isinstance(level, tuple | Enum) for level in levels)
    if values.dtype.kind == "O" and (are_special or len(levels) > 8):  # In one pass.
        index = {level: code for code, level in enumerate(levels)}
        codes[:] = [index.get(value, -1) for value in values]
    else:
        for code, level in enumerate(levels):
            codes[values == level] = code
    if codes.min() < 0 and values.dtype.kind == "f":
        # A scaler's fit_transform and transform may differ in the last digits.
        for code, level in enumerate(levels):
            if isinstance(level, float) and not level.is_integer():
                codes[(codes < 0) & np.isclose(values, level, rtol=1e-6, atol=0)] = code
    if codes.min() < 0:
        unknown = values[codes < 0]
        raise ValueError(
            f"{subject} has {quoted(distinct(unknown))} in "
            f"{count_rows(len(unknown))}, but at fit it had only {quoted(levels)}. "
            "Use those labels, drop the rows, or fit again with rows that have it."
        )
    return codes


def is_empty(keys: ColumnKeys) -> bool:
    """Whether `keys` is a list, or the like, of no columns."""
    return isinstance(keys, Sized) and not isinstance(keys, str) and not len(keys)
