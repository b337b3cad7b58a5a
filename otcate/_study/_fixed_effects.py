"""Whether the confounders name the clusters, as a site's fixed effect does."""

import numpy as np

from otcate._checks._table import TOLERATED_SHARE
from otcate._input import (
    Sample,
    as_features,
    holds_categories,
    holds_dates,
    is_readable,
)
from otcate._utils._levels import factorize, is_two_valued

_MOSTLY = 0.8  # A column of codes may have some gaps and slips.


def has_fixed_effects(sample: Sample, has_own_model: bool) -> bool:
    """Whether the groups are compared within labels that belong to a single cluster.

    A model must then see other rows of a cluster to predict a row of it. The labels
    may be those of a factor, dummies or numeric codes. A few rare labels do not count,
    nor do those of clusters that are treated whole.
    """
    if (clusters := sample.clusters) is None:
        return False
    table, is_named = sample.table, np.zeros(len(sample), bool)
    for j in sample.roles.exogenous:
        if not (has_own_model or is_readable(table, j)):
            continue
        if holds_categories(table, j):
            codes, numbers = table.factorize(j)[1], None
        elif table.is_numeric(j) or holds_dates(table, j):
            numbers, codes = factorize(as_features(table, j)[None])
        else:
            continue
        is_own = _is_constant(clusters, codes)
        if not (is_own & ~_is_constant(sample.assigned, codes)).any():
            continue
        if (
            numbers is None
            or is_two_valued(numbers)
            or _are_codes(numbers, codes, is_own, clusters)
        ):
            is_named |= is_own[codes]
    return bool(is_named.mean() > TOLERATED_SHARE)


def _are_codes(
    numbers: np.ndarray, codes: np.ndarray, is_own: np.ndarray, clusters: np.ndarray
) -> bool:
    """Whether sorted `numbers` count the clusters, and do not measure them.

    Codes follow the order of the clusters' labels, or go up in equal steps. The sizes
    of schools do neither.
    """
    is_own = is_own & np.isfinite(numbers)
    if is_own[codes].mean() < _MOSTLY or is_own.sum() < 3:
        return False
    cluster = np.zeros(len(numbers), np.intp)
    cluster[codes] = clusters
    turns, steps = np.diff(cluster[is_own]), np.diff(numbers[is_own])
    are_ordered = turns.min() >= 0 or turns.max() <= 0
    return bool(are_ordered or np.isclose(steps, steps.min()).mean() > _MOSTLY)


def _is_constant(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Say for each code whether all of its rows have the same value."""
    one = np.zeros(codes.max() + 1, values.dtype)
    one[codes] = values
    return np.bincount(codes, values != one[codes]) == 0
