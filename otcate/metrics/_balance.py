"""How alike the groups are in each column, before and after transport."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import (
    Group,
    Sample,
    as_features,
    read_sample,
    read_weighted_as_fitted,
)
from otcate._utils._levels import factorize
from otcate._utils._report import NamedColumns, Report
from otcate.effects import IPWCATE, OneVsControl
from otcate.effects._operations import (
    find_transport,
    pairs_of,
    unwrap,
    weighted_as_fitted,
)
from otcate.effects._propensity import own_group_probability
from otcate.transport._base import comparable, move


@dataclass(frozen=True, repr=False, eq=False)
class BalanceResult(Report):
    """The result of `balance`. Each attribute has one entry per column or level.

    Attributes
    ----------
    column : ndarray of str
        The column's name; ``name=level`` for a category's indicator.
    role : ndarray of str
        ``"mediator"`` or ``"exogenous"``.
    smd_before, smd_after : ndarray
        The treated mean minus the control mean, both over the root of the groups'
        average variance before transport.
    variance_ratio_before, variance_ratio_after : ndarray
        The treated variance over the control variance.
    ks_before, ks_after : ndarray
        The Kolmogorov-Smirnov distance.
    control_outside, treated_outside : ndarray
        The share of that group outside the other's range, before transport.
    level : ndarray or None
        For `OneVsControl`, the level that is compared with the controls.
    """

    column: np.ndarray
    role: np.ndarray
    smd_before: np.ndarray
    smd_after: np.ndarray
    variance_ratio_before: np.ndarray
    variance_ratio_after: np.ndarray
    ks_before: np.ndarray
    ks_after: np.ndarray
    control_outside: np.ndarray
    treated_outside: np.ndarray
    level: np.ndarray | None = None

    def _title(self) -> str:
        step = "transport" if "mediator" in self.role else "any weighting"
        return f"Treated against controls, before and after {step}"

    def _columns(self) -> NamedColumns:
        *columns, level = [(f.name, getattr(self, f.name)) for f in fields(self)]
        return columns if self.level is None else [level, *columns]


def balance(
    estimator: BaseEstimator,
    X: ArrayLike,
    *,
    treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> BalanceResult:
    """Compare the groups in each column, before and after the controls are moved.

    Both comparisons use the weights of the fit: `sample_weight`, times the inverse of
    the fitted `propensity` if there is one. If the groups still differed in their
    exogenous columns, a right map need not balance the mediators. So for the mediators
    *after* transport, the groups are first weighted to be alike in those columns.

    Where there are no mediators, as in `IPWCATE`, *before* is without the weights of
    the propensity, and *after* is with them.

    Exogenous columns do not move. A categorical column gives one row per level, pooling
    all but the 20 commonest. A numeric column with missing values is compared where it
    has values, and gives a row ``name=(missing)`` too.

    Parameters
    ----------
    estimator : fitted transport or effect estimator, or a Pipeline or search around one
    X : array-like or data frame of shape (n_rows, n_columns)
    treatment : array-like of shape (n_rows,), optional
        The groups, if they came as a vector at `fit`.
    sample_weight : array-like of shape (n_rows,), optional
        By default those of the fit, if `X` holds its rows.

    Returns
    -------
    BalanceResult

    Examples
    --------
    >>> from otcate import QuantileTransport
    >>> from otcate.metrics import balance
    >>> X = [[0, 1], [0, 2], [0, 3], [1, 3], [1, 4], [1, 5]]
    >>> result = balance(QuantileTransport(treatment=0).fit(X), X)
    >>> result.smd_before, result.smd_after
    (array([2.]), array([0.]))
    """
    estimator, X = unwrap(estimator, X, treatment)
    if isinstance(estimator, OneVsControl):
        pairs = pairs_of(estimator, read_sample(estimator, X, treatment, sample_weight))
        each = [balance(e, rows.table.native, **rows.metadata) for e, rows in pairs]
        names = [field.name for field in fields(BalanceResult)][:-1]
        columns = {k: np.concatenate([getattr(one, k) for one in each]) for k in names}
        levels = estimator.levels_.repeat([len(one.column) for one in each])
        return BalanceResult(**columns, level=levels)
    sample = read_weighted_as_fitted(estimator, X, treatment, sample_weight)
    for treated, group in enumerate(sample.groups):
        if group.size < 2:
            raise ValueError(
                "Balance compares the two groups, but X has fewer than 2 rows of the "
                f"{sample.roles.group_name(treated)}. Pass rows of both."
            )
    roles, rows = sample.roles, []
    if roles.mediators:
        sample, alike, moved = transported_sample(estimator, sample)
    else:
        alike, moved = _weighted(estimator, sample), sample.mediators
    as_seen, as_moved = sample.write(sample.mediators), sample.write(moved)
    for position in [*roles.mediators, *roles.exogenous]:
        role = "mediator" if position in roles.mediators else "exogenous"
        after = as_features(as_moved, position, like=as_seen)
        for level, before in as_features(as_seen, position).items():
            name = roles.names[position] + ("" if level is None else f"={level}")
            weighted = sample if role == "exogenous" and roles.mediators else alike
            rows.append((name, role, *_compare(sample, before, weighted, after[level])))
    return BalanceResult(*map(np.array, zip(*rows, strict=True)))


def _weighted(estimator: BaseEstimator, sample: Sample) -> Sample:
    """Return the rows as an estimator without mediators weights them."""
    if not isinstance(estimator, IPWCATE):
        return weighted_as_fitted(estimator, sample)
    own = own_group_probability(estimator.propensity_, sample, sample.roles.covariates)
    return sample.reweight(1 / own)


def transported_sample(
    estimator: BaseEstimator, sample: Sample
) -> tuple[Sample, Sample, np.ndarray]:
    """Return rows weighted as at `fit`, and to be alike; then the controls moved."""
    transport, sample = find_transport(estimator), weighted_as_fitted(estimator, sample)
    return sample, comparable(transport, sample), move(transport, sample, to=True)


def _compare(
    sample: Sample, before: np.ndarray, weighted: Sample, after: np.ndarray
) -> list[float]:
    """Return one column's numbers, in the order of the fields of `BalanceResult`."""

    def observed(values: np.ndarray, rows: Sample) -> list[Group]:
        kept = (g.rows[np.isfinite(values[g.rows])] for g in rows.groups)
        return [Group(k, values[k, None], rows.weight[k]) for k in kept]

    control, treated = observed(before, sample)
    if min(control.size, treated.size) < 2:
        return [np.nan] * 8
    deviation = np.sqrt((control.covariance + treated.covariance).item() / 2)
    pairs = (control, treated), observed(after, weighted)
    return [
        *(_ratio((b.mean - a.mean).item(), deviation, 0) for a, b in pairs),
        *(_ratio(b.covariance.item(), a.covariance.item(), 1) for a, b in pairs),
        *(_kolmogorov_smirnov(a, b) for a, b in pairs),
        _share_outside(control, treated),
        _share_outside(treated, control),
    ]


def _ratio(top: float, bottom: float, both_zero: float) -> float:
    if bottom == 0:
        return both_zero if top == 0 else float(np.copysign(np.inf, top))
    return top / bottom


def _kolmogorov_smirnov(first: Group, second: Group) -> float:
    values, codes = factorize(np.append(first.mediators, second.mediators))
    shares = first.weight / first.weight.sum(), -second.weight / second.weight.sum()
    gaps = np.bincount(codes, np.concatenate(shares)).cumsum()[:-1]
    # Values that differ only by rounding are ties.
    is_step = np.diff(values) > 4 * np.spacing(np.abs(values[1:]))
    return float(np.abs(gaps[is_step]).max(initial=0))


def _share_outside(group: Group, other: Group) -> float:
    values, (low, high) = group.mediators[:, 0], other.range
    return float(np.average((values < low) | (values > high), weights=group.weight))
