"""What other folders may ask of a fitted estimator, inside a Pipeline or not."""

from collections.abc import Collection, Iterable, Iterator
from copy import copy, deepcopy

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from otcate._checks._confounding import differ_in_exogenous
from otcate._input import Numbers, Outcome, Roles, Rows, Sample, assemble
from otcate._utils._choices import Choices
from otcate._utils._messages import make_rng, warn
from otcate._utils._rows import blocks, gathered
from otcate._utils._warnings import collect_warnings
from otcate.effects._base import BaseEffect, Blocks, DecomposedEffect
from otcate.effects._contrasts import in_target
from otcate.effects._hub import ways_to_be
from otcate.effects._ipw import IPWCATE
from otcate.effects._modelled import ModelledEffect
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE
from otcate.effects._one_vs_control import OneVsControl, warn_at_each_level
from otcate.effects._transported import TransportedEffect
from otcate.exceptions import ConfoundingWarning
from otcate.models._fitting import call_routed
from otcate.models._nesting import is_search, parts, safe_for, seed
from otcate.models._refitting import hold
from otcate.transport._base import (
    BaseTransport,
    conditions_on,
    fit_sample,
    ignored_columns,
)
from otcate.transport._conditional import ConditionalTransport
from otcate.transport._passthrough import Passthrough
from otcate.transport._stepwise import StepwiseTransport

_Ours = BaseEffect | BaseTransport


def holds_ours(estimator: BaseEstimator) -> bool:
    """Whether an otcate transport or effect is, or is inside, `estimator`."""
    return any(isinstance(part, _Ours) for part in parts(estimator))


def last_of_ours(pipeline: Pipeline) -> int:
    """Return the position of the last step that `holds_ours`."""
    return max(k for k in range(len(pipeline)) if holds_ours(pipeline[k]))


def prepared(
    estimator: BaseEstimator, rows: Rows, rng: np.random.Generator
) -> BaseEstimator:
    """Return a seeded copy to fit, which knows the order of a treatment vector."""
    estimator = seed(clone(estimator), rng)
    for part in parts(estimator):
        if isinstance(part, OneVsControl) and rows.treatment_order:
            choices = Choices()
            choices["order"] = rows.treatment_order
            hold(part, choices)
    return estimator


def hold_outcome(estimator: BaseEstimator, outcome: Outcome) -> BaseEstimator:
    """Make an unfitted estimator keep this kind of outcome, while it tunes anew."""
    for part in parts(estimator):
        if isinstance(part, ModelledEffect):
            choices = Choices()
            choices["outcome"] = outcome
            hold(part, choices)
    return estimator


def fit_on(estimator: BaseEstimator, rows: Rows) -> BaseEstimator:
    """Fit in place. A search whose splitter asks for groups gets the clusters."""
    X, y = safe_for(estimator, rows.table.native), safe_for(estimator, rows.y)
    if isinstance(estimator, _Ours):
        return estimator.fit(X, y, **rows.metadata)
    return call_routed(estimator, "fit", X, y, groups=rows.clusters, **rows.metadata)


def unwrap(
    fitted: BaseEstimator, X: ArrayLike, treatment: ArrayLike | None = None
) -> tuple[BaseEstimator, ArrayLike]:
    """Return the last otcate estimator in `fitted`, and `X` as it reaches that step."""
    *steps, inner = (step for _, step in _path(fitted))
    return inner, through(steps, X, treatment)


def steps_before(fitted: BaseEstimator) -> list[tuple[str, BaseEstimator]]:
    """Return the steps that `X` passes on its way there, with their names."""
    return _path(fitted)[:-1]


def through(
    steps: Iterable[BaseEstimator], X: ArrayLike, treatment: ArrayLike | None
) -> ArrayLike:
    """Return `X` as these fitted steps transform it."""
    for step in steps:
        groups = treatment if holds_ours(step) else None
        X = call_routed(step, "transform", safe_for(step, X), treatment=groups)
    return X


def _path(fitted: BaseEstimator) -> list[tuple[str, BaseEstimator]]:
    if isinstance(fitted, _Ours):
        return [("", fitted)]
    if is_search(fitted):
        if not hasattr(fitted, "best_estimator_"):
            raise ValueError(
                f"This {type(fitted).__name__} has no best_estimator_. Fit it first, "
                "with refit=True."
            )
        return _path(fitted.best_estimator_)
    if isinstance(fitted, Pipeline) and holds_ours(fitted):
        last = last_of_ours(fitted)
        steps = [
            (name, step)
            for name, step in fitted.steps[:last]
            if step not in (None, "passthrough")
        ]
        return steps + _path(fitted[last])
    raise TypeError(
        "Expected an otcate estimator of effects or a transport, or a Pipeline or "
        f"search around one; got {type(fitted).__name__}. A fitted predictor, a "
        "repaired one too, goes in a ModelAudit."
    )


