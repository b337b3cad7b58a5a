"""The checks that an effect estimator runs on its transport and models, at `fit`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from sklearn.base import BaseEstimator

from otcate._checks._codes import check_codes
from otcate._checks._columns import (
    check_copies,
    check_far_columns,
    check_leak,
    check_unnamed,
    check_unread,
)
from otcate._checks._confounding import check_confounding
from otcate._checks._hidden import Leftover, check_hidden
from otcate._checks._leftover import check_residuals
from otcate._checks._models import check_calibration, check_classes
from otcate._checks._overlap import check_levels, check_odds, check_ranges
from otcate._checks._resemblance import Comparison, check_resemblance
from otcate._checks._table import Check
from otcate._doses._checking import Review
from otcate._doses._sample import DoseSample
from otcate._input import (
    Outcome,
    Sample,
    encode_confounders,
    is_identifier,
    pooled_deviation,
    readable_confounders,
    spot_rows,
    spot_sample,
    with_mediators,
)
from otcate._laws._adjustment import Adjustment
from otcate._utils._messages import listing
from otcate._utils._rows import FOR_A_CHECK, FOR_A_PILOT, FOR_A_TRIAL
from otcate.effects._base import TransportUser
from otcate.effects._transported import TransportedEffect
from otcate.models import GAMClassifier
from otcate.models._expectation import classifies
from otcate.models._gam_base import caps_of, left_out_by
from otcate.transport._base import ignored_columns, move, review_transport
from otcate.transport._conditional import ConditionalTransport
from otcate.transport._dose import review_doses
from otcate.transport._passthrough import Passthrough
from otcate.transport._sequential import SequentialTransport

WEIGHT_BY_HAND = "pass inverse propensity weights as `sample_weight`"
_MISPLACED = "So the map moves some rows too far and others too little. "
_FOR_A_CONDITIONAL_MAP = _MISPLACED + (
    "Condition every mediator on all confounders (in `given` or `graph`), convert "
    "dates to numbers, and take the log of a very skewed column. Without confounders, "
    "try OTCouplingTransport."
)
_FOR_ANOTHER_MAP = _MISPLACED + (
    "The default, ConditionalTransport, conditions on the exogenous columns and keeps "
    "skew, counts and zeros; SequentialTransport does so along a graph."
)


def review_roles(
    estimator: TransportUser,
    sample: Sample,
    advice: str,
    *,
    with_y: bool = True,
    is_effect: bool = True,
) -> Iterator[Check]:
    """Check the transport, far values, the overlap, and the ignored columns."""
    transport, roles = estimator.transport_, sample.roles
    yield from review_transport(transport, sample)
    yield from check_far_columns(sample, with_y=with_y)
    is_named = estimator.mediators is not None or getattr(transport, "graph", None)
    moves_all = not (is_named or roles.exogenous or isinstance(transport, Passthrough))
    if moves_all and is_effect:
        yield from check_unnamed(sample)
    yield from check_ranges(sample, roles.exogenous)
    yield from check_levels(sample, roles.exogenous)
    ignored = {
        j: mediators
        for j, mediators in ignored_columns(transport).items()
        if not is_identifier(sample.table, j)
    }
    if ignored:
        rows = spot_sample(sample)
        moved = move(transport, rows, to=True)
        yield from check_confounding(rows, moved, ignored, advice)


def review_effect(
    estimator: TransportedEffect, sample: Sample, balanced: Sample, remedy: str
) -> Iterator[Check]:
    """Check whether the transport would make the effect misleading.

    `balanced` has the weights of the fit, and `remedy` says how else the estimator can
    adjust for a confounder.
    """
    roles, advice = sample.roles, _advice(estimator, sample, remedy)
    # Where each class has a probability of its own, a code is one more class.
    with_y = estimator._outcome.may_hold_codes
    yield from review_roles(estimator, balanced, advice, with_y=with_y)
    yield from check_leak(sample)
    yield from check_ranges(sample, roles.mediators)
    yield from check_levels(sample, roles.mediators)
    rows = spot_sample(sample, FOR_A_PILOT)
    adjustment = Adjustment(rows)
    if adjustment.columns and balanced is sample:
        names = listing((roles.names[j] for j in readable_confounders(rows)), 3)
        yield from check_odds(rows, adjustment.own_chance, names)
    if (model := getattr(estimator, "control_estimator_", None)) is not None:
        yield from _check_hidden(estimator, adjustment, balanced, caps_of(model))
    yield from _check_map(estimator, sample, adjustment, advice)


def review_repair(
    estimator: TransportedEffect, sample: Sample, read: Sequence[int]
) -> Iterator[Check]:
    """Check the transport for the repair of a model that `read`s these columns.

    It is asked about a group's own mediators only, so those need not overlap.
    """
    advice = _advice(estimator, sample, WEIGHT_BY_HAND)
    yield from check_copies(sample, [j for j in read if j in sample.roles.exogenous])
    yield from review_roles(estimator, sample, advice, with_y=False, is_effect=False)
    adjustment = Adjustment(spot_sample(sample, FOR_A_PILOT))
    yield from _check_map(estimator, sample, adjustment, advice)


def _advice(estimator: TransportedEffect, sample: Sample, remedy: str) -> str:
    """Say what to do about a map that misplaces the rows."""
    if isinstance(estimator.transport_, (ConditionalTransport, SequentialTransport)):
        return _FOR_A_CONDITIONAL_MAP
    also = f" For a confounder you can also {remedy}."
    return _FOR_ANOTHER_MAP + (also if sample.roles.exogenous else "")


def review_shift(estimator: TransportedEffect, sample: DoseSample) -> Iterator[Check]:
    """Check the columns of a dose's fit, its overlap, and its mean effect."""
    roles, review = sample.roles, Review(sample.some(), of_split=True)
    yield from review_doses(estimator.transport_, review, sample)
    yield from check_far_columns(sample, with_y=estimator._outcome.may_hold_codes)
    yield from check_codes(sample)
    if estimator.mediators is None:
        yield from check_unnamed(sample)
    rows = replace(review.sample, are_copies=True)
    if rows.moves.any() and (roles.mediators or rows.y is not None):
        parts = estimator._outcomes(rows)
        y = parts.outcome_control if rows.y is None else estimator._observed(rows)
        y, effects = (x.reshape(len(rows), -1) for x in (y, parts.effect))
        k = y.var(axis=0).argmax()  # Of several classes, one is checked.
        yield from review.agreement(y[:, k], effects[:, k])


