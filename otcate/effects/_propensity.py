"""The probability of each row's own group, and whether the groups overlap."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from otcate._checks._models import check_calibration
from otcate._checks._overlap import check_weights
from otcate._checks._table import SMALL_MISS, SURE, Check
from otcate._input import NEVER_IMPUTED, Sample, as_numbers, check_complete
from otcate._utils._levels import factorize
from otcate._utils._messages import count_rows, listing
from otcate.exceptions import ConfoundingWarning
from otcate.models._learners import TreatmentLearner, group_chances


def fit_propensity(
    model: BaseEstimator, sample: Sample, columns: Sequence[int]
) -> tuple[BaseEstimator, np.ndarray]:
    """Return a fitted copy of `model`, and the probability of each row's own group."""
    learner = TreatmentLearner(model, sample.table.select(columns), sample.roles.labels)
    (model,) = learner.fit(sample.level, sample.weight)
    return model, own_group_probability(model, sample, columns)


def is_known(propensity: object) -> bool:
    """Whether that parameter is a chance or a column of them, and not a model."""
    return isinstance(propensity, str | Real | tuple)


def known_chances(propensity: Any, sample: Sample) -> np.ndarray:
    """Return each row's known chance of treatment."""
    if (j := sample.roles.propensity) is None:
        subject = "`propensity`"
        chances = np.broadcast_to(1.0 * propensity, len(sample))
    else:
        subject = f"The `propensity` column {sample.table.label(j)}"
        values = np.where(sample.weight > 0, sample.table.column(j), 0.5)
        check_complete(values, subject, NEVER_IMPUTED)
        chances = as_numbers(values, subject)
    wrong = chances[~((chances > 0) & (chances < 1))]
    if len(wrong):
        where = "" if j is None else f" or the like in {count_rows(len(wrong))}"
        raise ValueError(
            f"{subject} is a known chance of treatment, so it must lie between 0 and "
            f"1, such as 0.5; got {wrong[0]:g}{where}. Drop any rows that could not be "
            "in both groups, and let no earlier step rescale it."
        )
    return chances


def check_known(sample: Sample, chances: np.ndarray, where: str = "") -> Check:
    """Check the treated share among the rows of low chances, and of high ones."""
    found, unit = [], factorize(sample.unit)[1]
    is_high = chances > np.average(chances, weights=sample.weight)
    for weight in (sample.weight * is_high, sample.weight * ~is_high):
        if total := weight.sum():
            seen, said = weight @ sample.is_treated / total, weight @ chances / total
            # The rows of a cluster may have been assigned as one.
            spreads = np.bincount(unit, weight * np.sqrt(chances * (1 - chances)))
            limit = max(SURE * float(np.linalg.norm(spreads)) / total, SMALL_MISS)
            found.append((abs(seen - said) / limit, seen, said, limit))
    _, seen, said, limit = max(found)
    return Check(
        "known propensity",
        "treatment" + where,
        abs(seen - said),
        limit,
        f"Where `propensity` gives a chance of {said:.0%} on average{where}, "
        f"{seen:.0%} of the rows are treated.",
        "It must be the chance of the treated group, in the rows at hand. If rows "
        "have dropped out, or you do not know it, leave `propensity` out.",
        ConfoundingWarning,
    )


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
    n_certain = int((np.minimum(p, 1 - p) < np.finfo(float).eps).sum())
    if n_certain:
        raise ValueError(
            "The groups do not overlap: the propensity is 0 or 1 for "
            f"{count_rows(n_certain)} of {len(p):,}, which have no counterpart in the "
            "other group. If `propensity` may overfit, as trees do, use a smoother "
            "one; otherwise drop those rows."
        )
    return np.where(sample.is_treated, p, 1 - p)
