"""Where a law of one shape for all parents would put rows that the data do not have.

Such a law slides with the parents, but a floor, a ceiling or a gap between clusters
stays where it is. So the law is held against the rows that it was fitted on.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from otcate._ot._univariate import midpoints, quantile
from otcate._utils._levels import ENOUGH_ROWS

MOST_COMPARED = 20_000  # Rows of each group.
_CELLS = 200  # Stretches of the line, to which the law gives equal chances.
_SURE = 20.0  # A deviance that chance hardly reaches in any run of cells.
_MOST_ROWS = 2_000  # More would find faults that are too small to matter.
_HOLE, _HEAP = 0.5, 1.5  # The rows that are found, over those that the law expects.
_WIDE = 0.25  # The least width of a hole, in interquartile ranges.
_ROWS_BEYOND = 5  # A right law expects about one row beyond each end of the data.


class Misses(NamedTuple):
    """What one group's law gets wrong."""

    overshoots: tuple[bool, bool]
    """Whether it reaches below the group's least value, and above its greatest."""
    deviance: float = 0.0
    cut: float | None = None
    """Where to cut the line, so that each side gets a law of its own."""


def find_misses(
    values: np.ndarray, mass: np.ndarray, size: float, implied: np.ndarray
) -> Misses:
    """Compare a group of `size` rows with the sorted values `implied` by its law.

    `values` are the distinct ones of both groups, and `mass` is this group's share of
    each. An implied value counts for the nearest of them.
    """
    own = values[mass > 0]
    if len(own) < 2:
        return Misses((False, False))
    below, above = np.mean(implied < own[0]), np.mean(implied > own[-1])
    misses = Misses((size * below > _ROWS_BEYOND, size * above > _ROWS_BEYOND))

    borders = np.r_[-np.inf, midpoints(values), np.inf]
    marks = implied[np.linspace(0, len(implied) - 1, _CELLS).astype(int)]
    edges = np.unique(np.r_[0, borders.searchsorted(marks), len(values)])
    reached = np.append(0, mass.cumsum())[edges]
    promised = implied.searchsorted(borders[edges]) / len(implied)
    # Both are counts of rows, from each edge to each later one.
    found, expected = (
        min(size, _MOST_ROWS) * (shares - shares[:, None]).clip(0)
        for shares in (reached, promised)
    )
    deviances = _deviance(found, expected)
    holes = deviances * (found < _HOLE * expected)
    heaps = deviances * (found > _HEAP * expected)
    # Rounding leaves holes too. They are narrow, or have a tie on each side.
    first, third = quantile((values, mass), np.array([0.25, 0.75]))
    spans = borders[edges[1:]] - borders[edges[:-1], None]
    holes[:-1, 1:] *= spans > _WIDE * (third - first)
    ties = np.pad(np.maximum.reduceat(mass, edges[:-1]), 1) * min(size, _MOST_ROWS)
    holes *= np.minimum.outer(ties[:-1], ties[1:]) < (expected - found) / 4
    start, stop = np.unravel_index(holes.argmax(), holes.shape)
    deviance = float(holes[start, stop])
    if deviance < _SURE:
        return misses
    if size * min(reached[start], 1 - reached[stop]) >= ENOUGH_ROWS:
        # The hole has rows on both sides, so cut it at its widest gap.
        gaps = np.diff(values, prepend=values[0])[edges[start] : edges[stop] + 1]
        cut = borders[edges[start] + gaps.argmax()]
        return Misses(misses.overshoots, deviance, cut)

    # The rows that are missing beyond a floor or a ceiling are heaped up at it.
    is_floor = reached[start] < 1 - reached[stop]
    near, heaps = (stop, heaps[stop]) if is_floor else (start, heaps[:, start])
    if heaps.max() < _SURE:
        return misses
    far = edges[heaps.argmax()]
    heap = slice(*sorted([edges[near], far]))
    is_tie = mass[heap].max() > mass[heap].sum() / 2
    cut = values[heap][mass[heap].argmax()] if is_tie else borders[far]
    return Misses(misses.overshoots, deviance, cut) if np.isfinite(cut) else misses


def find_gap(values: np.ndarray, mass: np.ndarray, reach: float) -> float | None:
    """Return the middle of a gap between clusters, if the noise can `reach` across.

    Such noise leaves the gap empty, but it drowns what the parents do in a cluster.
    """
    k = int(np.diff(values).argmax()) + 1
    gap, sides = values[k] - values[k - 1], np.split(mass > 0, [k])
    are_clusters = min(side.sum() for side in sides) >= ENOUGH_ROWS
    width = min(np.ptp(values[:k]), np.ptp(values[k:]))
    if are_clusters and width / 2 < gap < reach - width:
        return float(values[k] - gap / 2)
    return None


def _deviance(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the Poisson deviance of counts."""
    return 2 * (xlogy(found, found / expected.clip(1e-9)) - found + expected)
