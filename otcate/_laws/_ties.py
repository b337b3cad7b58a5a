"""What a numeric column looks like: its tied values, and its bounds."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._rows import FOR_A_PILOT, FOR_A_SHAPE, draw_by_group
from otcate._utils._weights import TINY

HEAVY_AT_AN_END = 0.05  # The usual share from which an end is heavy.
_MOST_CLASSES = 6  # Each takes a regression; more are better served by one law.
_SPIKE = 0.1  # A value with this share is heavy if it has twice its neighbours'.
_NEXT_TO_AN_END = 0.25  # The share of the rest that makes the next value heavy too.
_COARSE = 0.03  # The chance that two rows are tied, from which values stay as they are.
_VALUES_FOR_A_TAIL = 100  # Fewer distinct ones do not show how long a tail is.
_SHORT_TAIL = 0.55  # As a share of a Gaussian sample's.
_Z_TAIL, _Z_BODY = 1.645, 0.431  # A Gaussian has 1/20 and 1/3 beyond these scores.

Bounds = tuple[float, float]


class Ties(NamedTuple):
    """A column's heavy values, and whether the others are coarse, as counts are."""

    heavy: tuple[float, ...]
    are_coarse: bool

    @property
    def matter(self) -> bool:
        """Whether a row's move needs a draw."""
        return bool(self.heavy) or self.are_coarse


def are_classes(n_values: int, n_rows: float) -> bool:
    """Whether a mediator's numbers are so few, and so tied, as to count as classes."""
    return n_values <= _MOST_CLASSES and n_rows >= ENOUGH_ROWS * n_values


def find_ties(
    x: np.ndarray,
    weight: np.ndarray,
    repeats: np.ndarray,
    is_treated: np.ndarray,
    at_an_end: float,
) -> Ties:
    """Describe a column; its least or greatest value is heavy from `at_an_end` on.

    Each row counts as `repeats` rows.
    """
    some, factor = draw_by_group(is_treated, FOR_A_PILOT)
    values, codes = factorize(x[some])
    weight = weight[some] * factor
    counts, mass = np.bincount(codes, repeats[some]), np.bincount(codes, weight)
    cells = 2 * codes + is_treated[some]
    by_group = np.bincount(cells, weight, 2 * len(values)).reshape(-1, 2)
    share, enough = mass / mass.sum(), counts >= ENOUGH_ROWS
    largest = (by_group / by_group.sum(axis=0).clip(TINY)).max(axis=1)
    if are_classes(len(values), counts.sum()):
        return Ties(tuple(values.tolist()), True)  # Each is a piece of its own.

    padded = np.pad(share, 1)
    stands_out = share > 2 * np.maximum(padded[:-2], padded[2:])
    heavy = enough & (largest >= _SPIKE) & stands_out
    # From each end inward, values are heavy as long as each holds much of the rest.
    for inward in (slice(None), slice(None, None, -1)):
        own = share[inward]
        passes = own >= np.maximum(_NEXT_TO_AN_END * (1 - own.cumsum() + own), _SPIKE)
        passes[0] = own[0] >= at_an_end or largest[inward][0] >= _SPIKE
        heavy[inward] |= np.logical_and.accumulate(passes & enough[inward])

    # The chance that two different rows among the rest have the same value.
    rest = ~heavy
    alone = np.bincount(codes, weight**2 / repeats[some])[rest].sum()
    pairs = max(mass[rest].sum() ** 2 - alone, TINY)
    tied = (mass[rest] @ mass[rest] - alone) / pairs
    are_many = counts.sum() >= max(3 * len(values), 20)
    is_coarse = are_many and tied > _COARSE / (1 + heavy.any())
    return Ties(tuple(values[heavy].tolist()), bool(is_coarse))


def _most_by_chance(n_rows: float) -> float:
    """Return how many of these rows may share an end that is no bound."""
    return max(n_rows / 500, 4)


def find_bounds(x: np.ndarray, repeats: np.ndarray, is_treated: np.ndarray) -> Bounds:
    """Return the limits of a column: the ends at which it piles up, else 0, 1 or none.

    It piles up where a group's tail is only about half as long as a Gaussian's.
    """
    some, _ = draw_by_group(is_treated, FOR_A_SHAPE)
    groups = [np.unique(x[some][is_treated[some] == t]) for t in (False, True)]
    bounds = []
    for sign, end in [(1, x.min()), (-1, -x.max())]:
        piles = False
        for values in (
            sign * g[::sign] for g in groups if len(g) >= _VALUES_FOR_A_TAIL
        ):
            tail, body = values[[len(values) // 20, len(values) // 3]]
            gaussian = (-ndtri(0.5 / len(values)) - _Z_TAIL) / (_Z_TAIL - _Z_BODY)
            piles |= tail - end < _SHORT_TAIL * gaussian * (body - tail)
        n_at_end = float(repeats[some] @ (x[some] == sign * end))
        piles |= n_at_end > _most_by_chance(float(repeats[some].sum()))
        natural = 0.0 if end >= 0 else -np.inf
        bounds.append(sign * (end if piles else natural))
    is_share = bounds[0] >= 0 and x.max() <= 1
    return float(bounds[0]), float(min(bounds[1], 1) if is_share else bounds[1])


def sure_bounds(known: np.ndarray) -> Bounds:
    """Return the ends that many rows share; else those of a share, or of an amount.

    A short tail is no sign of a bound here: far values may be missing, or yet to come.
    """
    low, high, many = known.min(), known.max(), _most_by_chance(len(known))
    floor = 0.0 if low >= 0 else -np.inf
    ceiling = 1.0 if low >= 0 and high <= 1 else np.inf
    return (
        low if np.count_nonzero(known == low) > many else floor,
        high if np.count_nonzero(known == high) > many else ceiling,
    )


def keep_within(moved: np.ndarray, bounds: Bounds, x: np.ndarray) -> np.ndarray:
    """Clip moved values, unless the row's own shows that there is no such bound."""
    low, high = bounds
    if len(x) and low <= x.min() and x.max() <= high:
        return moved.clip(low, high)
    return moved.clip(np.where(x < low, -np.inf, low), np.where(x > high, np.inf, high))
