"""The regressions behind a robust average, each asked only about unseen rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from otcate._additive._predictors import Predictors
from otcate._input import Encoded, Table, with_mediators
from otcate._study._folds import Predictions, predict_held_out, run_all
from otcate._study._study import Study
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._choices import Choices
from otcate._utils._rows import FOR_A_GLANCE, draw
from otcate._utils._warnings import collect_warnings
from otcate._utils._weights import NEGLIGIBLE
from otcate.effects._operations import given_outcome_models, seeds_of
from otcate.models._learners import Learner, OutcomeLearner, TreatmentLearner
from otcate.models._nesting import fresh_copy, seed

Kept = tuple[int, ...] | None
"""The positions of some mediators; None for all."""


@dataclass
class Predicted:
    """Held-out predictions, in arrays whose last axis is that of the rows.

    Attributes
    ----------
    models : list of (str, str, str)
        For each regression that was fitted: of what, given what, and by which model.
    caps : tuple of str
        What the default models lack because of their size.
    """

    _: KW_ONLY
    models: list[tuple[str, str, str]]
    caps: tuple[str, ...] = ()

    @property
    def arrays(self) -> list[str]:
        """The names of the predictions."""
        names = (field.name for field in fields(self))
        return [k for k in names if isinstance(getattr(self, k), np.ndarray)]

    def take(self, rows: slice) -> Self:
        """Return those of some rows."""
        return replace(self, **{k: getattr(self, k)[..., rows] for k in self.arrays})


_P = TypeVar("_P", bound=Predicted)


@dataclass
class Nuisances(Predicted):
    """Predictions for each row, to compare one level (group 1) with the control (0).

    Attributes
    ----------
    p : ndarray of shape (2, n_rows)
        The chance of each group, given the confounders.
    r : ndarray of shape (2, n_rows)
        The same given the mediators too, up to a factor that both share.
    m : ndarray of shape (2, n_outputs, n_rows)
        Each group's expected outcome, given all columns.
    n : ndarray of shape (2, 2, n_outputs, n_rows)
        ``n[a, b]`` is the mean of ``m[a]`` in group `b`, given the confounders.
    of_all : ndarray of shape (n_groups, n_rows), optional
        As `p`, if there are more groups.
    """

    p: np.ndarray
    r: np.ndarray
    m: np.ndarray
    n: np.ndarray
    of_all: np.ndarray | None = None

    @property
    def chances(self) -> np.ndarray:
        """Those of all groups."""
        return self.p if self.of_all is None else self.of_all

    @cached_property
    def overlap(self) -> np.ndarray:
        """Each row's overlap weight; for two groups, ``p_0 p_1`` (Li and Li, 2019)."""
        return 1 / (1 / self.chances).sum(axis=0)


def fit_nuisances(study: Study, kept: Kept = None) -> list[Nuisances]:
    """Cross-fit those of each level but the control.

    If only some mediators are `kept`, all models are defaults, and `p` is not fitted.
    Imputed data sets are fitted one by one, and all repeat the tuning of the first.
    """
    fit = _FoldFit(study.part(0), kept)
    first = _cross_fit(fit)
    if (m := study.sampling.n_imputations) == 1:
        return first
    tuned = [learner.choices for learner in fit.defaults()]
    tasks = [(replace(study.part(k), n_jobs=1), kept, tuned) for k in range(1, m)]
    others = run_all(_refit, tasks, study.n_jobs, "Fitting the data sets")
    return join_nuisances([first, *others])


def _refit(study: Study, kept: Kept, tuned: list[Choices]) -> list[Nuisances]:
    fit = _FoldFit(study, kept)
    for learner, choices in zip(fit.defaults(), tuned, strict=True):
        learner.choices = choices.repeated()
    return _cross_fit(fit)


def join_nuisances(parts: Sequence[list[_P]]) -> list[_P]:
    """Return those of several data sets' rows, one set after another."""
    joined = []
    for of_level in zip(*parts, strict=True):
        arrays = {
            name: np.concatenate([getattr(one, name) for one in of_level], axis=-1)
            for name in of_level[0].arrays
        }
        joined.append(replace(of_level[0], **arrays))
    return joined


def _cross_fit(fit: "_FoldFit") -> list[Nuisances]:
    study, sample, result = fit.study, fit.study.sample, []
    found = predict_held_out(fit, sample.weight, study.folds, study.n_jobs)
    p = found["p"] if "p" in found else _without_a_model(study)
    p = (p / p.sum(axis=0)).clip(NEGLIGIBLE)
    reads_more = study.has_own_outcome_model and study.unread
    for level in study.levels:
        own, m = p[[0, level]], found["m", level]
        r = found["r", level].clip(NEGLIGIBLE) if sample.roles.mediators else own
        if ("n", level) in found:
            n = found["n", level]
        elif study.given or (reads_more and not sample.roles.mediators):
            n = np.stack([m, m], axis=1)
        else:  # Constants need no folds: the total is the raw gap.
            n = np.stack([_constants(study, values, level) for values in m])
        of_all = p if len(p) > 2 else None
        models = fit.describe(level)
        result.append(Nuisances(own, r, m, n, of_all, models=models, caps=fit.caps()))
    return share_the_controls(result)


