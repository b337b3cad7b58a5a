"""The design matrix of an additive model, held as look-up tables."""

import math
from collections.abc import Sequence
from copy import copy
from itertools import combinations, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from otcate._additive._terms import Term
from otcate._utils._progress import advance
from otcate._utils._rows import as_slice, blocks, recode

_MOST_DENSE_ROWS = 4096
# With so many terms, and narrow ones, products of blocks of rows beat tables of pairs.
_MANY_TERMS, _NARROW = 24, 10
_MOST_JOINED = 400  # Terms with few values share one table of at most so many rows.


def merge_rows(
    codes: list[np.ndarray], sizes: list[int], n_rows: int
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Merge the rows that agree in every column, if that surely halves them.

    Returns the codes of the merged rows, and each row's place among them.
    """
    if 2 * math.prod(sizes) > n_rows:
        return [x.astype(np.intp, copy=False) for x in codes], None
    cell = codes[0].astype(np.intp) if codes else np.zeros(n_rows, np.intp)
    for x, size in zip(codes[1:], sizes[1:], strict=True):
        cell *= size
        cell += x
    occupied = np.bincount(cell) > 0
    merged = np.unravel_index(np.flatnonzero(occupied), sizes) if codes else ()
    recode(cell, occupied.cumsum() - 1)
    return [np.ascontiguousarray(x) for x in merged], cell


def n_absorbed(terms: Sequence[Term]) -> int:
    """Count the levels of a last term that has many; they are solved one by one."""
    return terms[-1].parts.count("many levels") if terms else 0


def spans(terms: Sequence[Term]) -> list[slice]:
    """Return each term's coefficients; the intercept comes first."""
    ends = np.cumsum([1, *(len(term.parts) for term in terms)]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


class _Table(NamedTuple):
    """The `columns` of the design matrix that are ``functions[codes]``."""

    functions: np.ndarray
    codes: np.ndarray
    columns: np.ndarray


def _tabulate(terms: list[Term], codes: list[np.ndarray], n_rows: int) -> list[_Table]:
    """Return as few tables as may be: each pair of them costs a pass over the rows."""
    shared: dict[tuple[int, ...], list[tuple[Term, slice]]] = {}
    for term, span in zip(terms, spans(terms), strict=True):
        shared.setdefault(term.columns, []).append((term, span))
    tables = [
        _Table(
            np.hstack([term.table() for term, _ in own]),
            own[0][0].encode(codes),
            np.concatenate([np.r_[span] for _, span in own]),
        )
        for own in shared.values()
    ]
    joined, most = list[_Table](), min(_MOST_JOINED, 2 * math.isqrt(n_rows))
    for g, z, columns in sorted(tables, key=lambda table: -len(table.functions)):
        for k, (f, x, others) in enumerate(joined):
            if len(f) * len(g) <= most:
                both = np.hstack([f.repeat(len(g), axis=0), np.tile(g, (len(f), 1))])
                joined[k] = _Table(both, x * len(g) + z, np.append(others, columns))
                break
        else:
            joined.append(_Table(g, z, columns))
    return joined


class DesignMatrix:
    """The matrix ``[1, term, term, ...]``, which is formed only if it has few rows.

    Attributes
    ----------
    width : int
        The number of columns, without those of absorbed levels, which come last.
    """

    def __init__(self, terms: list[Term], codes: list[np.ndarray], n_rows: int) -> None:
        self.n_rows, self.n_levels = n_rows, n_absorbed(terms)
        self.level = terms[-1].encode(codes) if self.n_levels else None
        terms = terms[:-1] if self.n_levels else terms
        self.width = 1 + sum(len(term.parts) for term in terms)
        self.dense, self.tables = None, []
        if n_rows <= _MOST_DENSE_ROWS:
            parts = [term.matrix(codes) for term in terms]
            self.dense = np.hstack([np.ones((n_rows, 1)), *parts])
        else:
            self.tables = _tabulate(terms, codes, n_rows)

    def only(self, is_used: np.ndarray) -> Self:
        """Return a design that may skip the columns whose coefficients stay 0."""
        lean = copy(self)
        lean.tables = [
            _Table(functions[:, kept], codes, columns[kept])
            for functions, codes, columns in self.tables
            if (kept := is_used[columns]).any()
        ]
        return lean

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return ``coef @ X.T``, of shape (n_outputs, n_rows)."""
        if self.dense is not None:
            result = coef[:, : self.width] @ self.dense.T
        else:
            result = np.repeat(coef[:, :1], self.n_rows, axis=1)
        for functions, codes, columns in self.tables:
            result += (coef[:, columns] @ functions.T).take(codes, axis=1)
        if self.level is not None:
            result += coef[:, self.width :].take(self.level, axis=1)
        return result

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ X`` for one value per row."""
        sums = np.zeros(self.width + self.n_levels)
        sums[0] = values.sum()
        if self.dense is not None:
            sums[: self.width] = values @ self.dense
        for functions, codes, columns in self.tables:
            sums[columns] = np.bincount(codes, values, len(functions)) @ functions
        if self.level is not None:
            sums[self.width :] = np.bincount(self.level, values, self.n_levels)
        return sums

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return the first `width` columns of ``X.T @ diag(weight) @ X``.

        The rest is diagonal, and equal to the first column's last entries.
        """
        gram = np.zeros((self.width + self.n_levels, self.width))
        if self.dense is not None:
            gram[: self.width] = _weighted_square(self.dense, weight)
            if self.level is not None:
                every = np.arange(self.n_rows)
                table = _table(weight, self.level, every, (self.n_levels, self.n_rows))
                gram[self.width :] = table @ self.dense
            return gram
        tables, level = self.tables, self.level
        if 2 * np.count_nonzero(weight) < len(weight):
            rows = np.flatnonzero(weight)
            tables = [table._replace(codes=table.codes[rows]) for table in tables]
            weight, level = weight[rows], None if level is None else level[rows]
        is_wide = len(tables) >= _MANY_TERMS and self.width <= _NARROW * len(tables)
        is_wide |= 2 * len(weight) < _MOST_DENSE_ROWS
        (_sum_blocks if is_wide else _sum_pairs)(tables, weight, gram[: self.width])
        if level is not None:
            gram[self.width :, 0] = np.bincount(level, weight, self.n_levels)
            for g, z, columns in tables:
                table = _table(weight, level, z, (self.n_levels, len(g)))
                gram[self.width :, columns] = table @ g
        return gram


class Gram:
    """A design's `gram` for weights that change: only the changed rows need a pass."""

    def __init__(self, design: DesignMatrix, known: "Gram | None" = None) -> None:
        self.design = design
        self._weight: np.ndarray = np.zeros(0) if known is None else known._weight
        self._matrix: np.ndarray = np.zeros(0) if known is None else known._matrix

    def at(self, weight: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Return it for weights that are each within the share `slack` of these."""
        if len(self._weight):
            change = weight - self._weight
            change *= np.abs(change) > slack * self._weight
            if 2 * (n_changed := np.count_nonzero(change)) < len(weight):
                if n_changed:
                    self._weight = self._weight + change
                    self._matrix = self._matrix + self.design.gram(change)
                return self._matrix
        self._weight, self._matrix = weight, self.design.gram(weight)
        return self._matrix


def _weighted_square(matrix: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return ``matrix.T @ diag(weight) @ matrix``; some weights may be negative."""
    total = np.zeros((matrix.shape[1],) * 2)
    for sign in (1, -1):
        if len(rows := np.flatnonzero(sign * weight > 0)):
            scaled = matrix[as_slice(rows)] * np.sqrt(sign * weight[rows])[:, None]
            total += sign * (scaled.T @ scaled)
    return total


def _sum_pairs(tables: list[_Table], weight: np.ndarray, gram: np.ndarray) -> None:
    gram[0, 0] = weight.sum()
    for functions, codes, columns in tables:
        mass = np.bincount(codes, weight, len(functions))
        gram[0, columns] = gram[columns, 0] = mass @ functions
        gram[columns[:, None], columns] = (functions.T * mass) @ functions
    widest_first = sorted(tables, key=lambda table: -len(table.columns))
    for (f, x, rows), (g, z, columns) in combinations(widest_first, 2):
        advance()
        block = f.T @ (_table(weight, x, z, (len(f), len(g))) @ g)
        gram[rows[:, None], columns], gram[columns[:, None], rows] = block, block.T


def _sum_blocks(tables: list[_Table], weight: np.ndarray, gram: np.ndarray) -> None:
    used = np.concatenate([[0], *(table.columns for table in tables)])
    total = np.zeros((len(used), len(used)))
    for rows in blocks(len(weight), _MOST_DENSE_ROWS):
        parts = [functions.take(codes[rows], axis=0) for functions, codes, _ in tables]
        block = np.hstack([np.ones((len(weight[rows]), 1)), *parts])
        total += _weighted_square(block, weight[rows])
    gram[used[:, None], used] = total


def _table(
    weight: np.ndarray, first: np.ndarray, second: np.ndarray, shape: tuple[int, int]
) -> np.ndarray | sparse.coo_array:
    """Return the total weight at each pair of codes."""
    if math.prod(shape) > 2 * len(weight):
        return sparse.coo_array((weight, (first, second)), shape)
    cell = first * shape[1]
    cell += second
    return np.bincount(cell, weight, math.prod(shape)).reshape(shape)
