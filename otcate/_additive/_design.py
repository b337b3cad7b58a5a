"""The design matrix of an additive model, held as look-up tables."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import combinations, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from otcate._additive._joint import Products, Slopes
from otcate._additive._size import check_products
from otcate._additive._terms import Term
from otcate._utils._progress import advance
from otcate._utils._rows import as_slice, blocks, recode

_MOST_DENSE_ROWS = 4096
# With so many terms, and narrow ones, products of blocks of rows beat tables of pairs.
_MANY_TERMS, _NARROW = 24, 10
_MOST_JOINED = 400  # Terms with few values share one table of at most so many rows.


def can_merge(sizes: list[int], n_rows: int) -> bool:
    """Whether merging equal rows surely halves them, given each column's values."""
    return 2 * math.prod(sizes) <= n_rows


def merge_rows(
    codes: list[np.ndarray], sizes: list[int], n_rows: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the codes of the distinct rows, and each row's place among them."""
    cell = codes[0].astype(np.intp) if codes else np.zeros(n_rows, np.intp)
    for x, size in zip(codes[1:], sizes[1:], strict=True):
        cell *= size
        cell += x
    occupied = np.bincount(cell) > 0
    merged = np.unravel_index(np.flatnonzero(occupied), sizes) if codes else ()
    recode(cell, occupied.cumsum() - 1)
    return [np.ascontiguousarray(x) for x in merged], cell


def absorbed(terms: Sequence[Term]) -> list[Term]:
    """Return the last terms, if they are of one factor with many levels.

    Those are its effects, and then its slopes. They are solved level by level.
    """
    for k in reversed(range(len(terms))):
        if not isinstance(terms[k], Slopes):
            return list(terms[k:]) if "many levels" in terms[k].parts[:1] else []
    return []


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
        if term.parts and not isinstance(term, Products):
            # The terms of one column share its codes; each pair has its own.
            key = term.columns if len(term.columns) == 1 else (-span.start,)
            shared.setdefault(key, []).append((term, span))
    tables = [
        _Table(
            np.hstack([term.table() for term, _ in own]),
            own[0][0].encode(codes),
            np.concatenate([np.r_[span] for _, span in own]),
        )
        for own in shared.values()
    ]
    joined, most = list[_Table](), min(_MOST_JOINED, 2 * math.isqrt(n_rows))
    for table in sorted(tables, key=lambda table: -len(table.functions)):
        for k, other in enumerate(joined):
            if len(other.functions) * len(table.functions) <= most:
                joined[k] = _join(other, table)
                break
        else:
            joined.append(table)
    return joined


def _join(first: _Table, second: _Table) -> _Table:
    """Return one table, with a row for each pair of codes."""
    n_first, n_second = len(first.functions), len(second.functions)
    left = first.functions.repeat(n_second, axis=0)
    right = np.tile(second.functions, (n_first, 1))
    codes = first.codes * n_second + second.codes
    columns = np.append(first.columns, second.columns)
    return _Table(np.hstack([left, right]), codes, columns)


class DesignMatrix:
    """The matrix ``[1, term, term, ...]``, which is formed only if it has few rows.

    Parameters
    ----------
    rests : dict, optional
        For each binned column, how far each row lies from the value of its bin.

    Attributes
    ----------
    width : int
        The number of columns, without those of absorbed levels, which come last.
    depth : int
        How many columns each of those levels has.
    names : list
        By which each of the first `width` columns is known in another design.
    """

    def __init__(
        self,
        terms: list[Term],
        codes: list[np.ndarray],
        n_rows: int,
        rests: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.n_rows, self.n_levels, self.level = n_rows, 0, np.zeros(0, np.intp)
        self._by_level: list[np.ndarray | float] = []  # What multiplies an indicator.
        if last := absorbed(terms):
            self.n_levels, self.level = len(last[0].parts), last[0].encode(codes)
            self._by_level = [1.0, *(x for t in last[1:] for x in t.matrix(codes).T)]
            terms = terms[: -len(last)]
        self.width = 1 + sum(len(term.parts) for term in terms)
        self.depth = len(self._by_level)
        self.names = [(), *((t.name, k) for t in terms for k in range(len(t.parts)))]
        products = (term for term in terms if isinstance(term, Products))
        check_products(sum(len(term.parts) for term in products), n_rows)
        # What no table holds is kept row by row, as ``_extras @ _loading``.
        extras, loading = [], []
        for term, span in zip(terms, spans(terms), strict=True):
            for values, factors in term.extras(codes, rests or {}):
                extras.append(values)
                loading.append(np.pad(factors, (span.start, self.width - span.stop)))
        self._extras = np.empty((n_rows, len(extras))) if extras else None
        if self._extras is not None:  # In blocks, this stays in the cache.
            for rows in blocks(n_rows, _MOST_DENSE_ROWS):
                self._extras[rows] = np.array([x[rows] for x in extras]).T
        self._loading = np.array(loading)
        self.dense, self.tables = None, []
        if n_rows <= _MOST_DENSE_ROWS:
            parts = [term.matrix(codes) for term in terms]
            self.dense = np.hstack([np.ones((n_rows, 1)), *parts])
            if self._extras is not None:
                self.dense += self._extras @ self._loading
            self._extras = None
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
        if self._extras is not None:
            result += coef[:, : self.width] @ self._loading.T @ self._extras.T
        for x, span in self._level_columns():
            result += x * coef[:, span].take(self.level, axis=1)
        return result

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ X`` for one value per row."""
        sums = np.zeros(self.width + self.depth * self.n_levels)
        sums[0] = values.sum()
        if self.dense is not None:
            sums[: self.width] = values @ self.dense
        for functions, codes, columns in self.tables:
            sums[columns] = np.bincount(codes, values, len(functions)) @ functions
        if self._extras is not None:
            sums[: self.width] += values @ self._extras @ self._loading
        for x, span in self._level_columns():
            sums[span] = np.bincount(self.level, x * values, self.n_levels)
        return sums

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return the first `width` columns of ``X.T @ diag(weight) @ X``, and `depth`.

        The latter hold the products of each level's own columns; all others are 0.
        """
        if self.dense is None and 2 * np.count_nonzero(weight) < len(weight):
            rows = np.flatnonzero(weight)
            return self._take(rows)._gram(weight[rows])
        return self._gram(weight)

    def widen(
        self, gram: np.ndarray, weight: np.ndarray, old: np.ndarray
    ) -> np.ndarray:
        """Return the `gram`, given that of a design which has some of the columns.

        `old` has each column's place there, or -1.
        """
        wider, kept = self._gram(weight, old >= 0), np.flatnonzero(old >= 0)
        wider[np.ix_(kept, kept)] = gram[np.ix_(old[kept], old[kept])]
        return wider

    def times_gram(self, gram: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Return the product of the whole matrix that a `gram` stands for."""
        width, shape = self.width, (self.depth, self.n_levels)
        result = gram[:, :width] @ coef[:width]
        if self.depth:
            of_levels = gram[width:, width:].reshape(*shape, -1)
            own = of_levels * coef[width:].reshape(shape).T
            result[:width] += coef[width:] @ gram[width:, :width]
            result[width:] += own.sum(axis=2).ravel()
        return result

    def _level_columns(self) -> list[tuple[np.ndarray | float, slice]]:
        """Return what multiplies the levels' indicators, each with its columns."""
        ends = (self.width + self.n_levels * k for k in range(self.depth + 1))
        columns = (slice(*pair) for pair in pairwise(ends))
        return list(zip(self._by_level, columns, strict=True))

    def _take(self, rows: np.ndarray) -> Self:
        part = copy(self)
        part.tables = [table._replace(codes=table.codes[rows]) for table in self.tables]
        part._extras = None if self._extras is None else self._extras[rows]
        part._by_level = [
            x if isinstance(x, float) else x[rows] for x in self._by_level
        ]
        part.level = self.level[rows] if self.depth else self.level
        return part

    def _gram(self, weight: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Return the `gram`; it may be wrong where two columns are both `known`."""
        width, tables, extras = self.width, self.tables, self._extras
        gram = np.zeros((width + self.depth * self.n_levels, width + self.depth))
        square = gram[:width, :width]
        if self.dense is not None:
            square[:] = _weighted_square(self.dense, weight)
        else:
            is_wide = len(tables) >= _MANY_TERMS and width <= _NARROW * len(tables)
            is_short = 2 * len(weight) < _MOST_DENSE_ROWS
            if (is_wide or is_short) and known is None:
                _sum_blocks(tables, weight, square)
            else:
                _sum_pairs(tables, weight, square, known)
            self._add_extras(weight, square)
        for x, span in self._level_columns():
            own, level, n_levels = x * weight, self.level, self.n_levels
            for k, other in enumerate(self._by_level):
                gram[span, width + k] = np.bincount(level, own * other, n_levels)
            if self.dense is not None:
                gram[span, :width] = _sums(own, level, n_levels, self.dense)
                continue
            gram[span, 0] = gram[span, width]
            for functions, codes, columns in tables:
                mass = _crosstab(own, level, codes, (n_levels, len(functions)))
                gram[span, columns] = mass @ functions
            if extras is not None:
                sums = _sums(own, level, n_levels, extras)
                gram[span, :width] += sums @ self._loading
        return gram

    def _add_extras(self, weight: np.ndarray, gram: np.ndarray) -> None:
        if (extras := self._extras) is None:
            return
        cross, own = np.zeros(self._loading.shape[::-1]), 0.0
        cross[0] = weight @ extras
        for functions, codes, columns in self.tables:
            cross[columns] = functions.T @ _sums(weight, codes, len(functions), extras)
        for rows in blocks(len(weight), _MOST_DENSE_ROWS):
            own += (extras[rows].T * weight[rows]) @ extras[rows]
        half = (cross + self._loading.T @ own / 2) @ self._loading
        gram += half + half.T


class Gram:
    """A design's `gram` for weights that change: only the changed rows need a pass.

    It starts from a `known` one of the same rows, which may lack some of the terms.
    """

    def __init__(self, design: DesignMatrix, known: "Gram | None" = None) -> None:
        self.design, self._weight, self._matrix = design, np.zeros(0), np.zeros(0)
        if known is None or not len(known._weight):
            return
        if design.names is known.design.names:
            self._weight, self._matrix = known._weight, known._matrix
        elif design.tables and not (design.depth or known.design.depth):
            places = {name: k for k, name in enumerate(known.design.names)}
            old = np.array([places.get(name, -1) for name in design.names])
            self._weight = known._weight
            self._matrix = design.widen(known._matrix, self._weight, old)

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


def _sum_pairs(
    tables: list[_Table], weight: np.ndarray, gram: np.ndarray, known: np.ndarray | None
) -> None:
    """Fill in `gram` from the weight at each two tables' codes."""
    gram[0, 0] = weight.sum()
    for functions, codes, columns in tables:
        mass = np.bincount(codes, weight, len(functions))
        gram[0, columns] = gram[columns, 0] = mass @ functions
        gram[columns[:, None], columns] = (functions.T * mass) @ functions
    widest_first = sorted(tables, key=lambda table: -len(table.columns))
    for first, second in combinations(widest_first, 2):
        rows, columns = first.columns, second.columns
        if known is not None and known[rows].all() and known[columns].all():
            continue
        advance()
        shape = len(first.functions), len(second.functions)
        mass = _crosstab(weight, first.codes, second.codes, shape)
        block = first.functions.T @ (mass @ second.functions)
        gram[rows[:, None], columns], gram[columns[:, None], rows] = block, block.T


def _sum_blocks(tables: list[_Table], weight: np.ndarray, gram: np.ndarray) -> None:
    """Fill in `gram` by forming the design, a block of rows at a time."""
    used = np.concatenate([[0], *(table.columns for table in tables)])
    total = np.zeros((len(used), len(used)))
    for rows in blocks(len(weight), _MOST_DENSE_ROWS):
        parts = [functions.take(codes[rows], axis=0) for functions, codes, _ in tables]
        block = np.hstack([np.ones((len(weight[rows]), 1)), *parts])
        total += _weighted_square(block, weight[rows])
    gram[used[:, None], used] = total


def _sums(
    weight: np.ndarray, codes: np.ndarray, n_codes: int, matrix: np.ndarray
) -> np.ndarray:
    """Return the weighted sum of a matrix's rows at each code."""
    if matrix.shape[1] == 1:
        return np.bincount(codes, weight * matrix[:, 0], n_codes)[:, None]
    entries = weight, codes, np.arange(len(codes) + 1)
    return sparse.csc_array(entries, (n_codes, len(codes))) @ matrix


def _crosstab(
    weight: np.ndarray, first: np.ndarray, second: np.ndarray, shape: tuple[int, int]
) -> np.ndarray | sparse.coo_array:
    """Return the total weight at each pair of codes."""
    if math.prod(shape) > 2 * len(weight):
        return sparse.coo_array((weight, (first, second)), shape)
    cell = first * shape[1]
    cell += second
    return np.bincount(cell, weight, math.prod(shape)).reshape(shape)
