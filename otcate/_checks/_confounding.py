"""Exogenous columns that differ between the groups, in a way that the map ignores."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from otcate._checks._table import SURE, Check
from otcate._input import Sample, as_features, readable_confounders, spot_sample
from otcate._utils._levels import is_two_valued
from otcate._utils._rows import FOR_A_TRIAL
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import ConfoundingWarning

# A gap is reported if it is both this large and sure; or this many standard errors,
# if the column surely goes with a mediator.
_LARGE, _LIKELY = 0.1, 3.3

_Side = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One group's values of an exogenous column, its mediators and its weights."""


def check_confounding(
    sample: Sample, mediators: np.ndarray, ignored: Mapping[int, list[int]], advice: str
) -> Iterator[Check]:
    """Check each column's mean, spread and correlations with the moved `mediators`.

    `ignored` gives, for a column, the places of the mediators that move without it.
    """
    for j, places in ignored.items():
        found = list(_compare_groups(sample, j, mediators, places, advice))
        for name in ("imbalance", "correlation"):
            if own := [check for check in found if check.check == name]:
                yield max(own, key=lambda check: check.value / check.limit)


def _compare_groups(
    sample: Sample, j: int, mediators: np.ndarray, places: list[int], advice: str
) -> Iterator[Check]:
    """Yield a check of each gap in column `j`; of a factor, for each of its levels."""
    table, roles = sample.table, sample.roles
    check = partial(Check, advice=advice, category=ConfoundingWarning)
    for level, values in as_features(table, j).items():
        name = table.label(j) + ("" if level is None else f" (level {level!r})")
        rows = [g.rows[np.isfinite(values[g.rows])] for g in sample.groups]
        if min(map(len, rows)) < 2:
            continue
        sides = [(values[r], mediators[r][:, places], sample.weight[r]) for r in rows]
        (r0, r1), error = _correlations(*sides)
        is_related = (np.minimum(abs(r0), abs(r1)) > SURE * error / 2).any()
        gaps = {name: _imbalance(sides, _LIKELY if is_related else SURE)}
        if not is_two_valued(values):
            spreads = list(map(_distances, sides))
            gaps[f"{name} (in its spread)"] = _imbalance(spreads, SURE)
        for what, (gap, limit) in gaps.items():
            finding = (
                f"The exogenous column {what} differs between the groups by "
                f"{gap:.2f} standard deviations."
            )
            yield check("imbalance", roles.names[j], gap, limit, finding)
        for k in np.flatnonzero(np.isfinite(r0 - r1)):
            finding = (
                f"The correlation of the exogenous column {name} with the mediator "
                f"{table.label(roles.mediators[places[k]])} is {r0[k]:.2f} in the "
                f"transported controls but {r1[k]:.2f} in the treated."
            )
            gap, limit = abs(r0[k] - r1[k]), max(_LARGE, SURE * error[k])
            yield check("correlation", roles.names[j], gap, limit, finding)


def differ_in_exogenous(sample: Sample) -> bool:
    """Whether the groups are surely imbalanced in a readable exogenous column."""
    if not sample.roles.given:
        return False
    sample = spot_sample(sample, FOR_A_TRIAL)
    every = list(range(len(sample.roles.mediators)))
    columns = dict.fromkeys(readable_confounders(sample), every)
    checks = check_confounding(sample, sample.mediators, columns, "")
    return any(check.check == "imbalance" and not check.passed for check in checks)


def _distances(side: _Side) -> _Side:
    """Replace the column by its distance from the group's mean."""
    values, mediators, weight = side
    offsets = values - values[0]  # Keeps a constant column at exactly 0.
    return np.abs(offsets - np.average(offsets, weights=weight)), mediators, weight


def _imbalance(sides: list[_Side], n_errors: float) -> tuple[float, float]:
    """Return the standardised mean difference, and the most that is no sure sign."""
    if min(x.min() for x, _, _ in sides) == max(x.max() for x, _, _ in sides):
        return 0.0, _LARGE
    means, variances = np.array([moments(x, w) for x, _, w in sides]).T
    sizes = np.array([effective_size(w) for _, _, w in sides])
    gap, share = abs(means[1] - means[0]), sizes / sizes.sum()
    overall = share @ variances + share.prod() * gap**2
    # Either formula alone cries wolf at a rare level in a small group.
    error = np.sqrt(max((variances / sizes).sum(), (overall / sizes).sum()))
    deviation = np.sqrt(variances.mean() or overall)
    return gap / deviation, max(_LARGE, n_errors * error / deviation)


def _correlations(*sides: _Side) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each group's correlations with the mediators, and their gap's error."""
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
    return correlations, np.sqrt(variance)
