"""The moves of a numeric mediator that has no parents, or whose ties matter.

Heavy ties, such as a mass at zero, cut the line into pieces. An ordered law gives the
piece, and a location-scale law the value within it. A tied value covers an interval of
ranks, and moves to all that the other group's law holds there.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from otcate._laws._classes import (
    Ordered,
    Ranks,
    class_ranks,
    normalise,
    spread_over,
    widen,
)
from otcate._laws._noise import LocationScale, Noise, fit_location_scale
from otcate._laws._parents import Columns, Parents, Ways
from otcate._laws._ties import Bounds, Ties, keep_within
from otcate._ot._univariate import cumulative_share, interpolate, mean_quantiles
from otcate._utils._levels import factorize
from otcate._utils._weights import Distribution

_SLICES = 8  # The values that stand for the interval of a tie.


@dataclass(frozen=True)
class MarginalStep:
    """Finely valued numbers without parents, moved by the quantile map.

    Beyond a group's range it continues as a shift; without `bounds`, it is flat.
    """

    curves: list[tuple[np.ndarray, np.ndarray]]
    bounds: Bounds | None = None
    laws: tuple[Noise, ...] = ()

    @classmethod
    def fit(cls, control: Distribution, treated: Distribution, bounds: Bounds) -> Self:
        """Return the maps between two distributions."""
        pairs = (control, treated), (treated, control)
        laws = Noise.of(*control), Noise.of(*treated)
        return cls([(a[0], mean_quantiles(a, b)) for a, b in pairs], bounds, laws)

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return the values in the other group."""
        knots, images = self.curves[group]
        moved = interpolate(x[0], knots, images)
        if self.bounds:
            moved += x[0] - x[0].clip(knots[0], knots[-1])
            moved = keep_within(moved, self.bounds, x[0])
        return moved[None]

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Ways:
        """Each row has one."""
        return Ways(None, 1.0, kept)


