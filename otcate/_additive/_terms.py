"""The terms of an additive model: functions of one column, or products for two.

A column is first reduced to few values, and each row to a code for one of them. A
term holds its functions at those values. Each function belongs to a *part*, and each
part of each term has a penalty of its own:

- ``"line"``: the straight line, or the contrast of two levels;
- ``"warp"``: the line along a skewed column's knots;
- ``"bend"``: the other splines, from the smoothest on;
- ``"levels"``: a factor's indicators; ``"many levels"`` beyond `MANY_LEVELS`;
- ``"guard"``: unpenalised, and common to both groups, to keep outliers and a factor's
  shrinking from biasing the rest;
- ``"product"``, ``"bent"`` and ``"doubly bent"``: a pair's products of two lines, of a
  line and a bend, and of two bends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from otcate._additive._fitted import Curve, Surface
from otcate._additive._splines import LINE, Axis, Basis, look_up
from otcate._utils._levels import factorize
from otcate._utils._weights import moments

MANY_LEVELS = 50
_REACH = 0.5  # A compact curve is flat beyond this share of its span past the data.
_PAIR_BINS = 64


@dataclass
class Term:
    """One column's part of the design matrix, which is ``functions[codes]``.

    Attributes
    ----------
    columns : (int,)
    functions : ndarray of shape (n_values, n_functions), or None for indicators
    parts : list of str
    roughness : ndarray of shape (n_functions,)
    curves : Curve or None
        A numeric column's functions everywhere, as the outputs of a curve.
    """

    columns: tuple[int, ...]
    functions: np.ndarray | None
    parts: list[str]
    roughness: np.ndarray
    curves: Curve | None = None

    def encode(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        """Return each row's place in `functions`, given every column's codes."""
        return codes[self.columns[0]]

    def table(self) -> np.ndarray:
        """Return the functions at each value, even if they are indicators."""
        return np.eye(len(self.parts)) if self.functions is None else self.functions

    def matrix(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the functions at each row."""
        return self.table().take(self.encode(codes), axis=0)

    def curve(self, coef: np.ndarray, shares: np.ndarray) -> Curve:
        """Return the functions' sum with these coefficients, one row per output."""
        if (each := self.curves) is None:
            effects = coef.copy() if self.functions is None else coef @ self.functions.T
            average = effects @ shares
            effects[:, shares == 0] = average[:, None]
            return Curve(np.column_stack([effects, average]))
        slope = None if each.slope is None else coef @ each.slope
        return replace(each, table=coef @ each.table, slope=slope)


def factor_term(j: int, shares: np.ndarray) -> Term:
    """Return the indicators of a factor's levels, or the contrast of two."""
    seen, n_levels = np.flatnonzero(shares), len(shares)
    if len(seen) > 2:
        part = "levels" if len(seen) <= MANY_LEVELS else "many levels"
        return Term((j,), None, [part] * n_levels, np.ones(n_levels))
    contrast = np.zeros((n_levels, len(seen) - 1))
    contrast[seen] = np.array([[-0.5], [0.5]])[: len(seen), : len(seen) - 1]
    return Term((j,), contrast, ["line"] * (len(seen) - 1), np.ones(len(seen) - 1))


def spline_term(j: int, axis: Axis, values: np.ndarray, basis: Basis) -> Term:
    """Return every function of `basis`, and beside it a line if the axis is bent."""
    basis = basis if len(values) > 2 else LINE
    table, roughness = basis.table.T, basis.penalty
    if len(values) == 1:
        table, roughness = np.zeros((0, 1)), np.zeros(0)
    if len(roughness) <= 3:  # A polynomial has no inner knots to move.
        axis = Axis(axis.low, axis.high, axis.low, axis.high)
    parts = ["bend" if value else "line" for value in roughness]
    return _term(j, Curve(table, axis), values, parts, roughness, not axis.is_plain)


