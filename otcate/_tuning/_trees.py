"""scikit-learn's boosted trees, grown in stages for as long as held-out rows gain."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from threadpoolctl import ThreadpoolController

from otcate._utils._progress import advance

STAGES = 8, 12, 20, 30, 40, 50, 60  # The trees that each adds.
RATE = 0.2
_BINS = np.linspace(0, 1, 255)[1:-1]


@dataclass(frozen=True)
class Bins:
    """Turns columns into ranks. The trees would do so too, but slowly under weights."""

    edges: list[np.ndarray]

    @classmethod
    def of(cls, columns: Sequence[np.ndarray]) -> Self:
        """Cut between the values of each column: between all, or at 253 quantiles."""
        edges = []
        for x in map(np.sort, columns):
            values = np.unique(x)
            cuts = values[:-1] / 2 + values[1:] / 2
            if len(cuts) > len(_BINS):
                places = cuts.searchsorted(x[(_BINS * len(x)).astype(np.intp)])
                cuts = cuts[np.unique(places.clip(max=len(cuts) - 1))]
            edges.append(cuts)
        return cls(edges)

    def ranks(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Return an array of rows by columns."""
        pairs = zip(self.edges, columns, strict=True)
        return np.column_stack([e.searchsorted(x).astype(np.uint8) for e, x in pairs])


@dataclass(frozen=True)
class Forest:
    """One stage of trees."""

    model: BaseEstimator
    unit: float

    @classmethod
    def grow(
        cls,
        X: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        n_trees: int,
        rate: float = RATE,
    ) -> Self:
        """Fit the rows of positive weight. A weight of 1 is one row's information."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        advance()
        rows = np.flatnonzero(weight > 0)
        unit = float(np.sqrt(np.average(y**2, weights=weight))) or 1.0
        model = HistGradientBoostingRegressor(
            learning_rate=rate,
            max_iter=n_trees,
            max_leaf_nodes=6,
            min_samples_leaf=10,
            l2_regularization=10.0,
            early_stopping=False,
            random_state=0,
        )
        with _one_thread():
            return cls(model.fit(X[rows], y[rows] / unit, weight[rows]), unit)

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Return the sum of the trees at each row."""
        with _one_thread():
            return self.unit * self.model.predict(X)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def _one_thread() -> AbstractContextManager:
    """Small trees gain nothing from threads, and stall if the cores are busy."""
    return _thread_pools().limit(limits=1)


def improving(
    start: np.ndarray, stages: Iterable[np.ndarray], margin: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Count and yield the losses after each stage, while they fall by `margin`."""
    least = start.sum()
    for k, losses in enumerate(stages, 1):
        if losses.sum() >= least - margin:
            return
        least = losses.sum()
        yield k, losses
