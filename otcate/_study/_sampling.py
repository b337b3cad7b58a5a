"""How a study's rows came about, which decides what a unit of sampling is."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from otcate._input import Strata
from otcate._utils._levels import distinct_rows

_LEAST_LEFT = 0.001  # The share of the weight that is taken to remain without a unit.


class Units(NamedTuple):
    """What an estimate must know of them, beside their influences."""

    n_imputations: int = 1
    most_freedom: float = np.inf
    n_units: int = 0
    """The entries of an influence, for each data set."""


@dataclass(frozen=True)
class Sampling:
    """The design of one data set. A study holds one such after another, if it imputes.

    Attributes
    ----------
    n_rows : int
    clusters : ndarray of shape (n_rows,) or None
        Codes from 0 on.
    counts : ndarray of shape (n_rows,) or None
        How many people each row stands for.
    strata : Strata or None
    n_imputations : int
    """

    n_rows: int
    clusters: np.ndarray | None = None
    counts: np.ndarray | None = None
    strata: Strata | None = None
    n_imputations: int = 1

    @cached_property
    def units(self) -> Units:
        """What its estimates must know."""
        n_units = self.n_rows if self.clusters is None else int(self.clusters.max()) + 1
        if not self.strata:
            return Units(self.n_imputations, np.inf, n_units)
        n_units += len(self.strata.sizes)
        return Units(self.n_imputations, self.strata.freedom, n_units)

    @property
    def unit_name(self) -> str:
        """What a message calls the units."""
        return "rows" if self.clusters is None else "clusters"

    @property
    def parts(self) -> list[slice]:
        """The study's rows of each imputed data set."""
        starts = range(0, self.n_imputations * self.n_rows, self.n_rows)
        return [slice(start, start + self.n_rows) for start in starts]

    def normalised(self, factor: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Scale a factor on the weights to a mean of 1, in each data set."""
        own = (
            factor[rows] / np.average(factor[rows], 0, weight[rows])
            for rows in self.parts
        )
        return np.concatenate(list(own))

    def count_units(
        self, is_counted: np.ndarray, codes: np.ndarray, n_codes: int
    ) -> np.ndarray:
        """Return, for each data set, how many people or clusters have each code."""
        found = []
        for part in self.parts:
            rows, own = np.flatnonzero(is_counted[part]), codes[part]
            counts = None if self.counts is None else self.counts[rows]
            if self.clusters is not None:
                rows = rows[distinct_rows([self.clusters[rows], own[rows]])[0]]
                counts = None
            found.append(np.bincount(own[rows], counts, n_codes))
        return np.array(found)

    def jackknife(self, errors: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return how far a mean moves if each unit is left out.

        `errors` are the rows' weighted distances from the mean, and `shares` their
        weights, both over the total. In a stratum, the other units take the place of
        the one that is left out. Equal units share one entry.
        """
        copies = self.counts if self.clusters is None else None
        if self.clusters is not None:
            errors, shares = (np.bincount(self.clusters, x) for x in (errors, shares))
        elif copies is not None:
            errors, shares = errors / copies, shares / copies
        if self.strata:
            (stratum, copies), sizes = self._stratified, self.strata.sizes
            errors, shares = (np.pad(x, (0, len(sizes))) for x in (errors, shares))
            errors -= (np.bincount(stratum, copies * errors) / sizes)[stratum]
            shares -= (np.bincount(stratum, copies * shares) / sizes)[stratum]
            growth = (sizes / (sizes - 1))[stratum]
            errors, shares = errors * growth**0.5, shares * growth
        influence = errors / np.maximum(1 - shares, _LEAST_LEFT)
        return influence if copies is None else influence * copies**0.5

    @cached_property
    def _stratified(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's stratum and number of units. The last are those of weight 0."""
        stratum, sizes = cast(Strata, self.strata)
        copies = np.ones(self.n_rows) if self.counts is None else self.counts
        if self.clusters is not None:
            stratum = stratum[distinct_rows([self.clusters])[0]]
            copies = np.ones(len(stratum))
        n_empty = sizes - np.bincount(stratum, copies)
        return np.r_[stratum, np.arange(len(sizes))], np.r_[copies, n_empty]
