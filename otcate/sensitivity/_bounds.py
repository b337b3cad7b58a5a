"""The effect and its indirect part under a hidden cause of a given strength."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from scipy.optimize import brentq

from otcate._study._estimate import Estimate, Summary, condensed
from otcate.averages._analysis import Question
from otcate.effects._contrasts import SCALES, split_effect
from otcate.sensitivity._unexplained import Unexplained


@dataclass(frozen=True)
class Bounds:
    """One block of a table. Its estimates keep only their joint covariance.

    Attributes
    ----------
    means : list of Estimate
        The control, the treated and any crossed mean outcome.
    bias : Estimate
        The largest bias of the effect, per unit of the confounding's strength.
    slope : Estimate or None
        The bias of the indirect part, per unit of ``rho / sqrt(1 - rho**2)``.
    freedom : tuple of float
        The degrees of freedom of the effect, of the indirect part and, last, of the
        direct part.
    question : Question
    is_chance : bool
        Whether the means are probabilities.
    """

    means: list[Estimate]
    bias: Estimate
    slope: Estimate | None
    freedom: tuple[float, ...]
    question: Question
    is_chance: bool

    @classmethod
    def of(
        cls, means: list[Estimate], left: Unexplained, question: Question, chance: bool
    ) -> Self:
        """Condense a block's estimates, which have one influence per unit."""
        control, treated, *crossed = (mean.linked(question.scale) for mean in means)
        parts = [treated - control] * 3
        if crossed:
            split = split_effect(control, treated, crossed[0], question.direct_at)
            parts = [split[name] for name in ("effect", "indirect", "direct")]
        freedom = tuple(part.freedom for part in parts)
        bias, slope = (left.noise * left.weight) ** 0.5, None
        if left.rest is None or left.shift is None:
            *means, bias = condensed([*means, bias])
        else:
            *means, bias, slope = condensed([*means, bias, left.rest**0.5 * left.shift])
        return cls(means, bias, slope, freedom, question, chance)

    def _compare(
        self, first: Estimate, second: Estimate, scale: str, freedom: float
    ) -> Summary:
        """Compare two means. A ratio is 0 or infinite if one leaves its range."""
        if scale != "difference":
            top = SCALES[scale].top
            if first.value <= 0 or second.value >= top:
                return Summary(0, np.nan, 0, np.nan, np.nan)
            if second.value <= 0 or first.value >= top:
                return Summary(np.inf, np.nan, np.nan, np.inf, np.nan)
        gap = first.linked(scale) - second.linked(scale)
        with np.errstate(over="ignore"):
            return gap.summary(self.question.confidence_level, scale, freedom)

    def effect(
        self, outcome_r2: float, treatment_r2: float, scale: str | None = None
    ) -> tuple[float, ...]:
        """Return the lower and the upper bound, then their confidence limits."""
        strength = np.sqrt(outcome_r2 * _odds(treatment_r2))
        (control, treated), bias = self.means[:2], self.bias * strength
        scale, target = scale or self.question.scale, self.question.target

        def biased(sign: int) -> list[Summary]:
            """A group's own mean has no bias; for all rows, try it on either mean."""
            pairs = []
            if target != "treated":
                pairs.append((treated + bias * sign, control))
            if target != "control":
                pairs.append((treated, control - bias * sign))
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
        needed = (shift / (self.bias.value or np.inf)) ** 2
        pair = np.array([outcome_r2, _odds(treatment_r2)])
        if pair.prod() >= needed:
            return outcome_r2, treatment_r2
        first = min(max(pair[0], needed / max(pair.max(), np.sqrt(needed))), 1)
        return first, needed / (first + needed)

    def robustness_values(self) -> tuple[float, float]:
        """Return the strength at which a bound is no effect, and then its limit."""
        effect = self.means[1].value - self.means[0].value

        def margin(r2: float, limits: bool) -> float:
            ends = self.effect(r2, r2, "difference")
            low, high = ends[2:] if limits else ends[:2]
            return low if effect > 0 else -high

        def solve(limits: bool) -> float:
            if margin(0, limits) <= 0 or margin(1, limits) >= 0:
                return float(margin(0, limits) > 0)
            return brentq(margin, 0, 1, args=(limits,))

        return solve(False), solve(True)

    def e_values(self, part: str = "effect") -> tuple[float, float]:
        """Return the E-value of a risk ratio, and that of its limit nearest to 1."""
        control, treated, crossed = *self.means[:2], self.means[-1]
        direct, indirect = (crossed, control), (treated, crossed)
        if self.question.direct_at == "treated":
            direct, indirect = indirect, direct
        pair = {"effect": (treated, control), "direct": direct, "indirect": indirect}[
            part
        ]
        freedom = self.freedom[{"effect": 0, "indirect": 1, "direct": -1}[part]]
        ratio = self._compare(*pair, "ratio", freedom)
        if not 0 < ratio.estimate < np.inf:
            return np.nan, np.nan
        risks = np.array([ratio.estimate, np.clip(1, ratio.low, ratio.high)])
        risks = np.maximum(risks, 1 / risks)
        first, second = risks + np.sqrt(risks * (risks - 1))
        return first, second

    def indirect(self, rho: float, scale: str | None = None) -> Summary:
        """Return the indirect part, if the two noises have the correlation `rho`."""
        control, treated, crossed = self.means
        bias = cast(Estimate, self.slope) * (rho / np.sqrt(1 - rho**2))
        pair = treated, crossed + bias
        if self.question.direct_at == "treated":
            pair = crossed - bias, control
        return self._compare(*pair, scale or self.question.scale, self.freedom[1])

    def rho_at_zero(self) -> float:
        """Return the correlation at which nothing is left of the indirect part."""
        indirect = self.indirect(0, "difference").estimate
        slope = cast(Estimate, self.slope).value
        size = indirect / (np.hypot(indirect, slope) or 1)
        return float(-size if slope < 0 else size)


def _odds(share: float) -> float:
    return share / max(1 - share, 1e-12)
