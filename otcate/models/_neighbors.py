"""Nearest-neighbour regression that takes weights and treats ties alike."""

from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, RegressorMixin

from otcate._input import check_integer, distinct_rows, is_whole, read_table
from otcate._solvers._cells import Cells, assign_cells, merge_ties, nearest_center, pool
from otcate.models._kernel import read_weighted_rows

_MIN_CELLS = 2048
_CELLS_PER_NEIGHBORHOOD = 32


class NeighborsRegressor(RegressorMixin, BaseEstimator):
    """The mean outcome of the nearest rows, on standardised columns.

    Rows that tie for the last places share them. Integer weights count as repeated
    rows; other weights are rescaled to a mean of 1.

    Beyond 2,048 distinct rows, near ones are first pooled into cells, about 32 to a
    neighbourhood, and a query gets the prediction at the centre of its cell.

    Parameters
    ----------
    n_neighbors : "auto" or int, default="auto"
        For n rows, ``"auto"`` is n^(3/4) in one column and n^(2/3) in more.

    Attributes
    ----------
    n_neighbors_ : int
        The number of rows in each average.
    """

    def __init__(self, n_neighbors: int | str = "auto") -> None:
        self.n_neighbors = n_neighbors

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Standardise the rows of `X`, of shape (n_samples, n_features); keep them."""
        X, y, weight = read_weighted_rows(self, X, y, sample_weight)
        rows = merge_ties(X, weight if is_whole(weight) else weight / weight.mean(), y)
        n_rows = round(rows.weight.sum())
        k: Any = self.n_neighbors
        if k == "auto":
            k = round(n_rows ** (3 / 4 if X.shape[1] == 1 else 2 / 3))
        check_integer("n_neighbors", k, 1)
        if k > n_rows:
            raise ValueError(
                f"n_neighbors={k} is more than the number of rows, {n_rows}. "
                "Ask for fewer, or use n_neighbors='auto'."
            )
        self.n_neighbors_ = k

        self._origin = np.median(rows.centers, axis=0)
        centers = rows.centers - self._origin
        deviation = centers - np.average(centers, axis=0, weights=rows.weight)
        spread = np.sqrt(np.average(deviation**2, axis=0, weights=rows.weight))
        self._scale = np.where(spread > 0, spread, np.inf)
        rows = rows._replace(centers=centers / self._scale)

        n_cells = max(_MIN_CELLS, _CELLS_PER_NEIGHBORHOOD * n_rows // k)
        self._is_pooled = len(rows.weight) > n_cells
        if self._is_pooled:
            rows = pool(rows, assign_cells(rows.centers, rows.weight, n_cells))
            rows = rows._replace(outcome=_neighbor_mean(rows, rows.centers, k))
        self._centers, self._weight, self._outcome = rows
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the neighbours' mean outcome, of shape (n_queries,)."""
        table = read_table(self, X, reset=False)
        queries = table.numbers(range(table.n_columns))
        queries = ((queries - self._origin) / self._scale).clip(-1e150, 1e150)
        if self._is_pooled:
            return self._outcome[nearest_center(queries, self._centers)]
        first, inverse = distinct_rows(queries.T)
        rows = Cells(self._centers, self._weight, self._outcome)
        return _neighbor_mean(rows, queries[first], self.n_neighbors_)[inverse]

    def _weights_equal_repeats(self) -> bool:
        return True


def _neighbor_mean(rows: Cells, queries: np.ndarray, k: int) -> np.ndarray:
    """Average over the nearest `k` units of weight, widening the search as needed."""
    tree, mean = KDTree(rows.centers), np.empty(len(queries))
    pending = np.arange(len(queries))
    width = int(1.2 * k / rows.weight.mean()) + 2
    while len(pending):
        width = min(width, tree.n)
        for block in np.array_split(pending, len(pending) * width // 2**18 + 1):
            distance, index = tree.query(queries[block], np.arange(1, width + 1))
            weight = rows.weight[index]
            last = (weight.cumsum(axis=1)[:, :-1] < k).sum(axis=1, keepdims=True)
            radius = np.take_along_axis(distance, last, axis=1)
            is_tied = np.abs(distance - radius) <= 1e-9 * radius
            inside, tied = weight * (~is_tied & (distance < radius)), weight * is_tied
            inside += tied * ((k - inside.sum(axis=1)) / tied.sum(axis=1))[:, None]
            mean[block] = (inside * rows.outcome[index]).sum(axis=1) / k
            if width < tree.n:
                mean[block[is_tied[:, -1]]] = np.nan
        pending, width = pending[np.isnan(mean[pending])], 2 * width
    return mean
