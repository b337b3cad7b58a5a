"""Drawing resamples: rows or whole clusters, within the two groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from otcate._input import Table, check_complete, factorize, read_vector, warn
from otcate.exceptions import RefitWarning

_FEW_CLUSTERS = 10
_BLOCK = 2**15


@dataclass
class Design:
    """How the rows were sampled, and so how they are resampled.

    Attributes
    ----------
    cluster : ndarray of shape (n_rows,), or None if each row is its own unit
    strata : list of ndarray
        The units of each stratum.
    n_rows : int
    sizes_vary : bool
        Whether the strata's sizes are drawn too. If the groups are different kinds
        of people, their shares are part of an average effect's sampling error.
    """

    cluster: np.ndarray | None
    strata: list[np.ndarray]
    n_rows: int
    sizes_vary: bool = False

    @classmethod
    def of(cls, is_treated: np.ndarray, clusters: np.ndarray | None) -> "Design":
        """Stratify by group, unless a cluster spans both."""
        if clusters is None:
            strata = [np.flatnonzero(~is_treated), np.flatnonzero(is_treated)]
            return cls(None, strata, len(is_treated))
        _, cluster = factorize(clusters)
        share = np.bincount(cluster, is_treated) / np.bincount(cluster)
        strata = [np.flatnonzero(share < 1), np.flatnonzero(share > 0)]
        fewest = min(map(len, strata))
        if fewest < 2:
            raise ValueError(
                "One group lies in a single cluster, so its sampling error cannot be "
                "estimated. Use finer `clusters`."
            )
        if fewest < _FEW_CLUSTERS:
            warn(
                f"One group has only {fewest} clusters. With so few, bootstrap "
                "intervals are too narrow.",
                RefitWarning,
            )
        if sum(map(len, strata)) > len(share):
            strata = [np.arange(len(share))]
        return cls(cluster, strata, len(is_treated))

    def units_drawn(self, size: int) -> np.ndarray:
        """Return how many units of each stratum make up about `size` rows."""
        return np.array([round(len(s) * size / self.n_rows) for s in self.strata])

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return how often each row occurs in a resample of about `size` rows."""
        counts = np.empty(sum(map(len, self.strata)), np.int32)
        sizes = self.units_drawn(size)
        if self.sizes_vary and len(sizes) == 2:
            least = np.minimum(sizes, np.maximum(sizes // 2, 2))
            first = rng.binomial(sizes.sum(), sizes[0] / sizes.sum())
            first = np.clip(first, least[0], sizes.sum() - least[1])
            sizes = np.array([first, sizes.sum() - first])
        for units, n_drawn in zip(self.strata, sizes, strict=True):
            # Sharing the draws among blocks first keeps the counting in the cache.
            blocks = np.split(units, range(_BLOCK, len(units), _BLOCK))
            shares = [len(block) / len(units) for block in blocks]
            for block, n in zip(blocks, rng.multinomial(n_drawn, shares), strict=True):
                drawn = rng.integers(len(block), size=n)
                counts[block] = np.bincount(drawn, minlength=len(block))
        return counts if self.cluster is None else counts[self.cluster]


def read_clusters(clusters: Any, table: Table) -> np.ndarray:
    """Return one cluster label a row."""
    if isinstance(clusters, str):
        raise ValueError(
            f"`clusters` takes one label a row, not a name: pass data[{clusters!r}], "
            "and keep that column out of X unless it is a covariate."
        )
    labels = read_vector(clusters, table, "clusters")
    check_complete(labels, "`clusters`")
    return labels
