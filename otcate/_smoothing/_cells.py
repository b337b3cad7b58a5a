"""Pooling rows: equal ones exactly, and near ones into small cells."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from sklearn.metrics import pairwise_distances_argmin

from otcate._utils._levels import distinct_rows

USUAL_CELLS = 2048
"""With so many cells, pooling moves a local mean far less than its noise does."""

_MOST_FOR_A_TREE = 5  # Columns. With more, all distances are computed.


class Cells(NamedTuple):
    """Groups of rows: each one's centre, total weight and mean outcome."""

    centres: np.ndarray
    weight: np.ndarray
    outcome: np.ndarray


def merge_ties(points: np.ndarray, weight: np.ndarray, outcome: np.ndarray) -> Cells:
    """One cell for each distinct row, in lexicographic order."""
    first, cell = distinct_rows(points.T)
    total = np.bincount(cell, weight)
    return Cells(points[first], total, np.bincount(cell, weight * outcome) / total)


def nearest_centre(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The index of the centre nearest to each point."""
    if points.shape[1] <= _MOST_FOR_A_TREE:
        return KDTree(centres).query(points)[1]
    middle = np.median(centres, axis=0)
    # Row-major arrays let scikit-learn work in small blocks.
    points, centres = (np.subtract(x, middle, order="C") for x in (points, centres))
    return pairwise_distances_argmin(points, centres)


def assign_cells(points: np.ndarray, weight: np.ndarray, n_cells: int) -> np.ndarray:
    """Number the cell of each of these distinct, sorted points.

    The seeds are spread evenly through the weight, so cells are small where rows are
    dense, and neither chance nor the order of the rows plays a part.
    """
    if len(points) <= n_cells:
        return np.arange(len(points))
    # An irrational offset keeps the marks off the boundaries between rows.
    marks = (np.arange(n_cells) + np.sqrt(0.2)) / n_cells * weight.sum()
    seeds = points[np.unique(np.searchsorted(weight.cumsum(), marks))]
    cell = nearest_centre(points, seeds)
    return (np.bincount(cell) > 0).cumsum()[cell] - 1


def pool(rows: Cells, cell: np.ndarray) -> Cells:
    """Replace the rows of each cell by their weighted mean."""
    total = np.bincount(cell, rows.weight)
    share = rows.weight / total[cell]
    centres = np.column_stack([np.bincount(cell, share * x) for x in rows.centres.T])
    return Cells(centres, total, np.bincount(cell, share * rows.outcome))
