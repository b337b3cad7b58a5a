"""The lines of one block of a table: the effect, its parts, and the mean outcomes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, expit

from otcate._checks._events import Events
from otcate._study._estimate import Estimate, Summary
from otcate.averages._analysis import Analysis, Block, Question
from otcate.effects._contrasts import SCALES, split_effect

Parts = dict[str, Estimate]
"""The effect and its parts, by name."""


def parts_of(means: Sequence[Estimate], question: Question) -> Parts:
    """Return the effect, and its parts if there is a crossed mean, on the link."""
    return _split([mean.linked(question.scale) for mean in means], question)


def _split(means: Sequence, question: Question) -> dict:
    control, treated, *crossed = means
    if not crossed:
        return {"effect": treated - control}
    return split_effect(control, treated, crossed[0], question.direct_at)


def lines_of(
    analysis: Analysis, block: Block, parts: Parts | None
) -> dict[str, Summary]:
    """Return the statistics of a block. It has no `parts` if it has no finite ratio."""
    question, means = analysis.question, analysis.means[block]
    level, scale = question.confidence_level, question.scale
    gaps = parts
    if gaps is None or scale != "difference":
        gaps = parts_of(means, replace(question, scale="difference"))
    outcomes = [_mean_line(analysis, block, k) for k in range(len(means))]
    if parts is None:
        lines = _from_limits(outcomes, gaps, question)
    else:
        lines = {name: part.summary(level, scale) for name, part in parts.items()}
    if analysis.study.is_binary and scale == "difference":
        lines = {name: _within(line, -1, 1) for name, line in lines.items()}
    if "indirect" in gaps:
        lines["proportion_mediated"] = gaps["indirect"].share_of(gaps["effect"], level)
    return lines | {"outcome_control": outcomes[0], "outcome_treated": outcomes[1]}


def _mean_line(analysis: Analysis, block: Block, regime: int) -> Summary:
    """Return the line of one mean outcome."""
    mean, level = analysis.seen_means[block][regime], analysis.question.confidence_level
    events = analysis.events[block][analysis.regimes[regime].outcome]
    if not events.n_events:  # Then there is no error but that of unseen events.
        mean = analysis.means[block][regime]
    line = mean.summary(level)._replace(p_value=np.nan)
    if not analysis.study.is_binary:
        if limits := analysis.study.outcome.limits:
            return _within(line, *limits)
        is_rare_count = events.unseen and analysis.study.observed.min() >= 0
        return _within(line, 0, np.inf) if is_rare_count else line
    if _has_few(mean, events) or analysis.study.outcome.is_chance:
        low, high = chance_limits(mean, events, analysis.size(block, regime), level)
        line = line._replace(low=low, high=high)
    return _within(line, 0, 1)


def _has_few(chance: Estimate, events: Events) -> bool:
    return events.n_events < events.least or chance.value in (0, 1)


def chance_limits(
    chance: Estimate, events: Events, size: float, level: float
) -> tuple[float, float]:
    """Return the interval of its log odds; or with few events, an exact one."""
    if _has_few(chance, events):
        variance = chance.value * (1 - chance.value)
        if variance and chance.error:  # Clusters may make the size smaller still.
            size = min(size, variance / chance.error**2)
        return _exact_limits(chance.value, size, level)
    odds = chance.linked("odds_ratio").summary(level, freedom=chance.freedom)
    return expit(odds.low), expit(odds.high)


def _exact_limits(risk: float, size: float, level: float) -> tuple[float, float]:
    """Return the interval of Korn and Graubard: exact, for an effective size."""
    events, others, tail = risk * size, (1 - risk) * size, (1 - level) / 2
    low = betaincinv(events, others + 1, tail) if events else 0
    high = betaincinv(events + 1, others, 1 - tail) if others else 1
    return low, high


def _within(line: Summary, least: float, most: float) -> Summary:
    return line._replace(low=max(line.low, least), high=min(line.high, most))


class _Range(NamedTuple):
    """A value and its limits. A difference has the widest limits that they allow."""

    value: float
    low: float
    high: float

    def __sub__(self, other: "_Range") -> "_Range":
        return _Range(
            self.value - other.value, self.low - other.high, self.high - other.low
        )


def _from_limits(
    outcomes: Sequence[Summary], gaps: Parts, question: Question
) -> dict[str, Summary]:
    """Return ratios of which a mean is at its bound, with the differences' p-values."""
    scale, lines = SCALES[question.scale], {}
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = (np.clip([o.estimate, o.low, o.high], 0, scale.top) for o in outcomes)
        ranges = _split([_Range(*scale.link(x)) for x in ends], question)
    for name, own in ranges.items():
        value, low, high = scale.back(own)
        p_value = gaps[name].summary(question.confidence_level).p_value
        lines[name] = Summary(value, np.nan, low, high, p_value)
    return lines
