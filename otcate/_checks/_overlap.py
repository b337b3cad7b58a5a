"""Whether each group has rows wherever the other has."""

from collections.abc import Iterable, Iterator

import numpy as np

from otcate._checks._table import TOLERATED_SHARE, Check
from otcate._input import (
    Sample,
    holds_measurements,
    is_missing,
    is_readable,
    spot_sample,
)
from otcate._utils._levels import ENOUGH_ROWS, FEW_VALUES, distinct, is_two_valued
from otcate._utils._messages import count_rows, quoted
from otcate._utils._rows import FOR_A_GLANCE, draw
from otcate._utils._weights import effective_size
from otcate.exceptions import OverlapWarning

_SHARE_OUTSIDE = 0.1
_MEDIATOR_OUTSIDE = 0.5  # The treatment moves it, and `decompose` checks it too.
_SHARE_OF_A_MEDIATOR = 0.02  # In labels that only one group has.
_MOST_CODES = 60  # A column of more numbers is taken for a measurement.
_BY_CHANCE = 1e-3  # A level's absence from a group counts if it is less likely.
_ROWS_OF_A_CODE = 3  # Among equally common codes, one with so many rows counts.
_LEAST_EFFECTIVE_SHARE = 0.25
_EXTREME_ODDS = 100  # Times the overall odds of treatment, or as much below them.
_POOR_OVERLAP = (
    "So estimates are unstable, or extrapolate. Keep the rows that have counterparts "
    'in the other group, or ask average_effects for target="overlap". If a '
    "`propensity` overfits, regularise it."
)
_SPLIT_EXTRAPOLATES = (
    "So `direct` and `indirect` extrapolate there, and rest on the form of the outcome "
    "models. Their sum, `effect`, does not, if the map is right."
)


def outside_by_chance(sample: Sample) -> float:
    """Return the share of rows that chance may put outside a group's range."""
    return ENOUGH_ROWS / min(len(g.rows) for g in sample.groups)


def check_ranges(sample: Sample, positions: Iterable[int]) -> Iterator[Check]:
    """Check the share of the rows outside the other group's range, in each column."""
    sample, roles, limit = spot_sample(sample), sample.roles, outside_by_chance(sample)
    advice = (
        "The estimates extrapolate there. Consider keeping only the range that both "
        "groups cover."
    )
    for j in positions:
        if sample.table.is_categorical(j):
            continue
        x = sample.table.column(j)
        if _holds_dummy(x):
            continue
        outside = np.zeros(len(x), bool)
        for group in sample.groups:
            seen = x[group.rows]
            outside |= (x < np.fmin.reduce(seen)) | (x > np.fmax.reduce(seen))
        share = float(np.average(outside, weights=sample.weight))
        yield Check(
            "range",
            roles.names[j],
            share,
            limit + (_MEDIATOR_OUTSIDE if j in roles.mediators else _SHARE_OUTSIDE),
            f"In column {sample.table.label(j)}, {share:.0%} of the rows lie outside "
            "the other group's range.",
            _SPLIT_EXTRAPOLATES if j in roles.mediators else advice,
            OverlapWarning,
        )


def _holds_dummy(x: np.ndarray) -> bool:
    known = x[np.isfinite(x)]
    return len(known) > 0 and is_two_valued(known)


def check_levels(
    sample: Sample, positions: Iterable[int], counted: tuple[int, int] = (1, 1)
) -> Iterator[Check]:
    """Check that both groups have each category: as text, as a dummy or as a code.

    A mediator's label or a numeric code may be absent as often as chance explains. Only
    the categories of the groups that are `counted` need a counterpart.
    """
    table, roles = sample.table, sample.roles
    some = draw(sample, FOR_A_GLANCE)
    for j in positions:
        is_label = table.is_categorical(j)
        if is_label and not is_readable(table, j):
            continue
        if not is_label and len(np.unique(table.column(j)[some])) > _MOST_CODES:
            continue
        levels, codes = table.factorize(j)
        if j in roles.mediators and not is_label and len(levels) > 2:
            continue
        counts = _count_levels(sample, codes, len(levels))
        only = (counts > 0) & (counts[::-1] == 0) & np.array(counted, bool)[:, None]
        if j in roles.mediators:
            only &= _are_unlikely(counts)
        elif not is_label:
            units = _count_levels(sample, codes, len(levels), sample.clusters)
            only &= _count_as_labels(counts, units, ~is_missing(levels))
        found = [
            f"{_values(levels[own])} only in the {roles.group_name(treated)}"
            for treated, own in enumerate(only)
            if own.any()
        ]
        advice = (
            "The effect for such rows is an extrapolation; merge rare levels, or drop "
            "those rows."
        )
        if is_label:
            advice += " If the labels stand for quantities, convert them to numbers."
        problem = f"has {', and '.join(found)}: {count_rows(counts[only].sum())}."
        if found and is_label and holds_measurements(table, j):
            problem = f"holds numbers as text, so each is a category. It {problem}"
            advice = (
                "If they are quantities, convert the column to numbers, or the effect "
                "may stay confounded. If they are codes, merge the rare ones."
            )
        mass = np.array(
            [np.bincount(codes[g.rows], g.weight, len(levels)) for g in sample.groups]
        )
        yield Check(
            "levels in one group",
            roles.names[j],
            mass[only].sum() / (mass.sum(axis=1) @ counted),
            _SHARE_OF_A_MEDIATOR if j in roles.mediators else 0,
            f"Column {table.label(j)} {problem}",
            _SPLIT_EXTRAPOLATES if j in roles.mediators else advice,
            OverlapWarning,
        )


