"""The one way in which a column becomes numbers, for a regression or a comparison.

A missing label is a level of its own. A missing number becomes the mean of the others,
and a second column marks it. A model that takes no missing values refuses both.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np

from otcate._input._features import count_missing, holds_categories, is_readable
from otcate._input._rows import Rows
from otcate._input._sample import Sample
from otcate._input._table import Table
from otcate._input._values import (
    IMPUTE,
    as_numbers,
    check_complete,
    is_missing,
    plain_levels,
)
from otcate._utils._choices import Choices
from otcate._utils._levels import MANY_VALUES
from otcate._utils._messages import count_rows, listing, warn
from otcate._utils._types import Label
from otcate.exceptions import DataWarning


@dataclass(frozen=True)
class Coding:
    """How one column is read.

    Attributes
    ----------
    levels : list or None
        The labels of a categorical column, with None for a missing value.
    fill : float
        What stands for a missing number, or for a label that `fit` did not see.
    flagged : bool
        Whether a second column marks the missing numbers.
    takes_missing : bool
        If not, a missing value is an error.
    """

    position: int
    levels: list[Label] | None
    fill: float = -1.0
    flagged: bool = False
    takes_missing: bool = True

    @classmethod
    def of(
        cls, rows: Rows, position: int, choices: Choices, takes_missing: bool = True
    ) -> Self:
        """Settle the coding on the training rows. A refit keeps its `choices`."""
        table, weight, label = rows.table, rows.weight, rows.table.label(position)
        if table.is_categorical(position):
            found, codes = table.factorize(position)
            levels = choices.make(f"levels {label}", lambda: plain_levels(found))
            fill = -1 if len(levels) > 2 else np.average(codes, weights=weight)
            return cls(position, levels, float(fill), False, takes_missing)
        if not takes_missing:
            return cls(position, None, takes_missing=False)
        values = table.column(position)
        known = np.isfinite(values)
        if not known.all():
            values, weight = np.where(known, values, 0), weight * known
        flagged = choices.make(f"missing {label}", lambda: not known.all())
        mean = weight @ values / (weight.sum() or 1)
        return cls(position, None, float(mean), flagged)

    @property
    def is_factor(self) -> bool:
        """Whether the codes are mere labels; two labels serve as the numbers 0, 1."""
        return len(self.levels or ()) > 2

    def codes(self, table: Table) -> tuple[np.ndarray, list[Label]]:
        """Return each row's place in `levels`, or -1; and the labels that have none."""
        labels, codes = table.factorize(self.position)
        found = plain_levels(labels)
        index = {level: code for code, level in enumerate(self.levels or ())}
        places = np.array([index.get(level, -1) for level in found])
        return places[codes], [level for level in found if level not in index]

    def read(
        self, table: Table, *, count: bool = True, quietly: bool = False
    ) -> list[np.ndarray]:
        """Return the column, and its flag if it has one.

        Unless `quietly`, warn of what is new in it; with `count`, in how many rows.
        """
        subject = f"Column {table.label(self.position)}"
        if self.levels is not None:
            values, new = self.codes(table)
            is_new = values < 0
            if not self.takes_missing and None in [*self.levels, *new]:
                check_complete(table.column(self.position), subject)
        elif self.takes_missing:
            values, new = table.column(self.position), [None]
            is_new = is_missing(values)
        else:
            return [as_numbers(table.column(self.position), subject)]
        if is_new.any():
            values = np.where(is_new, np.float64(self.fill), values)
        x = as_numbers(values, subject)
        if self.flagged:
            return [x, 1.0 * is_new]
        if is_new.any() and not quietly:
            where = f" in {count_rows(int(is_new.sum()))}" if count else ""
            remedy = "fill them in" if new == [None] else "merge rare levels"
            warn(
                f"{subject} has {name_levels(new)}{where}, which fit did not see. "
                f"Such rows get the column's average effect; {remedy} to avoid that.",
                DataWarning,
            )
        return [x]


