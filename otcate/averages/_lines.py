"""The lines of one block of a table: the effect, its parts, and the mean outcomes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, expit

from otcate._checks._events import Events
from otcate._study._estimate import Estimate, Summary
from otcate.averages._analysis import Analysis, Block
from otcate.averages._paths import Line
from otcate.effects._contrasts import SCALES

Parts = dict[Line, Estimate]
"""The effect and its parts."""


def parts_of(analysis: Analysis, block: Block, scale: str) -> Parts:
    """Return those of a block, on the link of a scale."""
    means = [mean.linked(scale) for mean in analysis.means[block]]
    return analysis.split.parts(means, scale)


def lines_of(
    analysis: Analysis, block: Block, parts: Parts | None
) -> dict[Line, Summary]:
    """Return the statistics of a block. It has no `parts` if it has no finite ratio."""
    level, scale = analysis.question.confidence_level, analysis.question.scale
    gaps = parts
    if gaps is None or scale != "difference":
        gaps = parts_of(analysis, block, "difference")
    n_means = len(analysis.means[block])
    outcomes = [_mean_line(analysis, block, k) for k in range(n_means)]
    if parts is None:
        lines = _from_limits(analysis, outcomes, gaps)
    else:
        lines = {name: part.summary(level, scale) for name, part in parts.items()}
    if analysis.study.is_binary and scale == "difference":
        lines = {name: _within(line, -1, 1) for name, line in lines.items()}
    effect = gaps[Line("effect")]
    for (statistic, name), part in gaps.items():
        if statistic == "indirect":
            lines[Line("proportion_mediated")] = part.share_of(effect, level)
        if statistic == "controlled_direct":
            share = (effect - part).share_of(effect, level)
            lines[Line("proportion_eliminated", name)] = share
    lines[Line("outcome_control")], lines[Line("outcome_treated")] = outcomes[:2]
    return lines


def _mean_line(analysis: Analysis, block: Block, regime: int) -> Summary:
    """Return the line of one mean outcome."""
    mean, level = analysis.seen_means[block][regime], analysis.question.confidence_level
    events = analysis.events[block][regime]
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
    analysis: Analysis, outcomes: Sequence[Summary], gaps: Parts
) -> dict[Line, Summary]:
    """Return ratios of which a mean is at its bound, with the differences' p-values."""
    question, lines = analysis.question, {}
    scale = SCALES[question.scale]
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = (np.clip([o.estimate, o.low, o.high], 0, scale.top) for o in outcomes)
        linked = [_Range(*scale.link(x)) for x in ends]
        ranges = analysis.split.parts(linked, question.scale)
    for name, own in ranges.items():
        value, low, high = scale.back(own)
        p_value = gaps[name].summary(question.confidence_level).p_value
        lines[name] = Summary(value, np.nan, low, high, p_value)
    return lines
