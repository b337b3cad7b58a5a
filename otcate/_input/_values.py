"""One column of values: its type, its gaps and its distinct levels."""

from collections.abc import Iterable
from decimal import Decimal
from itertools import repeat
from numbers import Real
from operator import is_
from typing import Any

import numpy as np

from otcate._input._messages import count_rows, plain
from otcate._input._rows import blocks, recode

_NUMBERS = (Real, Decimal, np.bool_)


def _is_gap(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, (float, np.floating)) and bool(np.isnan(value))


def tidy(values: np.ndarray) -> np.ndarray:
    """Return numbers with NaN in the gaps, or else objects with None in the gaps."""
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass real numbers.")
    if values.dtype.kind in "mM":  # Nanoseconds would turn into plain integers.
        values = values.astype(f"{values.dtype.kind}8[us]")
    values = values.astype(object, copy=False)
    types = set(map(type, values))
    if types <= {str}:
        return values
    gaps = np.fromiter(map(_is_gap, values), bool, len(values))
    if all(issubclass(kind, _NUMBERS) for kind in set(map(type, values[~gaps]))):
        numbers = np.array(np.where(gaps, np.nan, values).tolist())
        return numbers if numbers.dtype.kind in "biuf" else numbers.astype(float)
    return np.where(gaps, None, values)  # type: ignore[call-overload]


def is_missing(values: np.ndarray) -> np.ndarray:
    """Flag the gaps of a tidy column."""
    if values.dtype.kind == "O":
        return np.fromiter(map(is_, values, repeat(None)), bool, len(values))
    return np.isnan(values)


def check_complete(values: np.ndarray, subject: str) -> None:
    """Raise if a tidy column has gaps or infinities; `subject` names it."""
    if values.dtype.kind in "biu":
        return
    bad = is_missing(values) if values.dtype.kind == "O" else ~np.isfinite(values)
    if bad.any():
        gaps = int(is_missing(values).sum())
        fault = "missing (NaN)" if gaps else "infinite"
        raise ValueError(
            f"{subject} is {fault} in {count_rows(gaps or int(bad.sum()))}. "
            "Drop or impute those rows first."
        )


def check_numbers(values: np.ndarray, subject: str, remedy: str = "") -> None:
    """Raise unless a tidy column holds finite numbers; `remedy` ends a text error."""
    if values.dtype.kind == "O":
        others = [v for v in values if v is not None and not isinstance(v, _NUMBERS)]
        if not isinstance(others[0], str):
            raise TypeError(
                f"{subject} holds a {type(others[0]).__name__} in "
                f"{count_rows(len(others))}. Each value of this argument must be a "
                "string or a number; convert the column first."
            )
        example = next((v for v in others if not str(v).isdigit()), others[0])
        raise ValueError(
            f"{subject} holds text in {count_rows(len(others))}, such as "
            f"{plain(example)!r}. Convert it to numbers first.{remedy}"
        )
    check_complete(values, subject)


def as_numbers(values: np.ndarray, subject: str, remedy: str = "") -> np.ndarray:
    """Return a tidy column as finite float64, or say what is in the way."""
    check_numbers(values, subject, remedy)
    return values.astype(np.float64, copy=False)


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
