"""One group's law of a mediator given its parents, and the moves between two laws.

A value covers an interval of ranks, which is wide if it is tied. It moves to what
the other law holds in that interval.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from otcate._laws._regression import Columns, ParentRows, Regression
from otcate._ot._univariate import cumulative_share, interpolate
from otcate._utils._levels import factorize

_NEGLIGIBLE = 1e-9
_ROWS_FOR_SPREAD = 15  # For each parent.
_SPREAD_RANGE = 50  # The spread stays within this factor of the typical one.

Ranks = tuple[np.ndarray, np.ndarray]


def _normalise(mass: np.ndarray) -> np.ndarray:
    """Turn columns of masses into probabilities, without the negligible ones."""
    mass = np.where(mass > _NEGLIGIBLE * mass.sum(axis=0), mass, 0)
    return mass / mass.sum(axis=0)


def _widen(low: np.ndarray, high: np.ndarray, width: float) -> Ranks:
    low = np.minimum(low, 1 - width)
    return low, np.maximum(high, low + width)


@dataclass(frozen=True)
class Unordered:
    """A multinomial logit of the classes that are `present` in the group."""

    n_classes: int
    present: np.ndarray
    model: Regression

    @classmethod
    def fit(cls, rows: ParentRows, codes: np.ndarray, n_classes: int) -> Self:
        """Fit the class codes 0, 1, ..."""
        present, codes = factorize(codes)
        return cls(n_classes, present, rows.search("classes", codes, len(present)))

    def chances(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return probabilities of shape (n_classes, n_rows)."""
        chances = np.zeros((self.n_classes, n_rows))
        chances[self.present] = self.model.predict(parents, n_rows).T
        return chances

    @staticmethod
    def couple(codes: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return each row's chances to reach each class, with the fewest changes."""
        own = codes, np.arange(len(codes))
        # A class in surplus sheds just that, to the others as they fall short.
        moves = np.maximum(target - source, 0)
        shortfall = np.maximum(moves.sum(axis=0), 1e-300)
        moves *= np.maximum(source[own] - target[own], 0) / shortfall
        moves[own] = np.minimum(source[own], target[own])
        # A class that the row's group lacks is kept if the other group has it.
        unseen = moves.sum(axis=0) == 0
        moves[own] += unseen & (target[own] > 0)
        return _normalise(np.where(moves.any(axis=0), moves, target))


@dataclass(frozen=True)
class Ordered:
    """One logit for each step between the classes that are `present` in the group."""

    n_classes: int
    present: np.ndarray
    steps: list[Regression]

    @classmethod
    def fit(cls, rows: ParentRows, codes: np.ndarray, n_classes: int) -> Self:
        """Fit the class codes 0, 1, ..."""
        present, codes = factorize(codes)
        steps = range(len(present) - 1)
        models = [rows.search(f"step {k}", 1 * (codes > k), 2) for k in steps]
        return cls(n_classes, present, models)

    def chances(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return probabilities of shape (n_classes, n_rows)."""
        below = [step.predict(parents, n_rows)[:, 0] for step in self.steps]
        # Sorting mends the curves where they cross.
        edges = np.sort([np.zeros(n_rows), *below, np.ones(n_rows)], axis=0)
        chances = np.zeros((self.n_classes, n_rows))
        chances[self.present] = np.diff(edges, axis=0)
        return chances

    @staticmethod
    def couple(codes: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return each row's chances to reach each class, keeping its rank."""
        low, high = _spread_over(_ranks(codes, source, (0.0, 1.0)), target)
        return _normalise(high - low)


def _ranks(codes: np.ndarray, chances: np.ndarray, within: tuple) -> Ranks:
    """Return the rows' ranks among all classes, given those `within` their own."""
    own = codes, np.arange(len(codes))
    start = chances.cumsum(axis=0)[own] - chances[own]
    return start + within[0] * chances[own], start + within[1] * chances[own]


def _spread_over(ranks: Ranks, chances: np.ndarray) -> Ranks:
    """Return the stretch of each class's mass that lies between the `ranks`."""
    low, high = _widen(*ranks, 1e-12)
    starts = chances.cumsum(axis=0) - chances
    return (low - starts).clip(0, chances), (high - starts).clip(0, chances)


@dataclass(frozen=True)
class LocationScale:
    """The law ``mean(parents) + spread(parents) * noise``, for noise of any shape.

    Attributes
    ----------
    log_spread : Regression or None
        None for a constant spread.
    limits : (float, float)
        The range of the log spread, which is not extrapolated.
    noise : ndarray of shape (n_values,)
        The sorted standardised residuals.
    edges : ndarray of shape (n_values + 1,)
        The ranks between which each lies.
    """

    mean: Regression
    log_spread: Regression | None
    limits: tuple[float, float]
    noise: np.ndarray
    edges: np.ndarray

    @classmethod
    def fit(cls, rows: ParentRows, x: np.ndarray) -> Self:
        """Fit the mean, then the spread, then both again in the other's light."""
        law = cls(rows.search("mean", x), None, (0, 0), np.zeros(1), np.arange(2.0))
        typical = rows.mean(np.abs(law._standardise(x, rows.parents)))
        if np.ptp(x) == 0 or typical < _NEGLIGIBLE * np.ptp(x):
            return law
        law = replace(law, limits=(np.log(typical), np.log(typical)))
        if rows.suffice(_ROWS_FOR_SPREAD):
            working = law._working_spread(rows, x)
            if (form := rows.simplest_form("spread", working)) != "constant":
                law = law._with_spread(rows, x, "spread 1", form, typical)
                law = law._with_spread(rows, x, "spread 2", form, typical)
                spread = law._moments(rows.parents, len(x))[1]
                precision = 1 / (0.1 + (spread / typical) ** 2)
                trusted = replace(
                    rows, weight=rows.weight * precision / rows.mean(precision)
                )
                law = replace(law, mean=trusted.regress("mean 2", x, law.mean.pairs))
                law = law._with_spread(rows, x, "spread 3", form, typical)
        noise, codes = factorize(law._standardise(x, rows.parents))
        edges = np.append(0, cumulative_share(np.bincount(codes, rows.weight)))
        return replace(law, noise=noise, edges=edges)

    def _working_spread(self, rows: ParentRows, x: np.ndarray) -> np.ndarray:
        """Return the response whose regression is a scoring step for the log spread.

        The steps make ``E log(1 + |noise|)`` equal for all parents, which unlike a
        variance is not swayed by heavy tails.
        """
        mean, spread = self._moments(rows.parents, len(x))
        size = np.abs(x - mean) / spread
        score = np.log1p(size)
        return np.log(spread) + (score - rows.mean(score)) / rows.mean(
            size / (1 + size)
        )

    def _with_spread(
        self, rows: ParentRows, x: np.ndarray, name: str, form: str, typical: float
    ) -> Self:
        model = rows.regress(name, self._working_spread(rows, x), [], form=form)
        logs = model.predict(rows.parents, len(x))
        low = max(logs.min(), np.log(typical / _SPREAD_RANGE))
        high = min(logs.max(), np.log(typical * _SPREAD_RANGE))
        return replace(self, log_spread=model, limits=(low, high))

    def _standardise(self, x: np.ndarray, parents: Columns) -> np.ndarray:
        mean, spread = self._moments(parents, len(x))
        return (x - mean) / spread

    def _moments(self, parents: Columns, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        logs = np.zeros(n_rows)
        if self.log_spread:
            logs = self.log_spread.predict(parents, n_rows)
        return self.mean.predict(parents, n_rows), np.exp(logs.clip(*self.limits))

    def ranks(self, x: np.ndarray, parents: Columns) -> Ranks:
        """Return the ranks between which each value lies, given its parents."""
        noise = self._standardise(x, parents)
        low = interpolate(noise, self.noise, self.edges[:-1])
        return low, interpolate(noise, self.noise, self.edges[1:])

    def average(self, ranks: Ranks, parents: Columns) -> np.ndarray:
        """Return the mean of the quantiles between the `ranks`, given the parents."""
        low, high = _widen(*ranks, _NEGLIGIBLE)
        integral = np.append(0, np.cumsum(self.noise * np.diff(self.edges)))
        start, stop = (interpolate(u, self.edges, integral) for u in (low, high))
        mean, spread = self._moments(parents, len(low))
        return mean + spread * (stop - start) / (high - low)


def find_pieces(x: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Number the pieces of a line: 0 below the first tie, 1 at it, 2 above it, ..."""
    return ties.searchsorted(x, "left") + ties.searchsorted(x, "right")


@dataclass(frozen=True)
class Continuous:
    """A line cut at its heavy `ties`: a law for the piece, and one within each."""

    ties: np.ndarray
    piece: Ordered
    within: dict[int, LocationScale]

    @classmethod
    def fit(cls, rows: ParentRows, x: np.ndarray, ties: np.ndarray) -> Self:
        """Fit the numbers `x`. Without `ties` there is one piece."""
        codes = find_pieces(x, ties)
        piece, within = Ordered.fit(rows, codes, 2 * len(ties) + 1), {}
        for k in piece.present.tolist():
            inside = np.flatnonzero(codes == k)
            within[k] = LocationScale.fit(rows.take(f"piece {k}", inside), x[inside])
        return cls(ties, piece, within)

    def ranks(self, x: np.ndarray, parents: Columns) -> Ranks:
        """Return the ranks between which each value lies, given its parents."""
        codes, within = find_pieces(x, self.ties), np.zeros((2, len(x)))
        for k, law in self.within.items():
            if len(rows := np.flatnonzero(codes == k)):
                within[:, rows] = law.ranks(x[rows], [p[rows] for p in parents])
        return _ranks(codes, self.piece.chances(parents, len(x)), tuple(within))

    def average(self, ranks: Ranks, parents: Columns, bounds: np.ndarray) -> np.ndarray:
        """Return the mean quantile between the `ranks`; `bounds` limit each piece."""
        chances = self.piece.chances(parents, len(ranks[0]))
        low, high = _spread_over(ranks, chances)
        shares, result = _normalise(high - low), np.zeros(len(ranks[0]))
        for k, law in self.within.items():
            if len(rows := np.flatnonzero(shares[k])):
                inner = (
                    low[k, rows] / chances[k, rows],
                    high[k, rows] / chances[k, rows],
                )
                values = law.average(inner, [p[rows] for p in parents])
                result[rows] += shares[k, rows] * values.clip(*bounds[k])
        return result
