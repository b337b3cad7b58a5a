"""Results that print, display and export as one table."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from otcate._storage import Stored
from otcate._utils._messages import import_pandas, plain
from otcate._utils._weights import NEGLIGIBLE

_MOST_ROWS = 40  # A longer table is printed in part.
_ROWS_AT_EACH_END = 5
_LEAST_P_VALUE = 0.0001

NamedColumns = list[tuple[str, np.ndarray]]
"""Each column's name and values."""


class Report(Stored, ABC):
    """A title and named columns of equal length. No subclass prints on its own."""

    @abstractmethod
    def _title(self) -> str:
        """Say what the table holds."""

    @abstractmethod
    def _columns(self) -> NamedColumns:
        """Return the table."""

    def _appendix(self) -> Sequence["Report"]:
        """Return the tables that are shown below this one."""
        return ()

    def _printed(self) -> NamedColumns:
        """Return the lines to print, if they are not all."""
        return self._columns()

    def _write(self, value: float, column: np.ndarray) -> str:
        """Write a number. By default, all those of a column have the same units."""
        return _aligned(value, column)

    def to_frame(self) -> Any:
        """Return the table as a pandas frame."""
        return as_frame(self._columns())

    def _cells(self) -> list[list[str]]:
        """Return the text of each column, header first, with a long middle cut out."""
        cells = []
        for name, values in self._printed():
            is_long = len(values) > _MOST_ROWS
            ends = values[:_ROWS_AT_EACH_END], values[-_ROWS_AT_EACH_END:]
            shown = np.concatenate(ends) if is_long else values
            if values.dtype.kind == "f":
                texts = [self._write(value, shown) for value in shown]
            else:
                texts = [str(plain(value)) for value in shown]
            if is_long:
                texts.insert(_ROWS_AT_EACH_END, "...")
            elif name == "p_value":
                for k in np.flatnonzero(values < _LEAST_P_VALUE):
                    texts[k] = f"<{_LEAST_P_VALUE:g}"
            cells.append([name, *texts])
        return cells

    def __repr__(self) -> str:
        columns = []
        for cells in self._cells():
            width = max(map(len, cells))
            columns.append([cell.rjust(width) for cell in cells])
        lines = map("  ".join, zip(*columns, strict=True))
        table = "\n".join([self._title(), *(line.rstrip() for line in lines)])
        return "\n\n".join([table, *map(repr, self._appendix())])

    def _repr_html_(self) -> str:
        rows = ""
        for k, row in enumerate(zip(*self._cells(), strict=True)):
            tag = "td" if k else "th"
            cells = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            rows += f"<tr>{cells}</tr>"
        # The classes stop notebooks from typesetting a name with dollar signs.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            '<caption style="text-align: left; white-space: pre">'
            f"{escape(self._title())}</caption>{rows}</table>"
        ) + "".join(table._repr_html_() for table in self._appendix())


class AxisReport(Report):
    """A table that repeats the points of its first column. It prints some of many."""

    heading: str
    _usually_printed = 21  # Lines.

    @abstractmethod
    def _count_points(self) -> int:
        """Return the number of points."""

    def _first_shown(self, step: int) -> int:
        return (self._count_points() - 1) % step // 2

    def _shown(self) -> np.ndarray:
        """Flag the points to print: all, or some at equal steps."""
        n_points, n_lines = self._count_points(), len(self._columns()[0][1])
        if n_lines <= _MOST_ROWS:
            return np.ones(n_points, bool)
        n_shown = max(self._usually_printed * n_points // n_lines, 2)
        step = int(np.ceil(n_points / n_shown))
        return np.arange(n_points) % step == self._first_shown(step)

    def _title(self) -> str:
        shown = self._shown()
        if shown.all():
            return self.heading
        counts = f"{shown.sum()} of {len(shown):,} points"
        return f"{self.heading}\nPrinted: {counts}; to_frame() has them all."

    def _printed(self) -> NamedColumns:
        columns = self._columns()
        lines = np.resize(self._shown(), len(columns[0][1]))
        (name, at), *rest = ((name, values[lines]) for name, values in columns)
        if at.dtype.kind == "f":
            at = np.array([f"{value:z.10g}" for value in at])
        return [(name, at), *rest]

    def _write(self, value: float, column: np.ndarray) -> str:
        return three_digits(value)


def title_of(report: Report) -> str:
    """Return the line that heads a report."""
    return report._title()


def as_frame(columns: NamedColumns) -> Any:
    """Return a pandas frame. Of two columns with one name, the first gains a ``_``."""
    named: dict[str, np.ndarray] = {}
    for name, values in reversed(columns):
        while name in named:
            name += "_"
        named[name] = values
    return import_pandas("to_frame()").DataFrame(dict(reversed(named.items())))


def _aligned(value: float, column: np.ndarray) -> str:
    """Write a number with the decimals that give its column about three digits."""
    finite = np.abs(column[np.isfinite(column)])
    if (finite == finite.round()).all():
        return f"{value:z.0f}"
    decimals = int(np.clip(2 - np.floor(np.log10(finite.max())), 1, 12))
    if decimals > 8:
        return f"{value:z.2e}"
    if decimals < 4:
        decimals += 1
    # A value too small for those decimals keeps two digits, unless it is rounding.
    is_small = NEGLIGIBLE * finite.max() < abs(value) < 10.0**-decimals
    return f"{value:.1e}" if is_small else f"{value:z.{decimals}f}"


def write_p_value(p: float) -> str:
    """Write a p-value for a sentence."""
    if np.isnan(p):
        return "there is nothing to compare"
    return f"p < {_LEAST_P_VALUE:g}" if p < _LEAST_P_VALUE else f"p = {p:.2g}"


def three_digits(value: float) -> str:
    """Write a number that has units of its own; one that does not exist is blank."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:z#.3g}"
