"""The lines of one level: by quantile, by value, and of inequality."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np

from otcate._checks._events import Events
from otcate._study._estimate import Estimate, Summary
from otcate._study._estimates import OF_UNSEEN, level_of_band, lines_along, roots_of
from otcate.averages._analysis import Question
from otcate.averages._lines import chance_limits
from otcate.distributions._inequality import gini, lopsided_summary, variance
from otcate.distributions._law import Law
from otcate.distributions._quantiles import Combination, Quantile, quantile_lines
from otcate.effects._contrasts import split_effect

Lines = dict[str, np.ndarray]
"""The columns of one statistic."""

_T = TypeVar("_T")


class Comparison:
    """The laws of the controls and the treated, and any crossed one."""

    def __init__(self, laws: list[Law], question: Question) -> None:
        self.laws, self.level = laws, question.confidence_level
        control, treated, *crossed = np.eye(len(laws))
        self._signs = {"effect": treated - control}
        if crossed:
            self._signs = split_effect(control, treated, crossed[0], question.direct_at)
        self.effects = list(self._signs)
        self._signs |= {"outcome_control": control, "outcome_treated": treated}
        self.n_on_heaps = 0  # Of the effects at the ranks that were asked for.

    def _terms(self, name: str, of_laws: Sequence[_T]) -> list[tuple[float, _T]]:
        """Return what a statistic adds up, with the signs, given that of each law."""
        pairs = zip(self._signs[name], of_laws, strict=True)
        return [(sign, one) for sign, one in pairs if sign]

    def _sum(self, name: str, estimates: Sequence[Estimate]) -> Estimate:
        terms = (one * sign for sign, one in self._terms(name, estimates))
        return reduce(Estimate.__add__, terms)

    def by_quantile(self, ranks: np.ndarray) -> Iterator[tuple[str, Lines]]:
        """Yield each statistic's lines at these ranks."""
        quantiles = [[Quantile(law, rank) for law in self.laws] for rank in ranks]
        for name in self._signs:
            sums = [Combination(self._terms(name, own)) for own in quantiles]
            if name == "effect":
                self.n_on_heaps = sum(one.is_on_a_heap for one in sums)
            yield name, quantile_lines(sums, self.level, tests=name in self.effects)

    def by_value(self, values: np.ndarray) -> Iterator[tuple[str, Lines]]:
        """Yield each statistic's lines for the chance to lie at or below these."""
        chances = [[law.chance(value) for law in self.laws] for value in values]
        events = [[_events(law, value) for law in self.laws[:2]] for value in values]
        rates = np.array([[one.unseen / one.n_rows for one in own] for own in events])
        for name in self.effects:
            # An event that the sample happens to lack may fall on any row of its group.
            leverages = np.zeros((2, len(self.laws[0].leverage)))
            for sign, law in self._terms(name, self.laws):
                leverages[law.group] += sign * law.leverage
            sums = [self._sum(name, own) for own in chances]
            if rates.any():
                per_person = self.laws[0].sample.per_person(leverages)
                units = np.sqrt(OF_UNSEEN * rates) @ per_person
                sums = list(map(Estimate.with_units, sums, units))
            lines = lines_along(sums, np.eye(len(values)), 0 * values, self.level)
            yield name, {key: column.clip(-1, 1) for key, column in lines.items()}
        for k, name in enumerate(["outcome_control", "outcome_treated"]):
            own = [row[k] for row in chances], [row[k] for row in events]
            yield name, self._chance_lines(*own, self.laws[k].size)

    def _chance_lines(
        self, chances: list[Estimate], events: list[Events], size: float
    ) -> Lines:
        chances = [c.like(np.clip(c.value, 0, 1), c.influence) for c in chances]
        lines = {
            "estimate": np.array([chance.value for chance in chances]),
            "standard_error": np.array([chance.error for chance in chances]),
            "p_value": np.full(len(chances), np.nan),
            "missing_information": np.array([c.missing_information for c in chances]),
        }
        wide = level_of_band(roots_of(chances), self.level)
        for name, level in ("", self.level), ("band_", wide):
            pairs = zip(chances, events, strict=True)
            ends = np.transpose([chance_limits(*pair, size, level) for pair in pairs])
            lines |= {f"{name}low": ends[0], f"{name}high": ends[1]}
        return lines

    def inequality(self) -> Iterator[tuple[str, str, Summary]]:
        """Yield each measure's name, with each effect on it."""
        variances = list(map(variance, self.laws))
        for name in self.effects:
            gap = self._sum(name, variances)
            yield "variance", name, lopsided_summary(gap, self.level)
        low, high = ([Quantile(law, rank) for law in self.laws] for rank in (0.1, 0.9))
        for name in self.effects:
            lower = [(-sign, one) for sign, one in self._terms(name, low)]
            spread = Combination([*self._terms(name, high), *lower])
            yield "q90-q10", name, spread.summary(self.level)
        values = self.laws[0].ordered.values
        if values[0] >= 0 and all(law.chances @ values > 0 for law in self.laws):
            ginis = list(map(gini, self.laws))
            for name in self.effects:
                yield "gini", name, lopsided_summary(self._sum(name, ginis), self.level)


def _events(law: Law, value: float) -> Events:
    """Count the group's rows on the side of a value that has fewer."""
    n_rows = law.counts.sum()
    n_below = law.counts.sum(where=law.ordered.values <= value)
    return Events(min(n_below, n_rows - n_below), n_rows, 0)
