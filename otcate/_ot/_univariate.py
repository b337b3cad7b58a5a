"""Optimal transport on a line, where it is a matter of sorting."""

import numpy as np

from otcate._utils._levels import factorize, grid_codes, whole_grid
from otcate._utils._weights import Distribution


def cumulative_share(mass: np.ndarray) -> np.ndarray:
    """Return the running share of the total mass, which ends at exactly 1."""
    running = np.cumsum(mass, dtype=float)
    return running / running[-1]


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


def interpolate(x: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Like `np.interp`, but quicker for whole numbers, and among many knots."""
    if len(x) < 2_000:
        return np.interp(x, knots, images)
    if len(grid := whole_grid(x, len(x) / 4)):
        return np.interp(grid, knots, images).take(grid_codes(x, grid))
    if len(knots) <= 20_000:
        return np.interp(x, knots, images)
    values, codes = factorize(x)  # Sorted values spare the cache.
    return np.interp(values, knots, images)[codes]
