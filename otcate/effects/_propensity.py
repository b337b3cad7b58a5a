"""The probability of each row's own group, and whether the groups overlap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from otcate._input import Outcome, Sample
from otcate._utils._messages import count_rows, listing, warn
from otcate._utils._weights import effective_size
from otcate.effects._calibration import check_calibration
from otcate.exceptions import OverlapWarning
from otcate.models._expectation import classifies, expected_outcome
from otcate.models._fitting import fit_model

_LEAST_EFFECTIVE_SHARE = 0.25
# The share of rows whose odds of treatment may be this many times off the overall odds.
_EXTREME_ODDS, _TOLERATED_SHARE = 100, 0.05


def fit_propensity(
    model: Any, sample: Sample, columns: Sequence[int]
) -> tuple[Any, np.ndarray]:
    """Fit `model`; return it, and the probability of each row's own group."""
    if not classifies(model):
        raise TypeError(
            f"`propensity` must be a classifier, such as LogisticRegression(); "
            f"got {model!r}."
        )
    rows = np.flatnonzero(sample.weight > 0)
    table = sample.table.select(columns).take(rows)
    try:
        fit_model(model, table, 1 * sample.is_treated[rows], sample.weight[rows])
    except Exception as error:
        text = [j for j in range(table.n_columns) if not table.is_numeric(j)]
        error.add_note(
            "This arose in fitting `propensity`."
            + f" It gets text in {listing(map(table.label, text))}: encode that in a "
            "Pipeline, or use GAMClassifier(), which takes text." * bool(text)
        )
        raise
    own = own_group_probability(model, sample, columns)
    chance = np.where(sample.is_treated, own, 1 - own)
    check_calibration(1.0 * sample.is_treated, chance, sample.weight, "`propensity`")
    _check_weights(sample, own)
    return model, own


def own_group_probability(
    model: Any, sample: Sample, columns: Sequence[int]
) -> np.ndarray:
    """Return the probability of each row's own group, which must not be 0 or 1."""
    X = sample.table.select(columns).native
    p = expected_outcome(model, X, Outcome(classes=(0, 1), positive=1))
    p = np.where(sample.weight > 0, p, 0.5)
    if certain := int((np.minimum(p, 1 - p) < np.finfo(float).eps).sum()):
        raise ValueError(
            f"The groups do not overlap: the propensity is 0 or 1 for "
            f"{count_rows(certain)} of {len(p):,}, which have no counterpart in the "
            "other group. If `propensity` may overfit, as trees do, use a smoother "
            "one; otherwise drop those rows."
        )
    return np.where(sample.is_treated, p, 1 - p)


def _check_weights(sample: Sample, own: np.ndarray) -> None:
    before = np.array([effective_size(g.weight) for g in sample.groups])
    after = np.array([effective_size(g.weight / own[g.rows]) for g in sample.groups])
    treated_share = np.average(sample.is_treated, weights=sample.weight)
    share = np.where(sample.is_treated, treated_share, 1 - treated_share)
    log_odds_ratio = np.log(own / (1 - own) * (1 - share) / share)
    extreme = np.average(
        np.abs(log_odds_ratio) > np.log(_EXTREME_ODDS), weights=sample.weight
    )
    worst = int(np.argmin(after / before))
    is_extreme = bool(extreme > _TOLERATED_SHARE)
    if is_extreme or after[worst] < _LEAST_EFFECTIVE_SHARE * before[worst]:
        odds = (
            f" {extreme:.0%} of the rows have odds of treatment over {_EXTREME_ODDS} "
            "times off the overall odds."
        )
        warn(
            f"The groups overlap poorly, so estimates are unstable.{odds * is_extreme} "
            "Propensity weights take the effective sample size of the "
            f"{sample.roles.group_name(worst)} from {before[worst]:,.0f} to "
            f"{after[worst]:,.0f}. Keep the rows that have counterparts, or regularise "
            "`propensity`.",
            OverlapWarning,
        )
