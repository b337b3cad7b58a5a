"""The columns of a regression, reduced to codes and expanded into terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from otcate._additive._clusters import Dependence
from otcate._additive._fitted import Product
from otcate._additive._joint import CellGuard, Pair, Products, Slopes
from otcate._additive._size import check_size
from otcate._additive._splines import Axis, Basis, cubic_basis, discretize
from otcate._additive._terms import (
    Term,
    compact_term,
    factor_term,
    spline_term,
    with_slopes,
)
from otcate._utils._levels import FEW_VALUES
from otcate._utils._rows import FOR_A_SHAPE, flagged_rows, narrow
from otcate._utils._weights import effective_size

# A compact model has about this many coefficients for each group, at most.
_BUDGET = 500
MOST_TO_BEND = 250  # Columns. Of more, only those that need it get a spline.
FEW_FUNCTIONS = 7  # Of a column in a pair, or where most columns do not matter.
_MOST_PAIR_LEVELS = 30  # With more, a factor is wide: it gets few functions per level.
_MOST_SLOPES = 500  # Those of a wide factor that is not solved level by level.
_BANDS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_SLOPES = {"product": "slopes", "bent": "bent slopes"}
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
    counts : ndarray of shape (n_rows,), optional
        How many people share each row's weight.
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
        counts: np.ndarray | None = None,
    ) -> None:
        check_size(len(columns), None, 1 if is_treated is None else 2)
        self.kept = kept = slice(None) if weight.all() else np.flatnonzero(weight)
        self.columns, self.weight = columns, weight[kept]
        self.is_treated = None if is_treated is None else is_treated[kept]
        self.basis, self.as_counts = basis or cubic_basis(), as_counts
        self.counts = None if counts is None else counts[kept]
        self.dependence = Dependence()
        self.codes, self.shares = [], []
        self.axes: dict[int, tuple[Axis, np.ndarray]] = {}
        self.binned: list[int] = []
        unequal = self.weight if np.ptp(self.weight) else None
        for j, x in enumerate(columns):
            if j in factors:
                codes = x[kept].astype(np.intp, copy=False)
                mass = np.bincount(codes, unequal)
            else:
                known = (held or {}).get(j)
                axis, values, mass, codes, is_binned = discretize(
                    x[kept], unequal, self.basis, known
                )
                self.axes[j] = axis, values
                if is_binned:
                    self.binned.append(j)
            self.codes.append(narrow(codes, len(mass)))
            self.shares.append(mass / mass.sum())
        self._terms: dict[tuple, list[Term]] = {}
        self._each: dict[tuple[int, int | None], Term] = {}
        self.shared: dict[tuple, tuple] = {}  # What one model leaves for the next.

    @cached_property
    def treated_share(self) -> float:
        """The treated group's share of the weight."""
        return float(self.weight[self.groups[1]].sum() / self.weight.sum())

    @cached_property
    def groups(self) -> list[np.ndarray | slice]:
        """The rows of each group."""
        if self.is_treated is None:
            return [slice(None)]
        return [flagged_rows(self.is_treated == t) for t in (False, True)]

    @cached_property
    def size(self) -> float:
        """How many rows the weights count for."""
        return round(self.size_of(self.weight, slice(None)), 6)

    def size_of(self, weight: np.ndarray, rows: np.ndarray | slice) -> float:
        """Return the same for some rows, which have these weights."""
        counts = None if self.counts is None else self.counts[rows]
        return effective_size(weight, counts, as_counts=self.as_counts)

    @cached_property
    def smooth(self) -> list[int]:
        """The numeric columns with enough values to bend."""
        return [j for j, (_, values) in self.axes.items() if len(values) > 2]

    @cached_property
    def varying(self) -> list[int]:
        """The columns that are not constant."""
        return [j for j, shares in enumerate(self.shares) if len(shares) > 1]

    def codes_at(self, rows: np.ndarray | slice) -> list[np.ndarray]:
        """Return each column's codes in some rows, as indices."""
        zeros = np.zeros(len(self.weight[rows]), np.intp)
        each = zip(self.codes, self.shares, strict=True)
        return [x[rows].astype(np.intp) if len(s) > 1 else zeros for x, s in each]

    @cached_property
    def absorbed(self) -> int | None:
        """The factor whose levels are solved one by one: the largest, if large."""
        factors = (j for j in range(len(self.codes)) if j not in self.axes)
        many = [j for j in factors if "many levels" in self.term(j, None).parts[:1]]
        return max(reversed(many), key=lambda j: len(self.shares[j]), default=None)

    @cached_property
    def own_shares(self) -> dict[int, float]:
        """The share of each smooth column's variance that no other one explains.

        It is tiny for days of admission and of discharge. Exact copies do not count.
        """
        if len(self.smooth) < 2:
            return dict.fromkeys(self.smooth, 1.0)
        rows = np.concatenate(self.some_rows(FOR_A_SHAPE))
        x = np.array([self.values(j, rows) for j in self.smooth])
        share = self.weight[rows] / self.weight[rows].sum()
        x = (x - (x @ share)[:, None]) * np.sqrt(share)
        x /= np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300)
        inflation = np.linalg.pinv(x @ x.T, 1e-10, hermitian=True).diagonal()
        return dict(zip(self.smooth, (1 / inflation.clip(1)).tolist(), strict=True))

    @cached_property
    def far_together(self) -> set[int]:
        """The columns that have an outlier in the same row as another column."""
        axes = {j: own for j, own in self.axes.items() if own[0].has_outliers}
        if len(axes) < 2:
            return set()
        far = {
            j: axis.is_outlier(values).take(self.codes[j])
            for j, (axis, values) in axes.items()
        }
        is_shared = np.sum(list(far.values()), axis=0) > 1
        return {j for j, flags in far.items() if (flags & is_shared).any()}

    def some_rows(self, n_rows: int) -> list[np.ndarray]:
        """Draw at most so many rows, as evenly from each group as may be."""
        rng, every = np.random.default_rng(0), range(len(self.weight))
        groups = [every[g] if isinstance(g, slice) else g for g in self.groups]
        spare = n_rows - min(map(len, groups)) * (len(groups) - 1)
        most, chosen = max(spare, n_rows // len(groups)), []
        for rows in groups:
            own = np.arange(min(len(rows), most))
            if len(rows) > most:
                own = np.sort(rng.choice(len(rows), most, replace=False, shuffle=False))
            chosen.append(rows.start + own if isinstance(rows, range) else rows[own])
        return chosen

    def values(self, j: int, rows: np.ndarray | slice) -> np.ndarray:
        """Return a column at some of the rows that are kept."""
        rows = rows if isinstance(self.kept, slice) else self.kept[rows]
        return np.asarray(self.columns[j][rows], np.float64)

    def rests(self, rows: np.ndarray | slice) -> dict[int, np.ndarray]:
        """Return how far these rows lie from the values of their bins."""
        return {
            j: self.values(j, rows) - self.axes[j][1].take(self.codes[j][rows])
            for j in self.binned
        }

    def bands(self, j: int) -> np.ndarray:
        """Return each code's band: a level, or a stretch, narrow in the tails."""
        shares = self.shares[j]
        if j not in self.axes or len(shares) <= FEW_VALUES:
            return np.arange(len(shares))
        return _BANDS.searchsorted(shares.cumsum() - shares / 2)

    def n_functions(self, n_outputs: int) -> int:
        """Return how many functions of a column the rows and the time can afford."""
        n_smooth = max(len(self.smooth), 1)
        by_rows = 2.5 * (self.size / n_smooth) ** (1 / 3)
        return int(max(4, min(by_rows, _BUDGET / n_smooth / n_outputs)))

    def terms(self, n_functions: int | None, lines: Collection[int] = ()) -> list[Term]:
        """Return each column's term; with `n_functions`, compact and with guards.

        The columns among `lines` do not bend.
        """
        if (key := (n_functions, lines)) not in self._terms:
            sizes = (1 if j in lines else n_functions for j in range(len(self.codes)))
            terms = [self.term(j, size) for j, size in enumerate(sizes)]
            guards = [] if n_functions is None else self._guards(terms)
            self._terms[key] = terms + guards
        return self._terms[key]

    def term(self, j: int, n_functions: int | None) -> Term:
        """Return one column's term."""
        if (j, n_functions) not in self._each:
            self._each[j, n_functions] = self._make_term(j, n_functions)
        return self._each[j, n_functions]

    def _make_term(self, j: int, n_functions: int | None) -> Term:
        if j not in self.axes:
            return factor_term(j, self.shares[j])
        (axis, values), shares = self.axes[j], self.shares[j]
        if n_functions is None:
            term = spline_term(j, axis, values, self.basis)
        else:
            term = compact_term(j, axis, values, shares, self.basis, n_functions)
        return with_slopes(term, values, shares) if j in self.binned else term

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

    def is_wide(self, j: int) -> bool:
        """Whether a column is a factor with too many levels for a full surface."""
        return j not in self.axes and len(self.term(j, None).parts) > _MOST_PAIR_LEVELS

    def margin(self, j: int, n_functions: int) -> Term | None:
        """Return a column's centred functions for a pair, unless it is wide."""
        term, shares = self.term(j, min(n_functions, FEW_FUNCTIONS)), self.shares[j]
        if not term.parts or self.is_wide(j):
            return None
        if term.curves is None:
            table = term.table()
            return replace(term, functions=table - shares @ table)
        kept = slice(len(term.parts) - term.parts.count("guard"))
        curves = term.curves.only(kept)
        return Term(
            (j,), term.table()[:, kept], term.parts[kept], term.roughness[kept], curves
        )

    def line(self, j: int) -> Term | None:
        """Return a column's line or its levels, for a product."""
        if not (term := self.margin(j, 1)) or term.curves is None:
            return term
        curves = term.curves.only(slice(1))
        return Term((j,), term.table()[:, :1], ["line"], np.ones(1), curves)

    def joint(self, pairs: Sequence[Sequence[int]], n_functions: int) -> list[Term]:
        """Return the terms of those pairs and products that can have any."""
        terms, lines, members = [], dict[int, Term](), []
        for columns in pairs:
            if not isinstance(columns, Product):
                terms += self._pair(columns, n_functions)
                continue
            own = {j: line for j in columns if (line := self.line(j))}
            if len(own) == len(columns):
                lines |= own
                members.append(columns)
        return [*terms, Products(members, lines)] if members else terms

    def slopes_of(self, factor: int, j: int) -> Term | None:
        """Return the functions of a column that each level of a wide factor can get."""
        for term in self.margin(j, 2), self.line(j):
            width = len(term.parts) * len(self.shares[factor]) if term else 0
            if width <= _MOST_SLOPES or factor == self.absorbed:
                return term
        return None

    def can_slope(self, factor: int, j: int, n_models: int) -> bool:
        """Whether a factor's pair with a column is small enough, in so many models."""
        if j == factor or not (margin := self.slopes_of(factor, j)):
            return False
        n_levels = FEW_VALUES if factor == self.absorbed else len(self.shares[factor])
        return n_models * len(margin.parts) * n_levels <= 2 * _MOST_SLOPES

    def _pair(self, columns: Sequence[int], n_functions: int) -> list[Term]:
        j, factor = sorted(columns, key=self.is_wide)
        if not self.is_wide(factor):
            margins = [m for j in columns if (m := self.margin(j, n_functions))]
            shares = [self.shares[j] for j in columns]
            guards = self._guard_of_cells(factor, j)
            return [Pair(margins, shares), *guards] if len(margins) == 2 else []
        if not (margin := self.slopes_of(factor, j)):
            return []
        if factor == self.absorbed:
            slopes: Term = Slopes(factor, len(self.shares[factor]), margin)
        else:
            shares = [self.shares[factor], self.shares[j]]
            slopes = Pair([self.term(factor, None), margin], shares)
            slopes.parts = [_SLOPES[part] for part in slopes.parts]
        guards = self._guard_of_cells(factor, j) or self._guard_of_slopes(factor, j)
        return [slopes, *guards]

    def _guard_of_cells(self, first: int, second: int) -> list[Term]:
        """Do as `_guards` does, with the treated share in each cell of two factors."""
        are_factors = all(self.term(j, 1).functions is None for j in (first, second))
        if self.is_treated is None or not are_factors:
            return []
        shape = len(self.shares[first]), len(self.shares[second])
        cell = np.ravel_multi_index((self.codes[first], self.codes[second]), shape)
        excess = self.weight * (self.is_treated - self.treated_share)
        mass = np.bincount(cell, self.weight, shape[0] * shape[1])
        means = np.bincount(cell, excess, len(mass)) / mass.clip(1e-300)
        if np.abs(self.is_treated - self.treated_share - means[cell]).max() < 1e-6:
            return []  # No cell has both groups.
        return [CellGuard((first, second), means.reshape(shape))]

    def _guard_of_slopes(self, factor: int, j: int) -> list[Term]:
        """Do as `_guards` does, with each level's slope of the group on a line."""
        if self.is_treated is None or not (line := self.line(j)) or len(line.parts) > 1:
            return []
        codes, x = self.codes[factor], line.matrix(self.codes)[:, 0]
        mass = np.bincount(codes, self.weight).clip(1e-300)
        x = x - (np.bincount(codes, self.weight * x) / mass)[codes]
        of_one_row = self.weight @ x**2 / self.size
        squares = np.bincount(codes, self.weight * x**2) + of_one_row
        slopes = np.bincount(codes, self.weight * x * self.is_treated) / squares
        of_levels = Term((factor,), slopes[:, None], ["line"], np.ones(1))
        guard = Pair([of_levels, line], [self.shares[factor], self.shares[j]])
        guard.parts, guard.roughness = ["guard"], np.zeros(1)
        return [guard]