def _count_levels(
    sample: Sample, codes: np.ndarray, n_levels: int, clusters: np.ndarray | None = None
) -> np.ndarray:
    """Return each group's number of rows, or of clusters, at each level."""
    found = [codes[g.rows] for g in sample.groups]
    if clusters is not None:
        cells = clusters.astype(np.intp) * n_levels + codes
        found = [distinct(cells[g.rows]) % n_levels for g in sample.groups]
    return np.array([np.bincount(own, None, n_levels) for own in found])


def _values(levels: np.ndarray) -> str:
    """List levels; bare numbers would read as counts."""
    if levels.dtype.kind not in "iuf":
        return quoted(levels)
    return f"the value{'s' if len(levels) > 1 else ''} {quoted(levels)}"


def _are_unlikely(counts: np.ndarray) -> np.ndarray:
    """Whether chance would hardly put so many rows of a level in one group."""
    return (counts.sum(axis=1, keepdims=True) / counts.sum()) ** counts < _BY_CHANCE


def _count_as_labels(
    counts: np.ndarray, units: np.ndarray, is_known: np.ndarray
) -> np.ndarray:
    """Whether a number's absence from a group matters, as a measurement's does not.

    `counts` are of rows; `units` are of the independent ones, or of clusters.
    """
    if is_known.sum() <= 2:
        return is_known | _are_unlikely(units)
    if is_known.sum() > FEW_VALUES:  # A trend leaves the neighbours one-sided too.
        near = 1 + np.array([np.convolve(own, [1, 0, 1], "same") for own in units])
        return (near / near.sum(axis=0)) ** units < _BY_CHANCE / len(is_known)
    shared = counts.sum(axis=0)[counts.all(axis=0)]
    # Codes are about equally common, where a count thins out toward its lone values.
    is_even = len(shared) > 1 and shared.min() > shared.max() / 2
    is_code = is_even & is_known & (counts >= _ROWS_OF_A_CODE)
    return is_code | _are_unlikely(units)


def check_odds(sample: Sample, own: np.ndarray, columns: str) -> Iterator[Check]:
    """Check for rows that could hardly be in the other group, given `own`'s chance."""
    treated_share = np.average(sample.is_treated, weights=sample.weight)
    share = np.where(sample.is_treated, treated_share, 1 - treated_share)
    log_odds_ratio = np.log(own / (1 - own) * (1 - share) / share)
    is_extreme = np.abs(log_odds_ratio) > np.log(_EXTREME_ODDS)
    extreme = float(np.average(is_extreme, weights=sample.weight))
    yield Check(
        "extreme odds",
        columns,
        extreme,
        TOLERATED_SHARE,
        f"The groups overlap poorly in {columns}: {extreme:.0%} of the rows have odds "
        f"of treatment over {_EXTREME_ODDS} times higher or lower than the overall "
        "odds.",
        _POOR_OVERLAP,
        OverlapWarning,
    )


def check_weights(sample: Sample, own: np.ndarray, columns: str) -> Iterator[Check]:
    """Check how much of a group's effective size the weights ``1 / own`` cost."""
    yield from check_odds(sample, own, columns)
    before = np.array([effective_size(g.weight) for g in sample.groups])
    after = np.array([effective_size(g.weight / own[g.rows]) for g in sample.groups])
    worst = int(np.argmin(after / before))
    yield Check(
        "size lost to weights",
        columns,
        1 - after[worst] / before[worst],
        1 - _LEAST_EFFECTIVE_SHARE,
        "The groups overlap poorly: propensity weights take the effective sample size "
        f"of the {sample.roles.group_name(worst)} from {before[worst]:,.0f} to "
        f"{after[worst]:,.0f}.",
        _POOR_OVERLAP,
        OverlapWarning,
    )
