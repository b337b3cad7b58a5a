"""From the arguments of `cross_fit` to a `Study`."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from otcate._doses._sample import DoseSample
from otcate._input import (
    Censored,
    Origin,
    Outcome,
    Rows,
    Sample,
    as_table,
    check_not_misread,
    read_strata,
    rows_in_use,
)
from otcate._study._censoring import Censoring
from otcate._study._dose import DoseStudy
from otcate._study._fixed_effects import has_fixed_effects
from otcate._study._folds import make_folds
from otcate._study._sampling import Sampling
from otcate._study._study import Study
from otcate._survival._stand_ins import Covariates
from otcate._tuning._idle import with_idle
from otcate._utils._choices import Choices
from otcate._utils._levels import factorize
from otcate._utils._messages import make_rng
from otcate._utils._report import Report
from otcate._utils._types import Seed
from otcate._utils._warnings import collect_warnings, repeat_warnings
from otcate.effects._modelled import ModelledEffect
from otcate.effects._operations import (
    copies_of,
    fit_on,
    last_of_ours,
    outcome_of,
    prepared,
    settle_roles,
    steps_before,
    unwrap,
)
from otcate.effects._propensity import is_known, known_chances
from otcate.exceptions import OverlapWarning
from otcate.inference._preprocessing import check_steps, find_step_that_learns_from_y
from otcate.models._nesting import is_search, parts
from otcate.models._refitting import as_refit
from otcate.transport._passthrough import Passthrough


def read_study(
    estimator: BaseEstimator,
    given: Rows,
    cv: Any,
    n_repeats: int | str,
    n_jobs: int | None,
    random_state: Seed,
) -> Study:
    """Read complete rows."""
    is_a_number = isinstance(cv, Integral) and int(cv) > 1
    rows, origin = rows_in_use(given, int(cv) if is_a_number else 1)
    rng = make_rng(random_state)
    settled = Settled.of(estimator, rows, rng)
    return settled.study(given, origin, Folding(cv, n_repeats, rng), n_jobs)


class Folding(NamedTuple):
    """How the folds are to be drawn."""

    cv: Any
    n_repeats: int | str
    rng: np.random.Generator


@dataclass
class Settled:
    """An estimator that knows the roles of the columns.

    Attributes
    ----------
    whole : estimator
        The user's, with any search and any steps before ours fitted on the `rows`.
    ours : MutatisMutandisCATE, DoseCATE or OneVsControl
    rows : Rows
    sample : Sample
        Those rows as they reach `ours`.
    """

    whole: BaseEstimator
    ours: BaseEstimator
    rows: Rows
    sample: Sample

    @classmethod
    def of(
        cls, estimator: BaseEstimator, rows: Rows, rng: np.random.Generator
    ) -> "Settled":
        """Fit what comes before our estimator, and read the rows."""
        _check_estimator(estimator)
        # A stream of its own, so that the folds do not depend on how much it is used.
        seeds = make_rng(int(rng.integers(2**31)))
        with collect_warnings() as caught:
            estimator = prepared(estimator, rows, seeds)
            inner, X = _reach(estimator, rows)
            if step := find_step_that_learns_from_y(estimator, rows):
                _refuse_early_learner(step)
            ours = clone(inner)
            sample = settle_roles(ours, replace(rows, table=as_table(X)))
        # The checks of a map do not concern the averages.
        repeat_warnings([one for one in caught if one[0] is not OverlapWarning])
        first = copies_of(ours)[0]
        if isinstance(first.transport_, Passthrough):
            roles = replace(sample.roles, mediators=(), levels={})
            sample = replace(sample, roles=roles, mediators=sample.mediators[:, :0])
        if first.estimator is None:  # A model of the user's may convert the text.
            for j in sample.roles.exogenous:
                check_not_misread(sample.table, j)
        if is_known(propensity := getattr(first, "propensity", None)):
            known_chances(propensity, sample)
        if sample.clusters is not None:
            sample = replace(sample, clusters=factorize(sample.clusters)[1])
        return cls(estimator, ours, rows, sample)

    @property
    def steps(self) -> list[BaseEstimator]:
        """Those that the rows pass on their way to our estimator."""
        return [step for _, step in steps_before(self.whole)]

    @property
    def outcome(self) -> Outcome:
        """What the effects are measured on."""
        return outcome_of(copies_of(self.ours)[0])

    @property
    def has_fixed_effects(self) -> bool:
        """Whether the confounders name the clusters."""
        has_own_model = copies_of(self.ours)[0].estimator is not None
        return has_fixed_effects(self.sample, has_own_model)

    def study(
        self, given: Rows, origin: Origin, folding: Folding, n_jobs: int | None
    ) -> Study:
        """Draw the folds. The `origin` of the rows is among those `given`."""
        sample, copies = self.sample, copies_of(self.ours)
        are_fixed = self.has_fixed_effects
        strata = read_strata(given, origin)
        kind: type[Study] = DoseStudy if isinstance(sample, DoseSample) else Study
        study = kind(
            sample=sample,
            origin=origin,
            sampling=Sampling(len(sample), sample.clusters, sample.counts, strata),
            settled=copies,
            names_levels=copies[0] is not self.ours,
            folds=make_folds(sample, origin, *folding, split_clusters=are_fixed),
            n_jobs=n_jobs,
            has_fixed_effects=are_fixed,
            early_checks=list(check_steps(self.whole, self.rows, sample)),
            before_steps=self.rows.table if self.steps else None,
            censoring=None,
            is_a_table=given.counts is not None,
        )
        study = with_stand_ins(study)
        return replace(study, sample=with_idle(study.sample, study.outcome, Choices()))


def with_stand_ins(study: Study) -> Study:
    """Replace censored times by numbers to average."""
    if not isinstance(outcome := study.outcome, Censored):
        return study
    sample, covariates = study.sample, Covariates.of(study.sample, Choices())
    censoring = Censoring.fit(sample, outcome, covariates, study.folds, study.n_jobs)
    sample = replace(sample, y=censoring.stand_ins.value)
    return replace(study, sample=sample, censoring=censoring)


def _check_estimator(estimator: BaseEstimator) -> None:
    if isinstance(estimator, Report):
        raise TypeError(
            f"`estimator` must be an estimator; got a {type(estimator).__name__}. Ask "
            "the result of `cross_fit` by its methods, as in study.average_effects()."
        )
    if not any(isinstance(part, ModelledEffect) for part in parts(estimator)):
        raise TypeError(
            "`estimator` must be a MutatisMutandisCATE or a DoseCATE, alone or in a "
            f"OneVsControl, a Pipeline or a search; got {estimator!r}. For others, "
            "use `bootstrap`."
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
