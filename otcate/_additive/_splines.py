"""One numeric column of an additive model: its knots, its bins and its basis.

The basis is tabulated once, on evenly spaced knots. A column only supplies an
`Axis`, which says where in that table each of its values lies.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from otcate._utils._levels import distinct, factorize, is_whole
from otcate._utils._memory import require_memory
from otcate._utils._rows import blocks, recode, tally

MOST_EXACT_VALUES = 2048  # A column with more distinct values is binned.
_STEPS_PER_BIN = 4
_CROWDED = 0.049  # A quarter of the data in less of the range swallows the knots.
_WIDE_GAP = 0.201  # An empty stretch of more of the range lies between clusters.
_HEAVIEST_TIE = 0.05  # A heavy tie is one point, and needs no more knots than this.
_OUTLIER_BINS = 128
_QUANTILES = np.linspace(0, 1, 17)


@dataclass(frozen=True)
class Basis:
    """Functions on [0, 1], without the constant, whose penalty is diagonal.

    Attributes
    ----------
    table : ndarray of shape (n_steps + 1, n_functions)
        Their values at evenly spaced points; they are linear in between.
    penalty : ndarray of shape (n_functions,)
        The roughness of each; 0 for the straight line.
    """

    table: np.ndarray
    penalty: np.ndarray


LINE = Basis(np.array([[-0.5], [0.5]]), np.zeros(1))


@cache
def cubic_basis(n_splines: int = 20) -> Basis:
    """Tabulate pygam's cubic B-splines, and their penalty on second differences."""
    from pygam import s

    # A plain cubic is compared with other software, so its steps and bins are fine.
    n_steps = 8192 if n_splines == 4 else 1024 * math.ceil(n_splines / 24)
    task = f"A basis of {n_splines:,} splines"
    require_memory(32 * n_steps * n_splines, task, "Lower `n_splines`.")
    term = s(0, n_splines=n_splines, lam=1.0).compile(np.array([[0.0], [1.0]]))
    # The splines sum to 1, so contrasts among them leave out the constant.
    contrasts = np.linalg.qr(np.ones((n_splines, 1)), mode="complete")[0][:, 1:]
    penalty = contrasts.T @ term.build_penalties().toarray() @ contrasts
    roughness, rotation = np.linalg.eigh(penalty)
    roughness[roughness < 1e-13 * roughness[-1]] = 0
    splines = term.build_columns(np.linspace(0, 1, n_steps + 1)[:, None]).toarray()
    return Basis(splines @ contrasts @ rotation, roughness)


