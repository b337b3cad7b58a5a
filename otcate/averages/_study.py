"""The rows of a study, as they reach the estimator, with its roles settled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from otcate._input import Outcome, Sample, check_not_misread, read_target
from otcate._utils._levels import factorize
from otcate._utils._messages import make_rng, warn
from otcate.effects import MutatisMutandisCATE
from otcate.effects._levels import keep_order
from otcate.effects._operations import (
    copies_of,
    holds_ours,
    order_classes,
    outcome_of,
    settle_roles,
    unwrap,
)
from otcate.exceptions import OverlapWarning
from otcate.inference._refit import fit_on, read_rows
from otcate.inference._statistics import Rows
from otcate.inference._warning_log import refitting
from otcate.models._nesting import is_search, parts, seed
from otcate.transport._passthrough import Passthrough


@dataclass
class Study:
    """Rows of positive weight, whose exogenous columns are the confounders.

    Attributes
    ----------
    estimator : unfitted estimator
        The otcate estimator that these rows reach.
    settled : list of MutatisMutandisCATE
        For each level of the treatment but the control, one whose roles are settled.
    sample : Sample
        All rows. Those outside the control group count as treated.
    level : ndarray of shape (n_rows,)
        Each row's place in ``sample.roles.labels``.
    y : ndarray of shape (n_rows,)
    clusters : ndarray of shape (n_rows,) or None
        Codes 0, 1, ...
    """

    estimator: Any
    settled: list[MutatisMutandisCATE]
    sample: Sample
    level: np.ndarray
    y: np.ndarray
    clusters: np.ndarray | None

    @property
    def levels(self) -> range:
        """The codes of the levels that are compared with the control, which is 0."""
        return range(1, len(self.settled) + 1)

    @property
    def names_levels(self) -> bool:
        """Whether tables have a column for the level."""
        return not isinstance(self.estimator, MutatisMutandisCATE)

    @property
    def outcome(self) -> Outcome:
        """What the effects are measured on."""
        return outcome_of(self.settled[0])

    @cached_property
    def observed(self) -> np.ndarray:
        """The outcome as one column of numbers, or one for each class."""
        return self.outcome.observed(self.y).reshape(len(self.y), -1)

    @cached_property
    def unit(self) -> np.ndarray:
        """Each row's independent unit: its cluster, or itself."""
        return np.arange(len(self.y)) if self.clusters is None else self.clusters

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The rows of the control group, then those of each other level."""
        return [np.flatnonzero(self.level == k) for k in (0, *self.levels)]

    def group_name(self, level: int) -> str:
        """Name a level in a message: ``"treated group ('yes')"``."""
        label = self.sample.roles.labels[level]
        return f"{'treated' if level else 'control'} group ({label!r})"

    @cached_property
    def paired(self) -> list[np.ndarray]:
        """All rows; then for each level, its own with those of the control group."""
        every = np.arange(len(self.y))
        if len(self.levels) == 1:
            return [every, every]
        return [every, *(every[np.isin(self.level, (0, k))] for k in self.levels)]

    def pair(
        self, level: int, kept: np.ndarray | None = None
    ) -> tuple[np.ndarray, Sample]:
        """Return the positions of a level's `paired` rows, and those as two groups."""
        rows, roles = self.paired[level], self.sample.roles
        rows = rows if kept is None else rows[kept[rows]]
        roles = replace(roles, labels=(roles.labels[0], roles.labels[level]))
        return rows, replace(self.sample.take(rows), roles=roles, codes=None)


def read_study(
    estimator: BaseEstimator,
    X: Any,
    y: Any,
    treatment: Any,
    sample_weight: Any,
    clusters: Any,
    rng: np.random.Generator,
) -> Study:
    """Read the arguments of `average_effects`."""
    data, clusters = read_rows(X, y, treatment, sample_weight, clusters)
    _check_estimator(estimator)
    seeds = make_rng(int(rng.integers(2**31)))  # The folds must not depend on its use.
    estimator = keep_order(seed(clone(estimator), seeds), data.order)
    with refitting() as caught:  # The checks of a map do not concern the averages.
        inner, X = _reach(estimator, data, clusters)
        settled = clone(inner)
        sample = settle_roles(settled, X, data.y, data.treatment, data.weight)
    for category, message in dict.fromkeys(caught):
        if category is not OverlapWarning:
            warn(message, category)
    copies = copies_of(settled)
    if isinstance(copies[0].transport_, Passthrough):
        roles = replace(sample.roles, mediators=(), levels={})
        sample = replace(sample, roles=roles, mediators=sample.mediators[:, :0])
    if copies[0].estimator is None:  # A model of the user's may convert the text.
        for j in sample.roles.exogenous:
            check_not_misread(sample.table, j)
    for own in copies:
        order_classes(own, y)
    codes = None if clusters is None else factorize(clusters)[1]
    y = read_target(data.y, sample.table)
    return Study(inner, copies, sample, sample.level, y, codes)


def _check_estimator(estimator: BaseEstimator) -> None:
    if not any(isinstance(part, MutatisMutandisCATE) for part in parts(estimator)):
        raise TypeError(
            "`estimator` must be a MutatisMutandisCATE, alone or in a OneVsControl, a "
            f"Pipeline or a search; got {estimator!r}. For others, use `bootstrap`."
        )
    for step in filter(_learns_from_y, parts(estimator)):
        raise ValueError(
            f"{type(step).__name__} learns from y before the folds are made, which "
            "would bias the averages. Move it inside the outcome model, `estimator`."
        )


def _learns_from_y(step: Any) -> bool:
    is_step = hasattr(step, "transform") and hasattr(step, "__sklearn_tags__")
    return is_step and get_tags(step).target_tags.required


def _reach(
    estimator: BaseEstimator, data: Rows, clusters: np.ndarray | None
) -> tuple[Any, Any]:
    """Fit what comes before our estimator, or chooses it; return it with its `X`."""
    if is_search(estimator):
        fit_on(estimator, data, clusters)
    elif isinstance(estimator, Pipeline):
        last = max(k for k in range(len(estimator)) if holds_ours(estimator[k]))
        if is_search(estimator[last]) or isinstance(estimator[last], Pipeline):
            fit_on(estimator, data, clusters)
        elif last:
            estimator.steps[:last] = fit_on(estimator[:last], data, clusters).steps
    return unwrap(estimator, data.table.native, data.treatment)
