"""The distribution of the outcome under one regime, and what follows from it."""

from functools import reduce

import numpy as np
from scipy.special import softmax

from otcate._study._estimate import Estimate
from otcate._study._scores import Contrast, Regime
from otcate.distributions._ordered import Ordered

ROUNDING = 1e-12
_MOST_ITERATIONS, _TOLERANCE = 30, 1e-3


class Law:
    """The robust scores give the chance of each stretch between two anchors.

    Within a stretch, the group's own rows share it by their balanced weights. So the
    law has the heaps and the gaps of the data, and its curve never falls.

    Attributes
    ----------
    chances : ndarray of shape (n_values,)
        That of each of the `Ordered.values`.
    counts : ndarray of shape (n_values,)
        The number of the group's rows at each.
    leverage : ndarray of shape (n_rows,)
        Each row's share of the group's weight.
    """

    def __init__(
        self, ordered: Ordered, below: np.ndarray, contrast: Contrast, regime: Regime
    ) -> None:
        sample, score = contrast.study.sample, regime.score(contrast, below)
        self.ordered, self.group = ordered, regime.outcome
        self.sample, self.sampling = sample, contrast.study.sampling
        self.leverage = score.leverage(sample.weight)
        self.edges = [score.estimate(sample.weight, k) for k in range(len(below))]
        self.stretch = ordered.anchors.searchsorted(ordered.values)
        people = (self.leverage > 0) * (1 if sample.counts is None else sample.counts)
        n_values = len(ordered.values)
        self.counts = np.bincount(ordered.codes, people, n_values)

        errors = score.terms[0].values
        gaps = [edge.value for edge in self.edges] - below @ self.leverage
        self._balanced = _balance(self.leverage, below, errors, gaps, self.size)
        seen = np.bincount(ordered.codes, self._balanced * ordered.mass, n_values)
        # Where the group has no rows, those of the others say how the values lie.
        pooled = np.bincount(ordered.codes, sample.weight * ordered.mass, n_values)
        totals = self._sum_stretches(seen)
        within = np.where(totals[self.stretch] > 0, seen, pooled)
        self.within = within / self._sum_stretches(within)[self.stretch]
        stretches = np.diff(self._rising(contrast), prepend=0, append=1)
        self.chances = stretches[self.stretch] * self.within
        self._scaling = stretches / np.where(totals > 0, totals, np.inf)
        self._held = np.flatnonzero(self.chances > ROUNDING / n_values)
        self._cumulative = self.chances[self._held].cumsum()

    def _sum_stretches(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.stretch, values, len(self.edges) + 1)

    def _rising(self, contrast: Contrast) -> np.ndarray:
        """Return the chances at the anchors: sorted, and between 0 and 1.

        Beyond all of a group's values, a chance is 0 or 1, as in the table.
        """
        chances = np.clip([edge.value for edge in self.edges], 0, 1)
        reached = self._sum_stretches(self.counts).cumsum()
        chances[reached[:-1] == 0], chances[reached[:-1] == reached[-1]] = 0, 1
        is_timed = contrast.study.censoring is not None  # Then the last must stay.
        return np.sort(chances.clip(max=chances[-1] if is_timed else 1))

    @property
    def size(self) -> float:
        """The effective number of rows behind it."""
        return self.sample.size_under(self.leverage)

    @property
    def reach(self) -> float:
        """The chance of a finite value: 1, or the risk by the horizon."""
        return float(self.chances.sum(where=np.isfinite(self.ordered.values)))

    def mean_of(self, function: np.ndarray) -> Estimate:
        """Return the mean of a function of the outcome, given at each of its values."""
        ordered, means = self.ordered, self._sum_stretches(self.within * function)
        rest = self._scaling[self.stretch] * (function - means[self.stretch])
        inside = Estimate.of_mean(
            rest[ordered.codes] * ordered.mass, self._balanced, self.sampling
        )
        steps = zip(self.edges, -np.diff(means), strict=True)
        parts = (edge * step for edge, step in steps if abs(step) > 0)
        total = reduce(Estimate.__add__, parts, inside)
        return total.like(float(self.chances @ function), total.influence)

    def chance(self, value: float) -> Estimate:
        """Return the chance to lie at or below a value."""
        return self.mean_of(1.0 * (self.ordered.values <= value))

    def places(self, ranks: np.ndarray) -> np.ndarray:
        """Return the quantiles at these ranks, as places in `Ordered.values`."""
        found = self._cumulative.searchsorted(ranks - ROUNDING)
        return self._held.take(found, mode="clip")

    def chance_near(self, rank: float) -> Estimate:
        """Return the `chance` that is nearest to a rank, short of 0 and 1."""
        gaps = np.abs(self._cumulative[:-1] - rank)
        place = self._held[gaps.argmin() if len(gaps) else 0]
        return self.chance(self.ordered.values[place])


def _balance(
    leverage: np.ndarray,
    below: np.ndarray,
    errors: np.ndarray,
    gaps: np.ndarray,
    size: float,
) -> np.ndarray:
    """Tilt a group's weights until its predicted chances have the target's means.

    The `gaps` between those means are what the scores correct at the anchors. Balance
    carries that correction to all other values. A ridge keeps it from following noise
    in a small group.
    """
    rows = np.flatnonzero(leverage)
    own, chances = leverage[rows], below[:, rows] - errors[:, rows]
    chances -= (chances @ own + gaps)[:, None]
    ridge, tilt = np.eye(len(gaps)) / size, np.zeros(len(gaps))
    weight = own
    for _ in range(_MOST_ITERATIONS):
        means = chances @ weight
        spread = (chances * weight) @ chances.T - np.outer(means, means)
        step = np.linalg.solve(spread + ridge, means + ridge @ tilt)
        change = np.abs(step @ chances).max()
        tilt -= step / max(change, 1)
        weight = softmax(np.log(own) + tilt @ chances)
        if change < _TOLERANCE:
            break
    return np.bincount(rows, weight, len(leverage))
