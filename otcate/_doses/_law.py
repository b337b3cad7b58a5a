"""A working model of the dose, given other columns: which doses people like one get."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._doses._sample import DoseSample
from otcate._doses._shift import Shift
from otcate._input import Encoded
from otcate._laws._classes import Unordered
from otcate._laws._noise import LocationScale, fit_location_scale
from otcate._laws._parents import Parents
from otcate._laws._scale import LogScale
from otcate._utils._choices import Choices
from otcate._utils._levels import ENOUGH_ROWS
from otcate._utils._weights import NEGLIGIBLE, moments

_FARTHEST = 5.0  # Standard deviations. The working model says nothing beyond them.


@dataclass(frozen=True)
class DoseLaw:
    """Each row's chances of the heaps; and its mean and spread of all other doses.

    Attributes
    ----------
    chances : ndarray of shape (n_heaps + 1, n_rows)
        The last is that of all other doses.
    shares : ndarray of shape (n_heaps + 1,)
        Their means.
    law : LocationScale
        That of the other doses. Only its scale is used.
    mean, spread : ndarray of shape (n_rows,)
        On that scale. They give the noise a mean of 0 and a deviation of 1.
    reach : (float, float)
        The noise beyond which no row is expected.
    pooled : (float, float)
        The mean and the spread of all rows together.
    """

    shift: Shift
    chances: np.ndarray
    shares: np.ndarray
    law: LocationScale
    mean: np.ndarray
    spread: np.ndarray
    reach: tuple[float, float]
    pooled: tuple[float, float]

    @classmethod
    def fit(cls, sample: DoseSample, given: Encoded, weight: np.ndarray) -> Self:
        """Fit the rows of positive `weight`, and describe all."""
        shift, n_rows = sample.roles.shift, len(sample)
        rows, n_classes = np.flatnonzero(weight), len(shift.heaps) + 1
        dose, weight = sample.dose[rows], weight[rows]
        names = [(str(k), 0) for k in range(len(given.columns))]
        columns, alike = [x[rows] for x in given.columns], np.zeros(len(rows), bool)
        parents = Parents(
            columns, names, given.factors, weight, alike, Choices(), "reml"
        )

        codes, chances = _classes(shift, dose), np.ones((1, n_rows))
        if n_classes > 1:
            classes, _ = Unordered.fit(parents.within("class"), codes, n_classes)
            chances = classes.chances(given.columns, n_rows).clip(NEGLIGIBLE)
        shares = np.bincount(codes, weight, n_classes) / weight.sum()

        others = np.flatnonzero(codes == n_classes - 1)
        others = others if len(others) else np.arange(len(dose))
        law, _ = fit_location_scale(parents.within("numbers", others), dose[others])
        mean, spread = law.moments_by_row(given.columns, n_rows)
        centre, variance = moments(*law.masses)
        size = float(variance**0.5) or shift.rounding
        noise = (law.noise - centre) / size
        # A tail that thins out slowly goes on; one that ends at once does not.
        k = int(law.middles.searchsorted(min(ENOUGH_ROWS / len(others), 0.25)))
        reach = 2 * noise[0] - noise[k], 2 * noise[-1] - noise[-1 - k]
        mean, spread = mean + spread * centre, spread * size
        values = law.scale.to(dose[others]) if law.scale else dose[others]
        centre, variance = moments(values, weight[others])
        pooled = float(centre), float(variance**0.5) or shift.rounding
        return cls(shift, chances, shares, law, mean, spread, reach, pooled)

    def _scaled(self, dose: np.ndarray) -> np.ndarray:
        return self.law.scale.to(dose) if self.law.scale else dose

    def noise(self, dose: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return how many spreads these doses lie above these rows' means."""
        own = (self._scaled(dose) - self.mean[rows]) / self.spread[rows]
        return own.clip(-_FARTHEST, _FARTHEST)

    def log_density(self, dose: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return it, for normal noise; at a heap, the log of its chance."""
        chances = self.chances[_classes(self.shift, dose), rows]
        return self._logs(dose, chances, self.noise(dose, rows), self.spread[rows])

    def overall(self, dose: np.ndarray) -> np.ndarray:
        """Return the same for a row of which nothing else is known."""
        mean, spread = self.pooled
        noise = ((self._scaled(dose) - mean) / spread).clip(-_FARTHEST, _FARTHEST)
        chances = self.shares[_classes(self.shift, dose)].clip(NEGLIGIBLE)
        return self._logs(dose, chances, noise, spread)

    def _logs(
        self,
        dose: np.ndarray,
        chances: np.ndarray,
        noise: np.ndarray,
        spread: np.ndarray | float,
    ) -> np.ndarray:
        # The density is for each share of the doses' range, so that no unit matters.
        slope, scale = (self.shift.high - self.shift.low) / spread, self.law.scale
        if isinstance(scale, LogScale):
            slope = slope * scale.slope(dose.clip(*scale.seen))
        is_other = _classes(self.shift, dose) == len(self.shift.heaps)
        return np.log(chances) + (np.log(slope) - noise**2 / 2) * is_other

    def is_beyond(self, dose: np.ndarray, rows: np.ndarray, most: float) -> np.ndarray:
        """Flag the rows whose like are not seen at these doses.

        A heap counts as not seen if it is `most` times rarer for them than for all.
        """
        codes = _classes(self.shift, dose)
        noise = (self._scaled(dose) - self.mean[rows]) / self.spread[rows]
        is_far = (noise < self.reach[0] - 1e-6) | (noise > self.reach[1] + 1e-6)
        is_rare = most * self.chances[codes, rows] < self.shares[codes]
        is_unseen = self.shares[codes] == 0
        return is_unseen | is_rare | (is_far & (codes == len(self.shift.heaps)))


def _classes(shift: Shift, dose: np.ndarray) -> np.ndarray:
    """Return the place of each dose among the heaps; for all others, their number."""
    return np.argmax([*shift.flags(dose), np.ones(len(dose))], axis=0)
