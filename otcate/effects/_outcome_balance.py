"""Whether the outcome models can tell moved rows from the group that they joined.

A right map gives the moved controls the treated group's distribution, so `m1` has one
mean over both, and likewise `m0`. A gap there is a bias in the effect, whatever its
cause: an affine map of skewed data, a tie that should have split, or unmatched rows.
"""

import numpy as np

from otcate._input import Sample, effective_size, warn
from otcate.exceptions import DataWarning

_ROWS_A_GROUP = 5_000
# A gap is reported if it is both this many deviations and this many standard errors.
_LARGE, _SIGNIFICANT = 0.15, 4.0


def spot_check(sample: Sample) -> Sample:
    """Return enough rows of each group to judge by."""
    rng = np.random.default_rng(0)
    rows = [
        rng.choice(group.rows, min(len(group.rows), _ROWS_A_GROUP), replace=False)
        for group in sample.groups
    ]
    return sample.take(np.sort(np.concatenate(rows)))


def check_outcome_balance(
    sample: Sample, as_control: np.ndarray, as_treated: np.ndarray
) -> None:
    """Warn if a potential outcome's mean differs between moved and observed rows."""
    findings = []
    sizes = np.array([[effective_size(group.weight)] for group in sample.groups])
    for treated, outcome in enumerate([as_control, as_treated]):
        columns = outcome.reshape(len(sample), -1)
        sides = [(columns[group.rows], group.weight) for group in sample.groups]
        means = np.array([np.average(y, 0, weight) for y, weight in sides])
        variances = np.array(
            [
                np.average((y - m) ** 2, 0, w)
                for (y, w), m in zip(sides, means, strict=True)
            ]
        )
        gap = np.abs(means[1] - means[0])
        limit = np.maximum(
            _LARGE * np.sqrt(variances[treated]) + 1e-9 * np.abs(outcome).max(),
            _SIGNIFICANT * np.sqrt((variances.max(axis=0) / sizes).sum(axis=0)),
        )
        findings += [
            (gap[k], treated, means[treated, k], means[1 - treated, k])
            for k in np.flatnonzero(gap > limit)
        ]
    if findings:
        gap, treated, observed, moved = max(findings)
        warn(
            f"The transport does not reproduce the {sample.roles.group_name(treated)}: "
            f"that group's expected outcome averages {observed:.3g} over its own rows "
            f"but {moved:.3g} over the rows moved to it, so their effects are off by "
            f"about {gap:.2g}. For skewed or bounded mediators try "
            "OTCouplingTransport(scale='std'); for counts or heavy ties, "
            "SequentialTransport with an ordered categorical dtype."
            + " If the exogenous columns differ by group, adjust for them."
            * bool(sample.roles.exogenous),
            DataWarning,
        )
