"""The distinct values of a column, and the distinct rows of several."""

from collections.abc import Iterable, Sequence

import numpy as np

from otcate._utils._rows import FOR_A_GLANCE, blocks, recode

FEW_VALUES = 10
"""A column with at most so many values is read value by value, as labels are."""

MANY_VALUES = 20
"""With more, its labels are too many to get a column or a comparison each."""

ENOUGH_ROWS = 10
"""With so many rows, a value or a level is more than an accident of the sample."""

_CELLS_PER_ROW = 4  # Up to so many, a table of all possible values beats sorting.


def anchor_ranks(n_rows: int) -> np.ndarray:
    """Return the ranks at which a distribution is modelled; closer in the tails."""
    count = int(np.clip(n_rows**0.25, 1, 9))
    if count % 2 == 0:  # An odd number has the median among them.
        count += 1
    return np.sin(np.pi / 2 * np.arange(1, count + 1) / (count + 1)) ** 2


def distinct(values: np.ndarray) -> np.ndarray:
    """Return a tidy column's sorted levels. Missing values form the last one."""
    if values.dtype.kind == "O":
        levels = sorted(set(values), key=lambda v: (v is None, type(v).__name__, v))
        return np.fromiter(levels, object, len(levels))
    if not len(grid := whole_grid(values, _CELLS_PER_ROW * len(values))):
        return np.unique(values)
    if len(grid) <= 2:  # Both ends of a grid are among the values.
        return grid.astype(values.dtype)
    present = np.zeros(len(grid), bool)
    for rows in blocks(len(values)):
        present[grid_codes(values[rows], grid)] = True
    return grid[present].astype(values.dtype)


def label_array(labels: Sequence[object]) -> np.ndarray:
    """Return an array with one entry for each label, even if that is a tuple."""
    if {*map(type, labels)} <= {int, float, bool}:
        return np.array(labels)
    return np.fromiter(labels, object, len(labels))


def factorize(
    values: np.ndarray, *, narrow: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `distinct` levels of a tidy column, and each row's index among them.

    Text and whole numbers in a narrow range take linear time. With `narrow`, the codes
    may come in a small dtype, to spare memory.
    """
    if values.dtype.kind == "O":
        levels = distinct(values)
        index = {level: code for code, level in enumerate(levels)}
        return levels, np.fromiter(map(index.__getitem__, values), np.intp, len(values))
    if not len(grid := whole_grid(values, _CELLS_PER_ROW * len(values))):
        return np.unique(values, return_inverse=True)
    codes = np.empty(len(values), np.min_scalar_type(len(grid)) if narrow else np.intp)
    present = np.full(len(grid), len(grid) <= 2)  # Both ends are among the values.
    for rows in blocks(len(values)):
        codes[rows] = own = grid_codes(values[rows], grid)
        if len(grid) > 2:
            present[own] = True
    if not present.all():
        recode(codes, present.cumsum() - 1)
    return grid[present].astype(values.dtype), codes


def whole_grid(values: np.ndarray, most: float) -> np.ndarray:
    """Return all whole numbers in the range of `values`, if these are whole too.

    The result is empty if they are not, or if there would be more than `most`.
    """
    if len(values) and most > 0 and is_whole(values[:8]):
        low, high = float(values.min()), float(values.max())
        if high - low < most and max(-low, high) < 2**52 and is_whole(values):
            return np.arange(low, high + 1)
    return np.zeros(0)


def grid_codes(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the places of whole numbers in their `whole_grid`."""
    codes = values.astype(np.intp)
    if grid[0]:
        codes -= int(grid[0])
    return codes


def is_whole(values: np.ndarray) -> bool:
    """Whether numbers have no fractions, so that weights can be read as counts."""
    parts = (values[rows] for rows in blocks(len(values)))
    return values.dtype.kind != "f" or all((x == np.rint(x)).all() for x in parts)


def is_two_valued(values: np.ndarray) -> bool:
    """Whether numbers take exactly two values."""
    for some in values[:FOR_A_GLANCE], values:  # Most columns show a third value early.
        low, high = some.min(), some.max()
        if not ((some == low) | (some == high)).all():
            return False
    return bool(low < high)


def distinct_rows(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Find equal rows, given their columns (for a matrix, pass its transpose).

    Returns
    -------
    first : ndarray of shape (n_distinct,)
        Where each distinct row first occurs, in the rows' lexicographic order.
    inverse : ndarray of shape (n_rows,)
        Each row's index in `first`.
    """
    coded = (factorize(column, narrow=True) for column in columns)
    levels, codes = next(coded)
    cell, n_cells = codes.astype(np.intp), len(levels)
    most_cells = _CELLS_PER_ROW * len(cell)
    for levels, codes in coded:
        if n_cells * len(levels) > most_cells:  # Drop the cells without rows.
            occupied, cell = factorize(cell)
            n_cells = len(occupied)
            if n_cells == len(cell):  # All rows differ already.
                break
        cell *= len(levels)
        cell += codes
        n_cells *= len(levels)
    if n_cells > most_cells:
        levels, cell = factorize(cell)
        n_cells = len(levels)
    first = np.full(n_cells, len(cell))
    for rows in blocks(len(cell)):
        np.minimum.at(first, cell[rows], np.arange(rows.start, rows.stop))
    present = first < len(cell)
    if not present.all():
        recode(cell, present.cumsum() - 1)
    return first[present], cell


def count_distinct_rows(matrix: np.ndarray) -> int:
    """Count the distinct rows of a float64 matrix quickly, by a 64-bit checksum."""
    checksum = np.zeros(len(matrix), np.uint64)
    for column in matrix.T:
        checksum ^= (column + 0.0).view(np.uint64)  # The sum turns -0.0 into 0.0.
        checksum ^= checksum >> np.uint64(32)
        checksum *= np.uint64(0x9E3779B97F4A7C15)
    checksum.sort()
    return 1 + int(np.count_nonzero(checksum[1:] != checksum[:-1]))
