"""The column that a curve runs along, and where each group has rows on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otcate._ot._univariate import quantile
from otcate._study._study import Study
from otcate._utils._levels import FEW_VALUES, factorize
from otcate._utils._types import Label
from otcate.averages._subgroups import LEAST_UNITS

_HEAP_AT_AN_END, _HEAP_WITHIN = 0.01, 0.1  # The least shares of a group.
_LEAST_TAIL, _MOST_TAIL = 0.005, 0.1
_GAP = 0.2  # A stretch without rows counts from this share of the range.


def tail_share(size: float) -> float:
    """Return the share of so many rows that lies beyond each end of their range."""
    return float(np.clip(LEAST_UNITS / size, _LEAST_TAIL, _MOST_TAIL))


@dataclass
class CurveAxis:
    """One column of a study, as numbers.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        For a categorical column, places in `labels`.
    labels : list, or None for numbers
    is_as_given : bool
        Whether the values are the user's, and not what a Pipeline has made of them.
    """

    study: Study
    position: int
    values: np.ndarray
    labels: list[Label] | None
    is_ordered: bool
    is_as_given: bool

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
    def shares(self) -> np.ndarray:
        """Each group's share at each `distinct` value."""
        weight = self.study.sample.weight
        masses = np.array([self.masses(weight, rows) for rows in self.study.members])
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def units(self) -> np.ndarray:
        """Each group's number of rows, or of clusters, at each `distinct` value."""
        sampling, codes = self.study.sampling, self._factorized[1]
        each = (
            sampling.count_units(self.study.is_member(k), codes, len(self.distinct))
            for k in range(len(self.study.members))
        )
        return np.array([own.sum(axis=0) for own in each]) / sampling.n_imputations

    @property
    def has_few_values(self) -> bool:
        """Whether each value is estimated from its own rows."""
        return self.labels is not None or len(self.distinct) <= FEW_VALUES

    @cached_property
    def common(self) -> np.ndarray:
        """The values at which all groups have enough rows."""
        return self.distinct[self.units.min(axis=0) >= LEAST_UNITS]

    @cached_property
    def apart(self) -> np.ndarray:
        """The numbers whose rows must not bend the curve elsewhere.

        They are few values, or heaps: with over twice the rows of their neighbours.
        They need enough rows in any group that is seen on this axis.
        """
        seen = slice(1 if self.is_mediator else None)
        is_apart = self.units[seen] >= LEAST_UNITS
        if not self.has_few_values:
            shares = np.pad(self.shares[seen], [(0, 0), (1, 1)])
            before, own, after = shares[:, :-2], shares[:, 1:-1], shares[:, 2:]
            above = after[:, ::-1].cumsum(axis=1)[:, ::-1]
            is_end = (before.cumsum(axis=1) == 0) | (above == 0)
            least = np.where(is_end, _HEAP_AT_AN_END, _HEAP_WITHIN)
            is_apart &= (own >= least) & (own > 2 * np.maximum(before, after))
        return self.distinct[is_apart.any(axis=0)]

    @cached_property
    def shared_range(self) -> tuple[float, float]:
        """The least and the greatest value between which all groups have rows."""
        if self.has_few_values and len(self.common):
            return self.common[0], self.common[-1]
        sample, ends = self.study.sample, []
        for group, rows in enumerate(self.study.members):
            size = min(sample.size_under(sample.weight, rows), self.units[group].sum())
            tail, shares = self._tail(size), self.shares[group]
            ends.append(quantile((self.distinct, shares), np.array([tail, 1 - tail])))
        low, high = np.max(ends, axis=0)[0], np.min(ends, axis=0)[1]
        heaps = np.intersect1d(self.apart, self.common)
        return min([low, *heaps]), max([high, *heaps])

    def _tail(self, size: float) -> float:
        return tail_share(size)

    def stretches(self, low: float, high: float) -> list[np.ndarray]:
        """Return the values from `low` to `high` but the heaps, cut at wide gaps."""
        values = np.setdiff1d(self.distinct, self.apart, assume_unique=True)
        if not len(values := values[(values >= low) & (values <= high)]):
            return []
        steps = np.diff(values)
        is_gap = (steps > _GAP * np.ptp(values)) & (len(values) > FEW_VALUES)
        return np.split(values, np.flatnonzero(is_gap) + 1)

    def rows_near(self, points: np.ndarray, group: int) -> list[np.ndarray]:
        """Return a group's rows around each point; of few values, those right at it.

        On a mediator's axis, the other groups' rows are found by the controls' ranks.
        """
        rows = self.study.members[group]
        rows = rows[self.values[rows].argsort(kind="stable")]
        weight = self.study.sample.weight[rows]
        own = (weight.cumsum() - weight / 2) / weight.sum()
        ranks = np.r_[0, self.shares[0 if self.is_mediator else group].cumsum()]
        reach = 0 if self.has_few_values else 2 / len(rows) ** 0.5  # On either side.
        low = ranks[self.distinct.searchsorted(points)] - reach
        high = ranks[self.distinct.searchsorted(points, "right")] + reach
        first, last = own.searchsorted(low), own.searchsorted(high)
        return [rows[a:b] for a, b in zip(first, last, strict=True)]

    def shown(self, points: np.ndarray) -> np.ndarray:
        """Return values of this axis as the user knows them."""
        if self.labels is None:
            return points
        return np.fromiter(self.labels, object)[points.astype(np.intp)]
