"""The rule that gives each row its new dose."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from otcate._laws._ties import HEAVY_AT_AN_END, find_ties
from otcate._utils._choices import Choices
from otcate._utils._levels import is_two_valued

_ROUNDING = 1e-6  # Of the doses' range, which allows for float32.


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
        cls, amount: Any, dose: np.ndarray, weight: np.ndarray, choices: Choices
    ) -> Self:
        """Settle the rule on rows of positive weight. A refit keeps the same one."""
        is_number = isinstance(amount, Real) and not isinstance(amount, bool)
        if not (is_number and np.isfinite(float(amount))):
            raise ValueError(
                "`shift` must be one finite number, in the unit of the dose, such as "
                f"-10; got {amount!r}. For any other change of a row's dose, use "
                "counterfactual(X, to=...)."
            )

        def find_heaps() -> tuple[float, ...]:
            if is_two_valued(dose):
                return ()
            ones, alike = np.ones(len(dose)), np.zeros(len(dose), bool)
            return find_ties(dose, weight, ones, alike, HEAVY_AT_AN_END).heavy

        ends = float(dose.min()), float(dose.max())
        ends += choices.make("doses", lambda: ends)
        return cls(
            float(amount), min(ends), max(ends), choices.make("heaps", find_heaps)
        )

    @property
    def rounding(self) -> float:
        """The distance within which two doses are the same."""
        return _ROUNDING * (self.high - self.low)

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
