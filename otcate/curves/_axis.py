"""The column that a curve runs along, and the points at which it is reported."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from otcate._input import (
    as_array,
    as_numbers,
    check_complete,
    find_column,
    plain_levels,
    tidy,
)
from otcate._ot._univariate import quantile
from otcate._study._study import Study
from otcate._utils._levels import FEW_VALUES, distinct_rows, factorize, is_whole
from otcate._utils._messages import plain, quoted
from otcate._utils._types import Label
from otcate._utils._weights import effective_size
from otcate.averages._subgroups import LEAST_UNITS

_MOST_POINTS = 60
_HEAP = 0.01  # The share of the rows from which an end value is a point of its own.


def tail_share(size: float) -> float:
    """Return the share of so many rows that lies beyond each end of their range."""
    return float(np.clip(LEAST_UNITS / size, 0.005, 0.1))


@dataclass
class CurveAxis:
    """One column of a study, as numbers.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        For a categorical column, places in `labels`.
    labels : list, or None for numbers
    is_ordered : bool
    """

    study: Study
    position: int
    values: np.ndarray
    labels: list[Label] | None
    is_ordered: bool

    @classmethod
    def read(cls, study: Study, along: Any) -> Self:
        """Read the argument of that name."""
        table, roles = study.sample.table, study.sample.roles
        if isinstance(along, list):
            raise TypeError("`along` takes one column. Ask for one curve at a time.")
        j = find_column(along, table, "along")
        subject, order = f"The `along` column {table.label(j)}", table.categories(j)
        if j == roles.treatment:
            raise ValueError(
                f"{subject} is the treatment. Name a mediator or an exogenous column."
            )
        labels: list[Label] | None = None
        if j in roles.mediators:
            values = study.sample.mediators[:, roles.mediators.index(j)]
            labels = list(roles.levels[j]) if j in roles.levels else None
        elif j not in study.adjusted and not study.has_own_outcome_model:
            raise ValueError(
                f"{subject} is one that the models cannot read. Convert it to numbers, "
                "or to a few labels."
            )
        elif table.is_categorical(j) or table.column(j).dtype == bool:
            check_complete(table.column(j), subject)
            found, codes = table.factorize(j)
            seen = plain_levels(found)
            labels = [label for label in order or seen if label in seen]
            values = np.array([labels.index(label) for label in seen], float)[codes]
        else:
            values = as_numbers(table.column(j), subject)
        if values.min() == values.max():
            raise ValueError(f"{subject} is constant. Name another.")
        is_ordered = labels is None or len(labels) == 2 or bool(order)
        if j in roles.mediators and not is_ordered:
            raise ValueError(
                f"{subject} is a mediator with {len(labels or ())} labels in no order, "
                "so a person has no rank to keep. Give it an ordered dtype if the "
                "labels have an order, or merge them into two."
            )
        return cls(study, j, values, labels, is_ordered)

    @property
    def name(self) -> str:
        """The column's name."""
        return self.study.sample.roles.names[self.position]

    @property
    def is_mediator(self) -> bool:
        """Whether the treatment changes it, so that the axis is its untreated value."""
        return self.position in self.study.sample.roles.mediators

    @cached_property
    def _factorized(self) -> tuple[np.ndarray, np.ndarray]:
        return factorize(self.values, narrow=True)

    @property
    def distinct(self) -> np.ndarray:
        """The sorted values."""
        return self._factorized[0]

    def masses(self, weight: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Return the weight of these rows at each `distinct` value."""
        return np.bincount(self._factorized[1][rows], weight[rows], len(self.distinct))

    @cached_property
    def units(self) -> np.ndarray:
        """Each group's number of rows, or of clusters, at each `distinct` value."""
        codes, clusters, counts = self._factorized[1], self.study.sample.clusters, []
        for rows in self.study.members:
            if clusters is not None:
                rows = rows[distinct_rows([clusters[rows], codes[rows]])[0]]
            counts.append(np.bincount(codes[rows], None, len(self.distinct)))
        return np.array(counts)

    @property
    def has_few_values(self) -> bool:
        """Whether each value is estimated from its own rows."""
        return self.labels is not None or len(self.distinct) <= FEW_VALUES

    @cached_property
    def common(self) -> np.ndarray:
        """The values at which all groups have enough rows."""
        return self.distinct[self.units.min(axis=0) >= LEAST_UNITS]

    @cached_property
    def heaps(self) -> np.ndarray:
        """The least and the greatest value, if many rows have it, as a zero may be."""
        weight, ends = self.study.sample.weight, self.distinct[[0, -1]]
        shares = self.masses(weight, slice(None))[[0, -1]] / weight.sum()
        return ends[np.isin(ends, self.common) & (shares >= _HEAP)]

    @cached_property
    def shared_range(self) -> tuple[float, float]:
        """The least and the greatest value between which all groups have rows."""
        weight, ends = self.study.sample.weight, []
        for rows in self.study.members:
            tail = tail_share(effective_size(weight[rows]))
            law = self.distinct, self.masses(weight, rows)
            ends.append(quantile(law, np.array([tail, 1 - tail])))
        low, high = np.max(ends, axis=0)[0], np.min(ends, axis=0)[1]
        own = self.common if self.has_few_values else self.heaps
        if self.has_few_values and len(own):
            return own[0], own[-1]
        return min([low, *own]), max([high, *own])

    def points(self, at: Any) -> np.ndarray:
        """Return the argument `at` as values of this axis, or choose some."""
        if at is not None:
            return self._read_points(at)
        low, high = self.shared_range
        if self.has_few_values:
            points = self.common
        else:
            points = self.distinct[(self.distinct >= low) & (self.distinct <= high)]
        if not len(points):
            raise ValueError(
                f"At no value of {self.name!r} do all groups have enough rows, which "
                f"is {LEAST_UNITS} for a label. Merge rare labels, or name another "
                "column. For numbers, `at` asks for points all the same."
            )
        if self.has_few_values or (len(points) <= _MOST_POINTS and is_whole(points)):
            return points
        rest = points[~np.isin(points, self.heaps)]
        return np.union1d(self.heaps, _round_points(rest) if len(rest) else [])

    def _read_points(self, at: Any) -> np.ndarray:
        given = np.atleast_1d(as_array(at))
        if given.ndim != 1 or not len(given):
            raise ValueError(
                f"`at` must be a flat list of values of {self.name!r}, with at least "
                f"one; got the shape {given.shape}."
            )
        if self.labels is None:
            return as_numbers(tidy(given), "`at`").copy()
        places = {self.labels[int(k)]: k for k in self.common}
        if lacking := [label for label in map(plain, given) if label not in places]:
            raise ValueError(
                f"`at` has {quoted(dict.fromkeys(lacking))}, but the labels of "
                f"{self.name!r} with {LEAST_UNITS} rows or clusters in each group are: "
                f"{quoted(places) or 'none'}. Choose among those, or merge rare labels."
            )
        return np.array([places[plain(label)] for label in given])

    def shown(self, points: np.ndarray) -> np.ndarray:
        """Return values of this axis as the user knows them."""
        if self.labels is None:
            return points
        return np.fromiter(self.labels, object)[points.astype(np.intp)]


def _round_points(values: np.ndarray) -> np.ndarray:
    """Return round numbers in equal steps, within the range of sorted values."""
    low, high = values[0], values[-1]
    if low == high:
        return values
    least = (high - low) / _MOST_POINTS
    digits = -int(np.floor(np.log10(least)))
    step = next(k / 10.0**digits for k in (1, 2, 5, 10) if k / 10.0**digits >= least)
    step = max(step, 1) if is_whole(values) else step
    multiples = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return (step * multiples).round(max(digits, 0)).clip(low, high) + 0.0
