"""Exogenous parents of the mediators, as the numbers that regressions need."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from otcate._input._features import count_missing, holds_categories, is_identifier
from otcate._input._sample import Sample
from otcate._input._table import Table
from otcate._input._values import as_numbers, is_missing, plain_levels
from otcate._utils._choices import Choices
from otcate._utils._messages import count_rows, listing, plain, warn
from otcate.exceptions import DataWarning


def is_readable(table: Table, position: int) -> bool:
    """Whether a regression can use a column: not dates, ids, free text or infinity."""
    if not table.is_categorical(position):
        return not np.isinf(table.column(position)).any()
    return holds_categories(table, position) and not is_identifier(table, position)


def fill_of(values: np.ndarray, weight: np.ndarray) -> float:
    """Return what stands for a missing number: the mean of the others."""
    known = np.isfinite(values)
    if known.all():
        return float(weight @ values / weight.sum())
    weight = weight * known
    return float(weight @ np.where(known, values, 0) / (weight.sum() or 1))


def warn_of_missing(table: Table, positions: Iterable[int]) -> set[str]:
    """Say which of these columns have missing values, and return their titles."""
    counts = {j: n for j in positions if (n := count_missing(table, j))}
    if counts:
        found = (f"{table.label(j)} ({count_rows(n)})" for j, n in counts.items())
        warn(
            f"Values are missing in {listing(found)}. The default models keep those "
            "rows, and treat 'missing' as a separate category. So they cannot adjust "
            "for the unknown values. If there are many, impute them first.",
            DataWarning,
        )
    return {table.titles[j] for j in counts}


def warn_of_unseen(label: str, found: Iterable[Any], n_rows: int | None) -> None:
    """Name a column's new values, with None for missing ones, and count their rows."""
    where = "" if n_rows is None else f" in {count_rows(n_rows)}"
    names = ("missing values" if v is None else repr(plain(v)) for v in found)
    warn(
        f"Column {label} has {listing(names)}{where}, which fit did not see. Such "
        "rows get the column's average effect; merge rare levels to avoid that.",
        DataWarning,
    )


@dataclass(frozen=True)
class Exogenous:
    """How an exogenous parent becomes columns of numbers.

    Attributes
    ----------
    levels : list or None
        The labels of a categorical column, with None for a missing value.
    fill : float
        What stands for a missing number, or for a label that `fit` did not see.
    flagged : bool
        Whether a second column marks the missing numbers.
    """

    position: int
    levels: list[Any] | None
    fill: float
    flagged: bool = False

    @classmethod
    def of(cls, sample: Sample, position: int, choices: Choices) -> Self:
        """Settle the coding on the training rows."""
        table, label = sample.table, sample.table.label(position)
        if not table.is_categorical(position):
            values = table.column(position)
            is_complete = np.isfinite(values).all()
            flagged = choices.make(f"missing {label}", lambda: not is_complete)
            return cls(position, None, fill_of(values, sample.weight), flagged)
        if not holds_categories(table, position):
            remedy = " Or make it all text, or do not condition on it."
            as_numbers(table.column(position), f"Column {label}", remedy)
        found, codes = table.factorize(position)
        # A resample that lacks a level keeps the coding of the full fit.
        levels = choices.make(f"levels {label}", lambda: plain_levels(found))
        fill = -1 if len(levels) > 2 else np.average(codes, weights=sample.weight)
        return cls(position, levels, float(fill))

    @property
    def is_factor(self) -> bool:
        """Whether the codes are mere labels; two labels serve as the numbers 0, 1."""
        return len(self.levels or ()) > 2

    def read(self, table: Table) -> list[np.ndarray]:
        """Return the columns that the regressions see."""
        label = table.label(self.position)
        if self.levels is None:
            values = table.column(self.position)
            subject, unknown = f"Column {label}", is_missing(values)
            x = as_numbers(np.where(unknown, np.float64(self.fill), values), subject)
            if self.flagged:
                return [x, 1.0 * unknown]
            new: list[Any] = [None]
        else:
            labels, codes = table.factorize(self.position)
            found = plain_levels(labels)
            index = {level: float(code) for code, level in enumerate(self.levels)}
            x = np.array([index.get(level, self.fill) for level in found])[codes]
            unknown = np.array([level not in index for level in found])[codes]
            new = [level for level in found if level not in index]
        if unknown.any():
            warn_of_unseen(label, new, int(unknown.sum()))
        return [x]