def find_pieces(x: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Number the pieces of a line: 0 below the first tie, 1 at it, 2 above it, ..."""
    return ties.searchsorted(x, "left") + ties.searchsorted(x, "right")


@dataclass(frozen=True)
class Smooth:
    """A stretch of finely valued numbers, with each group's law on it."""

    laws: list[LocationScale]
    bounds: Bounds

    def ranks(self, x: np.ndarray, parents: Columns, group: int) -> list[np.ndarray]:
        """Return each value's two ranks, and its distance beyond all that were seen."""
        noise, beyond = self.laws[group].standardise(x, parents)
        return [*self.laws[group].ranks_of(noise), beyond]

    def between(
        self, ranks: Ranks, parents: Columns, group: int, is_tied: np.ndarray
    ) -> Ways:
        """Return the mean quantile; for a tied row, that of each slice of its ranks."""
        rows, place = _runs(np.where(is_tied, _SLICES, 1))
        share = np.where(is_tied, 1 / _SLICES, 1)[rows]
        low, width = ranks[0][rows], (ranks[1] - ranks[0])[rows] * share
        law = self.laws[group]
        mean, spread = np.broadcast_arrays(
            *law.moments(parents, len(is_tied)), is_tied
        )[:2]
        # On a bent scale the mean is taken in the values' own units, from finer slices.
        edges = place + np.linspace(0, 1, 2 + _SLICES * bool(law.scale))[:, None]
        ends = low + edges * width
        noise = law.mean_between((ends[:-1].ravel(), ends[1:].ravel()))
        values = law.back(mean[rows] + spread[rows] * noise.reshape(-1, len(rows)))
        return Ways(rows, share, values.mean(axis=0, keepdims=True))


@dataclass(frozen=True)
class Coarse:
    """A stretch of few `values`: a location-scale law, rounded to the nearest one."""

    laws: list[LocationScale]
    values: np.ndarray

    @classmethod
    def fit(cls, parents: Parents, x: np.ndarray) -> Self:
        """Without parents, each value is only its place, and its law is exact."""
        values, codes = factorize(x)
        if len(values) == 1:
            return cls([], values)
        if not parents.columns:
            masses = (
                np.bincount(codes[g], parents.weight[g], len(values))
                for g in parents.groups
            )
            return cls(
                [
                    LocationScale(values, np.append(0, cumulative_share(m)))
                    for m in masses
                ],
                values,
            )
        halves = np.pad(np.diff(values) / 2, 1, "edge")
        widths = np.array([halves[:-1], halves[1:]])[:, codes]
        return cls(fit_location_scale(parents, x, widths), values)

    @property
    def bounds(self) -> Bounds:
        """The least and the greatest value."""
        return self.values[0], self.values[-1]

    @property
    def _cuts(self) -> np.ndarray:
        return np.r_[-np.inf, (self.values[:-1] + self.values[1:]) / 2, np.inf]

    def _below(
        self, cells: np.ndarray, mean: Any, spread: Any, group: int
    ) -> np.ndarray:
        """Return the chance of a value below those at these places."""
        law = self.laws[group]
        if law.mean is None:
            return law.edges[cells]
        return np.interp(
            (self._cuts[cells] - mean) / spread, law.noise, law.middles, 0, 1
        )

    def ranks(self, x: np.ndarray, parents: Columns, group: int) -> list[np.ndarray]:
        """Return each value's two ranks, and its distance beyond all that were seen."""
        beyond = x - x.clip(*self.bounds)
        if not self.laws:
            return [np.zeros(len(x)), np.ones(len(x)), beyond]
        cells = self._cuts.searchsorted(x) - 1
        mean, spread = self.laws[group].moments(parents, len(x))
        return [*(self._below(cells + k, mean, spread, group) for k in (0, 1)), beyond]

    def between(
        self, ranks: Ranks, parents: Columns, group: int, is_tied: np.ndarray
    ) -> Ways:
        """Return every value between the ranks, with its share of them."""
        n_rows = len(is_tied)
        if not self.laws:
            return Ways(
                np.arange(n_rows), np.ones(n_rows), np.full((1, n_rows), self.values[0])
            )
        law, (low, high) = self.laws[group], widen(*ranks, 1e-9)
        mean, spread = np.broadcast_arrays(*law.moments(parents, n_rows), is_tied)[:2]
        if law.mean is None:
            first, last = (
                law.edges.searchsorted(low, "right"),
                law.edges.searchsorted(high),
            )
        else:
            ends = (
                mean + spread * np.interp(u, law.middles, law.noise)
                for u in (low, high)
            )
            first, last = (self._cuts.searchsorted(np.asarray(end)) for end in ends)
        first = (first - 1).clip(0, len(self.values) - 1)
        rows, place = _runs((last - first).clip(1, len(self.values) - first))
        cells = first[rows] + place
        edges = [
            self._below(cells + k, mean[rows], spread[rows], group) for k in (0, 1)
        ]
        mass = np.diff(np.clip(edges, low[rows], high[rows]), axis=0)[0] + 1e-30
        return Ways(
            rows, mass / np.bincount(rows, mass)[rows], self.values[cells][None]
        )


def _runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each row `counts` times; return the rows, and 0, 1, ... within each."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]


@dataclass(frozen=True)
class TiedStep:
    """Numbers whose ties matter.

    Attributes
    ----------
    ties : ndarray
        The heavy values, at which the line is cut.
    piece : list of Ordered
        Each group's law of the piece.
    within : dict
        The law within each piece that was seen.
    """

    ties: np.ndarray
    piece: list[Ordered]
    within: dict[int, Smooth | Coarse]

    @classmethod
    def fit(cls, parents: Parents, x: np.ndarray, ties: Ties, bounds: Bounds) -> Self:
        """Fit the law of the piece, and one within each."""
        heavy = np.array(ties.heavy)
        codes, within = find_pieces(x, heavy), dict[int, Smooth | Coarse]()
        piece = Ordered.fit(parents, codes, 2 * len(heavy) + 1)
        for k in piece[0].present.tolist():
            rows = np.flatnonzero(codes == k)
            inside, values = parents.within(f"piece {k}", rows), x[rows]
            if ties.are_coarse or k % 2:
                within[k] = Coarse.fit(inside, values)
            else:
                low = values.min() if k else bounds[0]
                high = values.max() if k < 2 * len(heavy) else bounds[1]
                within[k] = Smooth(fit_location_scale(inside, values), (low, high))
        return cls(heavy, piece, within)

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return two ranks, the distance beyond the data, a tie's flag, and `x`."""
        values = x[0]
        codes, found = find_pieces(values, self.ties), np.zeros((4, len(values)))
        ends = (
            self.within[min(self.within)].bounds[0],
            self.within[max(self.within)].bounds[1],
        )
        found[2] = values - values.clip(*ends)
        for k, law in self.within.items():
            if len(rows := np.flatnonzero(codes == k)):
                found[:3, rows] = law.ranks(
                    values[rows], [p[rows] for p in parents], group
                )
                found[3, rows] = isinstance(law, Coarse)
        chances = self.piece[group].chances(parents, len(values))
        found[:2] = class_ranks(codes, chances, (found[0], found[1]))
        return np.vstack([found, values])

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Ways:
        """Return what the other group's law holds between each row's ranks."""
        _, _, beyond, is_tied, x = kept
        chances = self.piece[1 - group].chances(parents, len(x))
        low, high = spread_over((kept[0], kept[1]), chances)
        shares, parts = normalise(high - low), []
        codes = find_pieces(x, self.ties).clip(min(self.within), max(self.within))
        for k, law in self.within.items():
            if len(rows := np.flatnonzero(shares[k])):
                ranks = (
                    low[k, rows] / chances[k, rows],
                    high[k, rows] / chances[k, rows],
                )
                own = [p[rows] for p in parents]
                which, chance, (values,) = law.between(
                    ranks, own, 1 - group, is_tied[rows] > 0
                )
                rows = rows[which]
                moved = values + beyond[rows] * (codes[rows] == k)
                start = np.where(codes[rows] == k, x[rows], np.nan)
                parts.append(
                    (
                        rows,
                        chance * shares[k, rows],
                        keep_within(moved, law.bounds, start),
                    )
                )
        rows, chance, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        order = order[chance[order] > 1e-9]
        return Ways(rows[order], chance[order], values[order][None])

    def residuals(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return each row's middle rank."""
        return self.locate(x, parents, group)[:2].mean(axis=0, keepdims=True)

    def quantile(self, u: np.ndarray, parents: Columns, group: int) -> np.ndarray:
        """Return the value at each rank of one group's law."""
        ways = self.ways(np.array([u, u, 0 * u, 0 * u, np.nan * u]), parents, 1 - group)
        return np.bincount(np.asarray(ways.rows), ways.probability * ways.values[0])
