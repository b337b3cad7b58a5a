"""Optimal transport on a line, where it is a matter of sorting."""

import numpy as np

from otcate._utils._levels import grid_codes, whole_grid
from otcate._utils._rows import blocks
from otcate._utils._weights import Distribution

_FEW_TO_SEARCH = 4_000  # For fewer values, `np.interp` is quick enough.
_CELLS_PER_KNOT = 4


def cumulative_share(mass: np.ndarray) -> np.ndarray:
    """Return the running share of the total mass, which ends at exactly 1."""
    running = np.cumsum(mass, dtype=float)
    return running / running[-1]


def midpoints(values: np.ndarray) -> np.ndarray:
    """Return the points halfway between neighbours."""
    return (values[:-1] + values[1:]) / 2


def beyond_ends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return how far each value lies outside sorted knots; negative if below them."""
    return x - x.clip(knots[0], knots[-1])


def quantile(distribution: Distribution, u: np.ndarray) -> np.ndarray:
    """Return ``F^-1(u)``, the least value whose cumulative share reaches `u`."""
    values, mass = distribution
    # Two shares that are equal on paper may differ in their last digits.
    return values[cumulative_share(mass).searchsorted(u - 1e-13)]


def mean_quantiles(source: Distribution, target: Distribution) -> np.ndarray:
    """Return, for each source value, the mean of the target quantiles it covers."""
    ends = cumulative_share(source[1]), cumulative_share(target[1])
    # Between two consecutive ends, `mass` goes from source `i` to target `j`.
    cuts = np.sort(np.concatenate(ends), kind="stable")
    i, j = ends[0].searchsorted(cuts), ends[1].searchsorted(cuts)
    mass = np.diff(cuts, prepend=0.0)
    # Offsets from the top of each value's span keep one-to-one matches exact, and
    # leave a finite answer for a value whose mass rounds to nothing.
    top = quantile(target, ends[0])
    offset = np.bincount(i, mass * (target[0][j] - top[i]), len(top))
    covered = np.bincount(i, mass, len(top))
    means = top + offset / np.where(covered > 0, covered, 1)
    return np.maximum.accumulate(means).clip(target[0][0], target[0][-1])


def interpolate(
    x: np.ndarray,
    knots: np.ndarray,
    images: np.ndarray,
    outside: tuple[float, float] | None = None,
) -> np.ndarray:
    """Return what `np.interp` does; `outside` are its values left and right.

    Its search among the knots is slow for unsorted values, so many values skip it.
    """
    left, right = outside or images[[0, -1]]
    is_many = x.size >= max(_FEW_TO_SEARCH, len(knots)) and knots[0] < knots[-1]
    if not (is_many and np.isfinite([x.min(), np.ptp(knots), images.sum()]).all()):
        return np.interp(x, knots, images, left, right)
    flat = x.ravel()
    if len(grid := whole_grid(flat, len(flat) / 4)):
        values = np.interp(grid, knots, images, left, right)
        return values.take(grid_codes(flat, grid)).reshape(x.shape)
    low, high = np.nextafter(knots[[0, -1]], [-np.inf, np.inf])
    padded = np.r_[low, knots, high], np.r_[left, images, right].astype(float)
    return _interpolate_by_cells(flat, *padded).reshape(x.shape)


def _interpolate_by_cells(
    x: np.ndarray, knots: np.ndarray, images: np.ndarray
) -> np.ndarray:
    """Find each value's knot from its cell on an even grid; search where they crowd."""
    low, high, n_cells = knots[0], knots[-1], _CELLS_PER_KNOT * len(knots)

    def cell_of(values: np.ndarray) -> np.ndarray:
        return ((values - low) / (high - low) * n_cells).astype(np.intp)

    counts = np.bincount(cell_of(knots))
    before_cell = (counts.cumsum() - counts - 1).clip(0)  # The last knot before it.
    ends = np.r_[knots[1:], np.inf]
    with np.errstate(all="ignore"):  # Between equal knots lies no value.
        slopes = np.nan_to_num(np.r_[np.diff(images) / np.diff(knots), 0])
    result = np.empty(len(x))
    for rows in blocks(len(x), 2**14):
        values = x[rows].astype(float).clip(low, high)
        knot = before_cell.take(cell_of(values))
        knot += values >= ends.take(knot)
        crowded = np.flatnonzero(values >= ends.take(knot))
        knot[crowded] = knots.searchsorted(values[crowded], "right") - 1
        result[rows] = (values - knots.take(knot)) * slopes.take(knot)
        result[rows] += images.take(knot)
    return result
