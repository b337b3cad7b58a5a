"""What a curve along a mediator needs beyond the table, fitted without each fold."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from otcate._additive._fitted import AdditiveFit, Prepared
from otcate._input import Encoded, encode_dates, holds_dates
from otcate._laws._builder import StepBuilder
from otcate._laws._classes import CategoricalStep
from otcate._laws._numbers import MarginalStep, TiedStep
from otcate._laws._smooth import SmoothStep
from otcate._laws._ties import HEAVY_AT_AN_END
from otcate._study._folds import fit_folds
from otcate._study._nuisances import default_learner, default_outcome_learner
from otcate._study._scores import Contrast, Regime
from otcate._utils._choices import Choices
from otcate.curves._axis import CurveAxis

Law = CategoricalStep | MarginalStep | SmoothStep | TiedStep


@dataclass
class FoldModels:
    """The models of one mediator that have not seen the rows of a fold.

    Attributes
    ----------
    rows : ndarray
        The positions of those rows.
    law, parents : Law, and list of ndarray
        Each group's law of the mediator, and what it is given, in those rows.
    outcomes : dict of list of AdditiveFit
        Each regime's mean outcome, given the confounders and this mediator alone.
    confounders : list of ndarray
        Their values in those rows.
    """

    rows: np.ndarray
    law: Law
    parents: list[np.ndarray]
    outcomes: dict[Regime, list[AdditiveFit]]
    confounders: list[np.ndarray]

    def take(self, part: slice) -> "FoldModels":
        """Return the same models, for some of the rows."""
        parents = Prepared(x[part] for x in self.parents)
        confounders = [x[part] for x in self.confounders]
        return replace(
            self, rows=self.rows[part], parents=parents, confounders=confounders
        )

    def below(self, values: np.ndarray, group: int) -> np.ndarray:
        """Return the chance to lie at or below `values`, in a group.

        Here and in `means` the last axis is that of the rows. Its length is 1 if they
        all have the same answer.
        """
        n_rows = len(self.rows) if self.parents else 1
        return self.law.below(values, self.parents, n_rows, group).clip(0, 1)

    def means(self, values: np.ndarray, regime: Regime) -> np.ndarray:
        """Return the mean outcomes at these values: outputs by values by rows."""
        n_rows = len(self.rows) if self.confounders else 1
        fits = self.outcomes[regime]
        return np.concatenate([f.sweep(self.confounders, n_rows, values) for f in fits])


def fit_models(axis: CurveAxis, contrast: Contrast) -> list[FoldModels]:
    """Return the models of each fold.

    Their errors matter only in products with other errors, so one repeat is enough.
    But a part of the rows would hold too few of a rare value, and bias its point.
    """
    study, fit = axis.study, _FoldFit(axis, contrast)
    weight = study.to_learn(study.sample.weight)
    return list(fit_folds(fit, weight, study.folds[:1], study.n_jobs).values())


class _FoldFit:
    """The learners behind `FoldModels`. The first call tunes them."""

    def __init__(self, axis: CurveAxis, contrast: Contrast) -> None:
        study, level, j = axis.study, contrast.level, axis.position
        table, roles = study.sample.table, study.sample.roles
        dates = [k for k in study.adjusted if holds_dates(table, k)]
        days = {k: encode_dates(table, k)[0] for k in dates}
        self.sample = replace(
            study.sample,
            table=table.replace(days) if days else table,
            roles=replace(roles, mediators=(j,)),
            mediators=axis.values[:, None],
        )
        self.parents = [k for k in study.given if k not in roles.idle]
        self.choices = Choices()
        self.in_pair = study.sample.is_paired(level)

        self.confounders, factors = study.confounders()
        given = Encoded([*self.confounders, axis.values], factors)
        self.outcome, self.y = default_outcome_learner(study, given, level)
        # A crossed regime averages any other mediators as the other group has them.
        m, has_others = contrast.nuisances.m, len(roles.mediators) > 1
        crossed = np.where(study.sample.is_treated, m[0], m[1]) if has_others else []
        self.crossed = [
            (default_learner(study, given, level, by_group=True), x) for x in crossed
        ]
        # Trees are slow at many values, and the table's models have them already.
        for learner in self.outcome, *(learner for learner, _ in self.crossed):
            learner.boost = False

    def __call__(self, weight: np.ndarray, test: np.ndarray) -> FoldModels:
        weight, outcomes = weight * self.in_pair, {}
        own = self.outcome.fit(self.y, weight)
        crossed = [learner.fit(x, weight) for learner, x in self.crossed]
        for a in 0, 1:
            outcomes[Regime(a, a)] = [own[a]]
            outcomes[Regime(a, 1 - a)] = [fits[1 - a] for fits in crossed] or [own[a]]
        law, parents = self._fit_law(np.flatnonzero(weight), test)
        confounders = [x[test] for x in self.confounders]
        return FoldModels(test, law, parents, outcomes, confounders)

    def _fit_law(
        self, train: np.ndarray, test: np.ndarray
    ) -> tuple[Law, list[np.ndarray]]:
        """Return the default transport's law, and its parents at the `test` rows."""
        choices = self.choices.repeated() if self.choices else self.choices
        builder = StepBuilder(self.sample.take(train), choices, "reml")
        (j,) = block = self.sample.roles.mediators
        ties = None if builder.is_categorical(j) else builder.ties(j, HEAVY_AT_AN_END)
        builder.add(block, self.parents, ties)
        table, law = self.sample.table.take(test), builder.steps[block]
        codings = (builder.exogenous[k] for k in builder.parents[block])
        parents = [x for coding in codings for x in coding.read(table, quietly=True)]
        return cast(Law, law), parents