def _without_a_model(study: Study) -> np.ndarray:
    """Return the groups' chances, up to a factor: those known, or their shares."""
    sample = study.sample
    if (known := study.known_chances) is not None:
        return np.array([1 - known, *[known] * len(study.levels)])
    shares = np.bincount(sample.level, sample.weight)[:, None] / sample.weight.sum()
    return np.broadcast_to(shares, (len(shares), len(sample)))


def share_the_controls(levels: list[Nuisances]) -> list[Nuisances]:
    """Let all levels be compared with one mean outcome of the controls."""
    if len(levels) > 1:
        shared = np.mean([each.n[0, 0] for each in levels], axis=0)
        for each in levels:
            each.n = each.n.copy()
            each.n[0, 0] = shared
    return levels


def fit_means(study: Study, variables: np.ndarray) -> list[np.ndarray]:
    """Cross-fit any variables' means given the confounders, in each pair of groups.

    Returns, for each level but the control, an array (2, n_variables, n_rows).
    """
    if not study.given:
        return [_constants(study, variables, level) for level in study.levels]
    confounders = study.confounders()
    learners = {
        level: [
            default_learner(study, confounders, level, by_group=True) for _ in variables
        ]
        for level in study.levels
    }
    fit = partial(_fit_all_means, learners, variables)
    found = predict_held_out(fit, study.sample.weight, study.folds, study.n_jobs)
    return [found[level] for level in study.levels]


class _FoldFit:
    """The learners of the nuisances. A call fits them, and predicts at some rows."""

    def __init__(self, study: Study, kept: Kept = None) -> None:
        self.study, sample, roles = study, study.sample, study.sample.roles
        confounders = study.confounders()
        every = with_mediators(confounders, sample, kept)
        self.p = None if kept else _treatment_learner(study, confounders)
        make_m = default_outcome_learner if kept else _outcome_learner
        self.m: dict[int, tuple[Learner, np.ndarray]] = {
            k: make_m(study, every, k) for k in study.levels
        }
        self.r: dict[int, Learner] = {}
        self.n: dict[int, list[Learner]] = {}
        of_user = None if kept else _propensity_of_mediators(study)
        if isinstance(self.p, TreatmentLearner) and roles.mediators and not of_user:
            fit = partial(_fit_chances, self.p, sample.level)
            p = predict_held_out(fit, sample.weight, study.folds, study.n_jobs)["p"]
            every = with_mediators(study.guided_by(p).confounders(), sample, kept)
        for k in study.levels if roles.mediators else ():
            self.r[k] = of_user or default_learner(study, every, k, n_classes=2)
            if study.given:
                make = partial(default_learner, study, confounders, k, by_group=True)
                self.n[k] = [make() for _ in range(2 * len(study.observed))]
        for learner in self.defaults():  # Refuse before any of them takes its time.
            learner.check_size()

    def defaults(self) -> list[AdditiveLearner]:
        """List the learners that are ours."""
        every = [self.p, *self.r.values(), *(learner for learner, _ in self.m.values())]
        every += [learner for own in self.n.values() for learner in own]
        return [learner for learner in every if isinstance(learner, AdditiveLearner)]

    def caps(self) -> tuple[str, ...]:
        """List what the tuned default models lack because of their size."""
        return tuple(c for one in self.defaults() for c in one.choices.get("caps", ()))

    def describe(self, level: int) -> list[tuple[str, str, str]]:
        """List the regressions behind one level."""
        every = "all columns" if self.r else "confounders"
        learners = {
            ("treatment", "confounders"): self.p,
            ("treatment", "all columns"): self.r.get(level),
            ("outcome", every): self.m[level][0],
            ("fitted outcome", "confounders"): self.n.get(level, [None])[0],
        }
        return [(*words, one.name) for words, one in learners.items() if one]

    def __call__(self, weight: np.ndarray, test: np.ndarray) -> Predictions:
        sample, found = self.study.sample, Predictions()
        n_outputs, level = len(self.study.observed), sample.level
        if self.p:
            found |= _fit_chances(self.p, level, weight, test)
        for k, (learner, y) in self.m.items():
            in_pair = sample.is_paired(k)
            own, paired = weight * in_pair, np.flatnonzero(in_pair)
            models = learner.fit(y, own)
            # Of two classes, the last is the outcome.
            found["m", k] = learner.predict(models, test)[:, -n_outputs:]
            if odds := self.r.get(k):
                fits = odds.fit(1 * sample.is_treated, own)
                found["r", k] = odds.predict(fits, test)[0]
            if k in self.n:
                m = np.zeros((2, n_outputs, len(sample)))
                m[..., in_pair] = learner.predict(models, paired)[:, -n_outputs:]
                n = regress_each(self.n[k], np.concatenate(m), own, test)
                found["n", k] = n.reshape(2, 2, n_outputs, -1).swapaxes(0, 1)
        return found


