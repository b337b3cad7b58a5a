"""Effects estimated as one difference per row, smoothed by any regressor."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import Numbers, Sample, Table, find_outcome
from otcate._utils._types import Label
from otcate.effects._base import BaseEffect
from otcate.models._expectation import classifies, expected_outcome
from otcate.models._fitting import fit_model


class SmoothedEffect(BaseEffect):
    """The common part of `MatchingCATE` and `IPWCATE`."""

    pos_label: Label

    @abstractmethod
    def predict(self, X: ArrayLike, *, treatment: Any = None) -> np.ndarray:
        """Return each row's effect."""

    def _read_outcome(self, sample: Sample) -> np.ndarray:
        """Return `y` as numbers: labels become an indicator."""
        y = sample.target
        self._outcome = self._choices.make(
            "outcome", lambda: find_outcome(y, self.pos_label)
        )
        return self._outcome.as_numbers(y)

    def _smooth(
        self,
        default: BaseEstimator,
        table: Table,
        difference: np.ndarray,
        weight: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Fit `smoother_` and `average_effect_` on the rows of positive weight."""
        smoother = self._prepare("smoother", rng, default)
        if classifies(smoother):
            raise TypeError(
                "`smoother` averages differences, so it must be a regressor, even for "
                f"a binary outcome; got {smoother!r}."
            )
        rows = np.flatnonzero(weight > 0)
        difference, weight = difference[rows], weight[rows]
        self.smoother_ = fit_model(smoother, table.take(rows), difference, weight)
        self.average_effect_ = float(np.average(difference, weights=weight))

    def _smoothed(self, table: Table) -> np.ndarray:
        return expected_outcome(self.smoother_, table.native, Numbers())

    def _weights_equal_repeats(self) -> bool:
        """A smoother may count rows, as nearest neighbours do."""
        return False
