"""Drawing resamples: rows or whole clusters, within the groups or the strata."""

from dataclasses import dataclass, replace

import numpy as np

from otcate._input import NUMBERED_WITHIN_STRATA, Strata
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._messages import warn
from otcate._utils._rows import blocks
from otcate.exceptions import RefitWarning

_BLOCK = 2**15  # Seeded results depend on it.


@dataclass
class SamplingScheme:
    """How the rows were sampled, and so how they are resampled.

    Attributes
    ----------
    cluster : ndarray of shape (n_rows,), or None if each row is its own unit
    strata : list of ndarray
        For each stratum, the tally that each of its units counts towards.
    n_tallies, n_rows : int
    sizes_vary : bool
        Whether the strata's sizes are drawn too. If the groups are different kinds
        of people, their shares are part of an average effect's sampling error.
    cell : ndarray of shape (n_rows,), optional
        Each row's place among the distinct rows, if clusters are drawn and `pooled`.
    people : list of ndarray, optional
        For a table of counts, how many units each entry of `strata` stands for.
    growth : ndarray of shape (n_rows,), optional
        For a survey, the factor on each row's weight. Each stratum draws one unit fewer
        than it has, and that makes up for it (Rao and Wu, 1988). A plain draw from two
        units would have only half the variance.
    """

    cluster: np.ndarray | None
    strata: list[np.ndarray]
    n_tallies: int
    n_rows: int
    sizes_vary: bool = False
    cell: np.ndarray | None = None
    people: list[np.ndarray] | None = None
    growth: np.ndarray | None = None

    @classmethod
    def of(cls, group: np.ndarray, clusters: np.ndarray | None) -> "SamplingScheme":
        """Stratify by the codes of the groups, unless a cluster spans several."""
        strata = [np.flatnonzero(group == k) for k in range(int(group.max()) + 1)]
        if clusters is None:
            return cls(None, strata, len(group), len(group))
        names, cluster = factorize(clusters)
        strata = [np.unique(cluster[rows]) for rows in strata]
        fewest = min(map(len, strata))
        if fewest < 2:
            raise ValueError(
                "One group lies in a single cluster, so its sampling error cannot be "
                f"estimated. Use finer `clusters`. {NUMBERED_WITHIN_STRATA}"
            )
        if fewest < ENOUGH_ROWS:
            warn(
                f"One group has only {fewest} clusters. With so few, bootstrap "
                f"intervals are too narrow. {NUMBERED_WITHIN_STRATA}",
                RefitWarning,
            )
        if sum(map(len, strata)) > len(names):
            strata = [np.arange(len(names))]
        return cls(cluster, strata, len(names), len(group))

    @classmethod
    def of_survey(
        cls, design: Strata, clusters: np.ndarray | None, counts: np.ndarray | None
    ) -> "SamplingScheme":
        """Draw within a survey's strata. Units of weight 0 share a last tally."""
        n_rows = len(design.codes)
        unit = np.arange(n_rows) if clusters is None else factorize(clusters)[1]
        n_units, strata = int(unit.max()) + 1, []
        draws_people = counts is not None and clusters is None
        members = np.split(
            design.codes.argsort(kind="stable"), np.bincount(design.codes).cumsum()[:-1]
        )
        for rows, size in zip(members, design.sizes, strict=True):
            own = np.unique(unit[rows])
            n_empty = 0 if draws_people else int(size) - len(own)
            strata.append(np.pad(own, (0, n_empty), constant_values=n_units))
        growth = (design.sizes / (design.sizes - 1))[design.codes]
        return cls(unit, strata, n_units + 1, n_rows, growth=growth)

    def of_people(self, counts: np.ndarray) -> "SamplingScheme":
        """Draw the people that each row counts, in place of the rows."""
        people = [counts[units] for units in self.strata]
        return replace(self, people=people, n_rows=int(counts.sum()))

    def pooled(self, cell: np.ndarray) -> "SamplingScheme":
        """Make the same draws, but count the rows of each `cell` together."""
        if self.cluster is not None:
            return replace(self, cell=cell)
        strata = [cell[units] for units in self.strata]
        return replace(self, strata=strata, n_tallies=int(cell.max()) + 1)

    def units_drawn(self, size: int) -> np.ndarray:
        """Return how many units of each stratum make up about `size` rows."""
        totals = map(np.sum, self.people) if self.people else map(len, self.strata)
        sizes = np.array([round(total * size / self.n_rows) for total in totals])
        return sizes if self.growth is None else sizes - 1

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return how often each row or cell occurs among about `size` drawn rows."""
        counts = np.zeros(self.n_tallies, np.int64 if self.people else np.int32)
        sizes = self.units_drawn(size)
        if self.sizes_vary:
            sizes = _draw_sizes(sizes, rng)
        for k, (units, n_drawn) in enumerate(zip(self.strata, sizes, strict=True)):
            if self.people:
                chances = self.people[k] / self.people[k].sum()
                np.add.at(counts, units, rng.multinomial(n_drawn, chances))
                continue
            # Sharing the draws among blocks first keeps the counting in the cache.
            parts = [units[block] for block in blocks(len(units), _BLOCK)]
            shares = [len(part) / len(units) for part in parts]
            for part, n in zip(parts, rng.multinomial(n_drawn, shares), strict=True):
                drawn = rng.integers(len(part), size=n)
                found = np.bincount(drawn, minlength=len(part))
                np.add.at(counts, part, found.astype(counts.dtype))
        if self.cluster is None:
            return counts
        counts = counts[self.cluster]
        return counts if self.cell is None else np.bincount(self.cell, counts)


def _draw_sizes(usual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Share out the same total at random; none falls below half its size, or 2."""
    least = np.minimum(usual, np.maximum(usual // 2, 2))
    sizes, left = usual.copy(), usual.sum()
    for k in range(len(usual) - 1):
        drawn = rng.binomial(left, usual[k] / usual[k:].sum())
        sizes[k] = np.clip(drawn, least[k], left - least[k + 1 :].sum())
        left -= sizes[k]
    sizes[-1] = left
    return sizes