def check_outcome_classes(
    models: list[BaseEstimator], sample: Sample, outcome: Outcome, is_default: bool
) -> Iterator[Check]:
    """Check that each group's classifier has seen all classes, and none too easily."""
    for treated, model in enumerate(models):
        if classifies(model):
            # A GAM without safeguards finds separable classes itself.
            is_told = isinstance(model, GAMClassifier) and not is_default
            yield from check_classes(sample, outcome, treated, separation=not is_told)


def review_outcome_models(
    estimator: TransportedEffect, control_model: BaseEstimator, sample: Sample
) -> Iterator[Check]:
    """Check the two groups' models: their columns, calibration and residuals."""
    unread = [sample.roles.covariates[k] for k in left_out_by(control_model)]
    yield from check_unread(sample, unread, "The outcome model")
    sample = sample.take(spot_rows(sample, FOR_A_CHECK))
    observed = estimator._outcome.observed(sample.target)
    expected = estimator._own_outcomes(sample)
    for treated, group in enumerate(sample.groups):
        own, name = group.rows, sample.roles.group_name(treated)
        names = f"The outcome model of the {name}", f"y ({name.split()[0]})"
        yield from check_calibration(observed[own], expected[own], group.weight, *names)
    yield from check_residuals(sample, observed, expected, "the outcome models")


