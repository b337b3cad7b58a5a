"""Measures of a law's spread, and intervals for the effects on them."""

import numpy as np
from scipy.special import ndtri

from otcate._study._estimate import Estimate, Summary
from otcate.distributions._law import Law


def variance(law: Law) -> Estimate:
    """Return the mean squared distance from the mean."""
    values = law.ordered.values
    return law.mean_of((values - law.chances @ values) ** 2)


def gini(law: Law) -> Estimate:
    """Return half the mean gap between two people, over the mean."""
    values, chances = law.ordered.values, law.chances
    below, sums = chances.cumsum(), (chances * values).cumsum()
    gaps = law.mean_of(values * (2 * below - 1) + sums[-1] - 2 * sums)
    # A row counts twice, as either of the two people.
    return gaps.like(gaps.value / 2, gaps.influence) / law.mean_of(values)


def skewness(estimate: Estimate) -> float:
    """Return that of its error: near 1 if one row pulls it up, and 0 if many do."""
    return float(((estimate.influence / (estimate.error or 1)) ** 3).sum())


def lopsided_summary(estimate: Estimate, level: float) -> Summary:
    """Return an interval that reaches further on the side of the far values.

    A sample that happens to lack them has both a smaller estimate and a smaller error.
    The further length is the first term of the Edgeworth series (Hall, 1992).
    """
    line, z = estimate.summary(level), ndtri((1 + level) / 2)
    more = skewness(estimate) * (2 * z**2 + 1) / 6 * estimate.error
    low, high = line.low + min(more, 0), line.high + max(more, 0)
    # The test allows as much, if 0 lies on that side.
    nearer = float(np.median([0, estimate.value, estimate.value + more]))
    p_value = estimate.like(nearer, estimate.influence).summary(level).p_value
    return line._replace(low=low, high=high, p_value=p_value)
