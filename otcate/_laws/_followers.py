"""Mediators that a formula binds: a square follows its root, and shares add up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from otcate._laws._parents import Columns, Moves
from otcate._ot._univariate import midpoints
from otcate._utils._levels import (
    ENOUGH_ROWS,
    distinct_rows,
    factorize,
    is_two_valued,
    is_whole,
)
from otcate._utils._rows import FOR_A_GLANCE, FOR_A_TRIAL, draw

_EXACT = 1e-6  # Of a column's range, which allows for float32.
_NEARLY = 1e-3  # Of the range too: so close, a column lies on a curve.
_LEAST_TURN = 0.05  # A curve turns back if it both rises and falls by so much of it.
# How far the rows' totals of shares may differ, relative to their mean.
_FIXED_TOTAL, _ROUNDED_TOTAL = 1e-5, 0.2


@dataclass(frozen=True)
class Polynomial:
    """A sum of the parents' powers; a dummy takes the nearest of its `levels`."""

    centres: np.ndarray
    scales: np.ndarray
    degree: int
    coef: np.ndarray
    levels: tuple[float, ...] = ()

    @classmethod
    def fit(
        cls,
        parents: Columns,
        x: np.ndarray,
        degree: int,
        levels: tuple[float, ...] = (),
    ) -> Self:
        """Fit by least squares."""
        centres = np.array([p.mean() for p in parents])
        scales = np.array([np.ptp(p) or 1.0 for p in parents])
        blank = cls(centres, scales, degree, np.zeros(0), levels)
        powers = blank._powers(parents, len(x))
        return replace(blank, coef=np.linalg.lstsq(powers.T, x)[0])

    @property
    def is_a_multiple(self) -> bool:
        """Whether this is one other column in new units."""
        return len(self.coef) == 2 and not self.levels

    def _powers(self, parents: Columns, n_rows: int) -> np.ndarray:
        scaled = [(p - self.centres[k]) / self.scales[k] for k, p in enumerate(parents)]
        powers = [p**k for p in scaled for k in range(1, self.degree + 1)]
        return np.array([np.ones(n_rows), *powers])

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return how far each row is from the formula, which is 0 in the data."""
        return x[0][None] - self.coef @ self._powers(parents, len(x[0]))

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Apply the formula to the moved parents."""
        values = kept + self.coef @ self._powers(parents, kept.shape[1])
        whole = np.rint(values)  # A sum of counts is a count, to the last digit.
        values = np.where(np.abs(values - whole) < 1e-11 * abs(whole), whole, values)
        values[np.abs(values) < 1e-12 * np.abs(self.coef).max()] = 0
        if self.levels:
            levels = np.array(self.levels, float)
            values = levels[midpoints(levels).searchsorted(values)]
        return Moves(None, 1.0, values)