def compact_term(
    j: int, axis: Axis, values: np.ndarray, shares: np.ndarray, basis: Basis, size: int
) -> Term:
    """Return a standardised line and the smoothest bends, `size` functions in all."""
    if len(values) == 1:
        return spline_term(j, axis, values, basis)
    size = min(size, len(values) - 1)
    rows = [axis.values(len(basis.table) - 1), *basis.table.T[1:size]]
    parts = ["line", *["bend"] * (len(rows) - 1)]
    roughness = np.append(1, basis.penalty[1:size])
    if axis.width or axis.gaps:
        rows, parts = [*rows, basis.table[:, 0]], [*parts, "warp"]
        roughness = np.append(roughness, 1)
    table = np.array(rows)
    table[0] = (table[0] - axis.start) / (axis.stop - axis.start)
    at_values = look_up(table.T, axis.position(values, table.shape[1] - 1))
    mean, variance = moments(at_values, shares)
    table -= mean[:, None]
    if len(values) > 2:
        lines = np.array(parts) != "bend"
        table[lines] /= np.sqrt(variance[lines, None]).clip(1e-6)
    reach = _REACH * (axis.stop - axis.start)
    curves = Curve(table, axis, None, (axis.low - reach, axis.high + reach))
    return _term(j, curves, values, parts, roughness, axis.has_outliers)


def _term(
    j: int,
    curves: Curve,
    values: np.ndarray,
    parts: list[str],
    roughness: np.ndarray,
    guarded: bool,
) -> Term:
    """Evaluate `curves`; if `guarded`, with a line that alone reaches the outliers."""
    axis, functions = cast(Axis, curves.axis), np.zeros((len(values), 0))
    if parts:
        position = axis.position(values, curves.table.shape[1] - 1)
        functions = look_up(curves.table.T, position)
    if guarded:
        table = np.pad(curves.table, [(0, 1), (0, 0)])
        curves = replace(curves, table=table, slope=np.eye(len(table))[-1])
        functions = np.column_stack([functions, axis.line(values)])
        parts, roughness = [*parts, "guard"], np.append(roughness, 0)
    return Term((j,), functions, parts, roughness, curves)


class Pair(Term):
    """The products of two columns' functions. Many rows are binned in the plane."""

    def __init__(self, margins: Sequence[Term], shares: Sequence[np.ndarray]) -> None:
        self.margins = margins
        self.columns = tuple(margin.columns[0] for margin in margins)
        self.bins, binned = zip(*map(_coarse, margins, shares), strict=True)
        self.functions = np.kron(*binned)
        self.n_second = len(binned[1])
        bends = [np.isin(margin.parts, ["bend", "warp"]) for margin in margins]
        # A skewed column's warp counts as a bend, a little smoother than the first.
        first, second = (
            np.where(bent, np.minimum(m.roughness, _warp_roughness(m)), 0)
            for m, bent in zip(margins, bends, strict=True)
        )
        names = np.array(["product", "bent", "doubly bent"])
        self.parts = names[np.add.outer(1 * bends[0], 1 * bends[1])].ravel().tolist()
        roughness = np.add.outer(first, second).ravel()
        self.roughness = np.where(roughness > 0, roughness, 1)

    def encode(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        first, second = (
            b[codes[j]] for b, j in zip(self.bins, self.columns, strict=True)
        )
        return first * self.n_second + second

    def matrix(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        first, second = (margin.matrix(codes) for margin in self.margins)
        return (first[:, :, None] * second[:, None]).reshape(len(first), -1)

    def surface(self, coef: np.ndarray) -> Surface:
        """Return the sum of the products, without the functions that go unused."""
        coef = coef.reshape(len(coef), *(len(m.parts) for m in self.margins))
        used = coef.any(axis=(0, 2)), coef.any(axis=(0, 1))
        margins = []
        for margin, kept in zip(self.margins, used, strict=True):
            curves = margin.curves or Curve(np.pad(margin.table().T, [(0, 0), (0, 1)]))
            margins.append(replace(curves, table=curves.table[kept], slope=None))
        return Surface(self.columns, tuple(margins), coef[:, used[0]][:, :, used[1]])


def _warp_roughness(term: Term) -> np.ndarray:
    smoothest = term.roughness[np.array(term.parts) == "bend"].min(initial=1)
    return np.where(np.array(term.parts) == "warp", smoothest / 5, np.inf)


def _coarse(term: Term, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's bin, and the functions' means in each bin."""
    table = term.table()
    if len(table) <= _PAIR_BINS:
        return np.arange(len(table)), table
    # Bins are even along the last of the lines, which follows the knots.
    line = table[:, -1 if "warp" in term.parts else 0]
    place = (line - line.min()) * (_PAIR_BINS - 1e-6) / np.ptp(line)
    _, bins = factorize(place.astype(np.intp))
    mass = shares + 1e-300
    sums = np.column_stack([np.bincount(bins, mass * x) for x in table.T])
    return bins, sums / np.bincount(bins, mass)[:, None]
