"""Results that print, display and export as one table."""

from abc import ABC, abstractmethod
from html import escape
from typing import Any

import numpy as np

from otcate._storage import Stored
from otcate._utils._messages import import_pandas, plain

_MOST_ROWS = 40


class Report(Stored, ABC):
    """A title and named columns of equal length."""

    @abstractmethod
    def _title(self) -> str:
        """Say in one line what the table holds."""

    @abstractmethod
    def _columns(self) -> list[tuple[str, np.ndarray]]:
        """Return each column's name and values."""

    def to_frame(self) -> Any:
        """Return the table as a pandas frame."""
        pd = import_pandas("to_frame()")
        columns: dict[str, np.ndarray] = {}
        for name, values in reversed(self._columns()):
            while name in columns:  # A user's column gives way to one of the result's.
                name += "_"
            columns[name] = values
        return pd.DataFrame(dict(reversed(columns.items())))

    def _cells(self) -> list[list[str]]:
        """Return the text of each column, header first, with a long middle cut out."""
        cells = []
        for name, values in self._columns():
            if len(values) <= _MOST_ROWS:
                cells.append([name, *self._format(values)])
            else:
                ends = self._format(np.concatenate([values[:5], values[-5:]]))
                cells.append([name, *ends[:5], "...", *ends[5:]])
        return cells

    def _format(self, values: np.ndarray) -> list[str]:
        """Give a column of floats common decimals, for about three digits."""
        if values.dtype.kind != "f":
            return [str(plain(value)) for value in values]
        finite = np.abs(values[np.isfinite(values)])
        if (finite == finite.round()).all():
            return [f"{value:z.0f}" for value in values]
        decimals = int(np.clip(2 - np.floor(np.log10(finite.max())), 1, 12))
        if decimals > 8:
            return [f"{value:z.2e}" for value in values]
        decimals += decimals < 4
        # A value too small for those decimals keeps two digits, unless it is rounding.
        small = (np.abs(values) < 10.0**-decimals) & (
            np.abs(values) > 1e-9 * finite.max()
        )
        styles = np.where(small, ".1e", f"z.{decimals}f")
        return list(map(format, values, styles))

    def __repr__(self) -> str:
        columns = [[c.rjust(max(map(len, col))) for c in col] for col in self._cells()]
        lines = map("  ".join, zip(*columns, strict=True))
        return "\n".join([self._title(), *(line.rstrip() for line in lines)])

    def _repr_html_(self) -> str:
        return self._html_table(self._title())

    def _html_table(self, caption: str) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for k, row in enumerate(zip(*self._cells(), strict=True))
            for tag in ["td" if k else "th"]
        )
        # The classes stop notebooks from typesetting a name with dollar signs.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption>{escape(caption)}</caption>{rows}</table>"
        )


def title_of(report: Report) -> str:
    """Return the line that heads a report."""
    return report._title()


def three_digits(value: float) -> str:
    """Write a number for a reader; one that does not exist is blank."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:z#.3g}"
