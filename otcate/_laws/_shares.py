"""Mediators that are shares of a fixed total, such as 1, 100 or the hours of a day."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._laws._parents import Columns
from otcate._utils._levels import ENOUGH_ROWS, is_whole
from otcate._utils._rows import FOR_A_TRIAL, draw


@dataclass(frozen=True)
class Shares:
    """The `positions` of such mediators, and the `least` value seen of each."""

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
    values, found = np.array([some[name] for name in names]), list[list[str]]()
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
    is_round = np.isclose(total.mean(), [1, 100], 0.005).any()
    is_round &= total.std() < max(x.std() for x in shares) / 5
    is_fixed = np.ptp(total) < (0.2 if is_round else 1e-5) * total.mean()
    return bool(is_fixed and min(x.min() for x in shares) >= 0)
