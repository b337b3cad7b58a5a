"""The caller's columns as numbers for the chains, and the drawn values written back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from otcate._doses._sample import DoseSample
from otcate._imputation._pool import as_column, outcome_title
from otcate._input import (
    NEVER_IMPUTED,
    Censored,
    Rows,
    Table,
    as_table,
    check_assigned,
    check_complete,
    count_missing,
    encode_dates,
    holds_dates,
    is_censored,
    is_missing,
    is_readable,
)
from otcate._study._reading import Settled
from otcate._utils._levels import factorize
from otcate._utils._rows import FOR_A_GLANCE, draw
from otcate._utils._warnings import collect_warnings
from otcate.effects._operations import through

OUTCOME = -1


@dataclass(frozen=True)
class Column:
    """One column of a chain.

    Attributes
    ----------
    values : ndarray
        Numbers, or places among the `labels`; NaN where missing.
    labels : ndarray or None
    position : int or None
        In `X`, or `OUTCOME`; None for one that is complete, and made of others.
    """

    values: np.ndarray
    labels: np.ndarray | None = None
    position: int | None = None

    @classmethod
    def of(cls, x: np.ndarray, has_labels: bool, position: int | None = None) -> Self:
        """Code a tidy column."""
        if not (has_labels or x.dtype.kind == "O"):
            return cls(x.astype(float), None, position)
        labels, codes = factorize(x)
        return cls(np.where(is_missing(x), np.nan, codes), labels, position)

    @property
    def is_missing(self) -> np.ndarray:
        """Flags of the rows to fill."""
        return np.isnan(self.values)

    def name(self, table: Table) -> str:
        """Name it in a heading."""
        if self.position == OUTCOME:
            return outcome_title(table)
        return table.titles[self.position or 0]

    def subject(self, table: Table) -> str:
        """Name it at the start of a message."""
        if self.position == OUTCOME:
            return "y"
        return f"Column {table.label(self.position or 0)}"


def incomplete_columns(rows: Rows) -> list[Column]:
    """Return those that lack values, but for ids, dates and free text."""
    table, found = rows.table, []
    for j in range(table.n_columns):
        if count_missing(table, j) and is_readable(table, j):
            found.append(Column.of(table.column(j), table.is_categorical(j), j))
    if rows.y is not None and not is_censored(rows.y) and is_missing(rows.y).any():
        if rows.y.dtype.kind == "f" and np.isinf(rows.y).any():
            check_complete(rows.y, "y")
        found.append(Column.of(rows.y, False, OUTCOME))
    return found


def filled(rows: Rows, columns: Sequence[Column], drawn: Sequence[np.ndarray]) -> Rows:
    """Return the rows with these values where each of the columns lacks one."""
    y, written = rows.y, {}
    for column, own in zip(columns, drawn, strict=True):
        x = column.values.copy()
        x[column.is_missing] = own
        x = x if column.labels is None else column.labels[x.astype(np.intp)]
        if column.position == OUTCOME:
            y = x
        elif column.position is not None:
            written[column.position] = as_column(rows.table, column.position, x)
    table = rows.table.replace(written) if written else rows.table
    return replace(rows, table=table, y=y)


def arrange(rows: Rows, settled: Settled) -> tuple[list[Column], list[Column]]:
    """Return the confounders of incomplete rows, then their mediators and outcome.

    `settled` has read these rows with guesses in them.
    """
    table, roles, sources = rows.table, settled.sample.roles, _sources(settled)
    for j in sources.get(roles.treatment, ()):
        check_assigned(table.column(j), f"The treatment, column {table.label(j)},")
    for j in sources.get(roles.propensity, ()):
        subject = f"The `propensity` column {table.label(j)}"
        check_complete(table.column(j), subject, NEVER_IMPUTED)
    apart = set(sources.get(roles.treatment, ()))
    before = {
        j for k in (*roles.exogenous, roles.propensity) for j in sources.get(k, ())
    }
    after = dict.fromkeys(j for k in roles.mediators for j in sources[k])
    confounders = [*_read(table, sorted(before - apart)), *_design(settled)]
    later = list(_read(table, [j for j in after if j not in before | apart]))
    y = cast(np.ndarray, rows.y)  # Without one, `settled` has raised.
    if isinstance(settled.outcome, Censored):
        later += [Column.of(y["event"], True), Column.of(y["time"], False)]
    else:
        later.append(Column.of(y, bool(settled.outcome.classes), OUTCOME))
    return confounders, later


def _read(table: Table, positions: Sequence[int]) -> Iterator[Column]:
    for j in positions:
        if is_readable(table, j):
            yield Column.of(table.column(j), table.is_categorical(j), j)
        elif holds_dates(table, j):
            yield from map(Column, encode_dates(table, j))


def _design(settled: Settled) -> Iterator[Column]:
    """Yield any dose; and the clusters, or else the strata, whose rows may be alike."""
    sample = settled.sample
    if isinstance(sample, DoseSample):
        yield from map(Column, sample.roles.shift.columns(sample.dose))
    labels = sample.clusters
    if labels is None or labels.max() + 1 == len(sample):  # No two rows share one.
        labels = sample.strata
    if labels is not None and not settled.has_fixed_effects:
        yield Column.of(labels, True)


def _sources(settled: Settled) -> dict[int | None, list[int]]:
    """Return, for each column that reaches the estimator, the caller's that make it.

    Steps do not say so reliably, so each of the caller's columns is shuffled in turn.
    """
    rows, width = settled.rows, settled.sample.table.n_columns
    if not settled.steps:
        return {j: [j] for j in range(width)}
    some = rows.take(np.arange(len(rows))[draw(rows, 10 * FOR_A_GLANCE)])
    order = np.random.default_rng(0).permutation(len(some))

    def made_of(table: Table) -> list[np.ndarray]:
        with collect_warnings():
            output = as_table(through(settled.steps, table.native, some.treatment))
        return [output.column(k) for k in range(width)]

    plain = made_of(some.table)
    sources: dict[int | None, list[int]] = {k: [] for k in range(width)}
    for j in range(rows.table.n_columns):
        shuffled = as_column(some.table, j, some.table.column(j)[order])
        for k, x in enumerate(made_of(some.table.replace({j: shuffled}))):
            if _has_changed(plain[k], x):
                sources[k].append(j)
    return sources


def _has_changed(old: np.ndarray, new: np.ndarray) -> bool:
    if "O" in (old.dtype.kind, new.dtype.kind):
        return bool((old != new).any())
    size = np.abs(np.nan_to_num(old)).max()
    return not np.allclose(old, new, rtol=1e-6, atol=1e-9 * size, equal_nan=True)
