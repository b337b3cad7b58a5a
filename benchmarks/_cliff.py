"""A threshold, and an input on each side of it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd


class Cliff(NamedTuple):
    """A threshold that can change an estimate.

    Attributes
    ----------
    name : str
        Plain words for a table in the docs.
    make : callable
        From a setting and a seed to `X`, whose treatment is the column ``"t"``, to `y`,
        and to keyword arguments for `MutatisMutandisCATE`.
    below, above : float
        Two settings that give nearly the same data, one on each side of the threshold.
    """

    name: str
    make: Callable[[float, int], tuple[pd.DataFrame, np.ndarray, dict]]
    below: float
    above: float


def bisected(
    name: str, make: Callable, side: Callable, low: float, high: float
) -> Cliff:
    """Return the cliff between two knobs, at which the `side` of an input changes.

    It lies elsewhere in each sample, so its settings are 0 and 1.
    """

    @cache
    def knobs(seed: int) -> list[float]:
        ends, first = [low, high], side(make(low, seed))
        if side(make(high, seed)) == first:
            raise ValueError(f"{name}: both ends are on one side, with seed {seed}.")
        for _ in range(10):
            middle = sum(ends) / 2
            ends[side(make(middle, seed)) != first] = middle
        return ends

    return Cliff(name, lambda k, seed: make(knobs(seed)[int(k)], seed), 0, 1)
