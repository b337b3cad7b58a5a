"""The subgroups that `by` names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otcate._input import check_complete, find_column
from otcate._study._study import Study
from otcate._utils._levels import FEW_VALUES, distinct_rows, factorize
from otcate._utils._messages import plain, quoted
from otcate._utils._types import Label

LEAST_UNITS = 5  # Rows or clusters of each group, in each subgroup.


class Subgroups(NamedTuple):
    """The name of the column, the subgroups' labels, and each row's subgroup."""

    name: str | None
    labels: Sequence[Label]
    codes: np.ndarray


def find_subgroups(study: Study, by: Label) -> Subgroups:
    """Split the rows by a column; without one, they are a single subgroup."""
    sample = study.sample
    if by is None:
        return Subgroups(None, [None], np.zeros(len(sample), np.int8))
    table, roles, unit = sample.table, sample.roles, sample.unit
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
    labels: list[Any]
    if not table.is_categorical(j) and len(levels) > FEW_VALUES:
        mass = np.bincount(codes, sample.weight)
        _, quartile = factorize(4 * (mass.cumsum() - mass / 2) // mass.sum())
        members = (levels[quartile == k] for k in range(quartile.max() + 1))
        labels, codes = _ranges([v[[0, -1]] for v in members]), quartile[codes]
    else:
        labels = [plain(level) for level in levels]
    if order := table.categories(j):
        if empty := [label for label in order if label not in labels]:
            raise ValueError(
                f"The `by` column {table.label(j)} has no rows in the subgroup "
                f"{quoted(empty)}. Remove that category from its dtype, as "
                "`.cat.remove_unused_categories()` does."
            )
        labels, seen = sorted(labels, key=list(order).index), labels
        codes = np.array([labels.index(label) for label in seen])[codes]

    if len(labels) == 1:
        raise ValueError(
            f"The `by` column {table.label(j)} is constant. Leave `by` out."
        )
    for level, rows in enumerate(study.members):
        first, _ = distinct_rows([unit[rows], codes[rows]])
        counts = np.bincount(codes[rows[first]], None, len(labels))
        if counts.min() < LEAST_UNITS:
            what = "rows" if unit.max() + 1 == len(unit) else "clusters"
            raise ValueError(
                f"The subgroup {labels[counts.argmin()]!r} of {table.label(j)} has too "
                f"few {what} in the {roles.group_name(level)}: {counts.min()}, where "
                f"{LEAST_UNITS} are needed. Merge it with another, or drop its rows."
            )
    return Subgroups(roles.names[j], labels, codes)


def _ranges(ends: list[np.ndarray]) -> list[str]:
    """Write each range with whole numbers in full, and enough digits to differ."""
    whole = len(f"{np.abs(ends).max():.0f}")
    for digits in range(max(4, whole), max(18, whole + 1)):
        labels = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in ends]
        if len(set(labels)) == len(labels):
            break
    return labels
