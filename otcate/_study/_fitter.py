"""The held-out predictions of a study. Each is fitted when first needed, and kept."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from otcate._checks._table import Check, report
from otcate._input import Labels, is_missing, warn_of_missing
from otcate._study._checking import (
    check_categories,
    check_columns,
    check_models,
    check_overlap,
)
from otcate._study._nuisances import Nuisances, fit_means, fit_nuisances
from otcate._study._scores import Contrast, Regime
from otcate._study._study import Study
from otcate._utils._messages import plain

_T = TypeVar("_T")


class CrossFitter:
    """What every question starts from. No answer depends on what was asked before."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._kept: dict[Hashable, Any] = {}
        self._without: dict[tuple[int, ...], CrossFitter] = {}

    @cached_property
    def nuisances(self) -> list[Nuisances]:
        """Those of each level but the control."""
        return fit_nuisances(self.study)

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that no question changes. They warn when they are first run.

        Of imputed data sets, they look at the first.
        """
        study, rows = self.study.part(0), self.study.sampling.parts[0]
        nuisances = [own.take(rows) for own in self.nuisances]
        warn_of_missing(study.sample.table, study.adjusted)
        checks = [*check_columns(study), *self._check_models(study, nuisances)]
        report(checks)
        return checks

    def _check_models(self, study: Study, nuisances: list[Any]) -> Iterator[Check]:
        return check_models(study, nuisances)

    def check_overlap(
        self, contrast: Contrast, regimes: list[Regime], weight: np.ndarray, name: str
    ) -> Iterator[Check]:
        """Check that the rows with `weight`, called `name`, have counterparts."""
        return check_overlap(contrast, regimes, weight, name)

    def check_categories(self, contrast: Contrast) -> Iterator[Check]:
        """Check that each category has them."""
        return check_categories(contrast)

    @cached_property
    def guided(self) -> Study:
        """The study, guided by the user's `propensity` if there is one."""
        if not (self.study.has_own_propensity and self.study.sample.roles.exogenous):
            return self.study
        return self.study.guided_by(self.nuisances[0].chances)

    def contrasts(self, target: str) -> list[Contrast]:
        """Return each level against the control, for averages over the `target`."""
        pairs = enumerate(self.nuisances, 1)
        return [Contrast(self.study, level, own, target) for level, own in pairs]

    def means(self, name: str, variables: np.ndarray) -> list[np.ndarray]:
        """Return `fit_means` of further variables, which `name` must tell apart."""
        return self.keep(("means", name), partial(fit_means, self.study, variables))

    def keep(self, key: Hashable, fit: Callable[[], _T]) -> _T:
        """Return what `fit` gives; it is called only the first time for each `key`."""
        if key not in self._kept:
            self._kept[key] = fit()
        return self._kept[key]

    def without(self, positions: tuple[int, ...]) -> "CrossFitter":
        """Return this study on the same folds, with some confounders left out.

        They are made constant. Dropping them would break a model that asks for them.
        """
        if positions not in self._without:
            sample, columns = self.study.sample, {}
            for j in positions:
                values = sample.table.column(j)
                first = plain(values[is_missing(values).argmin()])
                columns[j] = Labels([first], np.zeros(len(sample), int))
            sample = replace(sample, table=sample.table.replace(columns))
            self._without[positions] = CrossFitter(replace(self.study, sample=sample))
        return self._without[positions]
