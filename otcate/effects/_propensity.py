"""The probability of each row's own group, and whether the groups overlap."""

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.base import BaseEstimator

from otcate._checks._models import check_calibration
from otcate._checks._overlap import check_weights
from otcate._checks._table import Check
from otcate._input import Sample
from otcate._utils._messages import count_rows, listing
from otcate.models._learners import TreatmentLearner, group_chances


def fit_propensity(
    model: BaseEstimator, sample: Sample, columns: Sequence[int]
) -> tuple[BaseEstimator, np.ndarray]:
    """Return a fitted copy of `model`, and the probability of each row's own group."""
    learner = TreatmentLearner(model, sample.table.select(columns), sample.roles.labels)
    (model,) = learner.fit(sample.level, sample.weight)
    return model, own_group_probability(model, sample, columns)


def weight_inversely(sample: Sample, own: np.ndarray) -> Sample:
    """Divide the weights by `own`, keeping each group's total, which penalties feel."""
    factor = np.ones(len(sample))
    for group in sample.groups:
        if len(group.rows):
            inverse = own[group.rows].min() / own[group.rows]  # A constant gives 1.
            factor[group.rows] = inverse / np.average(inverse, weights=group.weight)
    return sample.reweight(factor)


def check_propensity(
    sample: Sample, own: np.ndarray, columns: Sequence[int]
) -> Iterator[Check]:
    """Check a fitted propensity, given the probability of each row's own group."""
    roles, chance = sample.roles, np.where(sample.is_treated, own, 1 - own)
    name = "treatment" if roles.treatment is None else roles.names[roles.treatment]
    yield from check_calibration(
        1.0 * sample.is_treated, chance, sample.weight, "`propensity`", name
    )
    yield from check_weights(sample, own, listing((roles.names[j] for j in columns), 3))


def own_group_probability(
    model: BaseEstimator, sample: Sample, columns: Sequence[int]
) -> np.ndarray:
    """Return the probability of each row's own group, which must not be 0 or 1."""
    p = group_chances(model, sample.table.select(columns), sample.roles.labels)[:, 1]
    p = np.where(sample.weight > 0, p, 0.5)
    if certain := int((np.minimum(p, 1 - p) < np.finfo(float).eps).sum()):
        raise ValueError(
            f"The groups do not overlap: the propensity is 0 or 1 for "
            f"{count_rows(certain)} of {len(p):,}, which have no counterpart in the "
            "other group. If `propensity` may overfit, as trees do, use a smoother "
            "one; otherwise drop those rows."
        )
    return np.where(sample.is_treated, p, 1 - p)