class Encoded(NamedTuple):
    """Columns of numbers, and the places among them of those that hold level codes."""

    columns: list[np.ndarray]
    factors: list[int]


def encode_confounders(
    sample: Sample, positions: Iterable[int] | None = None
) -> Encoded:
    """Return these columns; by default the `readable_confounders` that are not idle."""
    columns: list[np.ndarray] = []
    factors: list[int] = []
    if positions is None:
        positions = readable_confounders(sample, but=sample.roles.idle)
    for j in positions:
        coding = Coding.of(sample, j, Choices())
        if coding.is_factor:
            factors.append(len(columns))
        columns += coding.read(sample.table)
    return Encoded(columns, factors)


def with_mediators(
    confounders: Encoded, sample: Sample, kept: Collection[int] | None = None
) -> Encoded:
    """Return these columns, and then the mediators: all, or those that are `kept`."""
    columns, factors = list(confounders.columns), list(confounders.factors)
    for j, x in zip(sample.roles.mediators, sample.mediators.T, strict=True):
        if kept is not None and j not in kept:
            continue
        if len(sample.roles.levels.get(j, ())) > 2:
            factors.append(len(columns))
        columns.append(x)
    return Encoded(columns, factors)


def encode_dates(table: Table, position: int) -> list[np.ndarray]:
    """Return dates or durations as days, with a second column if some are missing."""
    features = as_features(table, position)
    if (days := features.get(None)) is not None:
        features[None] = np.where(np.isnan(days), np.nanmean(days), days)
    return list(features.values())


def readable_confounders(sample: Sample, but: Collection[int] = ()) -> list[int]:
    """Return the positions of the `Roles.given` columns that a regression can read."""
    given = (j for j in sample.roles.given if j not in but)
    return [j for j in given if is_readable(sample.table, j)]


def name_levels(levels: Iterable[Label]) -> str:
    """List levels in a message."""
    return listing("missing values" if v is None else repr(v) for v in levels)


def warn_of_missing(table: Table, positions: Iterable[int]) -> None:
    """Say which of these columns have missing values, and how they are read."""
    counts = {j: n for j in positions if (n := count_missing(table, j))}
    if counts:
        found = (f"{table.label(j)} ({count_rows(n)})" for j, n in counts.items())
        warn(
            f"Values are missing in {listing(found)}. The default models keep those "
            "rows, and treat 'missing' as a separate category. So they cannot adjust "
            f"for the unknown values. {IMPUTE} can.",
            DataWarning,
        )


def as_features(
    table: Table, position: int, like: Table | None = None
) -> dict[Label, np.ndarray]:
    """Return a column as floats under the key None, or as indicators under its levels.

    Dates become days. Levels beyond the 20 commonest, in `like` if it is given, are
    pooled as ``"(other)"``. Missing numbers stay NaN, and get the indicator
    ``"(missing)"``, which is all that is known of lists and other objects.
    """
    values = table.column(position)
    missing = is_missing(values)
    features: dict[Label, np.ndarray] = {}
    if holds_categories(table, position):
        found, codes = (like or table).factorize(position)
        counts = np.bincount(codes)[~is_missing(found)]
        commonest = np.argsort(-counts, kind="stable")[:MANY_VALUES]
        levels = plain_levels(found[np.sort(commonest)])
        codes, _ = Coding(position, levels).codes(table)
        features = {level: 1.0 * (codes == k) for k, level in enumerate(levels)}
        if len(counts) > MANY_VALUES:
            features["(other)"] = 1.0 * ((codes < 0) & ~missing)
    elif values.dtype.kind != "O":
        features[None] = values.astype(float)
    elif all(isinstance(value, (date, timedelta)) for value in values[~missing]):
        features[None] = np.array([_days(value) for value in values])
    if missing.any() or not features:
        features["(missing)"] = 1.0 * missing
    return features


def _days(value: date | timedelta | None) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds() / 86_400
    return np.nan if value is None else float(value.toordinal())
