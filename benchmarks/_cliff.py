"""A threshold, and an input on each side of it."""

from collections.abc import Callable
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
