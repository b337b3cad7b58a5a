"""Bandwidths by leave-one-out cross-validation, on rows pooled into cells."""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from otcate._smoothing._cells import assign_cells, merge_ties, pool
from otcate._utils._levels import FEW_VALUES, distinct_rows, factorize

# Bandwidths are tried at 2 ** (k / 4) times a column's spread, for k in this range.
_SMALLEST, _LARGEST = -40, 20
# Plain cross-validation now and then chases noise, above all with heavy tails.
# Charging 1.4 times for each degree of freedom prevents most of that.
_CAUTION = 1.4
_N_CELLS = 512  # Cross-validation runs on at most so many.
_UNSCORED = 0.02  # The share of the rows at each end, over all columns.
_MOST_COLUMNS = 500


def check_width(n_columns: int) -> None:
    """Refuse more columns than bandwidths can be chosen for."""
    if n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"The kernel smoother gets {n_columns:,} columns, and can choose the "
            f"bandwidths of {_MOST_COLUMNS}. Give it fewer, as with `features`, or set "
            "`bandwidth`, or use a smoother such as GAMRegressor()."
        )


def choose_bandwidth(X: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """One bandwidth per column, in its own units."""
    check_width(X.shape[1])
    spread, sets = np.array([_spread(x) for x in X.T]), _column_sets(X)
    X = (X - np.median(X, axis=0)) / spread
    rows = merge_ties(X, weight, y) if X.shape[1] > 2 else None
    if rows is None or len(rows.weight) <= _N_CELLS:
        return spread * _search(X, y, weight, sets)
    # In many columns cells are wide, so they are left out whole. The second round
    # draws them anew, narrow in the columns that the first found to matter.
    bandwidth = np.ones(X.shape[1])
    for _ in range(2):
        cell = assign_cells(rows.centres / bandwidth, rows.weight, _N_CELLS)
        cells = pool(rows, cell)
        # Cells tell nothing of a bandwidth below their own width.
        width = 1.5 * np.median(np.abs(rows.centres - cells.centres[cell]), axis=0)
        found = _search(cells.centres, cells.outcome, cells.weight, sets)
        bandwidth = found.clip(width)
    return spread * bandwidth


def _column_sets(X: np.ndarray) -> list[range]:
    """Split the columns: each is alone, but for the dummies of a large factor."""
    starts, taken = [], None
    for j, x in enumerate(X.T):
        ones = x == 1
        is_dummy = (ones | (x == 0)).all()
        if is_dummy and taken is not None and not (taken & ones).any():
            taken |= ones
        else:
            starts.append(j)
            taken = ones if is_dummy else None
    sets = []
    for start, stop in pairwise([*starts, X.shape[1]]):
        size = stop - start if stop - start > FEW_VALUES else 1
        sets += [range(j, j + size) for j in range(start, stop, size)]
    return sets


def _search(
    X: np.ndarray, y: np.ndarray, weight: np.ndarray, sets: list[range]
) -> np.ndarray:
    """Try one bandwidth for all the columns, then refine each set in turn."""
    error = cache(_validation_error(X, y, weight))
    n_columns = X.shape[1]
    best = (_LARGEST,) * n_columns

    def try_out(candidate: tuple[int, ...]) -> bool:
        nonlocal best
        allowed = min(candidate) >= _SMALLEST and max(candidate) <= _LARGEST
        improves = allowed and error(candidate) < error(best) * (1 - 1e-9)
        if improves:
            best = candidate
        return improves

    for k in range(8, _SMALLEST - 1, -4):
        try_out((k,) * n_columns)
    for step in (8, 4, 2, 1):
        for own in sets:
            for move in (step, -step):
                while try_out(tuple(k + move * (j in own) for j, k in enumerate(best))):
                    pass
    return 2 ** (np.array(best) / 4)


def _spread(x: np.ndarray) -> float:
    """A positive scale that outliers do not inflate and ties do not erase."""
    low, high = np.quantile(x, [0.1, 0.9])
    return float((high - low) / 2.5 or (x - low).std() or 1.0)


def _cells(X: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The centres along each axis of a table of cells, and each row's flat index.

    One or two columns have an axis of bins each; more share one axis of distinct rows.
    """
    if X.shape[1] > 2:
        first, row = distinct_rows(X.T)
        return [X[first]], row
    axes, index = [], np.zeros(len(X), np.intp)
    for x in X.T:
        levels, codes = factorize(x)
        n_bins = min(len(levels), int(len(X) ** 0.5) * 4, _N_CELLS // X.shape[1])
        middles = (2 * np.arange(n_bins) + 1) * len(levels) // (2 * n_bins)
        centres = levels[middles]
        bins = np.searchsorted((centres[1:] + centres[:-1]) / 2, levels)
        axes.append(centres[:, None])
        index = index * n_bins + bins[codes]
    return axes, index


def _validation_error(
    X: np.ndarray, y: np.ndarray, weight: np.ndarray
) -> Callable[[tuple[int, ...]], float]:
    """Return the leave-one-out squared error as a function of the exponents."""
    axes, cell = _cells(X)
    shape = [len(centres) for centres in axes]
    weight = weight / weight.mean()
    y = y - y[0]
    y -= np.average(y, weights=weight)

    def table(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, np.prod(shape))

    totals = np.stack([table(weight), table(weight * y)]).reshape(2, *shape)
    # The outermost rows serve as neighbours but are not scored, or their errors of
    # extrapolation would decide the bandwidth for all.
    tail = _UNSCORED / X.shape[1]
    low = np.quantile(X, tail, axis=0, method="lower")
    high = np.quantile(X, 1 - tail, axis=0, method="higher")
    scored = weight * ((low <= X) & (high >= X)).all(axis=1)
    mass = table(scored)
    used = np.flatnonzero(mass)
    mass[mass == 0] = 1
    mean = table(scored * y) / mass
    scatter = table(scored * (y - mean[cell]) ** 2)[used]
    own = (table(scored * weight) / mass)[used]
    mass, mean = mass[used], mean[used]

    @lru_cache(24)  # The columns make 15 sums at most.
    def log_kernel(axis: int, start: int, exponents: tuple[int, ...]) -> np.ndarray:
        """Sum over the columns by halves: a new trial changes only one of them."""
        if len(exponents) > X.shape[1] / 8 + 5:
            half = len(exponents) // 2
            first = log_kernel(axis, start, exponents[:half])
            return first + log_kernel(axis, start + half, exponents[half:])
        centres = axes[axis][:, start : start + len(exponents)]
        centres = centres / 2 ** (np.array(exponents) / 4)
        return cdist(centres, centres, "sqeuclidean") / -2

    def error(exponents: tuple[int, ...]) -> float:
        sums, each = totals, len(exponents) // len(axes)
        for axis in range(len(axes)):
            logs = log_kernel(axis, 0, exponents[axis * each : (axis + 1) * each])
            kernel = np.maximum(logs, -50)
            sums = np.tensordot(sums, np.exp(kernel, out=kernel), (1, 0))
        total, weighted = sums.reshape(2, -1)[:, used]
        total += 1e-10 * own  # a row with no neighbour is predicted by the mean
        in_sample = scatter + mass * (mean - weighted / total) ** 2
        left_out = in_sample / (1 - own / total) ** 2
        return float(_CAUTION * left_out.sum() - (_CAUTION - 1) * in_sample.sum())

    return error
