"""Whether the outcome models can tell moved rows from the group that they joined.

A right map gives the moved controls the treated group's distribution, so `m1` has one
mean over both, and likewise `m0`. A gap there is a bias in the effect, whatever its
cause: an affine map of skewed data, a tie that should have split, or unmatched rows.
"""

from collections.abc import Iterator

import numpy as np

from otcate._input import Sample, as_features
from otcate._utils._messages import warn
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import DataWarning

_ROWS_A_GROUP = 5_000
# A gap is reported if it is both this many standard errors and this many deviations.
# Net of the outcome's linear trends, chance plays less part, and less is reported.
_SIGNIFICANT, _LARGE, _LARGE_NET = 4.0, 0.15, 0.02
_ROWS_A_TREND = 20


def spot_check(sample: Sample) -> np.ndarray:
    """Return the positions of enough rows of each group to judge by."""
    rng = np.random.default_rng(0)
    rows = [
        rng.choice(group.rows, min(len(group.rows), _ROWS_A_GROUP), replace=False)
        for group in sample.groups
    ]
    return np.sort(np.concatenate(rows))


def check_outcome_balance(
    sample: Sample, mediators: list[np.ndarray], outcomes: list[np.ndarray]
) -> None:
    """Warn if a potential outcome's mean differs between moved and observed rows.

    The two lists hold every row's values as a control, then as treated.
    """
    exogenous = [
        np.nan_to_num(values, posinf=0, neginf=0)
        for position in sample.roles.exogenous
        for values in as_features(sample.table, position).values()
    ]
    findings: list[tuple[float, int, float]] = []
    for treated, own in enumerate(sample.groups):
        outcome = outcomes[treated].reshape(len(sample), -1)
        mean, variance = moments(outcome[own.rows], own.weight)
        rounding = 1e-9 * np.abs(outcome).max()
        tests = [(outcome, _LARGE)]
        columns = np.column_stack([mediators[treated], *exogenous])
        if len(sample) >= _ROWS_A_TREND * columns.shape[1]:
            tests.append((_detrend(outcome, columns, sample.weight), _LARGE_NET))
        for values, large in tests:
            least = large * np.sqrt(variance) + rounding
            findings += [
                (gap, treated, mean[k]) for k, gap in _gaps(sample, values, least)
            ]
    if findings:
        gap, treated, observed = max(findings)
        warn(
            f"The transport does not reproduce the {sample.roles.group_name(treated)}: "
            f"that group's expected outcome, {observed:.3g} on average, is off by "
            f"about {gap:.2g} over the rows moved to it, and so are their effects. For "
            "skewed or bounded mediators try OTCouplingTransport(scale='std'); for "
            "counts or heavy ties, SequentialTransport with an ordered "
            "categorical dtype."
            + " If the exogenous columns differ by group, adjust for them."
            * bool(exogenous),
            DataWarning,
        )


def _detrend(values: np.ndarray, columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the residuals of a linear regression on the columns."""
    mean, variance = moments(columns, weight)
    columns = (columns - mean) / np.sqrt(np.where(variance > 0, variance, 1))
    columns = np.column_stack([np.ones(len(columns)), columns])
    weighted = columns.T * weight
    return values - columns @ np.linalg.lstsq(weighted @ columns, weighted @ values)[0]


def _gaps(
    sample: Sample, values: np.ndarray, least: np.ndarray
) -> Iterator[tuple[int, float]]:
    """Yield the columns whose means differ by group, surely and by over `least`."""
    groups = sample.groups
    means, variances = zip(
        *(moments(values[g.rows], g.weight) for g in groups), strict=True
    )
    error = np.sqrt(
        np.maximum(*variances) * sum(1 / effective_size(g.weight) for g in groups)
    )
    gap = np.abs(means[1] - means[0])
    for k in np.flatnonzero(gap > np.maximum(least, _SIGNIFICANT * error)):
        yield int(k), float(gap[k])
