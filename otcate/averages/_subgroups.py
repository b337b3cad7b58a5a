"""The subgroups that `by` names."""

from typing import Any

import numpy as np

from otcate._input import Sample, check_complete, find_column
from otcate._utils._levels import factorize
from otcate._utils._messages import plain

_FEW_VALUES = 10  # A number with more is cut at its quartiles.
_LEAST_UNITS = 5  # Rows or clusters of each group, in each subgroup.


def find_subgroups(
    sample: Sample, by: Any, unit: np.ndarray
) -> tuple[str, list[Any], np.ndarray]:
    """Return the column's name, the subgroups' labels, and each row's subgroup."""
    table, roles = sample.table, sample.roles
    if isinstance(by, (list, tuple)):
        raise TypeError("`by` takes one column. To cross several, join them into one.")
    j = find_column(by, table, "by")
    if j not in roles.exogenous:
        role = "the treatment" if j == roles.treatment else "a mediator"
        raise ValueError(
            f"`by` names {table.label(j)}, which is {role}, so its subgroups would "
            "hold different people under the two treatments. Name an exogenous column."
        )
    check_complete(x := table.column(j), f"The `by` column {table.label(j)}")
    levels, codes = factorize(x)
    labels = [plain(level) for level in levels]
    if not table.is_categorical(j) and len(levels) > _FEW_VALUES:
        mass = np.bincount(codes, sample.weight)
        _, quartile = factorize(4 * (mass.cumsum() - mass / 2) // mass.sum())
        members = (levels[quartile == k] for k in range(quartile.max() + 1))
        labels, codes = _ranges([v[[0, -1]] for v in members]), quartile[codes]
    elif order := table.categories(j):
        labels, seen = sorted(labels, key=list(order).index), labels
        codes = np.array([labels.index(label) for label in seen])[codes]

    if len(labels) == 1:
        raise ValueError(
            f"The `by` column {table.label(j)} is constant. Leave `by` out."
        )
    for treated, group in enumerate(sample.groups):
        present = np.unique(unit[group.rows] * len(labels) + codes[group.rows])
        counts = np.bincount(present % len(labels), None, len(labels))
        if counts.min() < _LEAST_UNITS:
            what = "rows" if unit.max() + 1 == len(unit) else "clusters"
            raise ValueError(
                f"The subgroup {labels[counts.argmin()]!r} of {table.label(j)} has too "
                f"few {what} in the {roles.group_name(treated)}: {counts.min()}, where "
                f"{_LEAST_UNITS} are needed. Merge it with another, or drop its rows."
            )
    return roles.names[j], labels, codes


def _ranges(ends: list[np.ndarray]) -> list[str]:
    """Write each range with whole numbers in full, and enough digits to differ."""
    whole = len(f"{np.abs(ends).max():.0f}")
    for digits in range(max(4, whole), max(18, whole + 1)):
        labels = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in ends]
        if len(set(labels)) == len(labels):
            break
    return labels
