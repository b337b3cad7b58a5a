"""The columns of a regression, reduced to codes and expanded into terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from otcate._additive._clusters import Dependence
from otcate._additive._size import check_size
from otcate._additive._splines import Axis, Basis, cubic_basis, discretize
from otcate._additive._terms import Pair, Term, compact_term, factor_term, spline_term
from otcate._utils._rows import as_slice, narrow
from otcate._utils._weights import effective_size

# A compact model has about this many coefficients for each group, at most.
_BUDGET = 500
MOST_TO_BEND = 250  # Columns. More than that get lines, and no search for pairs.
FEW_FUNCTIONS = 7  # Of a column in a pair, or where most columns do not matter.
MOST_PAIR_LEVELS = 30
_LEVELS_PER_GUARD = 10  # Levels, for each column whose mean in a level is a guard.


class Predictors:
    """Columns to regress on, with their rows' weights and groups.

    Parameters
    ----------
    columns : sequence of ndarray of shape (n_rows,)
        Finite numbers (for a matrix, pass its transpose). There may be none.
    weight : ndarray of shape (n_rows,)
        Rows of weight 0 stay in `columns`; all else is of the rows that are `kept`.
    is_treated : ndarray of shape (n_rows,), or None for one group
    factors : collection of int
        The positions of the columns that hold level codes 0, 1, ...
    basis : Basis, optional
        The splines of every numeric column; by default ``cubic_basis()``.
    as_counts : bool
        Whether whole weights stand for repeated rows.
    held : dict, optional
        The axes of some columns in the full fit, for a refit to keep.
    """

    def __init__(
        self,
        columns: Sequence[np.ndarray],
        weight: np.ndarray,
        is_treated: np.ndarray | None = None,
        factors: Collection[int] = (),
        basis: Basis | None = None,
        as_counts: bool = False,
        held: Mapping[int, Axis] | None = None,
    ) -> None:
        check_size(len(columns), None, 1 if is_treated is None else 2)
        self.kept = kept = slice(None) if weight.all() else np.flatnonzero(weight)
        self.columns, self.weight = columns, weight[kept]
        self.is_treated = None if is_treated is None else is_treated[kept]
        self.basis, self.as_counts = basis or cubic_basis(), as_counts
        self.dependence = Dependence()
        self.codes, self.shares = [], []
        self.axes: dict[int, tuple[Axis, np.ndarray]] = {}
        unequal = self.weight if np.ptp(self.weight) else None
        for j, x in enumerate(columns):
            if j in factors:
                codes = x[kept].astype(np.intp, copy=False)
                mass = np.bincount(codes, unequal)
            else:
                known = (held or {}).get(j)
                axis, values, mass, codes = discretize(
                    x[kept], unequal, self.basis, known
                )
                self.axes[j] = axis, values
            self.codes.append(narrow(codes, len(mass)))
            self.shares.append(mass / mass.sum())
        self._terms: dict[int | None, list[Term]] = {}
        self._each: dict[tuple[int, int | None], Term] = {}
        self.shared: dict[int | None, tuple] = {}  # What one model leaves for the next.

    @cached_property
    def treated_share(self) -> float:
        """The treated group's share of the weight."""
        return float(self.weight[self.groups[1]].sum() / self.weight.sum())

    @cached_property
    def groups(self) -> list[np.ndarray | slice]:
        """The rows of each group."""
        if self.is_treated is None:
            return [slice(None)]
        return [as_slice(np.flatnonzero(self.is_treated == t)) for t in (False, True)]

    @cached_property
    def size(self) -> float:
        """How many rows the weights count for."""
        return round(effective_size(self.weight, as_counts=self.as_counts), 6)

    def n_functions(self, n_outputs: int) -> int:
        """Return how many functions of a column the rows and the time can afford."""
        n_smooth = max(sum(len(values) > 2 for _, values in self.axes.values()), 1)
        if n_smooth * n_outputs > MOST_TO_BEND:
            return 1
        by_rows = 2.5 * (self.size / n_smooth) ** (1 / 3)
        return int(max(4, min(by_rows, _BUDGET / n_smooth / n_outputs)))

    def terms(self, n_functions: int | None) -> list[Term]:
        """Return each column's term; with `n_functions`, compact and with guards."""
        if n_functions not in self._terms:
            terms = [self._term(j, n_functions) for j in range(len(self.codes))]
            guards = [] if n_functions is None else self._guards(terms)
            self._terms[n_functions] = terms + guards
        return self._terms[n_functions]

    def _term(self, j: int, n_functions: int | None) -> Term:
        if (j, n_functions) not in self._each:
            self._each[j, n_functions] = self._make_term(j, n_functions)
        return self._each[j, n_functions]

    def _make_term(self, j: int, n_functions: int | None) -> Term:
        if j not in self.axes:
            return factor_term(j, self.shares[j])
        if n_functions is None:
            return spline_term(j, *self.axes[j], self.basis)
        return compact_term(j, *self.axes[j], self.shares[j], self.basis, n_functions)

    def _guards(self, terms: list[Term]) -> list[Term]:
        """Return, for each factor, the means in its levels of the group and the lines.

        Shrinking the levels' effects would leave part of them to be credited to what
        varies with the levels. With those means as regressors, slopes are those of
        fixed effects (Mundlak, 1978).
        """
        guards, lines = [], [term for term in terms if term.parts[:1] == ["line"]]
        for j, factor in enumerate(terms):
            if factor.functions is not None:
                continue
            others = [] if self.is_treated is None else [self.is_treated]
            if len(factor.parts) > _LEVELS_PER_GUARD * len(lines):
                others += [
                    term.table()[:, 0][term.encode(self.codes)] for term in lines
                ]
            codes, shares = self.codes[j], self.shares[j]
            mass = np.where(shares > 0, shares, 1) * self.weight.sum()
            means = []
            for x in others:
                mean = np.bincount(codes, self.weight * x) / mass
                # What is constant in each level has no fixed-effects slope to guard.
                if min(np.ptp(mean[shares > 0]), np.abs(x - mean[codes]).max()) > 1e-6:
                    means.append(mean - shares @ mean)
            if n := len(means):
                guards.append(Term((j,), np.array(means).T, ["guard"] * n, np.zeros(n)))
        return guards

    def margin(self, j: int, n_functions: int) -> Term | None:
        """Return a column's centred functions for a pair, if it can be in one."""
        term, shares = self._term(j, min(n_functions, FEW_FUNCTIONS)), self.shares[j]
        if not term.parts or len(term.parts) > MOST_PAIR_LEVELS:
            return None
        if term.curves is None:
            table = term.table()
            return replace(term, functions=table - shares @ table)
        kept = slice(len(term.parts) - term.parts.count("guard"))
        curves = replace(term.curves, table=term.curves.table[kept], slope=None)
        return Term(
            (j,), term.table()[:, kept], term.parts[kept], term.roughness[kept], curves
        )

    def pair(self, columns: Sequence[int], n_functions: int) -> Pair | None:
        """Return the products of two columns' functions, if they can have any."""
        margins = [m for j in columns if (m := self.margin(j, n_functions))]
        shares = [self.shares[j] for j in columns]
        return Pair(margins, shares) if len(margins) == 2 else None
