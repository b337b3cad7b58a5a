"""Whether the confounders name the clusters, as a site's fixed effect does."""

import numpy as np

from otcate._checks._table import TOLERATED_SHARE
from otcate._input import Sample, holds_categories
from otcate._utils._levels import is_two_valued, is_whole


def has_fixed_effects(sample: Sample) -> bool:
    """Whether the groups are compared within labels that belong to a single cluster.

    A model must then see other rows of a cluster to predict a row of it. The labels
    may be those of a factor, of dummies, or whole numbers that no two clusters share.
    A few rare labels do not count, nor do those of clusters that are treated whole.
    """
    if (clusters := sample.clusters) is None:
        return False
    table, is_named, is_compared = sample.table, np.zeros(len(sample), bool), False
    for j in sample.roles.exogenous:
        is_label = holds_categories(table, j)
        if table.is_numeric(j) and not is_label:
            is_label = is_two_valued(table.column(j))
        if not (is_label or (table.is_numeric(j) and is_whole(table.column(j)))):
            continue
        codes = table.factorize(j)[1]
        in_one_cluster = _is_constant(clusters, codes)
        if is_label or in_one_cluster.all():
            has_two_groups = ~_is_constant(sample.level, codes)
            is_named |= in_one_cluster[codes]
            is_compared |= bool((in_one_cluster & has_two_groups).any())
    return is_compared and is_named.mean() > TOLERATED_SHARE


def _is_constant(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Say for each code whether all of its rows have the same value."""
    one = np.zeros(codes.max() + 1, values.dtype)
    one[codes] = values
    return np.bincount(codes, values != one[codes]) == 0
