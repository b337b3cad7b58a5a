"""What a column holds: categories, dates, ids, or numbers that were read as text."""

import re
from datetime import date, timedelta
from numbers import Real

import numpy as np

from otcate._input._table import Table
from otcate._input._values import as_text, check_numbers, is_missing
from otcate._utils._levels import MANY_VALUES, distinct
from otcate._utils._messages import Code, plain
from otcate._utils._types import Label

# Such as 3.25 or 1,200.5, but no date such as 31.12.2020.
_DECIMAL = re.compile(r"(?!\s*\d+\.\d\d?\.\d)\s*[-+]?\d*([.,]\d+)+\s*")


def find_levels(table: Table, position: int) -> tuple[Label, ...]:
    """Return the labels that a column holds, in their declared or sorted order."""
    values = table.column(position)
    seen = [plain(level) for level in distinct(values[~is_missing(values)])]
    if declared := table.categories(position):
        present = set(seen)
        return tuple(label for label in declared if label in present)
    return tuple(seen)


def count_missing(table: Table, position: int) -> int:
    """Return the number of a column's missing values."""
    if table.is_numeric(position) or type(None) in table.kinds(position):
        return int(is_missing(table.column(position)).sum())
    return 0


def holds_categories(table: Table, position: int) -> bool:
    """Whether a column is text or of a categorical dtype, and not dates or lists.

    An ordered dtype makes categories of anything, such as the intervals of `pd.cut`.
    """
    if table.is_numeric(position) or table.categories(position):
        return table.is_categorical(position)
    labels = str, bytes, Code, type(None)  # Readers of SAS files give bytes.
    return all(issubclass(kind, labels) for kind in table.kinds(position))


def holds_labels(table: Table, position: int) -> bool:
    """Whether a column holds categories of text, and not measurements like "3,250"."""
    if table.is_numeric(position) or not holds_categories(table, position):
        return False
    labels = table.factorize(position)[0]
    numerals = sum(bool(_DECIMAL.fullmatch(as_text(label))) for label in labels)
    return numerals <= max(MANY_VALUES, len(labels) / 2)


def holds_measurements(table: Table, position: int) -> bool:
    """Whether a column of text has many labels, and most are decimal numbers."""
    is_text = not table.is_numeric(position) and holds_categories(table, position)
    return is_text and not holds_labels(table, position)


def holds_dates(table: Table, position: int) -> bool:
    """Whether a column holds dates or durations that no dtype makes categories."""
    if table.is_numeric(position) or table.categories(position):
        return False
    return any(issubclass(kind, (date, timedelta)) for kind in table.kinds(position))


def is_identifier(table: Table, position: int) -> bool:
    """Whether a column is text with so many labels that most name a single row."""
    if table.is_numeric(position) or not holds_categories(table, position):
        return False
    return _has_many_labels(table, position) and holds_labels(table, position)


def _has_many_labels(table: Table, position: int) -> bool:
    return len(table.factorize(position)[0]) > max(MANY_VALUES, table.n_rows / 2)


def is_readable(table: Table, position: int) -> bool:
    """Whether a regression can use a column: not dates, ids, free text or infinity."""
    if not table.is_categorical(position):
        return not np.isinf(table.column(position)).any()
    return holds_categories(table, position) and not is_identifier(table, position)


def check_not_misread(table: Table, position: int) -> None:
    """Raise if numbers are mixed with text, or are text and too many to be labels."""
    if table.is_numeric(position):
        return
    kinds = table.kinds(position)
    is_mixed = str in kinds and any(issubclass(kind, Real) for kind in kinds)
    if (is_mixed and not holds_categories(table, position)) or (
        holds_measurements(table, position) and _has_many_labels(table, position)
    ):
        remedy = " If it holds ids, drop it. If it holds codes, use fewer, all as text."
        check_numbers(table.column(position), f"Column {table.label(position)}", remedy)
