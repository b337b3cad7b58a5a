"""The terms of an additive model, and its design matrix held as look-up tables."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy import sparse

from otcate._additive._splines import LINE, Axis, Basis, discretize, look_up
from otcate._utils._rows import narrow, recode

MOST_COEFFICIENTS = 5000
_MOST_DENSE_ROWS = 4096


@dataclass(frozen=True)
class Curve:
    """One column's fitted contribution to each output.

    Attributes
    ----------
    table : ndarray of shape (n_outputs, n_points)
        Its values along `axis`. For a factor: at each level, then at an unseen one.
    axis : Axis or None
        None for a factor.
    slope : ndarray of shape (n_outputs,) or None
        The straight line that is added where the axis is not plain.
    """

    table: np.ndarray
    axis: Axis | None = None
    slope: np.ndarray | None = None

    def add_to(self, outputs: np.ndarray, x: np.ndarray) -> None:
        """Add the contribution at `x` to `outputs`, of shape (n_outputs, n_rows)."""
        if self.axis is None:
            outputs += self.table.take(x.astype(np.intp, copy=False), axis=1)
        elif self.axis.low < self.axis.high:
            position = self.axis.position(x, self.table.shape[1] - 1)
            for output, table in zip(outputs, self.table, strict=True):
                output += look_up(table, position)
            if self.slope is not None:
                outputs += np.outer(self.slope, self.axis.line(x))


def check_size(n_coefficients: int) -> None:
    """Refuse a model whose normal equations would be too large to solve."""
    if n_coefficients > MOST_COEFFICIENTS:
        raise ValueError(
            f"The additive model needs at least {n_coefficients:,} coefficients and "
            f"can have {MOST_COEFFICIENTS:,}: one for each spline or level of each "
            "column, times the classes less one. Drop identifiers, merge rare levels "
            "or classes, or use fewer splines."
        )


class Term:
    """One column's part of the design matrix, which is ``functions[codes]``.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,)
    functions : ndarray of shape (n_values, n_functions)
    penalty : ndarray of shape (n_functions,)
    """

    def __init__(
        self, x: np.ndarray, weight: np.ndarray | None, basis: Basis | None
    ) -> None:
        """Expand the numbers `x` in `basis`; without one, read them as level codes."""
        self.axis: Axis | None = None
        if basis is None:
            self.codes = x.astype(np.intp, copy=False)
            mass = np.bincount(self.codes, weight)
            check_size(len(mass))
            self.shares = mass / mass.sum()
            seen = np.flatnonzero(mass)
            functions = np.eye(len(mass))[:, seen]
            if len(seen) <= 2:
                functions = (functions[:, 1:] - functions[:, :-1]) / 2
            self.functions = functions
            self.penalty = np.full(functions.shape[1], float(len(seen) > 2))
            return
        self.axis, values, codes = discretize(x, weight, basis)
        self.codes = narrow(codes, len(values))
        if len(values) == 1:
            self.table, self.penalty = np.zeros((1, 0)), np.zeros(0)
            self.functions = self.table
            return
        basis = basis if len(values) > 2 else LINE
        self.table, self.penalty = basis.table, basis.penalty
        if len(self.penalty) <= 3:  # A polynomial has no inner knots to move.
            low, high = self.axis.low, self.axis.high
            self.axis = Axis(low, high, low, high)
        position = self.axis.position(values, len(self.table) - 1)
        self.functions = look_up(self.table, position)
        if not self.axis.is_plain:
            self.functions = np.column_stack([self.functions, self.axis.line(values)])
            self.penalty = np.append(self.penalty, 0)

    def curve(self, coef: np.ndarray) -> Curve:
        """Return the function with these coefficients, one row an output."""
        if self.axis is None:
            effects = coef @ self.functions.T
            average = effects @ self.shares
            effects[:, self.shares == 0] = average[:, None]
            return Curve(np.column_stack([effects, average]))
        if self.axis.is_plain:
            return Curve(coef @ self.table.T, self.axis)
        return Curve(coef[:, :-1] @ self.table.T, self.axis, coef[:, -1])


def merge_rows(terms: list[Term], n_rows: int) -> tuple[np.ndarray, int]:
    """Merge the rows that agree in every term, if that surely halves them.

    Recodes `terms`, and returns each row's cell and the number of cells.
    """
    if not terms or 2 * math.prod(len(term.functions) for term in terms) > n_rows:
        return np.arange(n_rows), n_rows
    cell = terms[0].codes.astype(np.intp)
    for term in terms[1:]:
        cell *= len(term.functions)
        cell += term.codes
    occupied = np.bincount(cell) > 0
    rest = np.flatnonzero(occupied)
    for term in reversed(terms):
        rest, term.codes = np.divmod(rest, len(term.functions))
    recode(cell, occupied.cumsum() - 1)
    return cell, len(rest)


class DesignMatrix:
    """The matrix ``[1, term, term, ...]``, which is formed only if it has few rows.

    Attributes
    ----------
    spans : list of slice
        Each term's columns.
    penalty, owner : ndarray of shape (n_coefficients,)
        Each column's roughness, and its term (0 for the intercept).
    """

    def __init__(self, terms: list[Term], n_rows: int) -> None:
        self.terms, self.n_rows = terms, n_rows
        for term in terms:
            term.codes = term.codes.astype(np.intp, copy=False)
        sizes = [len(term.penalty) for term in terms]
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([1, *sizes]))]
        self.penalty = np.concatenate([[0.0], *(term.penalty for term in terms)])
        self.owner = np.repeat([0, *range(len(terms))], [1, *sizes])
        self.dense = None
        if n_rows <= _MOST_DENSE_ROWS:
            parts = [term.functions.take(term.codes, axis=0) for term in terms]
            self.dense = np.hstack([np.ones((n_rows, 1)), *parts])

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return ``coef @ X.T``, of shape (n_outputs, n_rows)."""
        if self.dense is not None:
            return coef @ self.dense.T
        result = np.repeat(coef[:, :1], self.n_rows, axis=1)
        for term, span in zip(self.terms, self.spans, strict=True):
            result += (coef[:, span] @ term.functions.T).take(term.codes, axis=1)
        return result

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ X`` for one value a row."""
        if self.dense is not None:
            return values @ self.dense
        sums = (
            np.bincount(term.codes, values, len(term.functions)) @ term.functions
            for term in self.terms
        )
        return np.concatenate([[values.sum()], *sums])

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return ``X.T @ diag(weight) @ X``, from one- and two-way tables."""
        if self.dense is not None:
            scaled = self.dense * np.sqrt(weight)[:, None]
            return scaled.T @ scaled
        gram = np.empty((len(self.penalty),) * 2)
        gram[0, 0] = weight.sum()
        parts = list(zip(self.terms, self.spans, strict=True))
        for term, span in parts:
            mass = np.bincount(term.codes, weight, len(term.functions))
            gram[0, span] = gram[span, 0] = mass @ term.functions
            gram[span, span] = (term.functions.T * mass) @ term.functions
        for (one, rows), (other, columns) in combinations(parts, 2):
            shape = len(one.functions), len(other.functions)
            if math.prod(shape) > 4 * self.n_rows:
                table = sparse.coo_array((weight, (one.codes, other.codes)), shape)
            else:
                cell = one.codes * shape[1]
                cell += other.codes
                table = np.bincount(cell, weight, math.prod(shape)).reshape(shape)
            gram[rows, columns] = one.functions.T @ (table @ other.functions)
            gram[columns, rows] = gram[rows, columns].T
        return gram
