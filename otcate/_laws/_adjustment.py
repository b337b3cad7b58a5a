"""Comparing the groups at equal exogenous columns, by regression and by weights."""

from functools import cached_property

import numpy as np

from otcate._additive._predictors import Predictors
from otcate._input import Encoded, Sample, encode_confounders
from otcate._laws._classes import off_the_ends
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._rows import FOR_A_CHECK, draw_by_group

_MOST_ODDS = 50  # Times the overall odds.
_MOST_COLUMNS, _MOST_LEVELS = 60, 300  # The levels are besides the largest factor.


class Adjustment:
    """Regressions on the readable exogenous columns of rows of positive weight."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.columns, self.factors = encode_confounders(sample)

    @cached_property
    def _judged(self) -> Encoded:
        """The columns and factors to regress on: of many, those that differ most."""
        sample, columns = self.sample, self.columns
        levels = {k: int(columns[k].max()) + 1 for k in self.factors}
        by_size = sorted(levels, key=levels.__getitem__)
        totals = np.cumsum([levels[k] for k in by_size[:-1]])
        factors = sorted(by_size[: (totals <= _MOST_LEVELS).sum()] + by_size[-1:])
        numbers = [k for k in range(len(columns)) if k not in levels]
        if len(numbers) > _MOST_COLUMNS:
            gaps = {k: _gap(columns[k], sample) for k in numbers}
            numbers = sorted(numbers, key=gaps.__getitem__)[-_MOST_COLUMNS:]
        kept = sorted(numbers + factors)
        return Encoded([columns[k] for k in kept], list(map(kept.index, factors)))

    @cached_property
    def own_chance(self) -> np.ndarray:
        """The probability of each row's own group."""
        sample = self.sample
        some, factor = draw_by_group(sample.is_treated, FOR_A_CHECK)
        groups, chance = 1 * sample.is_treated, np.full((len(sample), 2), 0.5)
        chance[:, 1] = np.average(groups, weights=sample.weight)
        chance[:, 0] = 1 - chance[:, 1]
        if self.columns and np.ptp(groups[some]):
            columns, factors = self._judged
            some_columns = [x[some] for x in columns]
            predictors = Predictors(some_columns, sample.weight[some], None, factors)
            learner = AdditiveLearner(predictors, n_classes=2, lam="sparse", pairs=())
            chance = learner.fit(groups[some])[0].predict(columns)
            if np.ptp(factor):  # The groups were drawn at different rates.
                chance = chance * [factor[groups[some] == t][0] for t in (0, 1)]
                chance /= chance.sum(axis=1, keepdims=True)
        return off_the_ends(chance[np.arange(len(groups)), groups])

    @cached_property
    def odds(self) -> np.ndarray:
        """Each row's odds of being in the other group, capped."""
        share = np.average(self.sample.is_treated, weights=self.sample.weight)
        odds = share / (1 - share)
        usual = np.where(self.sample.is_treated, 1 / odds, odds)
        return np.minimum(1 / self.own_chance - 1, _MOST_ODDS * usual)

    @cached_property
    def _predictors(self) -> Predictors:
        columns, factors = self._judged
        return Predictors(columns, self.sample.weight, self.sample.is_treated, factors)

    def residuals(
        self, values: np.ndarray, treated: int, *, boost: bool = False
    ) -> np.ndarray:
        """Return every row's value less its mean in one group, given the columns."""
        if not self.columns:
            own = self.sample.groups[treated]
            return values - np.average(values[own.rows], weights=own.weight)
        # A short search for pairs will do, as the weights correct the regressions.
        learner = AdditiveLearner(
            self._predictors, search=(FOR_A_CHECK, 4), boost=boost
        )
        fits = learner.fit(values)
        return values - fits[treated].predict(self._judged.columns)


def _gap(x: np.ndarray, sample: Sample) -> float:
    """Return the distance between the groups' means, in standard deviations."""
    control, treated = (np.average(x[g.rows], weights=g.weight) for g in sample.groups)
    return float(abs(treated - control) / (x.std() or 1))
