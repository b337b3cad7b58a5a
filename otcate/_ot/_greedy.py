"""Nearest-neighbour matching without replacement, with no matrix of distances."""

import numpy as np

from otcate._ot._partition import compact_blocks
from otcate._ot._plans import Plan
from otcate._utils._progress import advance


class _Pool:
    """Points in boxed blocks, which can be searched while they are taken away."""

    def __init__(self, points: np.ndarray, priority: np.ndarray) -> None:
        members = compact_blocks(points, max(16, int(np.sqrt(len(points)) / 2)))
        self.priority = priority
        self.width = max(map(len, members))
        self.member = np.zeros((len(members), self.width), np.intp)
        self.place = np.empty(len(points), np.intp)
        # The shape is (axes, blocks, members). A point that is gone is at infinity.
        self.points = np.full((points.shape[1], *self.member.shape), np.inf)
        self.low, self.high = np.empty((2, points.shape[1], len(members)))
        for block, rows in enumerate(members):
            self.member[block, : len(rows)] = rows
            self.place[rows] = block * self.width + np.arange(len(rows))
            self.points[:, block, : len(rows)] = points[rows].T
            self._shrink_box(block)

    def _shrink_box(self, block: int) -> None:
        points = self.points[:, block]
        self.low[:, block] = points.min(axis=1)
        self.high[:, block] = points.max(1, where=points < np.inf, initial=-np.inf)

    def remove(self, index: int) -> None:
        """Take a point out of the pool."""
        block, slot = divmod(self.place[index], self.width)
        self.points[:, block, slot] = np.inf
        self._shrink_box(block)

    def nearest(self, point: np.ndarray) -> int:
        """Return the nearest point left; of several, that of the highest priority."""
        point = point[:, None]
        to_box = _squares(np.minimum(np.maximum(point, self.low), self.high) - point)
        within_reach = _squares(self.points[:, to_box.argmin()] - point).min()
        near = (to_box <= within_reach * (1 + 1e-12)).nonzero()[0]
        distance = _squares(self.points.take(near, 1) - point[:, None])
        best = self.member.take(near, 0)[distance == distance.min()]
        return int(best[self.priority[best].argmax()])


def _squares(offsets: np.ndarray) -> np.ndarray:
    offsets *= offsets
    return offsets.sum(axis=0)


def match_greedily(
    seekers: np.ndarray,
    seeker_at: np.ndarray,
    demand: np.ndarray,
    offers: np.ndarray,
    offer_at: np.ndarray,
    supply: np.ndarray,
    priority: np.ndarray,
) -> Plan:
    """Let each seeker in turn take the nearest supply, until either side runs out.

    Parameters
    ----------
    seekers, offers : ndarray of shape (n_points, n_mediators)
        The distinct points of the two sides.
    seeker_at, demand : ndarray of shape (n_turns,)
        In the order of their turns, each seeker's point and the mass that it takes.
    offer_at, supply : ndarray of shape (n_offers,)
        Each offer's point, in increasing order, and its mass.
    priority : ndarray of shape (len(offers),)
        Decides between points that are equally near.

    Returns
    -------
    Plan
        From turns to offers.
    """
    pool = _Pool(offers, priority)
    bounds = offer_at.searchsorted(np.arange(len(offers) + 1)).tolist()
    next_offer, end, left = bounds[:-1], bounds[1:], supply.tolist()
    n_open = len(offers)
    # A point's nearest stays its nearest while it lasts, so ties cost one search.
    favourite: dict[int, int] = {}
    pairs = []
    wishes = zip(seeker_at.tolist(), demand.tolist(), strict=True)
    for turn, (at, need) in enumerate(wishes):
        while need and n_open:
            advance()
            point = favourite.get(at)
            if point is None or next_offer[point] == end[point]:
                point = favourite[at] = pool.nearest(seekers[at])
            offer = next_offer[point]
            taken = min(need, left[offer])
            pairs.append((turn, offer, taken))
            need -= taken
            left[offer] -= taken
            if not left[offer]:
                next_offer[point] += 1
                if next_offer[point] == end[point]:
                    pool.remove(point)
                    n_open -= 1
    turns, taken_offers, mass = np.array(pairs).T
    return Plan(turns.astype(np.intp), taken_offers.astype(np.intp), mass)
