"""Nearest-neighbour regression that takes weights and treats ties alike."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.base import RegressorMixin

from otcate._input import read_table
from otcate._smoothing._cells import (
    USUAL_CELLS,
    Cells,
    assign_cells,
    merge_ties,
    nearest_centre,
    pool,
)
from otcate._utils._levels import distinct_rows
from otcate._utils._weights import effective_size, moments
from otcate.models._kernel import read_weighted_rows
from otcate.models._refitting import Refittable

_CELLS_PER_NEIGHBORHOOD = 32
_BLOCK = 2**18  # Pairs of a query and a neighbour that are held at once.


class NeighborsRegressor(RegressorMixin, Refittable):
    """The mean outcome of the nearest rows, on standardised columns.

    For n rows it averages n^(3/4) of them in one column, and n^(2/3) in more. Rows that
    tie for the last places share them. Only the ratios of the weights matter: they are
    rescaled to sum to their effective size, which stands for n.

    Beyond 2,048 distinct rows, near ones are first pooled into cells, about 32 to a
    neighbourhood, and a query gets the prediction at the centre of its cell.

    Attributes
    ----------
    n_neighbors_ : int
        The number of rows in each average.
    """

    _fitted_last = "_outcome"

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Standardise the rows of `X`, of shape (n_samples, n_features); keep them."""
        self._start_fit()
        X, y, weight = read_weighted_rows(self, X, y, sample_weight)
        weight = weight / weight.max()
        n_rows = round(effective_size(weight))
        rows = merge_ties(X, weight * (n_rows / weight.sum()), y)
        self.n_neighbors_ = k = round(n_rows ** (3 / 4 if X.shape[1] == 1 else 2 / 3))

        self._origin = np.median(rows.centres, axis=0)
        centres = rows.centres - self._origin
        spread = np.sqrt(moments(centres, rows.weight)[1])
        self._scale = np.where(spread > 0, spread, np.inf)
        rows = rows._replace(centres=centres / self._scale)

        n_cells = max(USUAL_CELLS, _CELLS_PER_NEIGHBORHOOD * n_rows // k)
        self._is_pooled = len(rows.weight) > n_cells
        if self._is_pooled:
            rows = pool(rows, assign_cells(rows.centres, rows.weight, n_cells))
            rows = rows._replace(outcome=_neighbor_mean(rows, rows.centres, k))
        self._centres, self._weight, self._outcome = rows
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the neighbours' mean outcome, of shape (n_queries,)."""
        table = read_table(self, X, reset=False)
        queries = table.numbers(range(table.n_columns))
        queries = ((queries - self._origin) / self._scale).clip(-1e150, 1e150)
        if self._is_pooled:
            return self._outcome[nearest_centre(queries, self._centres)]
        first, inverse = distinct_rows(queries.T)
        rows = Cells(self._centres, self._weight, self._outcome)
        return _neighbor_mean(rows, queries[first], self.n_neighbors_)[inverse]


def _neighbor_mean(rows: Cells, queries: np.ndarray, k: int) -> np.ndarray:
    """Average over the nearest `k` units of weight, widening the search as needed."""
    tree, mean = KDTree(rows.centres), np.empty(len(queries))
    pending = np.arange(len(queries))
    width = int(1.2 * k / rows.weight.mean()) + 2
    while len(pending):
        width = min(width, tree.n)
        for block in np.array_split(pending, len(pending) * width // _BLOCK + 1):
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
