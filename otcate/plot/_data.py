"""A fitted estimator and its rows, in the columns and units that a reader knows."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._doses._sample import DoseRoles, DoseSample
from otcate._input import (
    Coding,
    Group,
    Labels,
    Sample,
    Table,
    as_table,
    find_columns,
    find_levels,
    is_missing,
    read_sample,
    read_weighted_as_fitted,
)
from otcate._ot._univariate import quantile
from otcate._utils._levels import factorize
from otcate._utils._messages import listing, plain
from otcate._utils._rows import take_rows
from otcate._utils._types import ColumnKeys, Label
from otcate.effects import IPWCATE
from otcate.effects._operations import (
    find_transport,
    unwrap,
    varies_with,
    weighted_as_fitted,
)
from otcate.plot._display import as_text, import_pyplot
from otcate.transport._base import branches

_ROWS_FOR_TYPICAL_VALUES = 100_000
_OFF_THE_LINE = 1e-6  # Of its range: how far a rescaled column may lie from a line.


class Source(NamedTuple):
    """A drawn column, which is ``offset + slope *`` one that the estimator sees."""

    position: int
    offset: float = 0.0
    slope: float = 1.0


class PlotData:
    """The data behind a display.

    Attributes
    ----------
    estimator : estimator
        The otcate estimator inside any Pipeline or search.
    sample : Sample
        The rows as they reach it, weighted as at `fit`.
    unbalanced : Sample
        The same rows, without the weights of a propensity.
    table : Table
        The rows as they are drawn. This is the caller's `X`, unless a Pipeline does
        more to the mediators than reorder and rescale them.
    sources : list of Source
        Where each mediator, or each of `IPWCATE`'s features, is in `table`.
    usual : list of int
        The columns to draw, if the user names none.
    """

    def __init__(
        self,
        fitted: BaseEstimator,
        X: ArrayLike,
        treatment: ArrayLike | None,
        sample_weight: ArrayLike | None,
        *,
        needs_both: bool = True,
        takes_doses: bool = False,
    ) -> None:
        import_pyplot()
        self._fitted, self.given = fitted, as_table(X)
        self.estimator, inner = unwrap(fitted, X, treatment)
        self.sample = read_weighted_as_fitted(
            self.estimator, inner, treatment, sample_weight
        )
        self.unbalanced, roles = self.sample, self.sample.roles
        if not takes_doses:
            self.sample.require_groups("This display")
        for treated, group in enumerate(self.groups):
            if needs_both and group.size < 2:
                raise ValueError(
                    "A display shows where both groups lie, but X has fewer than 2 "
                    f"rows of the {roles.group_name(treated)}. Pass the data, not "
                    "query rows."
                )
        if needs_both:
            self.sample = weighted_as_fitted(self.estimator, self.sample)

        own = varies_with(self.estimator)
        wanted = [*own, *roles.treatments]
        self.table, sources = self.sample.table, [Source(j) for j in wanted]
        if inner is not X:
            traced = [_trace(self.table, j, self.given) for j in wanted]
            if all(traced):
                self.table, sources = self.given, list(filter(None, traced))
        self._is_inner = inner is not X and self.table is not self.given
        self.sources = sources[: len(own)]
        self._treatments = sources[len(own) :]
        self.treatments = [source.position for source in self._treatments]
        self.positions = [source.position for source in self.sources]
        self.names = self.table.titles
        self.usual = self.positions[:2]
        if self.has_dose and self.treatments:  # It is drawn like any other column.
            self.usual, self.treatments = self.treatments, []

    @property
    def has_dose(self) -> bool:
        """Whether the treatment is a dose."""
        return isinstance(self.sample, DoseSample)

    @property
    def groups(self) -> Sequence[Group]:
        """The controls and the treated; for a dose, all rows as both."""
        if not self.has_dose:
            return self.sample.groups
        sample, rows = self.sample, np.flatnonzero(self.sample.weight)
        return [Group(rows, sample.mediators[rows], sample.weight[rows])] * 2

    def group_names(self) -> tuple[str, str]:
        """Return ``"control (smoker = 0)"`` and its like for the treated."""
        names, roles = [], self.sample.roles
        if isinstance(roles, DoseRoles):
            return f"control (the own {roles.dose_name})", f"treated ({roles.change})"
        for label in map(plain, roles.labels):
            cells = map(self._write, self._treatments, roles.values_of(label))
            names.append(", ".join(cells) or as_text(label))
        return f"control ({names[0]})", f"treated ({names[1]})"

    def _write(self, source: Source, label: Any) -> str:
        """Return ``"smoker = 0"``, in the units of the drawn column."""
        position, offset, slope = source
        if (offset, slope) != (0, 1):
            label = round(float(offset + slope * label), 5)
        return f"{self.names[position]} = {as_text(label)}"

    def caveats(self) -> list[str]:
        """Say how the drawn rows differ from the caller's."""
        notes = []
        if self._is_inner:
            notes.append("Columns are as the Pipeline's earlier steps leave them.")
        if self.sample is not self.unbalanced:
            notes.append("Distributions are weighted by the inverse propensity.")
        if self.has_dose and self.sample.roles.treatment is None:
            notes.append(
                f"The dose is its median, {np.median(self.sample.assigned):g}."
            )
        return notes + self.stayers()

    def stayers(self) -> list[str]:
        """Say how many rows keep their dose, if any do."""
        sample = self.sample
        if not isinstance(sample, DoseSample):
            return []
        shift = sample.roles.shift
        count = np.count_nonzero(~sample.moves & (sample.weight > 0))
        if not (count and shift.amount):
            return []
        return [
            f"Rows that would leave the range {shift.low:g} to {shift.high:g} stay, "
            f"with no effect: {count:,}."
        ]

    def find(self, features: ColumnKeys) -> list[int]:
        """Return the positions of the columns that the user asks for."""
        return list(find_columns(features, self.table, "features", self.treatments))

    def levels(self, position: int) -> tuple[Label, ...]:
        """Return a column's labels; none if it holds measurements."""
        roles = self.sample.roles
        if roles.mediators and position in self.positions:
            return roles.levels.get(roles.mediators[self.positions.index(position)], ())
        is_labelled = self.table.is_categorical(position)
        return find_levels(self.table, position) if is_labelled else ()

    def numbers(
        self, positions: Sequence[int], table: Table | None = None
    ) -> np.ndarray:
        """Return columns as a matrix, of numbers and label codes; NaN if missing."""
        table = table or self.table
        matrix = np.empty((table.n_rows, len(positions)), order="F")
        for k, position in enumerate(positions):
            if levels := list(self.levels(position)):
                codes, _ = Coding(position, levels).codes(table)
                matrix[:, k] = np.where(codes < 0, np.nan, codes)
            else:
                matrix[:, k] = table.column(position)
        return matrix

    def split(self, matrix: np.ndarray, weight: np.ndarray) -> list[Group]:
        """Return each group's complete rows of `matrix`."""
        complete = np.isfinite(matrix).all(axis=1)
        kept = [group.rows[complete[group.rows]] for group in self.groups]
        if min(map(len, kept)) == 0:
            raise ValueError(
                "A column of `features` is missing in all rows of one group. Draw "
                "another."
            )
        return [Group(rows, take_rows(matrix, rows), weight[rows]) for rows in kept]

    def show(
        self, mediators: np.ndarray, positions: Sequence[int], rest: np.ndarray
    ) -> np.ndarray:
        """Return the columns `rest`, those that are mediators replaced by these."""
        shown = rest.copy(order="F")
        for k, (position, offset, slope) in enumerate(self.sources):
            if position in positions:
                column = shown[:, positions.index(position)]
                values = offset + slope * mediators[:, k]
                np.copyto(column, values, where=~np.isnan(column))
        return shown

    def typical_rows(self, n_rows: int) -> Table:
        """Return copies of a control with the median or the mode of each column."""
        controls = self.groups[0]
        chosen = np.arange(len(controls.rows))
        if len(chosen) > _ROWS_FOR_TYPICAL_VALUES:
            rng = np.random.default_rng(0)
            chosen = rng.choice(chosen, _ROWS_FOR_TYPICAL_VALUES, replace=False)
        table, columns = self.table.take(controls.rows[chosen]), {}
        for j in range(table.n_columns):
            try:
                values, codes = factorize(table.column(j))
            except TypeError:  # Lists and the like stay as the first control has them.
                continue
            mass = np.bincount(codes, controls.weight[chosen]) * ~is_missing(values)
            if not mass.any():
                continue
            if table.is_categorical(j) or (j in self.positions and self.levels(j)):
                typical = values[mass.argmax()]
            else:
                typical = quantile((values, mass), np.array(0.5))
            columns[j] = Labels([plain(typical)], np.zeros(n_rows, int))
        return table.take(np.zeros(n_rows, int)).replace(columns)

    def query_rows(self, at: dict[str, np.ndarray]) -> Table:
        """Rebuild a result's query rows, with the columns of `table`."""
        titles, positions = self.given.titles, list(range(self.given.n_columns))
        if isinstance(self.estimator, IPWCATE) and len(at) == len(titles) - 1:
            positions = [j for j in positions if j not in self.treatments]
        elif tuple(at) != titles:
            raise ValueError(
                f"`intervals` was computed at rows with the columns {list(at)}, but X "
                f"has {list(self.given.titles)}. Pass the X that was bootstrapped."
            )
        columns: dict[int, Any] = {}
        for j, values in zip(positions, at.values(), strict=True):
            columns[j] = values
            if self.given.is_categorical(j) or values.dtype.kind == "b":
                columns[j] = Labels(values.tolist(), np.arange(len(values)))
        rows = self.given.take(np.zeros(len(values), int)).replace(columns)
        return as_table(self._pass_on(rows)) if self._is_inner else rows

    def _control_labels(self, rows: Table) -> np.ndarray | None:
        roles = self.sample.roles
        if roles.treatment is not None:
            return None
        own = np.median(self.sample.assigned) if self.has_dose else roles.labels[0]
        return np.full(rows.n_rows, own)

    def _pass_on(self, rows: Table) -> ArrayLike:
        return unwrap(self._fitted, rows.native, self._control_labels(rows))[1]

    def read(self, rows: Table) -> Sample:
        """Return controls with the columns of `table` as the estimator sees them."""
        X = rows.native if self._is_inner else self._pass_on(rows)
        return read_sample(self.estimator, X, self._control_labels(rows))

    def mean_move(self, controls: Sample) -> np.ndarray:
        """Return ``T(x)``, averaged over any draw of categories."""
        total = np.zeros_like(controls.mediators)
        for rows, chance, moved in branches(find_transport(self.estimator), controls):
            rows = np.arange(len(total)) if rows is None else rows
            np.add.at(total, rows, (chance * moved.T).T)
        return total

    def describe(self, rows: Table, positions: Iterable[int]) -> str:
        """List the values that the first of `rows` has in these columns."""
        first = rows.take(np.zeros(1, int))
        values = [(self.names[j], plain(first.column(j)[0])) for j in positions]
        return listing((f"{name} = {as_text(v)}" for name, v in values), most=6)


def _trace(inner: Table, position: int, outer: Table) -> Source | None:
    """Find the caller's column that a Pipeline has passed on, or at most rescaled."""
    new, name = inner.column(position), inner.titles[position].split("__")[-1]
    likely = sorted(
        range(outer.n_columns), key=lambda j: (outer.titles[j] != name, j != position)
    )
    for j in likely:
        old = outer.column(j)
        if np.array_equal(old, new):
            return Source(j)
        if inner.is_categorical(position) or outer.is_categorical(j):
            continue
        known = np.isfinite(old) & np.isfinite(new)
        x, y = new[known].astype(float), old[known].astype(float)
        if len(x) and np.ptp(x) and np.ptp(y):
            slope = (y[x.argmax()] - y[x.argmin()]) / np.ptp(x)
            offset = y[x.argmin()] - slope * x.min()
            if np.abs(offset + slope * x - y).max() < _OFF_THE_LINE * np.ptp(y):
                return Source(j, offset, slope)
    return None
