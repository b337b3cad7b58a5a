"""The probability of each row's own group, and whether the groups overlap."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from otcate._checks._models import check_calibration
from otcate._checks._overlap import check_weights
from otcate._checks._table import Check
from otcate._input import Outcome, Sample
from otcate._utils._messages import count_rows, listing
from otcate.models._expectation import classifies, expected_outcome
from otcate.models._fitting import fit_model


def fit_propensity(
    model: Any, sample: Sample, columns: Sequence[int]
) -> tuple[Any, np.ndarray]:
    """Fit `model`; return it, and the probability of each row's own group."""
    fit_treatment(model, sample, columns)
    return model, own_group_probability(model, sample, columns)


def fit_treatment(
    model: Any, sample: Sample, columns: Sequence[int], level: np.ndarray | None = None
) -> None:
    """Fit a classifier of the treatment, or of the codes of its `level`, in place."""
    if not classifies(model):
        raise TypeError(
            f"`propensity` must be a classifier, such as LogisticRegression(); "
            f"got {model!r}."
        )
    rows = np.flatnonzero(sample.weight > 0)
    table = sample.table.select(columns).take(rows)
    level = 1 * sample.is_treated if level is None else level
    try:
        fit_model(model, table, level[rows], sample.weight[rows])
    except Exception as error:
        error.add_note("This arose in fitting `propensity`.")
        raise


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


def treated_chance(model: Any, sample: Sample, columns: Sequence[int]) -> np.ndarray:
    """Return each row's probability of treatment."""
    X = sample.table.select(columns).native
    return expected_outcome(model, X, Outcome(classes=(0, 1), positive=1))


def own_group_probability(
    model: Any, sample: Sample, columns: Sequence[int]
) -> np.ndarray:
    """Return the probability of each row's own group, which must not be 0 or 1."""
    p = np.where(sample.weight > 0, treated_chance(model, sample, columns), 0.5)
    if certain := int((np.minimum(p, 1 - p) < np.finfo(float).eps).sum()):
        raise ValueError(
            f"The groups do not overlap: the propensity is 0 or 1 for "
            f"{count_rows(certain)} of {len(p):,}, which have no counterpart in the "
            "other group. If `propensity` may overfit, as trees do, use a smoother "
            "one; otherwise drop those rows."
        )
    return np.where(sample.is_treated, p, 1 - p)
