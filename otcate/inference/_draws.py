"""Drawing resamples: rows or whole clusters, within the groups."""

from dataclasses import dataclass, replace

import numpy as np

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
    """

    cluster: np.ndarray | None
    strata: list[np.ndarray]
    n_tallies: int
    n_rows: int
    sizes_vary: bool = False
    cell: np.ndarray | None = None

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
                "estimated. Use finer `clusters`."
            )
        if fewest < ENOUGH_ROWS:
            warn(
                f"One group has only {fewest} clusters. With so few, bootstrap "
                "intervals are too narrow.",
                RefitWarning,
            )
        if sum(map(len, strata)) > len(names):
            strata = [np.arange(len(names))]
        return cls(cluster, strata, len(names), len(group))

    def pooled(self, cell: np.ndarray) -> "SamplingScheme":
        """Make the same draws, but count the rows of each `cell` together."""
        if self.cluster is not None:
            return replace(self, cell=cell)
        strata = [cell[units] for units in self.strata]
        return replace(self, strata=strata, n_tallies=int(cell.max()) + 1)

    def units_drawn(self, size: int) -> np.ndarray:
        """Return how many units of each stratum make up about `size` rows."""
        return np.array([round(len(s) * size / self.n_rows) for s in self.strata])

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return how often each row or cell occurs among about `size` drawn rows."""
        counts = np.zeros(self.n_tallies, np.int32)
        sizes = self.units_drawn(size)
        if self.sizes_vary:
            least, left = np.minimum(sizes, np.maximum(sizes // 2, 2)), sizes.sum()
            for k in range(len(sizes) - 1):
                drawn = rng.binomial(left, sizes[k] / sizes[k:].sum())
                sizes[k] = np.clip(drawn, least[k], left - least[k + 1 :].sum())
                left -= sizes[k]
            sizes[-1] = left
        for units, n_drawn in zip(self.strata, sizes, strict=True):
            # Sharing the draws among blocks first keeps the counting in the cache.
            parts = [units[block] for block in blocks(len(units), _BLOCK)]
            shares = [len(part) / len(units) for part in parts]
            for part, n in zip(parts, rng.multinomial(n_drawn, shares), strict=True):
                found = np.bincount(rng.integers(len(part), size=n), None, len(part))
                np.add.at(counts, part, found.astype(counts.dtype))
        if self.cluster is None:
            return counts
        counts = counts[self.cluster]
        return counts if self.cell is None else np.bincount(self.cell, counts)
