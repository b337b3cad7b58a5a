"""The design matrix of an additive model, held as look-up tables."""

import math
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy import sparse

from otcate._additive._terms import Term
from otcate._utils._rows import blocks, recode

_MOST_DENSE_ROWS = 4096
# With so many terms, and narrow ones, products of blocks of rows beat tables of pairs.
_MANY_TERMS, _NARROW = 24, 8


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
            self.tables = [
                (term.table(), term.encode(codes), span)
                for term, span in zip(terms, spans(terms), strict=True)
            ]

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return ``coef @ X.T``, of shape (n_outputs, n_rows)."""
        if self.dense is not None:
            result = coef[:, : self.width] @ self.dense.T
        else:
            result = np.repeat(coef[:, :1], self.n_rows, axis=1)
        for functions, codes, span in self.tables:
            result += (coef[:, span] @ functions.T).take(codes, axis=1)
        if self.level is not None:
            result += coef[:, self.width :].take(self.level, axis=1)
        return result

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ X`` for one value a row."""
        sums = [[values.sum()] if self.dense is None else values @ self.dense]
        sums += [np.bincount(x, values, len(f)) @ f for f, x, _ in self.tables]
        if self.level is not None:
            sums.append(np.bincount(self.level, values, self.n_levels))
        return np.concatenate(sums)

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return the first `width` columns of ``X.T @ diag(weight) @ X``.

        The rest is diagonal, and equal to the first column's last entries.
        """
        gram = np.empty((self.width + self.n_levels, self.width))
        if self.dense is not None:
            scaled = self.dense * np.sqrt(weight)[:, None]
            gram[: self.width] = scaled.T @ scaled
            if self.level is not None:
                every = np.arange(self.n_rows)
                table = _table(weight, self.level, every, (self.n_levels, self.n_rows))
                gram[self.width :] = table @ self.dense
            return gram
        n_terms = len(self.tables)
        is_wide = n_terms >= _MANY_TERMS and self.width <= _NARROW * n_terms
        (self._sum_blocks if is_wide else self._sum_pairs)(weight, gram[: self.width])
        if self.level is not None:
            gram[self.width :, 0] = np.bincount(self.level, weight, self.n_levels)
            for g, z, columns in self.tables:
                table = _table(weight, self.level, z, (self.n_levels, len(g)))
                gram[self.width :, columns] = table @ g
        return gram

    def _sum_pairs(self, weight: np.ndarray, gram: np.ndarray) -> None:
        gram[0, 0] = weight.sum()
        for functions, codes, span in self.tables:
            mass = np.bincount(codes, weight, len(functions))
            gram[0, span] = gram[span, 0] = mass @ functions
            gram[span, span] = (functions.T * mass) @ functions
        for (f, x, rows), (g, z, columns) in combinations(self.tables, 2):
            gram[rows, columns] = f.T @ (_table(weight, x, z, (len(f), len(g))) @ g)
            gram[columns, rows] = gram[rows, columns].T

    def _sum_blocks(self, weight: np.ndarray, gram: np.ndarray) -> None:
        gram[:] = 0
        for rows in blocks(self.n_rows, _MOST_DENSE_ROWS):
            root = np.sqrt(weight[rows])
            block = np.ones((self.width, len(root)))
            for functions, codes, span in self.tables:
                block[span] = functions.take(codes[rows], axis=0).T
            block *= root
            gram += block @ block.T


def _table(
    weight: np.ndarray, first: np.ndarray, second: np.ndarray, shape: tuple[int, int]
) -> np.ndarray | sparse.coo_array:
    """Return the total weight at each pair of codes."""
    if math.prod(shape) > 4 * len(weight):
        return sparse.coo_array((weight, (first, second)), shape)
    cell = first * shape[1]
    cell += second
    return np.bincount(cell, weight, math.prod(shape)).reshape(shape)
