"""Small cells of rows that are alike, in which no model need be learnt.

Trees must learn a pattern before they can show it, so they miss one that is too fine:
weekends among thousands of days, or the cells of two large factors. But rows that share
a small cell share that pattern, whatever it is.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from otcate._input import Encoded
from otcate._utils._levels import factorize

_CLOSE = 0.9  # A correlation.
_ROWS_PER_CELL = 5
_MOST_TRIED = {2: 7, 3: 6, 4: 5, 5: 5}  # So many at once, among so many columns.


def with_gaps(given: Encoded) -> Encoded:
    """Add what sets each number apart from an earlier one that it nearly repeats.

    No box is narrow enough to tell a stay's length from its first and its last day.
    """
    numbers = [x for j, x in enumerate(given.columns) if j not in given.factors]
    if len(numbers) < 2:
        return given
    scaled = np.array([(x - x.mean()) / (x.std() or 1) for x in numbers])
    correlations, gaps = np.tril(scaled @ scaled.T / scaled.shape[1], -1), []
    for x, own in zip(scaled, correlations, strict=True):
        k = np.abs(own).argmax()
        if _CLOSE < abs(own[k]) < 1 - 1e-12:
            gaps.append(x - own[k] * scaled[k])
    return Encoded([*given.columns, *gaps], given.factors)


def small_cells(given: Encoded, targets: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield each row's cell: by each column, and by sets of the likeliest ones.

    Those are the columns that go most with the `targets`.
    """
    codes = [factorize(x)[1] for x in given.columns]
    n_rows, sizes = len(codes[0]), [int(x.max()) + 1 for x in codes]
    ranks = [(np.bincount(x).cumsum() - np.bincount(x) / 2)[x] / n_rows for x in codes]

    def cells(members: Sequence[int], n_cells: float) -> np.ndarray:
        """Keep the levels of factors, and cut the numbers into what is left."""
        cell = np.zeros(n_rows, np.intp)
        members = sorted(members, key=lambda j: (j not in given.factors, sizes[j]))
        for k, j in enumerate(members):
            n_bands = max(round(max(n_cells, 1) ** (1 / (len(members) - k))), 2)
            if j in given.factors or sizes[j] <= n_bands:
                cell, n_cells = cell * sizes[j] + codes[j], n_cells / sizes[j]
            else:
                band = (ranks[j] * n_bands).astype(np.intp)
                cell, n_cells = cell * n_bands + band, n_cells / n_bands
        return cell if cell.max() < 4 * n_rows else factorize(cell)[1]

    def relevance(j: int) -> float:
        cell = cells([j], 10)
        counts = np.bincount(cell).clip(1)
        between = (
            np.bincount(cell, x - x.mean()) ** 2 / (x.var() or 1) for x in targets
        )
        return sum(float((x / counts).sum()) - len(counts) for x in between)

    for j, own in enumerate(codes):
        if sizes[j] < n_rows:
            yield own
        if j not in given.factors and sizes[j] > n_rows / 3:
            yield cells([j], n_rows / 3)
    likeliest = sorted(range(len(codes)), key=relevance, reverse=True)
    for at_once, most in _MOST_TRIED.items():
        for members in combinations(likeliest[:most], at_once):
            yield cells(members, n_rows / _ROWS_PER_CELL)


def mean_of_others(cell: np.ndarray, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the mean of `x` over the other rows of each row's cell, or NaN."""
    others = np.bincount(cell, weight)[cell] - weight
    others[others < 1e-9 * weight] = np.nan
    return (np.bincount(cell, weight * x)[cell] - weight * x) / others
