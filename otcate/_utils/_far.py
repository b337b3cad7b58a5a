"""Values that lie far beyond all others, as a code for "unknown" does."""

import numpy as np

from otcate._utils._levels import ENOUGH_ROWS, grid_codes, is_two_valued, whole_grid
from otcate._utils._rows import blocks, draw
from otcate._utils._weights import NEGLIGIBLE

_MOST_FAR = 0.2  # The share of the rows that may be far out on one side.
_LEAST_JUMP = 6.0  # In the distance from the median, as a factor.
_SURPRISE = 8.0  # A Pareto tail makes such a jump with a chance of exp(-8).
_ROWS_FOR_THE_BULK = 2_000  # They give the median, and where the tails start.
_TAIL_ROWS = 20  # So many values before a jump show how heavy the tail is.
_ROWS_AT_THE_TOP = 5  # With fewer at its greatest value, a column is no rating scale.
_GAP_OF_A_LONG_CODE = 0.2  # As a share of the other values' range.
# 9; 97, 98 and 99; 997 and so on; 99.9 and the like; and their negatives.
_NINES = [10**k - d for k in range(2, 13) for d in (1, 2, 3)]
_CODES = np.outer([1, -1], [9, *_NINES, 99.9, 99.99, 999.9, 999.99, 9999.9]).ravel()


def is_code(x: np.ndarray) -> np.ndarray:
    """Flag the values that often stand for "unknown"."""
    return np.isin(x, _CODES)


def ordinary_range(x: np.ndarray) -> tuple[float, float]:
    """Return the last value before a jump at each end; infinite without a jump.

    A jump is judged by the tail before it, so a skewed income has none.
    """
    some = np.sort(x[draw(x, _ROWS_FOR_THE_BULK)])
    median, cut = some[len(some) // 2], int(_MOST_FAR * len(some))
    low, high = -np.inf, np.inf
    if median - x.min() > _LEAST_JUMP * (median - some[cut]):
        tail = x.compress(x <= min(some[cut], np.nextafter(median, low)))
        low = -_last_before_jump(-tail, -median)
    if x.max() - median > _LEAST_JUMP * (some[-1 - cut] - median):
        tail = x.compress(x >= max(some[-1 - cut], np.nextafter(median, high)))
        high = _last_before_jump(tail, median)
    return low, high


def find_clusters(x: np.ndarray) -> list[tuple[float, float]]:
    """Return the ordinary range, and that of each far cluster, in increasing order.

    Far values form a cluster if they are many, and no codes.
    """
    low, high = ordinary_range(x)
    ranges = [(low, high)]
    if not np.isfinite(ranges).any():
        return ranges
    for far in x[x < low], x[x > high]:
        real = far[~is_code(far)]
        if len(real) >= ENOUGH_ROWS:
            inner = np.clip(find_clusters(real), real.min(), real.max())
            ranges += map(tuple, inner.tolist())
    return sorted(ranges)


def _last_before_jump(tail: np.ndarray, median: float) -> float:
    """Return the last of these values above the median before a jump; else infinity."""
    tail, n = np.sort(tail), _TAIL_ROWS + 1
    if len(tail) > n:  # More copies of a value would change nothing.
        tail = tail[np.append(np.ones(n, bool), tail[n:] != tail[:-n])]
    logs = np.log(tail - median)
    for k in np.flatnonzero(np.diff(logs) > np.log(_LEAST_JUMP)):
        before = logs[max(k - _TAIL_ROWS, 0) : k + 1]
        # The mean excess is Hill's estimate of how heavy the tail is.
        is_sure = logs[k + 1] - logs[k] > _SURPRISE * (before - before[0]).mean()
        if is_sure and len(before) > _TAIL_ROWS / 2:
            return float(tail[k])
    return np.inf


def _reach(x: np.ndarray, some: np.ndarray, median: float) -> float:
    """Return the last distance from the median before a jump, on either side."""
    start = float(np.quantile(np.abs(some - median), 1 - _MOST_FAR, method="higher"))
    if max(x.max() - median, median - x.min()) <= _LEAST_JUMP * start:
        return np.inf
    distance = np.abs(x - median)
    tail = distance.compress((distance >= start) & (distance > 0))
    return _last_before_jump(tail, 0.0)


def far_values(x: np.ndarray) -> np.ndarray:
    """Return the entries of `x` beyond a jump, or that are codes set apart from all."""
    if is_two_valued(x):
        return x[:0]
    low, high = ordinary_range(x)
    some = np.sort(x[draw(x, _ROWS_FOR_THE_BULK)])
    median = some[len(some) // 2]
    if np.mean(some == median) > _MOST_FAR:
        # One side may have no tail to judge a jump by, as among ones and few zeros.
        reach = _reach(x, some, median) * (1 + NEGLIGIBLE)
        low, high = max(low, median - reach), min(high, median + reach)
    if np.isinf([low, high]).all() and not is_code(np.r_[x.min(), x.max()]).any():
        return x[:0]
    if len(grid := whole_grid(x, len(x) / 100)):
        # Some copies of each whole number tell as much as all of them.
        counts = sum(
            np.bincount(grid_codes(x[rows], grid), minlength=len(grid))
            for rows in blocks(len(x))
        )
        few = grid.repeat(np.minimum(counts, _TAIL_ROWS))
        far = _far_among(few, low, high, median)
        return x[np.isin(x, np.unique(far))] if len(far) else far
    return _far_among(x, low, high, median)


def _far_among(x: np.ndarray, low: float, high: float, median: float) -> np.ndarray:
    is_far, coded = (x < low) | (x > high), is_code(x)
    distance = np.abs(x - median)
    # A loss is not far if gains are larger still.
    is_far &= coded | (distance > distance[~is_far].max())
    rest = x[~is_far & ~coded]
    apart = [code for code in np.unique(x[coded]) if _stands_apart(code, rest)]
    return x[is_far | np.isin(x, apart)]


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    """Whether a code lies outside the other values; the longer, the less it need."""
    if len(rest) < _TAIL_ROWS or rest.min() == rest.max():
        return False
    low, high = rest.min(), rest.max()
    if code < 0 <= low:
        return True
    if code == 9 and high > 1 and np.count_nonzero(rest == high) < _ROWS_AT_THE_TOP:
        return False  # A scale has a common top value, where a count thins out.
    gap = max(low - code, code - high) / (high - low)
    return bool(gap >= (1 if abs(code) < 100 else _GAP_OF_A_LONG_CODE))
