"""Effects estimated as one difference per row, smoothed by any regressor."""

from typing import Any

import numpy as np

from otcate._input import Outcome, Sample, Table, read_target
from otcate.effects._base import BaseEffect
from otcate.models._expectation import classifies, expected_outcome
from otcate.models._fitting import fit_model


class SmoothedEffect(BaseEffect):
    """The common part of `MatchingCATE` and `IPWCATE`."""

    smoother: Any
    pos_label: Any

    def _read_outcome(self, y: Any, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Return `y` as it came, and as numbers: labels become an indicator."""
        target = read_target(y, sample.table)
        return target, Outcome.of(target, self.pos_label).as_numbers(target)

    def _smooth(
        self,
        default: Any,
        table: Table,
        difference: np.ndarray,
        weight: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Fit `smoother_` and `average_effect_` on the rows of positive weight."""
        given = default if self.smoother is None else self.smoother
        smoother = self._prepare(given, "smoother", rng)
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
        return expected_outcome(self.smoother_, table.native, Outcome())

    def _weights_equal_repeats(self) -> bool:
        """A smoother may count rows, as nearest neighbours do."""
        return False
