"""The functions that a curve is projected on: a natural spline, and single values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from otcate._laws._scale import LogScale
from otcate._ot._univariate import quantile
from otcate._utils._weights import Distribution
from otcate.curves._axis import CurveAxis, tail_share

_ROWS_PER_STRETCH = 10  # The least, in the smaller group, for knots to be added.
_MOST_STRETCHES = 40
_STRETCHES_PER_ROOT = 0.72  # Of the coarsest basis, per fourth root of the rows.
# Beyond its knots a curve is a line, for this share of their span. Then it is flat, so
# that outliers cannot tilt it.
_MARGIN = 0.25


@dataclass(frozen=True)
class Basis:
    """One function for each of the `atoms`, then one for each of the `knots`.

    Each is 1 at its own point and 0 at the others. So a curve's coefficients are its
    values there, and the functions add up to 1.

    Attributes
    ----------
    atoms : ndarray
        Values whose rows are kept apart from the spline: labels, or heaps.
    law : (ndarray, ndarray)
        The other values, and the target's mass at each.
    size : float
        The effective number of rows that this law has in the smaller group.
    n_stretches : int
        The number of stretches between knots; tied knots make them fewer.
    fixed : ndarray, optional
        The knots, if they are not quantiles.
    shown : (float, float), optional
        The range in which the curve must not turn flat.
    is_natural : bool
        Whether the spline straightens at its ends. If not, its last bends go on.
    scale : LogScale, optional
        The scale on which it is a spline, if not that of the values.
    """

    atoms: np.ndarray
    law: Distribution
    size: float
    n_stretches: int
    fixed: np.ndarray | None = None
    shown: tuple[float, float] = np.inf, -np.inf
    is_natural: bool = True
    scale: LogScale | None = None

    @classmethod
    def of(cls, axis: CurveAxis, mass: np.ndarray, size: float) -> Self:
        """Return the coarsest basis, for so many rows with this `mass` at each value.

        Its knots grow as the fourth root of the rows. The ninth would predict best, but
        would leave a bias as large as the error.
        """
        own = axis.common if axis.labels else axis.apart
        own = np.intersect1d(own, axis.distinct[mass > 0])
        are_knots = axis.has_few_values and not axis.labels and len(own) > 1
        atoms, fixed = (own[:0], own) if are_knots else (own, None)
        is_rest = (mass > 0) & ~np.isin(axis.distinct, atoms)
        law = axis.distinct[is_rest], mass[is_rest]
        if axis.labels or not is_rest.any():  # The rare labels share one function.
            fixed = law[0][:1]
        size *= mass[is_rest].sum() / mass.sum()
        n_stretches = max(round(_STRETCHES_PER_ROOT * size**0.25), 2)
        return cls(atoms, law, size, n_stretches, fixed, axis.shared_range)

    def quantiles(self, n_stretches: int, law: Distribution) -> np.ndarray:
        """Return values that cut a law's range, at ranks that get closer at its ends.

        For a bell-shaped law they lie about evenly.
        """
        tail = tail_share(self.size)
        ranks = np.sin(np.linspace(0, np.pi / 2, n_stretches + 1)) ** 2
        return np.unique(quantile(law, tail + (1 - 2 * tail) * ranks))

    @cached_property
    def knots(self) -> np.ndarray:
        """The sorted knots of the spline."""
        if self.fixed is not None:
            return self.fixed
        return self.quantiles(self.n_stretches, self.law)

    @property
    def points(self) -> np.ndarray:
        """The point of each function."""
        return np.concatenate([self.atoms, self.knots])

    def refined(self) -> Self | None:
        """Return the basis with a knot between any two, if the rows allow for more."""
        finer = replace(self, n_stretches=2 * self.n_stretches)
        most = min(self.size / _ROWS_PER_STRETCH, _MOST_STRETCHES)
        is_new = finer.n_stretches <= most and len(finer.knots) > len(self.knots)
        return finer if is_new else None

    @property
    def is_exact(self) -> bool:
        """Whether it can follow any curve: each value in its range is a knot."""
        values, knots = self.law[0], self.knots
        if self.fixed is not None:
            return True
        return len(knots) == ((values >= knots[0]) & (values <= knots[-1])).sum()

    @property
    def _ends(self) -> tuple[float, float]:
        """Where, on its scale, a curve turns flat."""
        first, last = self._scaled(self.knots[[0, -1]])
        shown, margin = self._scaled(np.array(self.shown)), _MARGIN * (last - first)
        return min(first - margin, shown[0]), max(last + margin, shown[1])

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return self.scale.to(x) if self.scale else x

    def reaches(self, x: np.ndarray) -> np.ndarray:
        """Flag the values at which a curve has not turned flat."""
        is_atom, x = np.isin(x, self.atoms), self._scaled(x)
        return is_atom | (x == x.clip(*self._ends)) if len(self.knots) else is_atom

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return an array of functions by values."""
        if not len(self.atoms):
            return self._spline(x)
        is_atom = x == self.atoms[:, None]
        return np.vstack([is_atom, self._spline(x) * ~is_atom.any(axis=0)])

    def _spline(self, x: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline

        if len(knots := self.knots) < 2:
            return np.ones((len(knots), len(x)))
        knots, x = self._scaled(knots), self._scaled(x)
        start, span = knots[0], knots[-1] - knots[0]
        ends = "natural" if self.is_natural else "not-a-knot"
        spline = CubicSpline((knots - start) / span, np.eye(len(knots)), 1, ends)
        x = (x.clip(*self._ends) - start) / span
        if not self.is_natural:
            return spline(x)
        slopes, beyond = spline([0, 1], 1), [np.minimum(x, 0), np.maximum(x - 1, 0)]
        return spline(x.clip(0, 1)) + slopes @ beyond
