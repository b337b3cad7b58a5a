"""The scale on which a skewed or bounded mediator is nearest to a mean plus noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from otcate._laws._parents import Parents
from otcate._utils._choices import Choices
from otcate._utils._rows import FOR_A_SHAPE, FOR_A_TRIAL, draw, draw_by_group
from otcate._utils._weights import TINY, moments

_SKEWED = 1.5  # One tail is this many times as long as the other.
_SHORT_TAILS = 0.35  # Both tails' last 5% are this short, relative to their body.
_MARGIN = 0.01  # The gain in log-likelihood per row that a bent scale must bring.
_BY_CHANCE = 0.7  # And this much more, over the root of the number of rows.
_LEAST_VALUES = 50  # Fewer distinct ones do not show the tails.


@dataclass(frozen=True)
class LogScale:
    """``log(x - low) - log(high - x)``, without the term of an infinite end.

    It serves between the values `seen`, and is flat beyond.
    """

    low: float
    high: float
    seen: tuple[float, float]

    def to(self, x: np.ndarray) -> np.ndarray:
        """Return values on this scale."""
        x = x.clip(*self.seen)
        above = np.log(x - self.low) if np.isfinite(self.low) else np.zeros_like(x)
        return above - (np.log(self.high - x) if np.isfinite(self.high) else 0.0)

    def back(self, values: np.ndarray) -> np.ndarray:
        """Return values in their own units."""
        if np.isinf(self.high):
            return self.low + np.exp(values)
        if np.isinf(self.low):
            return self.high - np.exp(-values)
        return self.low + (self.high - self.low) * expit(values)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of `to`."""
        return 1 / (x - self.low) + 1 / (self.high - x)


@dataclass(frozen=True)
class SoftScale:
    """A scale that is logarithmic within about `width` of an end, and else straight.

    No shift on it can pass that end. It is laid over the `base` scale, in whose units
    the ends are given. It serves between the values `seen`, and is flat beyond.
    """

    base: LogScale | None
    low: float
    high: float
    width: float
    seen: tuple[float, float]

    @classmethod
    def of(
        cls, base: LogScale | None, x: np.ndarray, weight: np.ndarray, ends: np.ndarray
    ) -> Self:
        """Place the `ends` that are flagged just beyond the data."""
        values = base.to(x) if base else x
        width = float(np.sqrt(moments(values, weight)[1]))
        room = values.min() - width / 50, values.max() + width / 50
        low, high = np.where(ends, room, [-np.inf, np.inf]).tolist()
        return cls(base, low, high, width, (float(x.min()), float(x.max())))

    def to(self, x: np.ndarray) -> np.ndarray:
        """Return values on this scale."""
        x = x.clip(*self.seen)
        x = self.base.to(x) if self.base else x
        above = np.log(-np.expm1((self.low - x) / self.width))
        below = np.log(-np.expm1((x - self.high) / self.width))
        return x + self.width * (above - below)

    def back(self, values: np.ndarray) -> np.ndarray:
        """Return values in their own units."""
        raised = np.logaddexp(self.low / self.width, values / self.width)
        x = self.width * (raised - np.logaddexp(0, (values - self.high) / self.width))
        return self.base.back(x) if self.base else x


def choose_scale(parents: Parents, x: np.ndarray) -> LogScale | None:
    """Return a log or logit scale, if the parents shift `x` more evenly on it."""
    if not (candidates := _candidates(x)):
        return None
    some, _ = draw_by_group(parents.is_treated, FOR_A_TRIAL)
    rows, x = replace(parents.within("scale", some), choices=Choices()), x[some]

    def misfit(k: int, scale: LogScale | None) -> np.ndarray:
        """Minus the log-likelihood for each row: of any noise, and of normal noise."""
        values = x if scale is None else scale.to(x)
        fits = rows.regress(f"scale {k}", values, pairs=())
        residuals = values - rows.predict(fits)
        # The entropy of the noise, from the spacings around each sorted residual.
        ordered, places = np.sort(residuals), np.arange(len(x))
        step = round(len(x) ** (1 / 3))
        low, high = ((places + k).clip(0, len(x) - 1) for k in (-step, step))
        spacings = (ordered[high] - ordered[low]).clip(1e-12 * np.ptp(values))
        sizes = np.array([np.log(spacings).mean(), np.log(ordered.std() or TINY)])
        return sizes if scale is None else sizes - np.log(scale.slope(x)).mean()

    plain = misfit(0, None)
    best, most = None, _MARGIN + _BY_CHANCE / np.sqrt(len(x))
    for k, scale in enumerate(candidates, 1):
        # A long tail makes a regression noisy, so there normal noise counts a little.
        shares = [1, 0] if np.isfinite(scale.high - scale.low) else [0.8, 0.2]
        gain = float((plain - misfit(k, scale)) @ shares)
        if gain > most:
            best, most = scale, gain
    return best


def scale_of_skew(x: np.ndarray) -> LogScale | None:
    """Return the log scale on which skewed values are about symmetric."""
    return next((s for s in _candidates(x) if np.isinf(s.high - s.low)), None)


def _candidates(x: np.ndarray) -> list[LogScale]:
    """Place a scale's ends just beyond the data, by quantiles alone."""
    values = np.unique(x[draw(x, FOR_A_SHAPE)])
    if len(values) < _LEAST_VALUES:
        return []
    q1, q5, middle, q95, q99 = np.quantile(values, [0.01, 0.05, 0.5, 0.95, 0.99])
    seen = least, most = float(x.min()), float(x.max())
    low, high = least - (q1 - least) / 10, most + (most - q99) / 10
    down, up, scales = middle - q5, q95 - middle, []
    if max(down, up) > _SKEWED * min(down, up):
        # From this origin the three quantiles are evenly spaced, as for a log-normal.
        origin = middle - down * up / (up - down)
        ends = (min(origin, low), np.inf) if up > down else (-np.inf, max(origin, high))
        scales.append(LogScale(ends[0], ends[1], seen))
    if max(q5 - least, most - q95) < _SHORT_TAILS * max(down, up):
        # Without room, the rows at a bound would outweigh all others.
        room = (most - least) / 100
        scales.append(LogScale(min(low, least - room), max(high, most + room), seen))
    return [scale for scale in scales if scale.low < least and most < scale.high]
