"""The effect and its indirect part under a hidden cause of a given strength."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from otcate.averages._analysis import Question
from otcate.averages._intervals import Row, freedom_of, on_link, summarise
from otcate.effects._contrasts import split_effect
from otcate.sensitivity._leeway import Leeway, multiply, power

_TINY = 1e-12


@dataclass(frozen=True)
class Bounds:
    """One block of a table. Its estimates keep only their joint covariance.

    Attributes
    ----------
    means : ndarray
        The control, the treated and any crossed mean outcome.
    bias : estimate
        The largest bias of the effect, per unit of the confounding's strength.
    slope : estimate or None
        The bias of the indirect part, per unit of ``rho / sqrt(1 - rho**2)``.
    freedom : (float, float)
        The degrees of freedom of the effect and of the indirect part.
    question : Question
    is_chance : bool
        Whether the means are probabilities.
    """

    means: np.ndarray
    bias: np.ndarray
    slope: np.ndarray | None
    freedom: tuple[float, float]
    question: Question
    is_chance: bool

    @classmethod
    def of(
        cls,
        means: list[np.ndarray],
        leeway: Leeway,
        question: Question,
        is_chance: bool,
    ) -> Self:
        """Condense a block's estimates, which have one influence per unit."""
        estimates = [*means, power(multiply(leeway.noise, leeway.weight), 0.5)]
        if leeway.rest is not None and leeway.shift is not None:
            estimates.append(multiply(power(leeway.rest, 0.5), leeway.shift))
        table = np.array(estimates)
        root = np.transpose(np.linalg.qr(table[:, 1:].T, "r"))
        table = np.column_stack([table[:, 0], root])
        linked = [on_link(mean, question.scale) for mean in means]
        parts = split_effect(linked[0], linked[1], linked[-1], question.direct_at)
        first, second = (freedom_of(parts[k][1:]) for k in ("effect", "indirect"))
        slope = table[-1] if len(means) > 2 else None
        return cls(
            table[: len(means)],
            table[len(means)],
            slope,
            (first, second),
            question,
            is_chance,
        )

    def _compare(
        self, first: np.ndarray, second: np.ndarray, scale: str, freedom: float
    ) -> Row:
        """Compare two means. A ratio is 0 or infinite if one leaves its range."""
        if scale != "difference":
            top = 1 if scale == "odds_ratio" else np.inf
            if first[0] <= 0 or second[0] >= top:
                return Row(0, np.nan, 0, np.nan, np.nan)
            if second[0] <= 0 or first[0] >= top:
                return Row(np.inf, np.nan, np.nan, np.inf, np.nan)
        gap = on_link(first, scale) - on_link(second, scale)
        with np.errstate(over="ignore"):
            return summarise(gap, self.question.confidence_level, scale, freedom)

    def effect(
        self, outcome_r2: float, treatment_r2: float, scale: str | None = None
    ) -> tuple[float, ...]:
        """Return the lower and the upper bound, then their confidence limits."""
        strength = np.sqrt(outcome_r2 * treatment_r2 / max(1 - treatment_r2, _TINY))
        (control, treated), bias = self.means[:2], strength * self.bias
        scale, target = scale or self.question.scale, self.question.target

        def biased(sign: int) -> list[Row]:
            """A group's own mean has no bias; for all rows, try it on either mean."""
            pairs = [(treated + sign * bias, control), (treated, control - sign * bias)]
            pairs = {"control": pairs[:1], "treated": pairs[1:]}.get(target, pairs)
            return [self._compare(*pair, scale, self.freedom[0]) for pair in pairs]

        down, up = biased(-1), biased(1)
        ends = (
            min(row.estimate for row in down),
            max(row.estimate for row in up),
            min(row.low for row in down),
            max(row.high for row in up),
        )
        most = 1 if self.is_chance and scale == "difference" else np.inf
        return tuple(np.clip(ends, -most, most).tolist())

    def at_least(
        self, outcome_r2: float, treatment_r2: float, shift: float
    ) -> tuple[float, float]:
        """Raise a benchmark's weaker strengths until they can explain its `shift`.

        True strengths always can, but those of smoothed models may come out as 0.
        """
        needed = (shift / (self.bias[0] or np.inf)) ** 2
        pair = np.array([outcome_r2, treatment_r2 / max(1 - treatment_r2, _TINY)])
        if pair.prod() >= needed:
            return outcome_r2, treatment_r2
        first = min(max(pair[0], needed / max(pair.max(), np.sqrt(needed))), 1)
        return first, needed / (first + needed)

    def robustness_values(self) -> tuple[float, float]:
        """Return the strength at which a bound is no effect, and then its limit."""
        effect = self.means[1, 0] - self.means[0, 0]

        def margin(r2: float, limits: bool) -> float:
            low, high = self.effect(r2, r2, "difference")[2 * limits :][:2]
            return low if effect > 0 else -high

        def solve(limits: bool) -> float:
            if margin(0, limits) <= 0 or margin(1, limits) >= 0:
                return float(margin(0, limits) > 0)
            return brentq(margin, 0, 1, args=(limits,))

        return solve(False), solve(True)

    def e_values(self) -> tuple[float, float]:
        """Return the E-value of the risk ratio, and that of its limit nearest to 1."""
        ratio = self._compare(self.means[1], self.means[0], "ratio", self.freedom[0])
        if not 0 < ratio.estimate < np.inf:
            return np.nan, np.nan
        risks = np.array([ratio.estimate, np.clip(1, ratio.low, ratio.high)])
        risks = np.maximum(risks, 1 / risks)
        first, second = risks + np.sqrt(risks * (risks - 1))
        return first, second

    def indirect(self, rho: float, scale: str | None = None) -> Row:
        """Return the indirect part, if the two noises have the correlation `rho`."""
        control, treated, crossed = self.means
        bias = rho / np.sqrt(1 - rho**2) * np.asarray(self.slope)
        pair = treated, crossed + bias
        if self.question.direct_at == "treated":
            pair = crossed - bias, control
        return self._compare(*pair, scale or self.question.scale, self.freedom[1])

    def rho_at_zero(self) -> float:
        """Return the correlation at which nothing is left of the indirect part."""
        indirect = self.indirect(0, "difference").estimate
        slope = np.asarray(self.slope)[0]
        size = indirect / (np.hypot(indirect, slope) or 1)
        return float(-size if slope < 0 else size)