def _check_hidden(
    estimator: TransportedEffect,
    adjustment: Adjustment,
    balanced: Sample,
    caps: Sequence[str],
) -> Iterator[Check]:
    """Probe the errors of the outcome models, on the rows of the `adjustment`."""
    rows = spot_sample(balanced, FOR_A_PILOT)
    some = spot_rows(rows, FOR_A_CHECK)
    rows = rows.take(some)
    observed = estimator._outcome.observed(rows.target).reshape(len(rows), -1)
    residual = observed - estimator._own_outcomes(rows).reshape(len(rows), -1)
    given = with_mediators(encode_confounders(rows), rows)
    chance = _chance_of_treatment(adjustment)[some]
    left = Leftover(rows, given, observed, residual, chance, is_robust=False, caps=caps)
    yield from check_hidden(left, "direct" if rows.roles.mediators else "effect")


def _chance_of_treatment(adjustment: Adjustment) -> np.ndarray:
    own = adjustment.own_chance
    return np.where(adjustment.sample.is_treated, own, 1 - own)


def _check_map(
    estimator: TransportedEffect, sample: Sample, adjustment: Adjustment, advice: str
) -> Iterator[Check]:
    """Check that moved rows have the expected outcomes of the group that they join."""
    if isinstance(estimator.transport_, Passthrough):
        return
    rows, m = adjustment.sample, estimator._m
    pairs = zip(rows.groups, sample.groups, strict=True)
    seen = np.array([len(part.rows) / len(whole.rows) for part, whole in pairs])
    conditions = not ignored_columns(estimator.transport_)
    comparison = Comparison(adjustment, seen, conditions)
    drawn = cache(lambda to: move(estimator.transport_, rows, to=to))
    if len(rows) <= FOR_A_TRIAL:  # More rows are each moved in one drawn way.
        parts = estimator._outcomes(rows)
        outcomes = [parts.outcome_control, parts.outcome_treated]
    else:
        outcomes = [m(to, rows, drawn(to)) for to in (False, True)]
    own = np.where(rows.is_treated, outcomes[1].T, outcomes[0].T).T
    observed = own if rows.y is None else estimator._outcome.observed(rows.y)
    if adjustment.columns or not conditions:
        # What the exogenous columns do to the outcome directly is no error of the map.
        typical = _typical_mediators(rows)
        outcomes = [outcomes[to] - m(to, rows, typical) for to in (False, True)]

    def blame(treated: int, k: int) -> int:
        """Find the mediator whose gap is largest, with the others shuffled."""
        to, gaps = bool(treated), []
        shuffled = drawn(to)[np.random.default_rng(0).permutation(len(rows))]
        start = m(to, rows, shuffled)
        for place in range(shuffled.shape[1]):
            mixed = shuffled.copy()
            mixed[:, place] = drawn(to)[:, place]
            change = (m(to, rows, mixed) - start).reshape(len(rows), -1)
            gaps.append(comparison.gap(change[:, k], treated)[0])
        return rows.roles.mediators[int(np.abs(gaps).argmax())]

    def run(comparison: Comparison) -> Iterator[Check]:
        yield from check_resemblance(
            comparison, outcomes, observed - own, blame, advice
        )
        if conditions and comparison.mediated is not None:
            # That check sees no more than its regressions, which are like the map's.
            some = spot_rows(rows, FOR_A_CHECK)
            part = rows.take(some)
            left = Leftover(
                part,
                given=encode_confounders(part),
                observed=observed.reshape(len(rows), -1)[some, -1:],
                residual=comparison.mediated[some, None],
                chance=_chance_of_treatment(adjustment)[some],
                is_robust=True,
            )
            yield from check_hidden(left, "indirect")

    checks = list(run(comparison))
    if conditions and not all(check.passed for check in checks):
        # The map has trees where it needs them, so the fault may be the regressions'.
        checks = list(run(replace(comparison, boost=True)))
    yield from checks


def _typical_mediators(rows: Sample) -> np.ndarray:
    """Give each row the mediators of the one that is nearest to their medians."""
    x = rows.mediators
    distance = np.abs(x - np.median(x, axis=0)) @ (1 / pooled_deviation(rows))
    return x[np.full(len(x), distance.argmin())]
