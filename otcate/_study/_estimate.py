"""An estimate with its sampling error: arithmetic, intervals, bands and tests.

How the rows were sampled, such as in clusters, matters to an error here and nowhere
else: in `Estimate.of_mean`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc, ndtr, stdtr, stdtrit

from otcate._utils._rows import blocks
from otcate.effects._contrasts import SCALES


class Summary(NamedTuple):
    """What a table says of one estimate."""

    estimate: float
    standard_error: float
    low: float
    high: float
    p_value: float


@dataclass(frozen=True)
class Estimate:
    """A value, and each independent unit's influence on it.

    Sums, products, ratios and powers of estimates are estimates, by the delta method.
    """

    value: float
    influence: np.ndarray

    @classmethod
    def of_mean(
        cls,
        values: np.ndarray,
        weight: np.ndarray,
        clusters: np.ndarray | None,
        pull: np.ndarray | None = None,
    ) -> "Estimate":
        """Return a weighted mean. The units are the rows, or their `clusters`.

        An influence is the change when the unit is left out (the jackknife). The plain
        sandwich is too small where a few units carry much of the weight. If the
        `values` hold a regression's residuals, `pull` is each row's share in that fit.
        """
        total = weight.sum()
        mean = weight @ values / total
        if clusters is not None:
            sums, weight = (np.bincount(clusters, x) for x in (weight * values, weight))
            values = sums / np.where(weight > 0, weight, 1)
            pull = None if pull is None else np.bincount(clusters, pull)
        influence = np.empty(len(values))
        for units in blocks(len(values)):
            own = weight[units] if pull is None else total * pull[units]
            others = np.maximum(total - own, total / 1000)
            influence[units] = (values[units] - mean) * weight[units] / others
        return cls(mean, influence)

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.influence - other.influence)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        if not isinstance(other, Estimate):
            return Estimate(self.value * other, self.influence * other)
        influence = self.value * other.influence + other.value * self.influence
        return Estimate(self.value * other.value, influence)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self * other**-1

    def __pow__(self, exponent: float) -> "Estimate":
        """Return a power. Roots are for variances: of a value up to 0, they are 0."""
        if self.value <= 0 and exponent != int(exponent):
            return self * 0
        slope = exponent * self.value ** (exponent - 1)
        return Estimate(self.value**exponent, slope * self.influence)

    def with_units(self, influence: np.ndarray) -> "Estimate":
        """Return the estimate with further units, which add only to its error."""
        return Estimate(self.value, np.concatenate([self.influence, influence]))

    def linked(self, scale: str) -> "Estimate":
        """Return a mean outcome on the link of `scale`: there, effects are gaps."""
        if scale == "difference":
            return self
        link, slope, _, top = SCALES[scale]
        if not 0 < self.value < top:
            bounds = "above 0" if np.isinf(top) else "between 0 and 1"
            raise ValueError(
                f"scale={scale!r} needs mean outcomes {bounds}, "
                f"but one is {self.value:.3g}. Use scale='difference'."
            )
        return Estimate(link(self.value), slope(self.value) * self.influence)

    @cached_property
    def error(self) -> float:
        """The standard error."""
        return float(np.linalg.norm(self.influence))

    @cached_property
    def freedom(self) -> float:
        """Satterthwaite's degrees of freedom: few, if few units carry the variance."""
        shares = self.influence / (self.error or 1)
        shares *= shares
        matched = 3 / (shares @ shares or np.inf)
        return max(min(matched, int(np.count_nonzero(self.influence != 0)) - 1), 1)

    def summary(
        self, level: float, scale: str = "difference", freedom: float | None = None
    ) -> Summary:
        """Return the interval, and the test against 0, taken back from the link."""
        value, error, freedom = self.value, self.error, freedom or self.freedom
        margin = stdtrit(freedom, (1 + level) / 2) * error
        p = 2 * stdtr(freedom, -abs(value) / error) if error else float(value == 0)
        value, low, high = SCALES[scale].back([value, value - margin, value + margin])
        error *= 1 if scale == "difference" else value
        return Summary(value, error, low, high, p)

    def share_of(self, whole: "Estimate", level: float) -> Summary:
        """Return a ratio with Fieller's interval; it has none if `whole` may be 0."""
        a, b, u, v = self.value, whole.value, self.influence, whole.influence
        ratio = a / b if b else np.nan
        square = stdtrit(whole.freedom, (1 + level) / 2) ** 2
        lead, middle = b**2 - square * (v @ v), a * b - square * (u @ v)
        if lead <= 0:
            return Summary(ratio, np.nan, np.nan, np.nan, np.nan)
        root = np.sqrt(max(middle**2 - lead * (a**2 - square * (u @ u)), 0))
        low, high = (middle - root) / lead, (middle + root) / lead
        error = (self - whole * ratio).error / abs(b)
        return Summary(ratio, error, low, high, self.summary(level).p_value)


def condensed(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Return estimates with the same covariance, on as few stand-in units as may be."""
    n_units = max(len(e.influence) for e in estimates)
    padded = [np.pad(e.influence, (0, n_units - len(e.influence))) for e in estimates]
    root = np.linalg.qr(np.transpose(padded), "r")
    return list(map(Estimate, (e.value for e in estimates), np.transpose(root)))


def band(estimates: Sequence[Estimate], level: float, scale: str) -> list[Summary]:
    """Return intervals that all hold at once, with the chance `level`."""
    if len(estimates) > 1:
        units = np.array([e.influence / (e.error or 1) for e in estimates])
        draws = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(units)), units @ units.T, 100_000, check_valid="ignore"
        )
        largest = np.quantile(np.abs(draws).max(axis=1), level)
        level = max(2 * ndtr(largest) - 1, level)
    return [estimate.summary(level, scale) for estimate in estimates]


def equality_p_value(estimates: Sequence[Estimate]) -> float:
    """Return the p-value of Wald's test that the estimates are all equal."""
    return joint_p_value([second - first for first, second in pairwise(estimates)])


def any_p_value(p_values: ArrayLike, weights: ArrayLike = 1) -> float:
    """Return Simes's p-value for the claim that all these tests' hypotheses hold.

    The tests share the level by their `weights`. Those without a p-value are left out.
    """
    p, weights = np.broadcast_arrays(np.array(p_values, float), weights)
    order = p.argsort()[: np.count_nonzero(~np.isnan(p))]
    if not len(order):
        return np.nan
    reached = weights[order].cumsum()
    return float((p[order] * reached[-1] / reached).min())


def joint_p_value(gaps: Sequence[Estimate]) -> float:
    """Return the p-value of Wald's test that the estimates are all 0."""
    if not gaps:
        return np.nan
    values = np.array([gap.value for gap in gaps])
    influence = np.array([gap.influence for gap in gaps])
    inverse = np.linalg.pinv(influence @ influence.T, hermitian=True)
    # Hotelling's correction, for a covariance that rests on few units.
    count = len(gaps)
    freedom = max(float(np.mean([gap.freedom for gap in gaps])), count)
    statistic = values @ inverse @ values * (freedom - count + 1) / freedom
    return float(fdtrc(count, freedom - count + 1, statistic / count))
