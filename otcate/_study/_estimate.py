"""An estimate with its sampling error: arithmetic, intervals, bands and tests.

Clusters, strata, counts and imputations enter an error only in `Estimate.of_mean`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc, ndtr, stdtr, stdtrit

from otcate._study._sampling import Sampling, Units
from otcate.effects._contrasts import SCALES

_DRAWS = 100_000  # For the width of a band.


class Summary(NamedTuple):
    """What a table says of one estimate."""

    estimate: float
    standard_error: float
    low: float
    high: float
    p_value: float
    missing_information: float = np.nan


def as_columns(lines: Iterable[Summary]) -> dict[str, np.ndarray]:
    """Return the columns of a table of them."""
    return dict(zip(Summary._fields, np.transpose(list(lines)), strict=True))


def join_columns(tables: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return the columns of several tables, one below the other."""
    return {name: np.concatenate([one[name] for one in tables]) for name in tables[0]}


def as_fields(columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return columns for a result; `missing_information` is None without imputing."""
    is_complete = np.isnan(columns["missing_information"]).all()
    return columns | ({"missing_information": None} if is_complete else {})


@dataclass(frozen=True)
class Estimate:
    """A value, and each independent unit's influence on it.

    Sums, products, ratios and powers of estimates are estimates, by the delta method.
    If it is `pooled`, the first entries of `influence` are those of the imputations.
    """

    value: float
    influence: np.ndarray
    units: Units = Units()  # noqa: RUF009

    @classmethod
    def of_mean(
        cls,
        values: np.ndarray,
        weight: np.ndarray,
        sampling: Sampling,
        pull: np.ndarray | None = None,
    ) -> "Estimate":
        """Return a weighted mean.

        An influence is the change when the unit is left out (the jackknife). The plain
        sandwich is too small where a few units carry much of the weight. If the
        `values` hold a regression's residuals, `pull` is each row's share in that fit.
        """
        each, parts = [], sampling.parts
        for rows in parts:
            share = weight[rows] / weight[rows].sum()
            mean = weight[rows] @ values[rows] / weight[rows].sum()
            own = share if pull is None else pull[rows] * len(parts)
            influence = sampling.jackknife((values[rows] - mean) * share, own)
            each.append(cls(mean, influence, sampling.units))
        return each[0] if len(each) == 1 else cls.pooled(each)

    @classmethod
    def pooled(cls, each: Sequence["Estimate"]) -> "Estimate":
        """Join those of several imputed data sets, by Rubin's rules.

        The squares add up to the mean variance, plus ``1 + 1 / m`` times the values'.
        """
        values, m = np.array([one.value for one in each]), len(each)
        between = (values - values.mean()) * np.sqrt((1 + 1 / m) / (m - 1))
        within = (one.influence / np.sqrt(m) for one in each)
        return cls(values.mean(), np.concatenate([between, *within]), each[0].units)

    def like(self, value: float, influence: np.ndarray) -> "Estimate":
        """Return another estimate from the same units."""
        return Estimate(value, influence, self.units)

    def __add__(self, other: "Estimate") -> "Estimate":
        return self.like(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self.like(self.value - other.value, self.influence - other.influence)

    def __mul__(self, other: "Estimate | float") -> "Estimate":
        if not isinstance(other, Estimate):
            return self.like(self.value * other, self.influence * other)
        influence = self.value * other.influence + other.value * self.influence
        return self.like(self.value * other.value, influence)

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        return self * other**-1

    def __pow__(self, exponent: float) -> "Estimate":
        """Return a power. Roots are for variances: of a value up to 0, they are 0."""
        if self.value <= 0 and exponent != int(exponent):
            return self * 0
        slope = exponent * self.value ** (exponent - 1)
        return self.like(self.value**exponent, slope * self.influence)

    def with_units(self, influence: np.ndarray) -> "Estimate":
        """Return the estimate with further units, which add only to its error."""
        return self.like(self.value, np.concatenate([self.influence, influence]))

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
        return self.like(link(self.value), slope(self.value) * self.influence)

    @cached_property
    def error(self) -> float:
        """The standard error."""
        return float(np.linalg.norm(self.influence))

    @property
    def between(self) -> np.ndarray:
        """The part of `influence` that is due to imputing."""
        m = self.units.n_imputations
        return self.influence[: m if m > 1 else 0]

    @property
    def within(self) -> np.ndarray:
        """The rest of it."""
        return self.influence[len(self.between) :]

    @property
    def missing_information(self) -> float:
        """The share of the variance that is due to imputing; NaN without any."""
        between = self.between / (self.error or 1)
        return float(between @ between) if len(between) else np.nan

    @cached_property
    def complete_freedom(self) -> float:
        """Satterthwaite's degrees of freedom: few, if few units carry the variance."""
        m, most, n_units = self.units
        shares = self.within / (np.linalg.norm(self.within) or 1)
        shares *= shares
        # A unit has an entry in each data set. Those that allow for events come last.
        own, further = np.split(shares, [m * n_units if m > 1 else 0])
        own = own.reshape(m, -1).sum(axis=0)
        matched = 3 / (own @ own + m * (further @ further) or np.inf)
        return max(min(matched, np.count_nonzero(self.within != 0) / m - 1, most), 1)

    @cached_property
    def freedom(self) -> float:
        """Those, less what imputing costs (Barnard and Rubin, 1999)."""
        complete, m = self.complete_freedom, self.units.n_imputations
        if m == 1:
            return complete
        share = self.missing_information
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        return max(observed / (1 + observed * share**2 / (m - 1)), 1)

    def summary(
        self, level: float, scale: str = "difference", freedom: float | None = None
    ) -> Summary:
        """Return the interval, and the test against 0, taken back from the link."""
        value, error, freedom = self.value, self.error, freedom or self.freedom
        margin = stdtrit(freedom, (1 + level) / 2) * error
        p = 2 * stdtr(freedom, -abs(value) / error) if error else float(value == 0)
        value, low, high = SCALES[scale].back([value, value - margin, value + margin])
        error *= 1 if scale == "difference" else value
        return Summary(value, error, low, high, p, self.missing_information)

    def share_of(self, whole: "Estimate", level: float) -> Summary:
        """Return a ratio with Fieller's interval; it has none if `whole` may be 0."""
        a, b, u, v = self.value, whole.value, self.influence, whole.influence
        ratio = a / b if b else np.nan
        square = stdtrit(whole.freedom, (1 + level) / 2) ** 2
        # The ends are the roots r of (a - r b)**2 = square * |u - r v|**2.
        lead, middle = b**2 - square * (v @ v), a * b - square * (u @ v)
        if lead <= 0:
            return Summary(ratio, np.nan, np.nan, np.nan, np.nan)
        root = np.sqrt(max(middle**2 - lead * (a**2 - square * (u @ u)), 0))
        low, high = (middle - root) / lead, (middle + root) / lead
        rest, p = (self - whole * ratio) / abs(b), self.summary(level).p_value
        return Summary(ratio, rest.error, low, high, p, rest.missing_information)


def condensed(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Return estimates with the same covariance, on as few stand-in units as may be."""
    n_units = max(len(e.influence) for e in estimates)
    padded = [np.pad(e.influence, (0, n_units - len(e.influence))) for e in estimates]
    root = np.linalg.qr(np.transpose(padded), "r")
    return list(map(Estimate, (e.value for e in estimates), np.transpose(root)))


def band(estimates: Sequence[Estimate], level: float, scale: str) -> list[Summary]:
    """Return intervals that all hold at once, with the chance `level`.

    It is for a few estimates. Along many, `level_of_band` makes do with fewer draws.
    """
    if len(estimates) > 1:
        units = np.array([e.influence / (e.error or 1) for e in estimates])
        draws = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(units)), units @ units.T, _DRAWS, check_valid="ignore"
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
    """Return the p-value of Wald's test that the estimates are all 0.

    For pooled ones it is D1 of Li, Raghunathan and Rubin (1991).
    """
    if not gaps:
        return np.nan
    values = np.array([gap.value for gap in gaps])
    within = np.array([gap.within for gap in gaps])
    inverse = np.linalg.pinv(within @ within.T, hermitian=True)
    # Hotelling's correction, for a covariance that rests on few units.
    count, m = len(gaps), gaps[0].units.n_imputations
    units = max(float(np.mean([gap.complete_freedom for gap in gaps])), count)
    freedom = units - count + 1
    statistic = values @ inverse @ values / count * freedom / units
    between = np.array([gap.between for gap in gaps])
    if growth := np.vdot(between, inverse @ between) / count:
        statistic /= 1 + growth
        freedom = 1 / (1 / freedom + 1 / _freedom_of_imputing(count, m, growth))
    return float(fdtrc(count, freedom, statistic))


def _freedom_of_imputing(count: int, m: int, growth: float) -> float:
    """Return that of the test D1, if imputing adds this share to each variance."""
    if (t := count * (m - 1)) > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / growth) ** 2
    return t * (1 + 1 / count) * (1 + 1 / growth) ** 2 / 2
