"""The moves of a numeric mediator that has no parents, or whose ties matter.

Heavy ties, such as a mass at zero, cut the line into pieces. An ordered law gives the
piece, and a location-scale law the value within it. A tied value covers an interval of
ranks, and moves to all that the other group's law holds there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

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
from otcate._laws._parents import Columns, Moves, Parents
from otcate._laws._ties import Bounds, Ties, keep_within
from otcate._ot._univariate import (
    beyond_ends,
    cumulative_share,
    interpolate,
    mean_quantiles,
    midpoints,
)
from otcate._utils._levels import factorize
from otcate._utils._weights import NEGLIGIBLE, Distribution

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
            moved += beyond_ends(x[0], knots)
            moved = keep_within(moved, self.bounds, x[0])
        return moved[None]

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Each row has one."""
        return Moves(None, 1.0, kept)

    def below(
        self, x: np.ndarray, parents: Columns, n_rows: int, group: int
    ) -> np.ndarray:
        """Return each row's chance to lie at or below `x`, whose last axis is rows."""
        return self.laws[group].reached(x)


def find_pieces(x: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Number the pieces of a line: 0 below the first tie, 1 at it, 2 above it, ..."""
    return ties.searchsorted(x, "left") + ties.searchsorted(x, "right")


def pieces_reached(
    ranks: Ranks, chances: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray, Ranks]]:
    """Yield a piece, the rows whose ranks reach it, their shares, and ranks within."""
    low, high = spread_over(ranks, chances)
    for k, share in enumerate(normalise(high - low)):
        if len(rows := np.flatnonzero(share)):
            size = chances[k, rows]
            yield k, rows, share[rows], (low[k, rows] / size, high[k, rows] / size)


@dataclass(frozen=True)
class Smooth:
    """A stretch of finely valued numbers, with each group's law on it."""

    laws: list[LocationScale]
    bounds: Bounds

    def ranks(self, x: np.ndarray, parents: Columns, group: int) -> list[np.ndarray]:
        """Return each value's two ranks, and its distance beyond all that were seen."""
        noise, beyond = self.laws[group].standardise(x, parents)
        return [*self.laws[group].ranks_of(noise), beyond]

    def below(
        self, x: np.ndarray, parents: Columns, n_rows: int, group: int
    ) -> np.ndarray:
        """Return each row's chance to lie at or below `x`, whose last axis is rows."""
        return self.laws[group].below(x, parents, n_rows)

    def between(
        self, ranks: Ranks, parents: Columns, group: int, is_tied: np.ndarray
    ) -> Moves:
        """Return the mean quantile; for a tied row, that of each slice of its ranks."""
        rows, place = _runs(np.where(is_tied, _SLICES, 1))
        share = np.where(is_tied, 1 / _SLICES, 1)[rows]
        low, width = ranks[0][rows], (ranks[1] - ranks[0])[rows] * share
        law = self.laws[group]
        mean, spread = law.moments_by_row(parents, len(is_tied))
        # On a bent scale the mean is taken in the values' own units, from finer slices.
        edges = place + np.linspace(0, 1, _SLICES + 2 if law.scale else 2)[:, None]
        ends = low + edges * width
        noise = law.mean_between((ends[:-1].ravel(), ends[1:].ravel()))
        values = law.back(mean[rows] + spread[rows] * noise.reshape(-1, len(rows)))
        return Moves(rows, share, values.mean(axis=0, keepdims=True))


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
            laws = []
            for rows in parents.groups:
                mass = np.bincount(codes[rows], parents.weight[rows], len(values))
                laws.append(LocationScale(values, np.append(0, cumulative_share(mass))))
            return cls(laws, values)
        halves = np.pad(np.diff(values) / 2, 1, "edge")
        widths = np.array([halves[:-1], halves[1:]])[:, codes]
        return cls(fit_location_scale(parents, x, widths), values)

    @property
    def bounds(self) -> Bounds:
        """The least and the greatest value."""
        return self.values[0], self.values[-1]

    @property
    def _cuts(self) -> np.ndarray:
        return np.r_[-np.inf, midpoints(self.values), np.inf]

    def _below(
        self,
        cells: np.ndarray,
        mean: np.ndarray | float,
        spread: np.ndarray,
        group: int,
    ) -> np.ndarray:
        """Return the chance of a value below those at these places."""
        law = self.laws[group]
        if law.mean is None:
            return law.edges[cells]
        noise = (self._cuts[cells] - mean) / spread
        return interpolate(noise, law.noise, law.middles, (0, 1))

    def ranks(self, x: np.ndarray, parents: Columns, group: int) -> list[np.ndarray]:
        """Return each value's two ranks, and its distance beyond all that were seen."""
        beyond = beyond_ends(x, self.values)
        if not self.laws:
            return [np.zeros(len(x)), np.ones(len(x)), beyond]
        cells = self._cuts.searchsorted(x) - 1
        mean, spread = self.laws[group].moments(parents, len(x))
        return [*(self._below(cells + k, mean, spread, group) for k in (0, 1)), beyond]

    def below(
        self, x: np.ndarray, parents: Columns, n_rows: int, group: int
    ) -> np.ndarray:
        """Return each row's chance to lie at or below `x`, whose last axis is rows."""
        cells = self.values.searchsorted(x, "right")
        if not self.laws:
            return 1.0 * cells
        return self._below(cells, *self.laws[group].moments(parents, n_rows), group)

    def between(
        self, ranks: Ranks, parents: Columns, group: int, is_tied: np.ndarray
    ) -> Moves:
        """Return every value between the ranks, with its share of them."""
        n_rows = len(is_tied)
        if not self.laws:
            values = np.full((1, n_rows), self.values[0])
            return Moves(np.arange(n_rows), np.ones(n_rows), values)
        law, (low, high) = self.laws[group], widen(*ranks, NEGLIGIBLE)
        mean, spread = law.moments_by_row(parents, n_rows)
        if law.mean is None:
            first = law.edges.searchsorted(low, "right")
            last = law.edges.searchsorted(high)
        else:
            ends = mean + spread * np.interp([low, high], law.middles, law.noise)
            first, last = self._cuts.searchsorted(ends)
        first = (first - 1).clip(0, len(self.values) - 1)
        rows, place = _runs((last - first).clip(1, len(self.values) - first))
        cells = first[rows] + place
        mean, spread = mean[rows], spread[rows]
        edges = [self._below(cells + k, mean, spread, group) for k in (0, 1)]
        mass = np.diff(np.clip(edges, low[rows], high[rows]), axis=0)[0] + 1e-30
        share = mass / np.bincount(rows, mass)[rows]
        return Moves(rows, share, self.values[cells][None])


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
            if ties.are_coarse or k % 2 == 1:  # An odd piece is a tie.
                within[k] = Coarse.fit(inside, values)
            else:
                is_cut = k > 0, k < 2 * len(heavy)
                low = values.min() if is_cut[0] else bounds[0]
                high = values.max() if is_cut[1] else bounds[1]
                laws = fit_location_scale(inside, values, None, is_cut)
                within[k] = Smooth(laws, (low, high))
        return cls(heavy, piece, within)

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return two ranks, the distance beyond the data, a tie's flag, and `x`."""
        values = x[0]
        codes = find_pieces(values, self.ties)
        low, high, is_tied = np.zeros((3, len(values)))
        first, last = self.within[min(self.within)], self.within[max(self.within)]
        beyond = values - values.clip(first.bounds[0], last.bounds[1])
        for k, law in self.within.items():
            if len(rows := np.flatnonzero(codes == k)):
                own = [p[rows] for p in parents]
                low[rows], high[rows], beyond[rows] = law.ranks(
                    values[rows], own, group
                )
                is_tied[rows] = isinstance(law, Coarse)
        chances = self.piece[group].chances(parents, len(values))
        low, high = class_ranks(codes, chances, (low, high))
        return np.array([low, high, beyond, is_tied, values])

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Return what the other group's law holds between each row's ranks."""
        low, high, beyond, is_tied, x = kept
        chances = self.piece[1 - group].chances(parents, len(x))
        codes = find_pieces(x, self.ties).clip(min(self.within), max(self.within))
        parts = []
        for k, rows, share, ranks in pieces_reached((low, high), chances):
            law, own = self.within[k], [p[rows] for p in parents]
            which, chance, values = law.between(ranks, own, 1 - group, is_tied[rows])
            rows = rows[which]
            stays = codes[rows] == k
            moved = values[0] + beyond[rows] * stays
            moved = keep_within(moved, law.bounds, np.where(stays, x[rows], np.nan))
            parts.append((rows, chance * share[which], moved))
        rows, chance, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        order = order[chance[order] > NEGLIGIBLE]
        return Moves(rows[order], chance[order], values[order][None])

    def residuals(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return each row's middle rank."""
        return self.locate(x, parents, group)[:2].mean(axis=0, keepdims=True)

    def below(
        self, x: np.ndarray, parents: Columns, n_rows: int, group: int
    ) -> np.ndarray:
        """Return each row's chance to lie at or below `x`, whose last axis is rows."""
        codes = find_pieces(x, self.ties)
        chances, total = self.piece[group].chances(parents, n_rows), np.zeros(1)
        for k, law in self.within.items():
            inside = law.below(x, parents, n_rows, group)
            total = total + chances[k] * np.where(codes == k, inside, codes > k)
        return total

    def quantile(self, u: np.ndarray, parents: Columns, group: int) -> np.ndarray:
        """Return the value at each rank of one group's law."""
        kept = np.zeros((5, len(u)))  # As `locate` gives it, for an unknown value.
        kept[:2], kept[4] = u, np.nan
        ways = self.ways(kept, parents, 1 - group)
        return np.bincount(np.asarray(ways.rows), ways.probability * ways.values[0])
