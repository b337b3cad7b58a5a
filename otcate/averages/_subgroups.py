"""The subgroups that `by` names."""

from collections.abc import Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from otcate._checks._table import SMALL_MISS, SURE, Check
from otcate._input import (
    NEVER_IMPUTED,
    check_complete,
    declared_order,
    find_column,
    is_name,
    read_vector,
)
from otcate._study._estimate import Estimate
from otcate._study._scores import Contrast
from otcate._study._study import Study
from otcate._utils._levels import FEW_VALUES, distinct, factorize
from otcate._utils._messages import plain, quoted
from otcate._utils._types import Label
from otcate.exceptions import ConfoundingWarning

LEAST_UNITS = 5  # Rows or clusters of each group, in each subgroup.


class Subgroups(NamedTuple):
    """The name of the column, the subgroups' labels, and each row's subgroup."""

    name: str | None
    labels: Sequence[Label]
    codes: np.ndarray
    is_adjusted: bool = True


class _Column(NamedTuple):
    name: str
    subject: str
    values: np.ndarray
    holds_labels: bool
    order: Sequence[Label] | None


def find_subgroups(study: Study, by: Any) -> Subgroups:
    """Split the rows by a column or a vector; without one, they are one subgroup."""
    if by is None:
        return Subgroups(None, [None], np.zeros(len(study.sample), np.int8))
    is_vector = isinstance(by, Sized) and not isinstance(by, str)
    is_vector = is_vector and not is_name(by, study.sample.table)
    column = _read_vector(study, by) if is_vector else _read_column(study, by)
    labels, codes = _cut(column, study.sample.weight)
    if len(labels) == 1:
        raise ValueError(f"{column.subject} is constant. Leave `by` out.")
    sample, units = study.sample, study.sampling.unit_name
    for level in range(len(study.members)):
        counts = study.fewest_units(level, codes, len(labels))
        if counts.min() < LEAST_UNITS:
            raise ValueError(
                f"The subgroup {labels[counts.argmin()]!r} of {column.name!r} has too "
                f"few {units} in the {sample.roles.group_name(level)}: "
                f"{counts.min():.0f}, where {LEAST_UNITS} are needed. Merge it with "
                "another, or drop its rows."
            )
    return Subgroups(column.name, labels, codes, not is_vector)


def _read_column(study: Study, by: Label) -> _Column:
    table, roles = study.sample.table, study.sample.roles
    j = find_column(by, table, "by")
    if j not in roles.exogenous:
        why = "so its subgroups would hold different people under the two treatments"
        remedy = "Name an exogenous column"
        if j == roles.propensity:
            why, remedy = "and no exogenous column", "Pass its values as a vector"
        raise ValueError(
            f"`by` names {table.label(j)}, which is {roles.role_of(j)}, {why}. "
            f"{remedy}."
        )
    subject = f"The `by` column {table.label(j)}"
    check_complete(x := table.column(j), subject)
    is_label, order = table.is_categorical(j), table.categories(j)
    return _Column(roles.names[j], subject, x, is_label, order)


def _read_vector(study: Study, by: Any) -> _Column:
    origin = study.origin
    if isinstance(by, list | tuple) and len(by) != origin.table.n_rows:
        raise TypeError(
            "`by` takes one column, or one label for each row of X. To cross several "
            "columns, join them into one."
        )
    given = read_vector(by, origin.table, "by")
    check_complete(given[distinct(origin.rows)], "`by`", NEVER_IMPUTED)
    x = given[origin.rows]
    name = getattr(by, "name", None)
    name = "subgroup" if name in (None, "") else str(name)
    is_label = x.dtype.kind == "O" or bool(declared_order(by))
    return _Column(name, "`by`", x, is_label, declared_order(by, only_ordered=True))


def _cut(column: _Column, weight: np.ndarray) -> tuple[list[Label], np.ndarray]:
    """Return the labels, or the quartiles of many numbers, and each row's code."""
    levels, codes = factorize(column.values)
    labels: list[Label]
    if column.holds_labels or len(levels) <= FEW_VALUES:
        labels = [plain(level) for level in levels]
    else:
        mass = np.bincount(codes, weight)
        _, quartile = factorize(4 * (mass.cumsum() - mass / 2) // mass.sum())
        members = (levels[quartile == k] for k in range(quartile.max() + 1))
        labels, codes = list(_ranges([v[[0, -1]] for v in members])), quartile[codes]
    if order := column.order:
        if empty := [label for label in order if label not in labels]:
            raise ValueError(
                f"{column.subject} has no rows in the subgroup {quoted(empty)}. Remove "
                "that category from its dtype, as `.cat.remove_unused_categories()` "
                "does."
            )
        labels, seen = sorted(labels, key=list(order).index), labels
        codes = np.array([labels.index(label) for label in seen])[codes]
    return labels, codes


def check_subgroups(contrast: Contrast, subgroups: Subgroups) -> Iterator[Check]:
    """Check that a vector, which no model has seen, does not go with the treatment."""
    if subgroups.is_adjusted:
        return
    study, surprise = contrast.study, contrast.surprise
    weight = study.sample.weight * study.sample.is_paired(contrast.level)
    whole = Estimate.of_mean(surprise, weight, study.sampling)
    for k, label in enumerate(subgroups.labels):
        own = weight * (subgroups.codes == k)
        gap = Estimate.of_mean(surprise, own, study.sampling) - whole
        yield Check(
            "subgroup not adjusted for",
            f"{subgroups.name} = {label}",
            abs(gap.value),
            max(stdtrit(gap.freedom, ndtr(SURE)) * gap.error, SMALL_MISS),
            f"In the subgroup {label!r}, {contrast.describe_surprise(gap.value)} "
            "from what the confounders predict.",
            "So `by` is a confounder, or the treatment changes it, and the subgroups' "
            "effects may be biased. If it comes before the treatment, add it to X.",
            ConfoundingWarning,
        )


def _ranges(ends: list[np.ndarray]) -> list[str]:
    """Write each range with whole numbers in full, and enough digits to differ."""
    whole = len(f"{np.abs(ends).max():.0f}")
    for digits in range(max(4, whole), max(18, whole + 1)):
        texts = [(f"{low:.{digits}g}", f"{high:.{digits}g}") for low, high in ends]
        keeps_ends = [len(set(pair)) for pair in texts] == [len(set(e)) for e in ends]
        if keeps_ends and len(set(texts)) == len(texts):
            break
    return [" to ".join(pair) for pair in texts]
