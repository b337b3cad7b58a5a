"""The ratio of two densities of the dose, as the odds of a classifier.

The classifier tells rows with another dose from rows with their own. Left alone, it
finds only what is plain to see, and so misses how a skewed dose depends on the other
columns. So it also gets the ratio that a working model gives, and corrects that.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._additive._predictors import Predictors
from otcate._doses._law import DoseLaw
from otcate._doses._sample import DoseSample
from otcate._input import Encoded
from otcate._ot._univariate import quantile
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._weights import NEGLIGIBLE

_LARGEST_GUESS = 6.0  # On the scale of log odds.


class Odds(ABC):
    """A learner of how much likelier a dose is after a change, given some columns.

    Attributes
    ----------
    law : DoseLaw
    marks : list of float
        The doses at which the ratio may jump.
    """

    name = "default GAM"

    def __init__(
        self,
        sample: DoseSample,
        given: Encoded,
        weight: np.ndarray,
        counts: np.ndarray | None = None,
    ) -> None:
        self.sample, self.given, self.shift = sample, given, sample.roles.shift
        self.law = DoseLaw.fit(sample, given, weight)
        self.marks = self._find_marks()
        other, *counted = self._other_doses(weight)
        self._counted, every = np.concatenate(counted), np.arange(len(sample))
        both = self._columns(sample.dose, every), self._columns(other, every)
        self._labels = np.arange(2).repeat(len(sample))
        self._learner = None
        if all(weight @ flags for flags in counted):
            predictors = Predictors(
                list(map(np.concatenate, zip(*both, strict=True))),
                np.tile(weight, 2) * self._counted,
                None,
                given.factors,
                counts=None if counts is None else np.tile(counts, 2),
            )
            self._learner = AdditiveLearner(predictors, n_classes=2, within_range=True)

    def _find_marks(self) -> list[float]:
        return list(self.shift.heaps)

    @abstractmethod
    def _other_doses(self, weight: np.ndarray) -> Sequence[np.ndarray]:
        """Return each row's other dose; and which rows count with each of the two."""

    @abstractmethod
    def _guess(self, dose: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the working model's log of the ratio."""

    def _columns(self, dose: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        guess = self._guess(dose, rows).clip(-_LARGEST_GUESS, _LARGEST_GUESS)
        own = [dose, *self.shift.flags(dose, self.marks), self.law.noise(dose, rows)]
        return [*(x[rows] for x in self.given.columns), *own, guess]

    def fit(self, weight: np.ndarray) -> AdditiveFit | None:
        """Fit the rows of positive weight; None if the change concerns none of them."""
        both = np.tile(weight, 2) * self._counted
        if self._learner is None or not all(map(np.any, np.split(both, 2))):
            return None
        return self._learner.fit(self._labels, both)[0]

    def at(
        self, model: AdditiveFit | None, dose: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the ratio for these rows, at these doses."""
        if model is None:
            return np.ones(len(rows))
        chances = model.predict(self._columns(dose, rows)).clip(NEGLIGIBLE)
        return chances[:, 1] / chances[:, 0]


class ShiftOdds(Odds):
    """The density of the rows that arrive at a dose, over that of those who have it."""

    def _find_marks(self) -> list[float]:
        heaps, flags, dose = self.shift.heaps, self.shift.flags, self.sample.dose
        values = np.array([*heaps, *np.add(heaps, self.shift.amount)])
        is_common = [own.sum() >= ENOUGH_ROWS for own in flags(dose, values)]
        places = np.rint(values[is_common] / self.shift.rounding / 2)
        return values[is_common][np.unique(places, return_index=True)[1]].tolist()

    def _other_doses(self, weight: np.ndarray) -> Sequence[np.ndarray]:
        return self.sample.new_dose, self.can_be_reached(), self.sample.moves

    def can_be_reached(self) -> np.ndarray:
        """Flag the rows at whose own dose others may arrive."""
        shift, dose = self.shift, self.sample.dose
        found = shift.is_seen(dose - shift.amount) & bool(shift.amount)
        for heap, is_there in zip(shift.heaps, shift.flags(dose), strict=True):
            if not shift.flags(dose, [heap - shift.amount])[0].any():
                found &= is_there == 0
        return found

    def _guess(self, dose: np.ndarray, rows: np.ndarray) -> np.ndarray:
        density = self.law.log_density
        return density(dose - self.shift.amount, rows) - density(dose, rows)


class MarginalOdds(Odds):
    """The density of a dose among all, over that among people with these columns."""

    def _other_doses(self, weight: np.ndarray) -> Sequence[np.ndarray]:
        """Deal the doses out anew, evenly and without regard to the other columns."""
        values, codes = factorize(self.sample.dose)
        order = np.random.default_rng(0).permutation(len(weight))
        ranks, own = np.empty(len(weight)), weight[order]
        ranks[order] = (own.cumsum() - own / 2) / own.sum()
        dealt = quantile((values, np.bincount(codes, weight)), ranks)
        return dealt, *np.ones((2, len(weight)), bool)

    def _guess(self, dose: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.law.overall(dose) - self.law.log_density(dose, rows)
