"""Warnings, at `fit`, about exogenous columns that differ between the groups."""

from collections.abc import Iterator

import numpy as np

from otcate._input import Sample, Table, as_features, holds_categories
from otcate._utils._levels import factorize, is_two_valued
from otcate._utils._messages import listing, quoted, warn
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import ConfoundingWarning, OverlapWarning
from otcate.models._refitting import resampling
from otcate.transport._base import BaseTransport, conditions_on, move

# A gap is reported if it is both this large and this many standard errors.
_LARGE, _SIGNIFICANT = 0.1, 4.0

_Side = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One group's values of an exogenous column, its mediators and its weights."""


def check_exogenous(sample: Sample, transport: BaseTransport, remedy: str) -> bool:
    """Warn if the exogenous columns make the transport misleading; say if they do.

    `remedy` says how this estimator can adjust for an imbalance.
    """
    if resampling.get():
        return False
    one_sided = check_levels(sample)
    ignored = sorted(set(sample.roles.exogenous) - conditions_on(transport))
    if not ignored:
        return one_sided
    mediators = move(transport, sample, to=True)
    imbalances, changes = [], []
    for name, values in _features(sample.table, ignored):
        sides = []
        for group in sample.groups:
            rows = group.rows[np.isfinite(values[group.rows])]
            sides.append((values[rows], mediators[rows], sample.weight[rows]))
        if min(len(side[0]) for side in sides) < 2:
            continue
        if gap := _imbalance(*sides):
            imbalances.append((gap, name))
        elif gap := _imbalance(*map(_distances, sides)) * (not is_two_valued(values)):
            imbalances.append((gap, f"{name} (in its spread)"))
        changes += [
            (abs(r0 - r1), name, k, r0, r1)
            for k, r0, r1 in _changed_correlations(*sides)
        ]

    findings = []
    if imbalances:
        gap, name = max(imbalances)
        findings.append(
            f"The exogenous column {name} differs between the groups by {gap:.2f} "
            "standard deviations, so the transport may credit the treatment with "
            f"what that column does. {remedy}, or condition on it with "
            "SequentialTransport."
        )
    if changes:
        _, name, k, r0, r1 = max(changes)
        findings.append(
            f"The correlation of the exogenous column {name} with the mediator "
            f"{sample.table.label(sample.roles.mediators[k])} is {r0:.2f} in the "
            f"transported controls but {r1:.2f} in the treated, so the map moves some "
            "rows too far and others too little. SequentialTransport conditions on "
            "exogenous columns."
        )
    if findings:
        warn(" ".join(findings), ConfoundingWarning)
    return one_sided or bool(findings)


def _features(table: Table, positions: list[int]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column as numbers, under a name for messages."""
    for position in positions:
        label = table.label(position)
        for level, values in as_features(table, position).items():
            yield label if level is None else f"{label} (level {level!r})", values


def check_levels(sample: Sample) -> bool:
    """Warn of exogenous categories that only one group has; say if there are any."""
    one_sided = []
    for position in sample.roles.exogenous:
        if holds_categories(sample.table, position):
            levels, codes = factorize(sample.table.column(position))
            seen = [
                np.bincount(codes[g.rows], None, len(levels)) > 0 for g in sample.groups
            ]
            one_sided += [
                f"column {sample.table.label(position)} has {quoted(levels[only])} "
                f"only in the {sample.roles.group_name(group)}"
                for group in (0, 1)
                if (only := seen[group] & ~seen[1 - group]).any()
            ]
    if one_sided:
        warn(
            f"The exogenous {listing(one_sided)}. The effect for such rows is an "
            "extrapolation; merge rare levels, or drop those rows. Leave out a "
            "column that only identifies rows.",
            OverlapWarning,
        )
    return bool(one_sided)


def _distances(side: _Side) -> _Side:
    """Replace the column by its distance from the group's mean."""
    values, mediators, weight = side
    offsets = values - values[0]  # Keeps a constant column at exactly 0.
    return np.abs(offsets - np.average(offsets, weights=weight)), mediators, weight


def _imbalance(*sides: _Side) -> float:
    """Return the standardised mean difference if it is large and certain, else 0."""
    if min(x.min() for x, _, _ in sides) == max(x.max() for x, _, _ in sides):
        return 0.0
    means, variances = np.array([moments(x, w) for x, _, w in sides]).T
    sizes = np.array([effective_size(w) for _, _, w in sides])
    gap, share = abs(means[1] - means[0]), sizes / sizes.sum()
    overall = share @ variances + share.prod() * gap**2
    # Either formula alone cries wolf at a rare level in a small group.
    error = np.sqrt(max((variances / sizes).sum(), (overall / sizes).sum()))
    standardised = gap / np.sqrt(variances.mean() or overall)
    return standardised if standardised > _LARGE and gap > _SIGNIFICANT * error else 0.0


def _changed_correlations(*sides: _Side) -> Iterator[tuple[int, float, float]]:
    """Yield the mediators whose correlation with the column differs by group."""
    correlations, variance = [], np.zeros(sides[0][1].shape[1])
    for values, mediators, weight in sides:
        columns = np.column_stack([values, mediators])
        columns -= np.average(columns, 0, weight)
        deviation = np.sqrt(np.average(columns**2, 0, weight))
        columns /= np.where(np.ptp(columns, axis=0) > 0, deviation, np.nan)
        a, b = columns[:, :1], columns[:, 1:]
        r = np.average(a * b, 0, weight)
        influence = np.average((a * b - r * (a**2 + b**2) / 2) ** 2, 0, weight)
        variance += np.maximum(influence, 1) / effective_size(weight)
        correlations.append(r)
    gap = np.abs(correlations[1] - correlations[0])
    for k in np.flatnonzero(gap > np.maximum(_LARGE, _SIGNIFICANT * np.sqrt(variance))):
        yield int(k), correlations[0][k], correlations[1][k]