def _fit_chances(
    learner: Learner, level: np.ndarray, weight: np.ndarray, test: np.ndarray
) -> Predictions:
    return {"p": learner.predict(learner.fit(level, weight), test)[0]}


def regress_each(
    learners: Sequence[Learner],
    variables: np.ndarray,
    weight: np.ndarray,
    test: np.ndarray,
) -> np.ndarray:
    """Regress each variable. Return an array of groups by variables by `test` rows."""
    pairs = zip(learners, variables, strict=True)
    return np.hstack([one.predict(one.fit(x, weight), test) for one, x in pairs])


def _fit_all_means(
    learners: Mapping[int, Sequence[Learner]],
    variables: np.ndarray,
    weight: np.ndarray,
    test: np.ndarray,
) -> Predictions:
    return {
        k: regress_each(own, variables, weight, test) for k, own in learners.items()
    }


def _constants(study: Study, variables: np.ndarray, level: int) -> np.ndarray:
    """Return each variable's mean in the two groups, repeated for all rows."""
    weight, groups = study.sample.weight, (study.members[0], study.members[level])
    means = [variables[:, rows] @ weight[rows] / weight[rows].sum() for rows in groups]
    return np.repeat(np.array(means)[..., None], len(weight), axis=-1)


def default_learner(
    study: Study,
    given: Encoded,
    level: int | None = None,
    *,
    by_group: bool = False,
    n_classes: int | None = None,
    weight: np.ndarray | None = None,
) -> AdditiveLearner:
    """Return the default learner on all rows, or on the controls and one `level`."""
    sample = study.sample
    weight = sample.weight if weight is None else weight
    if level and len(study.levels) > 1:
        weight = weight * sample.is_paired(level)
    groups = sample.is_treated if by_group else None
    predictors = Predictors(
        given.columns,
        study.to_learn(weight),
        groups,
        given.factors,
        counts=study.counts,
    )
    return AdditiveLearner(
        predictors,
        n_classes=n_classes,
        clusters=None if study.has_fixed_effects else sample.clusters,
        within_range=True,
        boost=True,
    )


def _treatment_learner(study: Study, confounders: Encoded) -> Learner | None:
    """Return the learner of `p`, unless that is known or the same in all rows."""
    exogenous, n_groups = study.sample.roles.exogenous, len(study.members)
    if study.has_own_propensity and exogenous:
        return _given_propensity(study, exogenous, n_groups)
    if study.adjusted and study.known_chances is None:
        return default_learner(study, confounders, n_classes=n_groups)
    return None


def _outcome_learner(
    study: Study, every: Encoded, level: int
) -> tuple[Learner, np.ndarray]:
    """Return the learner of the outcome, and `y` in the form that it takes."""
    sample = study.sample
    models = given_outcome_models(study.settled[level - 1], sample.target)
    if models and sample.roles.covariates:
        return OutcomeLearner(models, sample, study.outcome, level), sample.target
    return default_outcome_learner(study, every, level)


def default_outcome_learner(
    study: Study, given: Encoded, level: int, weight: np.ndarray | None = None
) -> tuple[AdditiveLearner, np.ndarray]:
    """Return the same for the default model, given these columns."""
    learner = default_learner(
        study, given, level, by_group=True, n_classes=study.n_classes, weight=weight
    )
    return learner, study.y_to_learn


def _given_propensity(
    study: Study, columns: Sequence[int], n_groups: int
) -> TreatmentLearner:
    model = fresh_copy(study.propensity, "propensity")
    seed(model, seeds_of(study.settled[0]))
    table, labels = study.sample.table, study.sample.roles.labels
    return TreatmentLearner(model, table.select(columns), labels[:n_groups])


def _propensity_of_mediators(study: Study) -> TreatmentLearner | None:
    """Return the user's `propensity` given the mediators too, if it reads them all.

    A Pipeline may drop them, and text may fail.
    """
    sample, roles = study.sample, study.sample.roles
    if not study.has_own_propensity or not roles.mediators:
        return None
    columns = [*roles.exogenous, *roles.mediators]
    learner = _given_propensity(study, columns, 2)
    some = sample.take(np.arange(len(sample))[draw(sample, FOR_A_GLANCE)])

    def chances(table: Table) -> np.ndarray:
        at = replace(learner, table=table.select(columns))
        return at.predict(models, np.arange(len(some)))

    with suppress(Exception), collect_warnings():
        models = learner.fit(1 * sample.is_treated, sample.weight * sample.is_paired(1))
        for k in range(len(roles.mediators)):
            swapped = some.mediators.copy()
            swapped[:, k] = swapped[::-1, k]
            change = chances(some.write(swapped)) - chances(some.table)
            if np.abs(change).max() <= NEGLIGIBLE:
                return None
        return learner
    return None