def copies_of(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return an unwrapped estimator; or for `OneVsControl`, that of each level."""
    return estimator.estimators_ if isinstance(estimator, OneVsControl) else [estimator]


def pairs_of(
    fitted: OneVsControl, rows: Sample
) -> Iterator[tuple[BaseEstimator, Rows]]:
    """Yield each level's estimator, with the rows of that level and the controls."""
    for level, estimator in enumerate(fitted.estimators_, 1):
        yield estimator, rows.take(rows.paired(level))


def for_level(fitted: BaseEstimator, k: int) -> BaseEstimator:
    """Return `fitted` with the estimator of ``levels_[k]`` in place of the whole."""
    if is_search(fitted):
        return for_level(fitted.best_estimator_, k)
    if not isinstance(fitted, Pipeline):
        return fitted.estimators_[k]
    last, pipeline = last_of_ours(fitted), copy(fitted)
    pipeline.steps = [*fitted.steps[:last], ("level", for_level(fitted[last], k))]
    return pipeline


def find_transport(estimator: BaseEstimator) -> BaseTransport:
    """Return the fitted transport of an unwrapped, fitted estimator."""
    transport = getattr(estimator, "transport_", estimator)
    if not isinstance(transport, BaseTransport):
        raise TypeError(
            f"{type(estimator).__name__} has no transport. Pass a transport, "
            "MutatisMutandisCATE, ModelAudit or MatchingCATE."
        )
    return transport


def weighted_as_fitted(estimator: BaseEstimator, sample: Sample) -> Sample:
    """Return the rows with the weights of the estimator's propensity, if it has one."""
    return estimator._balanced(sample) if isinstance(estimator, BaseEffect) else sample


def _weighted_map(estimator: BaseEstimator) -> MutatisMutandisCATE | None:
    """Return the estimator of two groups, if its map matches them only as weighted.

    That is so if it has a propensity, and the map ignores an exogenous column.
    """
    first, *others = copies_of(estimator)
    if others or not isinstance(first, MutatisMutandisCATE):
        return None
    is_weighted = first.propensity_ is not None
    return first if is_weighted and ignored_columns(first.transport_) else None


def warn_of_target(estimator: BaseEstimator, sample: Sample, target: str) -> None:
    """Warn if the map was fitted to other rows than an average is over."""
    if target != "all" and _weighted_map(estimator) and differ_in_exogenous(sample):
        warn(
            "`propensity` fits the map to all rows, and the groups differ in their "
            f"exogenous columns, so the average for target={target!r} may be biased. "
            "Use ConditionalTransport, or average_effects with that `target`.",
            ConfoundingWarning,
        )


def adjusts(estimator: BaseEstimator) -> bool:
    """Whether the fit allows the groups to differ in their exogenous columns."""
    estimator = copies_of(estimator)[0]
    transport = getattr(estimator, "transport_", None)
    conditions = transport is not None and conditions_on(transport)
    return bool(conditions) or getattr(estimator, "propensity_", None) is not None


def outcome_of(estimator: BaseEstimator) -> Outcome:
    """Return what the estimator's effects are measured on."""
    return getattr(estimator, "_outcome", Numbers())


def observed_for(estimator: DecomposedEffect, sample: Sample) -> np.ndarray:
    """Return the numbers that its outcome models are to predict for these rows."""
    return estimator._observed(sample)


def varies_with(estimator: BaseEstimator) -> tuple[int, ...]:
    """Return the positions of the mediators, or of `IPWCATE`'s features."""
    if isinstance(estimator, IPWCATE):
        return estimator._features
    return estimator._roles.mediators


def potential_outcomes(
    estimator: TransportedEffect, sample: Sample
) -> list[np.ndarray]:
    """Return ``m0(x)``, ``m1(x)`` and ``m1(T(x))``."""
    m = estimator._m
    return estimator._expect(
        sample,
        lambda rows, x, tx: [m(False, rows, x), m(True, rows, x), m(True, rows, tx)],
    )


def effects_between(
    estimator: TransportedEffect,
    rows: Sample,
    as_control: np.ndarray,
    as_treated: np.ndarray,
) -> np.ndarray:
    """Return the effects on rows that would have these two sets of mediators."""
    return estimator._m(True, rows, as_treated) - estimator._m(False, rows, as_control)


def expected_as(estimator: TransportedEffect, rows: Sample, treated: int) -> np.ndarray:
    """Return the expected outcome in one group; the rows are all in it, or none is."""
    m = estimator._m
    if rows.is_treated[0] == treated:
        return m(treated, rows, rows.mediators)
    return estimator._expect(
        rows, lambda part, x, tx: [m(treated, part, tx if treated else x)]
    )[0]


def roles_of(estimator: BaseEffect) -> Roles:
    """Return the roles that a fit has settled."""
    return estimator._roles


def mix_predictions(
    audit: OneVsControl, sample: Sample, mixture: np.ndarray
) -> np.ndarray:
    """Return the mean of the audited model over each row's `ways_to_be`."""
    warn_at_each_level(audit, sample)
    classes, m = outcome_of(audit).classes, audit.estimators_[0]._m
    total = np.zeros((len(sample), len(classes)) if classes else len(sample))
    for block in blocks(len(sample)):
        part = sample.take(np.arange(block.start, block.stop))
        ways = ways_to_be(part, audit.estimators_, mixture)
        for rows, levels, weight, mediators in gathered(ways):
            predicted = m(levels, part.take(rows), mediators)
            np.add.at(total[block], rows, (weight * predicted.T).T)
    return total


def laws_of_mediators(estimator: TransportedEffect) -> StepwiseTransport | None:
    """Return a transport with each group's law given the other columns, if any move."""
    if isinstance(estimator.transport_, Passthrough):
        return None
    if estimator._laws is None:
        raise ValueError(
            "This fit, of an earlier release or a resample, has not kept the laws of "
            "its mediators. Fit the estimator again."
        )
    if isinstance(estimator._laws, StepwiseTransport):
        return estimator._laws
    kept, is_treated, weight = estimator._laws
    rows = Rows(table=kept.unpack(), weight=weight)
    sample = assemble(rows, estimator._roles, is_treated)
    with collect_warnings():  # They would be about a map that the user did not ask for.
        return fit_sample(ConditionalTransport(), sample)


def settle_roles(estimator: BaseEstimator, rows: Rows) -> Sample:
    """Do the part of a `ModelledEffect`'s fit that fits nothing; give its rows."""
    return estimator._settle_roles(rows)


def given_outcome_models(
    estimator: ModelledEffect, y: np.ndarray
) -> list[BaseEstimator] | None:
    """Return seeded copies of the outcome models; None for the default ones."""
    if estimator._is_default:
        return None
    return estimator._outcome_models(y, seeds_of(estimator))


def seeds_of(estimator: ModelledEffect) -> np.random.Generator:
    """Return the same stream at each call, even if `random_state` is a generator."""
    return make_rng(deepcopy(estimator.random_state))


def effect_statistics(
    estimator: DecomposedEffect,
    sample: Sample,
    names: Collection[str],
    *,
    average: bool,
    target: str = "all",
    direct_at: str = "control",
    blocks: Blocks = None,
) -> dict[str, np.ndarray]:
    """Return at least the named statistics: for each row, or their averages.

    An average is the mean over the `target` rows of `sample`, weighted as the map was.
    Ratios and the proportion are those of averages.
    """
    if average and target == "all" and (weighted := _weighted_map(estimator)):
        sample = weighted._balanced(sample)
    is_in_target = in_target(sample.is_treated, target)
    if not is_in_target.all():
        sample = sample.take(np.flatnonzero(is_in_target))
    if {"direct", "indirect", "proportion_mediated"} & set(names):
        values = estimator._decompose(sample, direct_at)
    else:
        values = estimator._outcomes(sample)
    if "mediator_effects" in names:
        values["mediator_effects"] = estimator._mediator_effects(
            sample, direct_at, blocks
        )
    if average:
        values = {k: np.average(v, 0, sample.weight) for k, v in values.items()}
    control, treated = values["outcome_control"], values["outcome_treated"]
    with np.errstate(divide="ignore", invalid="ignore"):
        values["ratio"] = treated / control
        if "odds_ratio" in names:
            values["odds_ratio"] = np.exp(logit(treated) - logit(control))
        if "proportion_mediated" in names:
            values["proportion_mediated"] = values["indirect"] / values["effect"]
    return dict(values)
