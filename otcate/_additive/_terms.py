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
  line and a bend, and of two bends;
- ``"slopes"`` and ``"bent slopes"``: a line, or a bend, for each of many levels;
- ``"products"``: those of the lines of any two or three columns.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from otcate._additive._fitted import Curve
from otcate._additive._splines import LINE, Axis, Basis, look_up
from otcate._utils._weights import moments

MANY_LEVELS = 50
OF_MANY_LEVELS = "many levels", "slopes", "bent slopes"
_REACH = 0.5  # A compact curve is flat beyond this share of its span past the data.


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
    slopes : sequence of (ndarray of bool, ndarray)
        If the values are bins: some of them, and each function's mean slope there. A
        function follows that slope within a bin, so a straight line is never binned.
    """

    columns: tuple[int, ...]
    functions: np.ndarray | None
    parts: list[str]
    roughness: np.ndarray
    curves: Curve | None = None
    slopes: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    @property
    def name(self) -> tuple:
        """What tells it from the other terms of the same predictors."""
        return self.columns, len(self.parts), *self.parts[:1]

    def encode(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        """Return each row's place in `functions`, given every column's codes."""
        return codes[self.columns[0]]

    def table(self) -> np.ndarray:
        """Return the functions at each value, even if they are indicators."""
        return np.eye(len(self.parts)) if self.functions is None else self.functions

    def matrix(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the functions at each row."""
        return self.table().take(self.encode(codes), axis=0)

    def extras(
        self, codes: Sequence[np.ndarray], rests: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield what `matrix` lacks: a number per row, times one per function."""
        if not rests:
            return
        for bins, slopes in self.slopes:
            rest = rests[self.columns[0]]
            yield rest if bins.all() else rest * bins.take(self.encode(codes)), slopes

    def leverage(
        self, codes: Sequence[np.ndarray], part: str, weight: np.ndarray, lam: float
    ) -> np.ndarray:
        """Return how far each row would decide its own fit, if this part were alone."""
        places = self.encode(codes)
        if self.functions is None:
            return weight / (np.bincount(places, weight) + lam).take(places)
        own = np.array(self.parts) == part
        table = self.functions[:, own]
        gram = table.T * np.bincount(places, weight, len(table)) @ table
        penalty = np.diag(lam * self.roughness[own])
        inverse = np.linalg.pinv(gram + penalty, hermitian=True)
        return weight * (table @ inverse * table).sum(axis=1).take(places)

    def curve(self, coef: np.ndarray, shares: np.ndarray) -> Curve:
        """Return the functions' sum with these coefficients, one row per output."""
        if self.curves is not None:
            return self.curves.combine(coef)
        effects = coef.copy() if self.functions is None else coef @ self.functions.T
        average = effects @ shares
        effects[:, shares == 0] = average[:, None]
        return Curve(np.column_stack([effects, average]))


def factor_term(j: int, shares: np.ndarray) -> Term:
    """Return the indicators of a factor's levels, or the contrast of two."""
    seen, n_levels = np.flatnonzero(shares), len(shares)
    if len(seen) > 2:
        part = "levels" if len(seen) <= MANY_LEVELS else "many levels"
        return Term((j,), None, [part] * n_levels, np.ones(n_levels))
    if len(seen) == 1:
        return Term((j,), np.zeros((n_levels, 0)), [], np.ones(0))
    contrast = np.zeros((n_levels, 1))
    contrast[seen, 0] = -0.5, 0.5
    return Term((j,), contrast, ["line"], np.ones(1))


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
    if guarded:
        table = np.pad(curves.table, [(0, 1), (0, 0)])
        curves = replace(curves, table=table, slope=np.eye(len(table))[-1])
        parts, roughness = [*parts, "guard"], np.append(roughness, 0)
    return Term((j,), curves.at(values).T.copy(), parts, roughness, curves)


def with_slopes(term: Term, values: np.ndarray, shares: np.ndarray) -> Term:
    """Return the term of a binned column, with `slopes` within its bins."""
    curves = cast(Curve, term.curves)
    axis, slopes = cast(Axis, curves.axis), []
    span = axis.stop - axis.start
    is_inside = np.abs(values - values.clip(axis.start, axis.stop)) <= 1e-9 * span
    # A step from a value stays on its side of the last knots.
    inward = np.where(values < axis.start + span / 2, 1e-3, -1e-3) * span
    steps = np.where(is_inside, inward, -inward)
    each = (curves.at(values + steps) - term.table().T) / steps
    for bins in is_inside, ~is_inside:
        if mass := shares @ bins:
            slopes.append((bins, each @ (shares * bins) / mass))
    return replace(term, slopes=slopes)
