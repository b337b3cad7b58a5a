"""The checks that an effect estimator runs on its transport and models, at `fit`."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from otcate._checks._columns import (
    check_far_columns,
    check_leak,
    check_unnamed,
    check_unread,
)
from otcate._checks._confounding import check_confounding
from otcate._checks._leftover import NEAR_EXACT, check_leftover, find_cells
from otcate._checks._models import check_calibration, check_classes
from otcate._checks._overlap import check_levels, check_odds, check_ranges
from otcate._checks._resemblance import Comparison, check_resemblance
from otcate._checks._table import Check, spot_rows, spot_sample
from otcate._input import Sample, is_identifier, pooled_deviation
from otcate._laws._adjustment import Adjustment
from otcate._utils._messages import listing
from otcate.effects._base import TransportUser
from otcate.effects._transported import TransportedEffect
from otcate.models import GAMClassifier
from otcate.models._expectation import classifies
from otcate.models._gam_base import left_out_by
from otcate.models._refitting import resampling
from otcate.transport._base import check_transport, ignored_columns, move
from otcate.transport._conditional import ConditionalTransport
from otcate.transport._passthrough import Passthrough
from otcate.transport._sequential import SequentialTransport

_ROWS_COMPARED = 50_000  # Of each group.
_ROWS_IN_EVERY_WAY = 5_000  # More rows than this are each moved in one drawn way.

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


def check_roles(
    estimator: TransportUser, sample: Sample, y: np.ndarray | None, advice: str
) -> Iterator[Check]:
    """Check the transport, far values, the overlap, and the ignored columns."""
    transport, roles = estimator.transport_, sample.roles
    yield from check_transport(transport, sample)
    if resampling.get():
        return
    yield from check_far_columns(sample, y=y)
    is_named = estimator.mediators is not None or getattr(transport, "graph", None)
    if not (is_named or roles.exogenous or isinstance(transport, Passthrough)):
        yield from check_unnamed(sample)
    yield from check_ranges(sample, roles.exogenous)
    yield from check_levels(sample, roles.exogenous)
    found, table = ignored_columns(transport), sample.table
    if ignored := {j: found[j] for j in found if not is_identifier(table, j)}:
        rows = spot_sample(sample)
        moved = move(transport, rows, to=True)
        yield from check_confounding(rows, moved, ignored, advice)


def check_effect(
    estimator: TransportedEffect,
    sample: Sample,
    balanced: Sample,
    y: np.ndarray | None,
    remedy: str,
) -> Iterator[Check]:
    """Check whether the transport would make the effect misleading.

    `balanced` has the weights of the fit, and `remedy` says how else the estimator can
    adjust for a confounder. An audit has no `y`.
    """
    transport, roles = estimator.transport_, sample.roles
    advice = _FOR_ANOTHER_MAP
    if roles.exogenous:
        advice += f" For a confounder you can also {remedy}."
    if isinstance(transport, (ConditionalTransport, SequentialTransport)):
        advice = _FOR_A_CONDITIONAL_MAP
    # Where each class has a probability of its own, a code is one more class.
    numbers = y if estimator._outcome.is_single else None
    yield from check_roles(estimator, balanced, numbers, advice)
    if resampling.get():
        return
    if y is not None:
        yield from check_leak(sample, y)
    yield from check_ranges(sample, roles.mediators)
    yield from check_levels(sample, roles.mediators)
    adjustment = Adjustment(rows := spot_sample(sample, _ROWS_COMPARED))
    if adjustment.columns and balanced is sample:
        names = listing((roles.names[j] for j in adjustment.positions), 3)
        yield from check_odds(rows, adjustment.own_chance, names)
    if not isinstance(transport, Passthrough):
        pairs = zip(rows.groups, sample.groups, strict=True)
        seen = np.array([len(part.rows) / len(whole.rows) for part, whole in pairs])
        comparison = Comparison(adjustment, seen, not ignored_columns(transport))
        y = None if y is None else y[spot_rows(sample, _ROWS_COMPARED)]
        yield from _check_map(estimator, comparison, y, advice)


def check_outcome_models(
    estimator: TransportedEffect,
    models: list[Any],
    sample: Sample,
    y: np.ndarray,
    is_default: bool,
) -> Iterator[Check]:
    """Check the two groups' models: their classes, calibration and residuals."""
    for treated, model in enumerate(models):
        if classifies(model):
            # A GAM without safeguards finds separable classes itself.
            is_told = isinstance(model, GAMClassifier) and not is_default
            yield from check_classes(
                sample, y, estimator._outcome, treated, separation=not is_told
            )
    if resampling.get():
        return
    unread = [sample.roles.covariates[k] for k in left_out_by(models[0])]
    yield from check_unread(sample, unread, "The outcome model")
    rows = spot_rows(sample, 10_000)
    sample, observed = sample.take(rows), estimator._outcome.observed(y[rows])
    expected = np.empty(observed.shape)
    for treated, group in enumerate(sample.groups):
        own, name = group.rows, sample.roles.group_name(treated)
        expected[own] = estimator._m(bool(treated), sample.take(own), group.mediators)
        yield from check_calibration(
            observed[own],
            expected[own],
            group.weight,
            f"The outcome model of the {name}",
            f"y ({name.split()[0]})",
        )
    cells = find_cells(sample, sample.roles.exogenous)
    least = NEAR_EXACT * observed.std()
    for residual in (observed - expected).reshape(len(rows), -1).T:
        yield from check_leftover(
            sample, cells, residual, "y", "the outcome models", least
        )


def _check_map(
    estimator: TransportedEffect,
    comparison: Comparison,
    y: np.ndarray | None,
    advice: str,
) -> Iterator[Check]:
    rows, m = comparison.adjustment.sample, estimator._m
    drawn = cache(lambda to: move(estimator.transport_, rows, to=to))
    if len(rows) <= _ROWS_IN_EVERY_WAY:
        parts = estimator._outcomes(rows)
        outcomes = [parts.outcome_control, parts.outcome_treated]
    else:
        outcomes = [m(to, rows, drawn(to)) for to in (False, True)]
    own = np.where(rows.is_treated, outcomes[1].T, outcomes[0].T).T
    noise = 0 * own if y is None else estimator._outcome.observed(y) - own
    if not comparison.conditions:
        # What the exogenous columns do to the outcome directly is no error of the map.
        x = rows.mediators
        distance = np.abs(x - np.median(x, axis=0)) @ (1 / pooled_deviation(rows))
        typical = x[np.full(len(x), distance.argmin())]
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

    yield from check_resemblance(comparison, outcomes, noise, blame, advice)
