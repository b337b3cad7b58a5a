"""Comparing the groups at equal exogenous columns, by regression and by weights."""

from functools import cached_property

import numpy as np

from otcate._additive._fit import fit_additive
from otcate._additive._predictors import Predictors
from otcate._input import Exogenous, Sample, is_readable
from otcate._utils._choices import Choices
from otcate._utils._rows import thinned

_MOST_ODDS = 50  # Times the overall odds.
_ROWS_FOR_PROPENSITY = 10_000
_SEARCH = 10_000, 4  # A short one for pairs, as the weights correct the regressions.
_MOST_COLUMNS, _MOST_LEVELS = 60, 300  # The levels are besides the largest factor.


class Adjustment:
    """Regressions on the readable exogenous columns of rows of positive weight."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.columns, self.factors = list[np.ndarray](), list[int]()
        self.positions = [
            j for j in sample.roles.exogenous if is_readable(sample.table, j)
        ]
        for j in self.positions:
            column = Exogenous.of(sample, j, Choices())
            self.factors += [len(self.columns)] * column.is_factor
            self.columns += column.read(sample.table)

    @cached_property
    def _judged(self) -> tuple[list[np.ndarray], list[int]]:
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
        return [columns[k] for k in kept], list(map(kept.index, factors))

    @cached_property
    def own_chance(self) -> np.ndarray:
        """The probability of each row's own group."""
        sample = self.sample
        some = thinned(sample, _ROWS_FOR_PROPENSITY)
        groups, chance = 1 * sample.is_treated, np.full((len(sample), 2), 0.5)
        chance[:, 1] = np.average(groups, weights=sample.weight)
        chance[:, 0] = 1 - chance[:, 1]
        if self.columns and np.ptp(groups[some]):
            columns, factors = self._judged
            predictors = Predictors(
                [x[some] for x in columns], sample.weight[some], None, factors
            )
            (fit,) = fit_additive(
                predictors, groups[some], Choices(), n_classes=2, lam="sparse"
            )
            chance = fit.predict(columns)
        return chance[np.arange(len(groups)), groups].clip(1e-12, 1 - 1e-12)

    @cached_property
    def odds(self) -> np.ndarray:
        """Each row's odds of being in the other group, capped."""
        share = np.average(self.sample.is_treated, weights=self.sample.weight)
        usual = np.where(
            self.sample.is_treated, (1 - share) / share, share / (1 - share)
        )
        return np.minimum(1 / self.own_chance - 1, _MOST_ODDS * usual)

    @cached_property
    def _predictors(self) -> Predictors:
        sample, (columns, factors) = self.sample, self._judged
        return Predictors(columns, sample.weight, sample.is_treated, factors)

    def residuals(self, values: np.ndarray, treated: int) -> np.ndarray:
        """Return every row's value less its mean in one group, given the columns."""
        if not self.columns:
            own = self.sample.groups[treated]
            return values - np.average(values[own.rows], weights=own.weight)
        choices = Choices()
        choices["search"] = _SEARCH
        fits = fit_additive(self._predictors, values, choices, lam="reml", pairs=None)
        return values - fits[treated].predict(self._judged[0])


def _gap(x: np.ndarray, sample: Sample) -> float:
    """Return the distance between the groups' means, in standard deviations."""
    control, treated = (np.average(x[g.rows], 0, g.weight) for g in sample.groups)
    return float(abs(treated - control) / (x.std() or 1))
