"""Shapley values as weighted sums over coalitions."""

from collections import defaultdict
from itertools import product
from math import comb

import numpy as np

_MOST_EXACT = 10
_ORDERINGS = 128


def coalition_weights(order: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return coalitions, and the weight of each in each player's Shapley value.

    Parameters
    ----------
    order : ndarray of shape (n_players,)
        The players, in the order that sampled orderings shuffle.
    seed : int
        Used beyond 10 players, where orderings are drawn in mirrored pairs.

    Returns
    -------
    coalitions : ndarray of shape (n_coalitions, n_players), bool
        The empty one, whose worth is taken as zero, is left out.
    weights : ndarray of shape (n_coalitions, n_players)
    """
    n = len(order)
    if n <= _MOST_EXACT:
        coalitions = np.array(list(product([False, True], repeat=n))[1:])
        # The chance that a player arrives to find a given set of `size` others.
        chance = np.array([1 / (n * comb(n - 1, size)) for size in range(n)] + [0])
        sizes = coalitions.sum(axis=1, keepdims=True)
        return coalitions, np.where(coalitions, chance[sizes - 1], -chance[sizes])

    rng = np.random.default_rng(seed)
    drawn = [rng.permutation(order) for _ in range(_ORDERINGS // 2)]
    weights: dict[tuple[bool, ...], np.ndarray] = defaultdict(lambda: np.zeros(n))
    for ordering in drawn + [ordering[::-1] for ordering in drawn]:
        present = np.zeros(n, bool)
        for player in ordering:
            weights[tuple(present)][player] -= 1 / _ORDERINGS
            present[player] = True
            weights[tuple(present)][player] += 1 / _ORDERINGS
    del weights[(False,) * n]
    return np.array(list(weights)), np.array(list(weights.values()))
