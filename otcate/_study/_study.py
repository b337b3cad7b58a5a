"""The rows of a study, as they reach the estimator, with their roles and folds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from otcate._checks._events import Events
from otcate._checks._table import Check
from otcate._input import (
    Censored,
    Encoded,
    Outcome,
    Rows,
    Sample,
    Table,
    as_table,
    check_not_misread,
    encode_confounders,
    encode_dates,
    holds_dates,
    readable_confounders,
)
from otcate._study._censoring import Censoring
from otcate._study._fixed_effects import has_fixed_effects
from otcate._study._folds import make_folds
from otcate._survival._stand_ins import Covariates
from otcate._utils._choices import Choices
from otcate._utils._levels import factorize
from otcate._utils._messages import make_rng
from otcate._utils._report import Report
from otcate._utils._types import Seed
from otcate._utils._warnings import collect_warnings, repeat_warnings
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE
from otcate.effects._operations import (
    copies_of,
    fit_on,
    last_of_ours,
    outcome_of,
    prepared,
    settle_roles,
    unwrap,
)
from otcate.effects._preprocessing import check_imputed, find_step_that_learns_from_y
from otcate.exceptions import OverlapWarning
from otcate.models._nesting import is_search, parts
from otcate.models._refitting import as_refit
from otcate.transport._passthrough import Passthrough


@dataclass
class Study:
    """What is settled before anything is cross-fitted.

    Attributes
    ----------
    sample : Sample
        The rows of positive weight, whose exogenous columns are the confounders. All
        outside the control group count as treated. Clusters are coded 0, 1, ...
    is_kept : ndarray of shape (n_rows_of_X,)
        Which of the caller's rows those are.
    settled : list of MutatisMutandisCATE
        For each level of the treatment but the control, one whose roles are settled.
    names_levels : bool
        Whether results have a place for the level, as for `OneVsControl`.
    folds : ndarray of shape (n_repeats, n_rows)
    n_jobs : int or None
    has_fixed_effects : bool
        Whether the confounders name the clusters. Then the folds and the models are as
        without clusters, which enter only the errors.
    checks_of_steps : list of Check
        Those of the steps of a Pipeline before the estimator.
    before_steps : Table or None
        If there are such steps, the `sample`'s columns as the user gave them.
    censoring : Censoring or None
        For censored times. The `sample` then has their stand-ins as `y`.
    """

    sample: Sample
    is_kept: np.ndarray
    settled: list[MutatisMutandisCATE]
    names_levels: bool
    folds: np.ndarray
    n_jobs: int | None
    has_fixed_effects: bool
    checks_of_steps: list[Check]
    before_steps: Table | None
    censoring: Censoring | None

    @property
    def levels(self) -> range:
        """The codes of the levels that are compared with the control, which is 0."""
        return range(1, len(self.settled) + 1)

    @property
    def outcome(self) -> Outcome:
        """What the effects are measured on."""
        return outcome_of(self.settled[0])

    @cached_property
    def observed(self) -> np.ndarray:
        """The outcome as numbers, of shape (n_outputs, n_rows)."""
        return np.atleast_2d(self.outcome.observed(self.sample.target).T)

    @cached_property
    def seen(self) -> np.ndarray:
        """The same in the form in which to count events."""
        if self.censoring is None:
            return self.observed
        return self.outcome.seen(self.censoring.y, self.sample.level)[None]

    def events(self, output: int, groups: Iterable[np.ndarray]) -> list[Events]:
        """Count those of one output, in each of these sets of rows."""
        return Events.in_groups(self.seen[output], groups, self.outcome)

    def size_of_event(self, output: int, usual: float) -> float:
        """Return how far an event's outcome lies from the `usual` one, on average."""
        events = self.observed[output, self.seen[output] != usual]
        return float(np.abs(events - usual).mean()) if len(events) else 1.0

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The rows of the control group, then those of each other level."""
        return [rows for _, rows in self.sample.split()]

    @cached_property
    def adjusted(self) -> list[int]:
        """The positions of the confounders that the default regressions read."""
        return sorted([*readable_confounders(self.sample), *self._dates])

    @property
    def has_own_outcome_model(self) -> bool:
        """Whether the user has given one. It gets all columns, as they are."""
        return self.settled[0].estimator is not None

    @property
    def _dates(self) -> list[int]:
        """Those that a user's model may read, so that the defaults beside it must."""
        exogenous = self.sample.roles.exogenous if self.has_own_outcome_model else []
        return [j for j in exogenous if holds_dates(self.sample.table, j)]

    def confounders(self) -> Encoded:
        """Return the `adjusted` columns as numbers."""
        columns, factors = encode_confounders(self.sample)
        for j in self._dates:
            columns += encode_dates(self.sample.table, j)
        return Encoded(columns, factors)

    @property
    def unread(self) -> list[int]:
        """The positions of the other confounders."""
        return [j for j in self.sample.roles.exogenous if j not in self.adjusted]

    @cached_property
    def is_binary(self) -> bool:
        """Whether each output is 0 or 1, so that its means are probabilities."""
        if self.censoring:
            return self.outcome.is_chance
        return bool(((self.observed == 0) | (self.observed == 1)).all())


