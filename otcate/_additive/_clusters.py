"""How much less the rows of clusters say about a term than independent rows would."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from otcate._utils._weights import effective_size


@dataclass(frozen=True)
class Dependence:
    """How alike the rows of a cluster are. By default, each row is its own cluster.

    Attributes
    ----------
    n_others : float
        The number of other rows in a typical row's cluster.
    columns : dict
        Each column's correlation within clusters.
    group, noise : float
        The same for the rows' groups, and for the errors of the regression.
    """

    n_others: float = 0.0
    columns: dict[int, float] = field(default_factory=dict)
    group: float = 0.0
    noise: float = 1.0

    def design_effect(self, columns: tuple[int, ...], by_group: bool) -> float:
        """Return the factor on the variance of a term's coefficients (Moulton, 1986).

        The term is a product of these columns, and of the group if `by_group`.
        """
        alike = [self.columns.get(j, 0.0) for j in columns]
        if by_group:
            alike.append(self.group)
        return 1 + self.n_others * self.noise * float(np.prod(alike))


class Clusters:
    """The cluster codes of some rows, with their weights."""

    def __init__(self, codes: np.ndarray, weight: np.ndarray) -> None:
        self.codes, self.weight = codes, weight / weight.sum()
        self.mass = np.bincount(codes, self.weight)
        self.n_others = effective_size(self.weight) / effective_size(self.mass) - 1

    def correlation(self, *variables: np.ndarray) -> float:
        """Return the correlation of two rows of a cluster, pooled over variables."""
        parts = [self.weight * (x - self.weight @ x) for x in variables]
        together = sum(np.square(np.bincount(self.codes, x)).sum() for x in parts)
        return self._correlation(together, sum(x @ x for x in parts))

    def agreement(self, levels: np.ndarray) -> float:
        """Return the `correlation` of a factor's indicators, without forming them."""
        shares = np.bincount(levels, self.weight)
        cells, chance = csr_array((self.weight, (self.codes, levels))), shares @ shares
        cells.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
        together = cells.data @ cells.data
        together += self.mass @ (self.mass * chance - 2 * (cells @ shares))
        apart = self.weight**2 @ (1 - 2 * shares[levels] + chance)
        return self._correlation(together, apart)

    def _correlation(self, together: float, apart: float) -> float:
        """Compare the squares of the clusters' sums with those of their rows."""
        if not (apart > 0 and self.n_others > 0):
            return 0.0
        return float(np.clip((together / apart - 1) / self.n_others, 0, 1))
