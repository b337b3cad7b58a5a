"""Values that lie far beyond all others, as a code for "unknown" does."""

import numpy as np

_MOST_FAR = 0.2  # The share of the rows that may be far out on one side.
_LEAST_JUMP = 6.0  # In the distance from the median, as a factor.
_SURPRISE = 8.0  # A Pareto tail makes such a jump with a chance of exp(-8).
_TAIL_ROWS = 20


def ordinary_range(x: np.ndarray) -> tuple[float, float]:
    """Return the last value before a jump at each end; infinite without a jump.

    A jump is judged by the tail before it, so a skewed income has none.
    """
    some = np.sort(x[:: len(x) // 2_000 + 1])
    median, cut = some[len(some) // 2], int(_MOST_FAR * len(some))
    low, high = -np.inf, np.inf
    if median - x.min() > _LEAST_JUMP * (median - some[cut]):
        low = -_last(-x[(x <= some[cut]) & (x < median)], -median)
    if x.max() - median > _LEAST_JUMP * (some[-1 - cut] - median):
        high = _last(x[(x >= some[-1 - cut]) & (x > median)], median)
    return low, high


def _last(tail: np.ndarray, median: float) -> float:
    tail = np.sort(tail)
    logs = np.log(tail - median)
    for k in np.flatnonzero(np.diff(logs) > np.log(_LEAST_JUMP)):
        before = logs[max(k - _TAIL_ROWS, 0) : k + 1]
        # The mean excess is Hill's estimate of how heavy the tail is.
        is_sure = logs[k + 1] - logs[k] > _SURPRISE * (before - before[0]).mean()
        if is_sure and len(before) > _TAIL_ROWS / 2:
            return float(tail[k])
    return np.inf