def read_study(
    estimator: BaseEstimator,
    given: Rows,
    cv: Any,
    n_repeats: int | str,
    n_jobs: int | None,
    random_state: Seed,
) -> Study:
    """Read the arguments of `cross_fit`."""
    _check_estimator(estimator)
    rng, rows = make_rng(random_state), given.with_weight()
    seeds = make_rng(int(rng.integers(2**31)))  # The folds must not depend on its use.
    with collect_warnings() as caught:
        estimator = prepared(estimator, rows, seeds)
        inner, X = _reach(estimator, rows)
        if step := find_step_that_learns_from_y(estimator, rows):
            _refuse_early_learner(step)
        settled = clone(inner)
        sample = settle_roles(settled, replace(rows, table=as_table(X)))
    # The checks of a map do not concern the averages.
    repeat_warnings([one for one in caught if one[0] is not OverlapWarning])
    copies = copies_of(settled)
    if isinstance(copies[0].transport_, Passthrough):
        roles = replace(sample.roles, mediators=(), levels={})
        sample = replace(sample, roles=roles, mediators=sample.mediators[:, :0])
    checks = list(check_imputed(estimator, rows, sample.roles))
    has_own_model = copies[0].estimator is not None
    if not has_own_model:  # A model of the user's may convert the text.
        for j in sample.roles.exogenous:
            check_not_misread(sample.table, j)
    if sample.clusters is not None:
        sample = replace(sample, clusters=factorize(sample.clusters)[1])
    is_kept, has_levels = given.weight > 0, copies[0] is not settled
    are_fixed = has_fixed_effects(sample, has_own_model)
    folds = make_folds(sample, is_kept, cv, n_repeats, rng, split_clusters=are_fixed)
    before = None if X is rows.table.native else rows.table
    censoring = None
    if isinstance(outcome := outcome_of(copies[0]), Censored):
        covariates = Covariates.of(sample, Choices())
        censoring = Censoring.fit(sample, outcome, covariates, folds, n_jobs)
        sample = replace(sample, y=censoring.stand_ins.value)
    return Study(
        sample,
        is_kept,
        copies,
        has_levels,
        folds,
        n_jobs,
        are_fixed,
        checks,
        before,
        censoring,
    )


def _check_estimator(estimator: BaseEstimator) -> None:
    if isinstance(estimator, Report):
        raise TypeError(
            f"`estimator` must be an estimator; got a {type(estimator).__name__}. Ask "
            "the result of `cross_fit` by its methods, as in study.average_effects()."
        )
    if not any(isinstance(part, MutatisMutandisCATE) for part in parts(estimator)):
        raise TypeError(
            "`estimator` must be a MutatisMutandisCATE, alone or in a OneVsControl, a "
            f"Pipeline or a search; got {estimator!r}. For others, use `bootstrap`."
        )
    if steps := [step for step in parts(estimator) if _says_it_needs_y(step)]:
        _refuse_early_learner(type(steps[0]).__name__)


def _refuse_early_learner(name: str) -> None:
    raise ValueError(
        f"{name} learns from y before the folds are made, which would bias the "
        "averages. Move it inside the outcome model, `estimator`."
    )


def _says_it_needs_y(step: BaseEstimator) -> bool:
    is_step = hasattr(step, "transform") and hasattr(step, "__sklearn_tags__")
    return is_step and get_tags(step).target_tags.required


def _reach(estimator: BaseEstimator, rows: Rows) -> tuple[BaseEstimator, ArrayLike]:
    """Fit what comes before our estimator, or chooses it; return it with its `X`."""
    if is_search(estimator):
        fit_on(as_refit(estimator), rows)
    elif isinstance(estimator, Pipeline):
        last = last_of_ours(estimator)
        if is_search(estimator[last]) or isinstance(estimator[last], Pipeline):
            fit_on(as_refit(estimator), rows)
        elif last:
            estimator.steps[:last] = fit_on(as_refit(estimator[:last]), rows).steps
    return unwrap(estimator, rows.table.native, rows.treatment)