@dataclass(frozen=True)
class Axis:
    """A smooth, increasing map of a column onto the knots' span, [0, 1].

    Attributes
    ----------
    low, high : float
        The column's range.
    start, stop : float
        The first and the last knot. Between them and the range lie only outliers.
    gaps : tuple of (float, float, float)
        The ends of each empty stretch between clusters, and the length it shrinks to.
    centre, width : float
        Knots are even in ``arcsinh((x - centre) / width)``; in `x` if `width` is 0.
    """

    low: float
    high: float
    start: float
    stop: float
    gaps: tuple[tuple[float, float, float], ...] = ()
    centre: float = 0.0
    width: float = 0.0

    @property
    def has_outliers(self) -> bool:
        """Whether some of the column lies outside the knots."""
        return (self.start, self.stop) != (self.low, self.high)

    @property
    def is_plain(self) -> bool:
        """Whether the map is linear, so that the basis holds the straight line."""
        return not (self.has_outliers or self.gaps or self.width)

    def is_outlier(self, x: np.ndarray) -> np.ndarray:
        """Flag the values that lie outside the knots."""
        return (x < self.start) | (x > self.stop)

    def close_gaps(self, x: np.ndarray) -> np.ndarray:
        """Return `x` with the gaps shrunk."""
        for left, right, length in reversed(self.gaps):
            crossed = np.clip(x - left, 0, right - left)
            x = x - crossed * (1 - length / (right - left))
        return x

    def position(self, x: np.ndarray, n_steps: int) -> np.ndarray:
        """Return where `x` lies in a table of `n_steps` steps."""
        if self.is_plain:
            return (x - self.start) * (n_steps / (self.stop - self.start))
        inside = np.clip(x, self.start, self.stop)
        ends = np.array([self.start, self.stop])
        # Towards outliers the map is flat; past any other end it keeps its slope.
        slopes = 1.0 * (ends == [self.low, self.high])
        beyond = x - inside
        inside, ends = self.close_gaps(inside), self.close_gaps(ends)
        if self.width:
            slopes /= np.hypot(ends - self.centre, self.width)
            inside = _arcsinh((inside - self.centre) / self.width)
            ends = _arcsinh((ends - self.centre) / self.width)
        if beyond.any():
            inside += beyond * np.where(beyond < 0, *slopes)
        return (inside - ends[0]) * (n_steps / (ends[1] - ends[0]))

    def values(self, n_steps: int) -> np.ndarray:
        """Return the values from `start` to `stop` at each step of such a table."""
        inner = [end for left, right, _ in self.gaps for end in (left, right)]
        corners = np.array([self.start, *inner, self.stop])
        closed = self.close_gaps(corners)
        x = np.linspace(closed[0], closed[-1], n_steps + 1)
        if self.width:
            low, high = np.arcsinh((x[[0, -1]] - self.centre) / self.width)
            x = self.centre + self.width * np.sinh(np.linspace(low, high, n_steps + 1))
        return np.interp(x, closed, corners)

    def line(self, x: np.ndarray) -> np.ndarray:
        """Return `x` itself, free of its units."""
        return (x - (self.start + self.stop) / 2) / (self.high - self.low)


def _arcsinh(x: np.ndarray) -> np.ndarray:
    """Several times as fast as NumPy's, and as exact on the scale of the knots."""
    size = np.abs(x).clip(max=1e150)
    size += np.sqrt(size * size + 1)
    return np.copysign(np.log(size), x)


