"""The rule that gives each row its new dose."""

from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from otcate._doses._law import ROUNDING
from otcate._laws._ties import HEAVY_AT_AN_END, find_ties
from otcate._utils._choices import Choices
from otcate._utils._levels import ENOUGH_ROWS, is_two_valued


@dataclass(frozen=True)
class Shift:
    """Adds an `amount` to each dose, unless that leaves the range `low` to `high`.

    Attributes
    ----------
    heaps : tuple of float
        The doses that many rows share, as non-smokers share 0.
    """

    amount: float
    low: float
    high: float
    heaps: tuple[float, ...]

    @classmethod
    def of(
        cls, amount: float, dose: np.ndarray, weight: np.ndarray, choices: Choices
    ) -> Self:
        """Settle the rule on rows of positive weight. A refit keeps the same one."""
        is_number = isinstance(amount, Real) and not isinstance(amount, bool)
        if not (is_number and np.isfinite(float(amount))):
            raise ValueError(
                "`shift` must be one finite number, in the unit of the dose, such as "
                f"-10; got {amount!r}. For any other change of a row's dose, use "
                "counterfactual(X, to=...)."
            )

        own = float(dose.min()), float(dose.max())
        ends = *own, *choices.make("doses", lambda: own)
        heaps = choices.make("heaps", lambda: find_heaps(dose, weight))
        return cls(float(amount), min(ends), max(ends), heaps)

    @property
    def rounding(self) -> float:
        """The distance within which two doses are the same."""
        return ROUNDING * (self.high - self.low)

    def is_seen(self, dose: np.ndarray) -> np.ndarray:
        """Flag the doses within the range."""
        return (dose >= self.low - self.rounding) & (dose <= self.high + self.rounding)

    def apply(self, dose: np.ndarray, sign: int = 1) -> np.ndarray:
        """Return the new doses; with a `sign` of -1, those of the opposite shift."""
        shifted = dose + sign * self.amount
        return np.where(self.is_seen(shifted), shifted, dose)

    def flags(
        self, dose: np.ndarray, values: ArrayLike | None = None
    ) -> list[np.ndarray]:
        """Return a column of 0 and 1 for each heap, or for each of other `values`."""
        marked = np.array(self.heaps if values is None else values)
        return [1.0 * (np.abs(dose - value) <= self.rounding) for value in marked]

    def columns(self, dose: np.ndarray) -> list[np.ndarray]:
        """Return what a default regression gets, so that it can jump at a heap."""
        return [dose, *self.flags(dose)]

    def marks(self, dose: np.ndarray) -> list[float]:
        """Return the heaps, and the common doses to which they move."""
        arrivals = np.add(self.heaps, self.amount)
        is_new = np.sum(self.flags(arrivals), axis=0) == 0
        is_common = [own.sum() >= ENOUGH_ROWS for own in self.flags(dose, arrivals)]
        return [*self.heaps, *arrivals[is_new & np.array(is_common, bool)]]

    def can_be_reached(self, dose: np.ndarray) -> np.ndarray:
        """Return, for a sample's doses, how far each stands for rows that arrive.

        That is 0 or 1, but at the two ends. A shift that is shorter than the gap to the
        next dose leaves a row near the first end, and brings none near the last.
        """
        found = 1.0 * self.is_seen(dose - self.amount)
        ahead = np.sign(self.amount) * dose
        if np.ptp(ahead):
            is_first, is_last = ahead == ahead.min(), ahead == ahead.max()
            gaps = (
                ahead[~is_first].min() - ahead.min(),
                ahead.max() - ahead[~is_last].max(),
            )
            first, last = np.minimum(abs(self.amount) / np.array(gaps), 1)
            found[is_first] = np.maximum(found[is_first], 1 - first)
            found[is_last] *= last
        for heap, is_there in zip(self.heaps, self.flags(dose), strict=True):
            if not self.flags(dose, [heap - self.amount])[0].any():
                found *= 1 - is_there
        return found


def find_heaps(x: np.ndarray, weight: np.ndarray) -> tuple[float, ...]:
    """Return the values that many rows share. Two values need no further column."""
    if is_two_valued(x):
        return ()
    ones, one_group = np.ones(len(x)), np.zeros(len(x), bool)
    return find_ties(x, weight, ones, one_group, HEAVY_AT_AN_END).heavy
