"""Intervals for quantiles and their differences, by inverting the curves' errors.

The errors of the curves at these ranks are jointly normal. An interval holds all that a
difference of quantiles can be, while those errors stay within an ellipse. Where the
outcome is continuous, a curve is taken as straight on either side of its quantile, and
that gives the influence over the density. At heaps it is read as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.special import stdtr, stdtrit

from otcate._study._estimate import Estimate, Summary, as_columns, condensed
from otcate._study._estimates import level_of_band, roots_of
from otcate.distributions._law import Law

_WIDE = 2.0  # Standard errors, on either side, over which a slope is taken.
_FARTHEST, _HALVINGS = 9.0, 12  # For the search of a p-value.


@dataclass
class Quantile:
    """One law's value at a rank."""

    law: Law
    rank: float

    @cached_property
    def chance(self) -> Estimate:
        """The law's curve there. Only its error is used."""
        return self.law.chance_near(self.rank)

    @cached_property
    def value(self) -> float:
        """The least value whose chance reaches the rank."""
        return float(self.shifted(np.zeros(1))[0])

    def _places(self, errors: np.ndarray) -> np.ndarray:
        # The error of a share is symmetric on the scale of its arcsine.
        angle = np.arcsin(self.rank**0.5)
        angles = (angle + errors / np.sin(2 * angle)).clip(0, np.pi / 2)
        return self.law.places(np.sin(angles) ** 2)

    def shifted(self, errors: np.ndarray) -> np.ndarray:
        """Return the quantile if the curve were too high by each of these."""
        return self.law.ordered.values[self._places(errors)]

    @cached_property
    def _window(self) -> np.ndarray:
        first, last = self._places(np.array([-_WIDE, _WIDE]) * self.chance.error)
        places = np.arange(first, last + 1)
        return places[np.isfinite(self.law.ordered.values[places])]

    @property
    def slope(self) -> float:
        """One over the density."""
        width = np.ptp(self.law.ordered.values[self._window])
        return width / (2 * _WIDE * self.chance.error or np.inf)

    @property
    def heap(self) -> float:
        """The largest chance that tied rows add to one value nearby."""
        counts = self.law.counts[self._window].clip(1)
        return float((self.law.chances[self._window] * (1 - 1 / counts)).max())


class Combination:
    """A sum of quantiles, each with its sign."""

    def __init__(self, terms: Sequence[tuple[float, Quantile]]) -> None:
        self.terms = terms
        self.value = sum(sign * one.value for sign, one in terms)
        root = np.array([e.influence for e in condensed([q.chance for _, q in terms])])
        self._errors = root @ _directions(root.shape[1])
        spread = np.linalg.norm([sign for sign, _ in terms] @ root)
        heap = max(one.heap for _, one in terms)
        self._heaped = 1.0 if heap >= spread else heap / spread

    @property
    def is_on_a_heap(self) -> bool:
        """Whether it moves only in jumps, within its error."""
        return self._heaped == 1

    @cached_property
    def linear(self) -> Estimate:
        """Its error, as far as that is linear. On a heap only its direction counts."""
        slopes = np.array([one.slope for _, one in self.terms])
        slopes = slopes if slopes.any() else slopes + 1
        pairs = zip(self.terms, slopes, strict=True)
        return reduce(Estimate.__add__, (q.chance * (s * x) for (s, q), x in pairs))

    def limits(self, radius: float) -> tuple[float, float]:
        """Return its least and greatest value, within so many standard errors."""
        sums, open_ends = np.zeros(self._errors.shape[1]), []
        for (sign, one), errors in zip(self.terms, radius * self._errors, strict=True):
            ends = np.array([-1, 0, 1]) * radius * one.chance.error
            values = one.shifted(np.r_[ends, errors])
            if np.isinf(values[2]):  # The quantile may lie beyond the horizon.
                open_ends.append(sign * np.inf)
            if open_ends:
                values = values.clip(max=one.law.ordered.anchors[-1])
            straight = np.interp(errors, ends, values[:3])
            sums += sign * (straight + self._heaped * (values[3:] - straight))
        every = np.r_[sums, self.value, open_ends]
        return float(every.min()), float(every.max())

    def summary(self, level: float, *, tests: bool = True) -> Summary:
        """Return the interval, the error that it implies, and the test against 0."""
        radius = stdtrit(self.linear.freedom, (1 + level) / 2)
        low, high = self.limits(radius)
        error = (high - low) / (2 * radius) if np.isfinite(high - low) else np.nan
        p = self._p_value(radius) if tests else np.nan
        return Summary(self.value, error, low, high, p, self.linear.missing_information)

    def _p_value(self, radius: float) -> float:
        """Find the level whose interval just reaches 0, starting from this radius."""
        if self.value == 0:
            return 1.0
        inner, outer = 0.0, max(_FARTHEST, 2 * radius)
        for _ in range(_HALVINGS):
            low, high = self.limits(radius)
            inner, outer = (inner, radius) if low <= 0 <= high else (radius, outer)
            radius = (inner + outer) / 2
        return float(2 * stdtr(self.linear.freedom, -radius))


@cache
def _directions(n_dimensions: int) -> np.ndarray:
    """Return many unit vectors, as columns, and their opposites."""
    draws = np.random.default_rng(0).normal(size=(n_dimensions, 64 * n_dimensions**2))
    return np.hstack([draws, -draws]) / np.tile(np.linalg.norm(draws, axis=0), 2)


def quantile_lines(
    sums: Sequence[Combination], level: float, *, tests: bool
) -> dict[str, np.ndarray]:
    """Return the columns of a table of them, with a band along all."""
    lines = as_columns(one.summary(level, tests=tests) for one in sums)
    wide = level_of_band(roots_of([one.linear for one in sums]), level)
    low, high = np.transpose(
        [one.limits(stdtrit(one.linear.freedom, (1 + wide) / 2)) for one in sums]
    )
    band = np.minimum(low, lines["low"]), np.maximum(high, lines["high"])
    return lines | {"band_low": band[0], "band_high": band[1]}