@dataclass(frozen=True)
class Monotone:
    """A table of one parent: read between its entries, or for bands at the nearest."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def fit(cls, parent: np.ndarray, x: np.ndarray) -> Self:
        """Tabulate `x` at each value of the parent."""
        knots, codes = factorize(parent)
        values = np.empty(len(knots))
        values[codes] = x
        return cls(knots, values)

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Nothing of the row itself is kept."""
        return np.zeros((0, len(x[0])))

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Look the moved parent up."""
        knots, (x,) = self.knots, parents
        has_bands = np.count_nonzero(np.diff(self.values)) < len(knots) / 2
        if has_bands or len(knots) < ENOUGH_ROWS:
            values = self.values[midpoints(knots).searchsorted(x)]
        else:
            low = (knots.searchsorted(x) - 1).clip(0, len(knots) - 2)
            slope = np.diff(self.values)[low] / np.diff(knots)[low]
            values = self.values[low] + slope * (x - knots[low])
        return Moves(None, 1.0, values[None])


def find_formula(
    x: np.ndarray, others: Mapping[str, np.ndarray], is_code: bool
) -> tuple[list[str], int] | None:
    """Return the `others` that `x` follows, and the degree (0 for a table), if any."""
    if np.ptp(x) == 0 or not others:
        return None

    def holds(keys: list[str], degree: int) -> bool:
        parents, some = [others[j] for j in keys], draw(x, FOR_A_GLANCE)
        is_likely = _follows([p[some] for p in parents], x[some], degree)
        return is_likely and (len(x) <= FOR_A_GLANCE or _follows(parents, x, degree))

    keys = list(others)
    if holds(keys, degree=1):
        slopes = Polynomial.fit(list(others.values()), x, 1).coef[1:]
        return list(compress(keys, np.abs(slopes) > _EXACT * np.ptp(x))), 1
    for j in (j for j in others if not is_two_valued(others[j])):
        for degree in (0,) if is_code else (3, 0):
            if holds([j], degree):
                return [j], degree
    return None


def find_curves(columns: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    """Return each column that is, to three digits, a cubic of another; and that other.

    Only curves that turn back count, as ranks that move together keep the others.
    """
    some = {name: x[draw(x, 20 * ENOUGH_ROWS)] for name, x in columns.items()}
    names = [name for name, x in some.items() if len(np.unique(x)) >= 2 * ENOUGH_ROWS]
    values = np.array([(some[k] - some[k].mean()) / np.ptp(some[k]) for k in names])
    found = []
    for name, parent in zip(names, values, strict=True):
        basis = np.linalg.qr(np.vander(parent, 4)).Q
        fitted = values @ basis @ basis.T
        for k in np.flatnonzero(np.abs(values - fitted).max(axis=1) < _NEARLY):
            steps = np.diff(fitted[k, parent.argsort()])
            if min(steps.clip(0).sum(), (-steps).clip(0).sum()) > _LEAST_TURN:
                found.append((names[k], name))
    return found


def _follows(parents: Columns, x: np.ndarray, degree: int) -> bool:
    """Whether `x` is exactly such a function, at too many points to be so by chance."""
    if degree:
        error = Polynomial.fit(parents, x, degree).locate([x], parents, 0)
        if np.abs(error).max() > _EXACT * np.ptp(x):
            return False
        n_points = len(distinct_rows(parents)[0])
        n_spare = n_points - degree * len(parents)
        return n_spare >= ENOUGH_ROWS or len(x) >= ENOUGH_ROWS * n_points
    table = Monotone.fit(parents[0], x)
    steps, n_points = np.diff(table.values), len(table.knots)
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    # A rare value at one end would be monotone by chance.
    is_sure = np.unique(x, return_counts=True)[1].max() <= len(x) - ENOUGH_ROWS
    is_sure &= n_points >= ENOUGH_ROWS or len(x) >= ENOUGH_ROWS * n_points
    is_exact = (table.values[table.knots.searchsorted(parents[0])] == x).all()
    return bool(is_monotone and is_sure and is_exact)


@dataclass(frozen=True)
class Shares:
    """The `positions` of shares of a fixed total, and the `least` value of each."""

    positions: tuple[int, ...]
    least: np.ndarray
    are_whole: bool

    @classmethod
    def of(cls, columns: Mapping[int, np.ndarray]) -> Self:
        """Describe these columns."""
        least = np.array([[x.min()] for x in columns.values()])
        return cls(tuple(columns), least, all(map(is_whole, columns.values())))

    def rescale(self, moved: Columns, total: np.ndarray) -> np.ndarray:
        """Return moved shares that are not negative, and add up to each row's total."""
        shares = np.where(np.array(moved) > 1e-14 * total, moved, self.least)
        shares[:, ~shares.any(axis=0)] = 1
        shares *= total / shares.sum(axis=0)
        if not (self.are_whole and is_whole(total)):
            return shares
        return np.diff(np.rint(shares.cumsum(axis=0)), axis=0, prepend=0)


@dataclass(frozen=True)
class Fraction:
    """A share, as a part of what the `earlier` ones leave to the `later` ones.

    It has the share's rank given the earlier ones, but a range that they do not move.
    """

    position: int
    earlier: tuple[int, ...]
    later: tuple[int, ...]

    def of(self, column: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return the fraction, given the column at each position."""
        left = np.sum([column(j) for j in self.later], axis=0)
        return column(self.position) / np.where(left > 0, left, 1)


def find_shares(columns: Mapping[str, np.ndarray]) -> list[list[str]]:
    """Return the names of each set of columns that are shares of one total."""
    some = {name: x[draw(x, FOR_A_TRIAL)] for name, x in columns.items()}
    names = [name for name, x in some.items() if 0 <= x.min() < x.max()]
    values = np.array([some[name] for name in names])
    found: list[list[str]] = []
    if len(names) < 2 or values.shape[1] < len(names) + ENOUGH_ROWS:
        return found
    # In a regression of one share on all other columns, its fellows have the slope -1.
    precision = np.linalg.inv(np.corrcoef(values) + 1e-9 * np.eye(len(names)))
    for k, row in enumerate(precision / values.std(axis=1)):
        own = [names[j] for j in np.flatnonzero(np.rint(row / row[k]) == 1)]
        is_new = len(own) > 1 and all(set(own).isdisjoint(other) for other in found)
        if is_new and _add_up([columns[name] for name in own]):
            found.append(own)
    return found


def _add_up(shares: Columns) -> bool:
    """Whether the total is fixed; if it is 1 or 100, the shares may be rounded."""
    total = np.sum(shares, axis=0)
    is_round = np.isclose(total.mean(), [1, 100], rtol=0.005).any()
    is_round &= total.std() < max(x.std() for x in shares) / 5
    is_fixed = (
        np.ptp(total) < (_ROUNDED_TOTAL if is_round else _FIXED_TOTAL) * total.mean()
    )
    return bool(is_fixed and min(x.min() for x in shares) >= 0)
