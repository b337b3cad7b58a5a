"""Extending a map from the rows that it was learned on to any others."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from otcate._ot._univariate import beyond_ends, interpolate
from otcate._utils._rows import blocks

_NEIGHBOURS = 8


@dataclass
class PointMap:
    """The map that sends `points` to `images`, with distances over `divisors`.

    Any other row gets a weighted mean of its neighbours' displacements. A weight is
    infinite at its own point and 0 where the point ceases to be a neighbour (Franke
    and Little's form of Shepard's method), which makes the map continuous. On a line,
    where `points` are sorted, it is linear between them, and so stays monotone.
    """

    points: np.ndarray
    images: np.ndarray
    divisors: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the images of `rows`, each independent of the others."""
        if self.points.shape[1] == 1:
            x, knots = rows[:, 0], self.points[:, 0]
            images = interpolate(x, knots, self.images[:, 0]) + beyond_ends(x, knots)
            return images[:, None]
        tree = KDTree(self.points / self.divisors, balanced_tree=False)
        scaled = rows / self.divisors
        moved = np.empty_like(rows)
        # Neighbouring rows, taken in turn, find their part of the tree in the cache.
        order = KDTree(scaled, leafsize=256, balanced_tree=False).indices
        for block in blocks(len(rows)):
            chunk = order[block]
            distance, same = tree.query(scaled[chunk], distance_upper_bound=1e-150)
            seen = distance == 0
            moved[chunk[seen]] = self.images[same[seen]]
            unseen = chunk[~seen]
            moved[unseen] = rows[unseen] + self._displacement(tree, scaled[unseen])
        return moved

    def _displacement(self, tree: KDTree, scaled: np.ndarray) -> np.ndarray:
        # An exact search in many dimensions is a scan of all points. There, a
        # neighbour may be up to 1 + slack times as far as the true one of its rank.
        slack = max(0, tree.m - 4) / 4
        ranks = range(1, min(tree.n, _NEIGHBOURS + 1) + 1)
        distance, near = tree.query(scaled, ranks, eps=slack)
        closeness = distance[:, :1] / distance
        if tree.n > _NEIGHBOURS:
            closeness = closeness - closeness[:, -1:]
        # The floor shares the weight among neighbours that are all equally far.
        weight = closeness**2 + 1e-30
        weight /= weight.sum(axis=1, keepdims=True)
        return np.einsum("nk,nkd->nd", weight, self.images[near] - self.points[near])
