"""From a bootstrap distribution to standard errors, intervals and bands."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri

from otcate._utils._rows import wide_blocks

_ROUNDING = 1e-10  # A standard error below this share of the values is only that.


def _by_blocks(summary: Callable, distribution: np.ndarray) -> np.ndarray:
    """Summarise the resamples a few columns at a time, so that copies stay small."""
    flat = distribution.reshape(len(distribution), -1)
    n_resamples, n_columns = flat.shape
    parts = [summary(flat[:, part]) for part in wide_blocks(n_columns, n_resamples)]
    joined = np.concatenate(parts, axis=-1)
    return joined.reshape(joined.shape[:-1] + distribution.shape[1:])[()]


def standard_error(distribution: np.ndarray) -> np.ndarray:
    """Return the deviation over resamples: exactly 0 if they all agree."""
    return _by_blocks(
        lambda part: np.nanstd(part - np.nanmin(part, axis=0), axis=0, ddof=1),
        distribution,
    )


def percentiles(distribution: np.ndarray, level: float) -> np.ndarray:
    """Return the ends of the central range.

    The quantile at `p` of `B` resamples is the ``(B + 1) p``-th smallest. NumPy's
    default rule would cover a point too little at 199 resamples.
    """
    tails = [(1 - level) / 2, (1 + level) / 2]
    # The rule for missing values loops over the columns, and is ten times as slow.
    quantile = np.nanquantile if np.isnan(distribution.sum()) else np.quantile
    return _by_blocks(
        partial(quantile, q=tails, axis=0, method="weibull"), distribution
    )


def interval(
    estimate: np.ndarray, distribution: np.ndarray, level: float, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pointwise interval."""
    if method == "normal":
        margin = ndtri((1 + level) / 2) * standard_error(distribution)
        return estimate - margin, estimate + margin
    low, high = percentiles(distribution, level)
    if method == "basic":
        return 2 * estimate - high, 2 * estimate - low
    return low, high


def band(
    estimate: np.ndarray, distribution: np.ndarray, level: float, method: str, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return bounds that hold a whole curve, which runs along `axis` of `estimate`.

    Their half-width is the standard error times the quantile of each resample's
    largest standardised departure. They always contain the pointwise interval.
    """
    error = standard_error(distribution)
    # A spread that is only rounding must not set the multiplier of the other points.
    varies = error > _ROUNDING * np.maximum(distribution.max(0), -distribution.min(0))
    unit = np.where(varies, error, np.inf)
    largest = np.array(
        [(abs(one - estimate) / unit).max(axis, keepdims=True) for one in distribution]
    )
    margin = np.quantile(largest, level, axis=0, method="weibull") * error
    low, high = interval(estimate, distribution, level, method)
    return (
        np.where(varies, np.minimum(estimate - margin, low), low),
        np.where(varies, np.maximum(estimate + margin, high), high),
    )
