"""Handling millions of rows with few copies, and with work that stays in the cache."""

from collections.abc import Iterable, Iterator, Sequence, Sized

import numpy as np

from otcate._utils._progress import advance

# The most rows that a part of a large sample has, by what it is taken for.
FOR_A_GLANCE = 1_000  # To see what kind of column it is.
FOR_A_TRIAL = 5_000  # To do what is slow for each row.
FOR_A_CHECK = 10_000  # To fit a regression that only a check uses.
FOR_A_SHAPE = 20_000  # To know a distribution so well that more would hardly move it.
FOR_A_PILOT = 50_000  # To choose the form of a model.

ROWS_AT_ONCE = 2**17
"""The most rows, copies included, that a model is asked about in one call."""

_ROWS_IN_CACHE = 2**15


def for_a_nuisance(n_rows: int) -> int:
    """Return the most rows for a model whose errors matter only times another's."""
    return FOR_A_SHAPE + n_rows // 10


def blocks(n_rows: int, size: int = _ROWS_IN_CACHE) -> Iterator[slice]:
    """Cut rows into consecutive blocks of at most `size`."""
    for start in range(0, n_rows, size):
        advance()
        yield slice(start, min(start + size, n_rows))


def wide_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks that stay small if each row has `width` copies or cells."""
    return blocks(n_rows, max(ROWS_AT_ONCE // width, 1))


def gathered(pieces: Iterable[Sequence[np.ndarray]]) -> Iterator[list[np.ndarray]]:
    """Join pieces, each some arrays of one length, until they are worth a call."""
    held, n_rows = [], 0
    for piece in pieces:
        held.append(piece)
        n_rows += len(piece[0])
        if n_rows >= ROWS_AT_ONCE:
            yield [np.concatenate(arrays) for arrays in zip(*held, strict=True)]
            held, n_rows = [], 0
    if held:
        yield [np.concatenate(arrays) for arrays in zip(*held, strict=True)]


def draw(rows: Sized, most: int) -> np.ndarray | slice:
    """Pick at most so many rows by a seeded draw, which their order cannot mislead."""
    if len(rows) <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))


def draw_by_group(is_treated: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw at most so many rows, as evenly from the two groups as their sizes allow.

    Returns their positions, and how many rows of its group each stands for.
    """
    groups = [np.flatnonzero(~is_treated), np.flatnonzero(is_treated)]
    each = max(most // 2, most - min(map(len, groups)))
    rows = np.sort(np.concatenate([own[draw(own, each)] for own in groups]))
    factors = np.array([max(len(own) / each, 1.0) for own in groups])
    return rows, factors[1 * is_treated[rows]]


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Return consecutive positions as a slice, which takes rows without a copy."""
    spans = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
    if spans and (rows[1:] > rows[:-1]).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


def flagged_rows(flags: np.ndarray) -> np.ndarray | slice:
    """Return ``as_slice(np.flatnonzero(flags))``, without listing a slice's rows."""
    start = int(flags.argmax())
    stretch = slice(start, start + np.count_nonzero(flags))
    return stretch if flags[start] and flags[stretch].all() else np.flatnonzero(flags)


def take_rows(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Return ``array[rows]``; a matrix with contiguous columns, as suits a tall one."""
    if isinstance(rows, slice) or array.ndim != 2:
        return array[rows]
    return array.T.take(rows, axis=1).T


def put_rows(matrix: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Do ``matrix[rows] = values`` a column at a time, which suits a tall matrix."""
    picked = as_slice(rows)
    for column, new in zip(matrix.T, values.T, strict=True):
        column[picked] = new


def recode(codes: np.ndarray, new_codes: np.ndarray) -> None:
    """Replace each code by ``new_codes[code]``, in place."""
    for rows in blocks(len(codes)):
        codes[rows] = new_codes.take(codes[rows])


def narrow(codes: np.ndarray, n_levels: int) -> np.ndarray:
    """Return codes in the least memory, to keep; widen them before any arithmetic."""
    return codes.astype(np.min_scalar_type(n_levels), copy=False)


def tally(codes: np.ndarray, weight: np.ndarray | None, n_levels: int) -> np.ndarray:
    """Return each code's total weight, as `np.bincount` would, with no wide copy."""
    total = np.zeros(n_levels)
    for rows in blocks(len(codes), max(_ROWS_IN_CACHE, 8 * n_levels)):
        own = None if weight is None else weight[rows]
        total += np.bincount(codes[rows], own, minlength=n_levels)
    return total