def look_up(table: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Read `table` at fractional rows, continuing its end steps in straight lines."""
    row = np.clip(position, 0, len(table) - 2).astype(np.intp)
    result = (table[1:] - table[:-1]).take(row, axis=0)
    result *= (position - row).reshape((-1,) + (1,) * (table.ndim - 1))
    result += table.take(row, axis=0)
    return result


def _quantiles(values: np.ndarray, mass: np.ndarray | None) -> np.ndarray:
    """Return strictly increasing quantiles of distinct values with these masses."""
    if mass is None:
        return values[(_QUANTILES * (len(values) - 1)).astype(np.intp)]
    reached = np.append(0, np.cumsum(mass[1:] + mass[:-1]))
    return np.interp(_QUANTILES * reached[-1], reached, values)


def _narrowest_quarter(quantiles: np.ndarray) -> np.ndarray:
    """Return the least share of the range that holds a quarter of the data."""
    narrowest = (quantiles[..., 4:] - quantiles[..., :-4]).min(axis=-1)
    return narrowest / (quantiles[..., -1] - quantiles[..., 0])


def _even_axis(values: np.ndarray) -> Axis:
    low, high = float(values[0]), float(values[-1])
    return Axis(low, high, low, high)


def _choose_axis(values: np.ndarray, mass: np.ndarray | None) -> Axis:
    """Spread the knots over sorted distinct `values`; evenly, unless that wastes them.

    While the data crowd into a few knots, try in turn: leaving out far outliers,
    shrinking the gaps between clusters, and bending the axis to follow the skew.
    """
    axis = _even_axis(values)
    quantiles = _quantiles(values, mass)
    if _narrowest_quarter(quantiles) >= _CROWDED:
        return axis

    # An outlier lies beyond a gap wider than the way from there to the far quartile.
    left, right, lower, upper = values[:-1], values[1:], quantiles[4], quantiles[12]
    gap = 0.99 * (right - left)
    first = np.flatnonzero((right <= lower) & (gap > upper - right)).max(initial=-1) + 1
    last = np.flatnonzero((left >= upper) & (gap > left - lower)).min(initial=len(gap))
    values = values[first : last + 1]
    mass = None if mass is None else mass[first : last + 1]
    axis = replace(axis, start=float(values[0]), stop=float(values[-1]))
    quantiles = _quantiles(values, mass)
    if _narrowest_quarter(quantiles) >= _CROWDED:
        return axis

    left, right, gap = values[:-1], values[1:], np.diff(values)
    wide = gap > _WIDE_GAP * (axis.stop - axis.start)
    wide &= (right > quantiles[1]) & (left < quantiles[-2])
    if wide.any() and not wide.all():
        ends = zip(left[wide].tolist(), right[wide].tolist(), strict=True)
        length = float(gap[~wide].sum() / 5)
        axis = replace(axis, gaps=tuple((a, b, length) for a, b in ends))
        quantiles = _quantiles(axis.close_gaps(values), mass)
        if _narrowest_quarter(quantiles) >= _CROWDED:
            return axis

    # The gentlest bend that leaves ample room, or failing that the most room.
    widths = (quantiles[4:] - quantiles[:-4]).min() * 2.0 ** np.arange(4, -2, -1)
    offsets = quantiles - quantiles[:, None]
    room = _narrowest_quarter(np.arcsinh(offsets / widths[:, None, None])).round(9)
    bend = np.minimum(room.max(axis=1), 2 * _CROWDED).argmax()
    centre = quantiles[room[bend].argmax()]
    return replace(axis, centre=float(centre), width=float(widths[bend]))


def discretize(
    x: np.ndarray, weight: np.ndarray | None, basis: Basis, held: Axis | None = None
) -> tuple[Axis, np.ndarray, np.ndarray, np.ndarray, bool]:
    """Reduce a column to few values: its distinct ones, or else the means of bins.

    Returns its axis, those values, their weights, each row's index among them, and
    whether they are bins. All depend on the rows only through the total weight at each
    distinct value. A `held` axis is kept if it spans the column.
    """
    x = np.ascontiguousarray(x, dtype=np.float64)
    is_tied = is_whole(x[:8])
    values, places = factorize(x, narrow=True) if is_tied else (distinct(x), x[:0])
    held = held if held and held.low <= values[0] and values[-1] <= held.high else None
    if len(values) <= MOST_EXACT_VALUES:
        codes = places if is_tied else factorize(x)[1]
        mass = tally(codes, weight, len(values))
        if len(values) <= 2:
            return _even_axis(values), values, mass, codes, False
        shares = np.minimum(mass / mass.sum(), _HEAVIEST_TIE)
        axis = held or _choose_axis(values, shares)
        return axis, values, mass, codes, False

    axis = held or _choose_axis(values, None)
    if is_tied:  # Bin the distinct values, which may be far fewer than the rows.
        x, weight = values, tally(places, weight, len(values))
    n_bins = len(basis.table) // _STEPS_PER_BIN
    codes = np.empty(len(x), np.intp)
    for block in blocks(len(x)):
        # Rounding must not decide the bin of a value on an edge.
        codes[block] = axis.position(x[block], n_bins) + 1e-6
    if axis.has_outliers:
        outliers = values[axis.is_outlier(values)]  # They are sorted.
        spaced = outliers[::-1][:: len(outliers) // _OUTLIER_BINS + 1]
        edges = np.sort(np.append(spaced, axis.stop))
        rows = np.flatnonzero(axis.is_outlier(x))
        codes[rows] = n_bins + 1 + np.searchsorted(edges, x[rows], side="right")
    mass = np.bincount(codes, weight)
    total = np.bincount(codes, x if weight is None else weight * x)
    means = np.divide(total, mass, out=np.full(len(mass), axis.start), where=mass > 0)
    if is_tied:
        places = places.astype(np.promote_types(places.dtype, np.uint16), copy=False)
        recode(places, codes)
    return axis, means, mass, places if is_tied else codes, True
