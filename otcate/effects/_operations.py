"""What other folders may ask of a fitted estimator, inside a Pipeline or not."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from otcate._checks._confounding import differ_in_exogenous
from otcate._input import Outcome, Sample, assemble
from otcate._utils._collecting import collect_warnings
from otcate._utils._messages import warn
from otcate.effects._base import BaseEffect
from otcate.effects._contrasts import SCALES, in_target
from otcate.effects._one_vs_control import OneVsControl
from otcate.effects._transported import TransportedEffect
from otcate.exceptions import ConfoundingWarning
from otcate.models._fitting import call_routed
from otcate.models._nesting import is_search, parts, safe_for
from otcate.models._refitting import resampling
from otcate.transport._base import (
    BaseTransport,
    conditions_on,
    fit_sample,
    ignored_columns,
)
from otcate.transport._conditional import ConditionalTransport
from otcate.transport._passthrough import Passthrough
from otcate.transport._stepwise import StepwiseTransport

_OURS = (BaseEffect, BaseTransport)


def holds_ours(estimator: BaseEstimator) -> bool:
    """Whether an otcate transport or effect is, or is inside, `estimator`."""
    return any(isinstance(part, _OURS) for part in parts(estimator))


def unwrap(fitted: BaseEstimator, X: Any, treatment: Any = None) -> tuple[Any, Any]:
    """Return the last otcate estimator in `fitted`, and `X` as it reaches that step."""
    if isinstance(fitted, _OURS):
        return fitted, X
    if is_search(fitted):
        if not hasattr(fitted, "best_estimator_"):
            raise ValueError(
                f"This {type(fitted).__name__} has no best_estimator_. Fit it first, "
                "with refit=True."
            )
        return unwrap(fitted.best_estimator_, X, treatment)
    if isinstance(fitted, Pipeline) and holds_ours(fitted):
        last = max(k for k in range(len(fitted)) if holds_ours(fitted[k]))
        for _, step in fitted.steps[:last]:
            if step not in (None, "passthrough"):
                groups = treatment if holds_ours(step) else None
                X = call_routed(step, "transform", safe_for(step, X), treatment=groups)
        return unwrap(fitted[last], X, treatment)
    raise TypeError(
        "Expected an otcate estimator, or a Pipeline or search around one; got "
        f"{type(fitted).__name__}."
    )


def copies_of(estimator: BaseEstimator) -> list[Any]:
    """Return an unwrapped estimator; or for `OneVsControl`, that of each level."""
    return getattr(estimator, "estimators_", [estimator])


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


def weighted_for_average(
    estimator: BaseEstimator, sample: Sample, target: str = "all"
) -> Sample:
    """Return the rows with the weights that an average of their effects needs.

    A map that ignores exogenous columns matches the groups only as it was weighted.
    """
    if len(copies := copies_of(estimator)) == 1:
        estimator = copies[0]
    transport = getattr(estimator, "transport_", None)
    if transport is None or getattr(estimator, "propensity_", None) is None:
        return sample
    if not ignored_columns(transport):
        return sample
    if target == "all":
        return weighted_as_fitted(estimator, sample)
    if not resampling.get() and differ_in_exogenous(sample):
        warn(
            "`propensity` fits the map to all rows, and the groups differ in their "
            f"exogenous columns, so the average for target={target!r} may be biased. "
            "Use ConditionalTransport, or average_effects with that `target`.",
            ConfoundingWarning,
        )
    return sample


def adjusts(estimator: BaseEstimator) -> bool:
    """Whether the fit allows the groups to differ in their exogenous columns."""
    estimator = copies_of(estimator)[0]
    transport = getattr(estimator, "transport_", None)
    conditions = transport is not None and conditions_on(transport)
    return bool(conditions) or getattr(estimator, "propensity_", None) is not None


def order_classes(estimator: BaseEstimator, y: Any) -> None:
    """Keep the order of the classes that `y` declares, for tables."""
    estimator._outcome = estimator._outcome.ordered_as(y)


def outcome_of(estimator: BaseEstimator) -> Outcome:
    """Return what the estimator's effects are measured on."""
    return getattr(estimator, "_outcome", Outcome())


def varies_with(estimator: BaseEstimator) -> tuple[int, ...]:
    """Return the positions of the mediators, or of `IPWCATE`'s features."""
    return getattr(estimator, "_features", estimator._roles.mediators)


def potential_outcomes(
    estimator: TransportedEffect, sample: Sample
) -> list[np.ndarray]:
    """Return ``m0(x)``, ``m1(x)`` and ``m1(T(x))``."""
    m = estimator._m
    return estimator._expect(
        sample,
        lambda rows, x, tx: [m(False, rows, x), m(True, rows, x), m(True, rows, tx)],
    )


def expected_as(
    estimator: TransportedEffect, rows: Sample, treated: bool
) -> np.ndarray:
    """Return the expected outcome in one group; the rows are all in it, or none is."""
    m = estimator._m
    if rows.is_treated[0] == treated:
        return m(treated, rows, rows.mediators)
    return estimator._expect(
        rows, lambda part, x, tx: [m(treated, part, tx if treated else x)]
    )[0]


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
    sample = assemble(kept.unpack(), estimator._roles, is_treated, weight)
    with collect_warnings():  # They would be about a map that the user did not ask for.
        return fit_sample(ConditionalTransport(), sample)


def settle_roles(
    estimator: BaseEstimator, X: Any, y: Any, treatment: Any, weight: Any
) -> Sample:
    """Prepare a `MutatisMutandisCATE` for `refit_outcomes`, and return its rows."""
    return estimator._settle_roles(X, y, treatment, weight)


def refit_outcomes(
    estimator: BaseEstimator, sample: Sample, y: np.ndarray, rows: np.ndarray
) -> Callable[[bool, Sample], np.ndarray]:
    """Fit the outcome models on `sample`, some `rows` of `y`; give what they expect."""
    twin = estimator._refit_outcomes(sample, y, rows)
    return lambda treated, at: twin._m(treated, at, at.mediators)


def effect_statistics(
    estimator: TransportedEffect | OneVsControl,
    sample: Sample,
    names: Collection[str],
    *,
    average: bool,
    target: str = "all",
    direct_at: str = "control",
) -> dict[str, np.ndarray]:
    """Return at least the named statistics: for each row, or their averages.

    An average is the mean over the `target` rows of `sample`, weighted as the map was.
    Ratios and the proportion are those of averages.
    """
    if average:
        sample = weighted_for_average(estimator, sample, target)
    if not (counts := in_target(sample.is_treated, target)).all():
        sample = sample.take(np.flatnonzero(counts))
    if {"direct", "indirect", "proportion_mediated"} & set(names):
        values = estimator._decompose(sample, direct_at)
    else:
        values = estimator._outcomes(sample)
    if "mediator_effects" in names:
        values["mediator_effects"] = estimator._mediator_effects(sample)
    if average:
        values = {k: np.average(v, 0, sample.weight) for k, v in values.items()}
    control, treated = values["outcome_control"], values["outcome_treated"]
    with np.errstate(divide="ignore", invalid="ignore"):
        values["ratio"] = treated / control
        if "odds_ratio" in names:
            link, _, back = SCALES["odds_ratio"]
            values["odds_ratio"] = back(link(treated) - link(control))
        if "proportion_mediated" in names:
            values["proportion_mediated"] = values["indirect"] / values["effect"]
    return dict(values)
