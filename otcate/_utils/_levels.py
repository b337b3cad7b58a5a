"""The distinct values of a column, and the distinct rows of several."""

from collections.abc import Iterable

import numpy as np

from otcate._utils._rows import blocks, recode


def distinct(values: np.ndarray) -> np.ndarray:
    """Return a tidy column's sorted levels. Gaps form the last one."""
    if values.dtype.kind == "O":
        levels = sorted(set(values), key=lambda v: (v is None, type(v).__name__, v))
        return np.fromiter(levels, object, len(levels))
    whole = _whole_levels(values)
    return np.unique(values) if whole is None else whole


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `distinct` levels of a tidy column, and each row's index among them.

    Text and whole numbers in a narrow range take linear time.
    """
    if values.dtype.kind == "O":
        levels = distinct(values)
        index = {level: code for code, level in enumerate(levels)}
        return levels, np.fromiter(map(index.__getitem__, values), np.intp, len(values))
    if (whole := _whole_levels(values)) is None:
        return np.unique(values, return_inverse=True)
    codes, low = values.astype(np.intp), int(whole[0])
    if low:
        codes -= low
    if (span := int(whole[-1]) - low + 1) > len(whole):
        code_of = np.empty(span, np.intp)
        code_of[whole.astype(np.intp) - low] = np.arange(len(whole))
        recode(codes, code_of)
    return whole, codes


def _whole_levels(values: np.ndarray) -> np.ndarray | None:
    """Tick off whole numbers in a narrow range, with no sort; None for any others."""
    if not len(values) or not is_whole(values[:8]):
        return None
    low, high = float(values.min()), float(values.max())
    if not (high - low <= 4 * len(values) and max(-low, high) < 2**52):
        return None
    if values.dtype.kind != "f" and high - low <= 1:
        return np.arange(int(low), int(high) + 1).astype(values.dtype)
    present = np.zeros(int(high) - int(low) + 1, bool)
    for rows in blocks(len(values)):
        whole = values[rows].astype(np.intp)
        if values.dtype.kind == "f" and (whole != values[rows]).any():
            return None
        whole -= int(low)
        present[whole] = True
    return (np.flatnonzero(present) + int(low)).astype(values.dtype)


def is_whole(values: np.ndarray) -> bool:
    """Whether numbers have no fractions, so that weights can be read as counts."""
    parts = (values[rows] for rows in blocks(len(values)))
    return values.dtype.kind != "f" or all((x == np.rint(x)).all() for x in parts)


def is_two_valued(values: np.ndarray) -> bool:
    """Whether numbers take exactly two values."""
    low, high = values.min(), values.max()
    return bool(low < high and ((values == low) | (values == high)).all())


def distinct_rows(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Find equal rows, given their columns (for a matrix, pass its transpose).

    Returns
    -------
    first : ndarray of shape (n_distinct,)
        Where each distinct row first occurs, in the rows' lexicographic order.
    inverse : ndarray of shape (n_rows,)
        Each row's index in `first`.
    """
    columns = iter(columns)
    levels, inverse = factorize(next(columns))
    for column in columns:
        if len(levels) == len(inverse):
            break
        column_levels, codes = factorize(column)
        levels, inverse = factorize(inverse * len(column_levels) + codes)
    first = np.full(len(levels), len(inverse))
    np.minimum.at(first, inverse, np.arange(len(inverse)))
    return first, inverse


def count_distinct_rows(matrix: np.ndarray) -> int:
    """Count the distinct rows of a float64 matrix quickly, by a 64-bit checksum."""
    checksum = np.zeros(len(matrix), np.uint64)
    for column in matrix.T:
        checksum ^= (column + 0.0).view(np.uint64)  # The sum turns -0.0 into 0.0.
        checksum ^= checksum >> np.uint64(32)
        checksum *= np.uint64(0x9E3779B97F4A7C15)
    checksum.sort()
    return 1 + int(np.count_nonzero(checksum[1:] != checksum[:-1]))
