"""A working model of one column given others: which values people like one have."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from otcate._input import Encoded
from otcate._laws._classes import Unordered
from otcate._laws._noise import LocationScale, Noise, fit_location_scale
from otcate._laws._parents import Columns, Parents
from otcate._laws._scale import LogScale
from otcate._utils._choices import Choices
from otcate._utils._levels import ENOUGH_ROWS
from otcate._utils._rows import wide_blocks
from otcate._utils._weights import NEGLIGIBLE, moments

ROUNDING = 1e-6  # Of a column's range, which allows for float32.
_FARTHEST = 5.0  # Standard deviations. The working model says nothing beyond them.


class Place(NamedTuple):
    """Where some values lie in their rows' laws.

    Attributes
    ----------
    noise : ndarray
        How many deviations each lies above its mean.
    log_density : ndarray
        That of normal noise; at a heap, the log of its chance.
    rarity : ndarray
        How many times rarer its heap is for its row than for all. It is infinite for a
        value beyond all noise that was seen.
    """

    noise: np.ndarray
    log_density: np.ndarray
    rarity: np.ndarray


@dataclass(frozen=True)
class WorkingLaw:
    """The chances of some `heaps` or labels, and a mean and a spread of all others.

    Attributes
    ----------
    heaps : ndarray
    span : float
        The width of the column's range.
    shares : ndarray of shape (n_heaps + 1,)
        The share of each heap among all rows; and last, that of the other values.
    classes : Unordered or None
        Their chances.
    numbers : LocationScale or None
    reach : (float, float)
        The noise beyond which no row is expected.
    """

    heaps: np.ndarray
    span: float
    shares: np.ndarray
    classes: Unordered | None
    numbers: LocationScale | None
    reach: tuple[float, float] = 0.0, 0.0

    @classmethod
    def fit(
        cls, x: np.ndarray, heaps: np.ndarray, given: Encoded, weight: np.ndarray
    ) -> Self:
        """Fit the rows of positive `weight`."""
        rows = np.flatnonzero(weight)
        x, weight = x[rows], weight[rows]
        columns = [own[rows] for own in given.columns]
        names = [("", k) for k in range(len(columns))]
        one_group = np.zeros(len(rows), bool)
        parents = Parents(
            columns, names, given.factors, weight, one_group, Choices(), "reml"
        )
        span = float(np.ptp(x)) or 1.0
        codes, n_classes = _classes(x, heaps, span), len(heaps) + 1
        shares = np.bincount(codes, weight, n_classes) / weight.sum()
        classes = None
        if len(heaps):
            classes, _ = Unordered.fit(parents.within("class"), codes, n_classes)
        others = np.flatnonzero(codes == len(heaps))
        if not len(others):
            return cls(heaps, span, shares, classes, None)
        law, _ = fit_location_scale(parents.within("numbers", others), x[others])
        # A tail that thins out slowly goes on; one that ends at once does not.
        k = int(law.middles.searchsorted(min(ENOUGH_ROWS / len(others), 0.25)))
        low, high = 2 * law.noise[[0, -1]] - law.noise[[k, -1 - k]]
        return cls(heaps, span, shares, classes, law, (low, high))

    def without_parents(self, x: np.ndarray, weight: np.ndarray) -> Self:
        """Return the law, on the same scale, of a row of which nothing is known."""
        if (law := self.numbers) is not None:
            own = (weight > 0) & (_classes(x, self.heaps, self.span) == len(self.heaps))
            noise = Noise.of(law.scale.to(x[own]) if law.scale else x[own], weight[own])
            law = LocationScale(noise.noise, noise.edges, scale=law.scale)
        return replace(self, classes=None, numbers=law)

    def place(self, x: np.ndarray, parents: Columns) -> Place:
        """Return where these values lie, given these parents."""
        codes = _classes(x, self.heaps, self.span)
        chance, is_other = self._chances(codes, parents), codes == len(self.heaps)
        if (law := self.numbers) is None:
            rarity = np.where(is_other, np.inf, self.shares[codes] / chance)
            return Place(np.zeros(len(x)), np.log(chance), rarity)

        mean, spread = law.moments(parents, len(x))
        noise = ((law.scale.to(x) if law.scale else x) - mean) / spread
        low, high = self.reach
        room = ROUNDING * self.span if law.scale is None else 0.0
        is_far = is_other & ((noise < low - room) | (noise > high + room))
        centre, variance = moments(*law.masses)
        size = float(variance**0.5) or ROUNDING * self.span
        noise = ((noise - centre) / size).clip(-_FARTHEST, _FARTHEST)
        slope = self.span / size / spread  # With the span, no unit matters.
        if isinstance(law.scale, LogScale):
            slope = slope * law.scale.slope(x.clip(*law.scale.seen))
        logs = np.log(chance) + (np.log(slope) - noise**2 / 2) * is_other
        return Place(noise, logs, np.where(is_far, np.inf, self.shares[codes] / chance))

    def _chances(self, codes: np.ndarray, parents: Columns) -> np.ndarray:
        found = self.shares[codes]
        if self.classes:
            for rows in wide_blocks(len(codes), len(self.shares)):
                own, given = codes[rows], [column[rows] for column in parents]
                chances = self.classes.chances(given, len(own))
                found[rows] = chances[own, np.arange(len(own))]
        return found.clip(NEGLIGIBLE)


def _classes(x: np.ndarray, heaps: np.ndarray, span: float) -> np.ndarray:
    """Return each value's place among sorted heaps; for all others, their number."""
    if not len(heaps):
        return np.zeros(len(x), np.intp)
    nearest = ((heaps[:-1] + heaps[1:]) / 2).searchsorted(x)
    return np.where(np.abs(x - heaps[nearest]) <= ROUNDING * span, nearest, len(heaps))
