"""How an estimate and its spread settle as the sample grows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import read_rows
from otcate._utils._levels import ENOUGH_ROWS, is_whole
from otcate._utils._messages import check_integer, check_level
from otcate._utils._progress import takes_verbose
from otcate._utils._types import Seed
from otcate._utils._warnings import WarningLog
from otcate.inference._draws import SamplingScheme
from otcate.inference._intervals import percentiles, standard_error
from otcate.inference._refit import fit_full_sample, has_failed, run_refits
from otcate.inference._results import SampleSizeResult
from otcate.inference._statistics import Statistic, Statistics


@takes_verbose
def sample_size_curve(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    sizes: ArrayLike | None = None,
    at: ArrayLike | None = None,
    statistic: Statistic | Sequence[Statistic] = "effect",
    treatment: ArrayLike | None = None,
    at_treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    n_resamples: int = 100,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> SampleSizeResult:
    """Refit an estimator on resamples of several sizes.

    Rows are drawn with replacement and the groups keep their shares, so the spread at
    each size estimates that of a new study of that size. A resample smaller than the
    sample is tuned anew, as such a study would be, on as many rows without copies; a
    search is thus repeated each time. From the full size on, the full sample's tuning
    is held, which leaves out the spread that tuning adds. Parameters not listed here
    are those of `bootstrap`.

    Parameters
    ----------
    sizes : array-like of int, optional
        Numbers of rows. By default five, evenly spaced on a log scale, from a sixteenth
        of the rows to all of them, as far as each group keeps 10. With `clusters` they
        are met on average.
    n_resamples : int, default=100
        The number of refits of each size.

    Returns
    -------
    SampleSizeResult

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from otcate import MutatisMutandisCATE, sample_size_curve
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(1_000, random_state=0)
    >>> cate = MutatisMutandisCATE(
    ...     LinearRegression(), treatment="treatment", mediators=["x1", "x2"]
    ... )
    >>> curve = sample_size_curve(
    ...     cate, sem.data, sem.target, sizes=[250, 1_000], n_resamples=5
    ... )
    >>> curve.to_frame().columns.tolist()
    ['size', 'statistic', 'mean', 'standard_error', 'low', 'high']
    """
    check_integer("n_resamples", n_resamples, least=2)
    check_level(confidence_level)
    statistics = Statistics(statistic, at, at_treatment)
    data = read_rows(X, y, treatment, sample_weight, clusters).with_weight()

    log = WarningLog()
    with log.collecting():
        estimate, axes, refitter = fit_full_sample(
            estimator, data, statistics, random_state
        )
    sizes = _read_sizes(sizes, refitter.scheme)
    refits = run_refits(refitter, np.tile(sizes, n_resamples), log, n_jobs)
    distribution = refits.reshape(n_resamples, len(sizes), *estimate.shape)
    low, high = percentiles(distribution, confidence_level)
    return SampleSizeResult(
        sizes=sizes,
        estimate=estimate[()],
        mean=np.nanmean(distribution, axis=0),
        standard_error=standard_error(distribution),
        low=low,
        high=high,
        distribution=distribution,
        confidence_level=confidence_level,
        n_failed=int(has_failed(refits).sum()),
        at=statistics.at_columns(),
        _axes=axes,
    )


def _read_sizes(sizes: ArrayLike | None, scheme: SamplingScheme) -> np.ndarray:
    if sizes is None:
        halves = scheme.n_rows // 2 ** np.arange(4, 0, -1)
        enough = [n for n in halves if scheme.units_drawn(int(n)).min() >= ENOUGH_ROWS]
        return np.array([*enough, scheme.n_rows])
    given = np.asarray(sizes)
    is_list = given.ndim == 1 and given.size and given.dtype.kind in "iuf"
    if not (is_list and np.isfinite(given).all() and is_whole(given)):
        raise ValueError(
            "`sizes` must list whole numbers of rows, such as [1_000, 10_000]; got "
            f"{sizes!r}."
        )
    if scheme.units_drawn(given.min()).min() < 2:
        raise ValueError(
            f"A resample of {given.min():,.0f} rows would hold fewer than 2 "
            f"{'rows' if scheme.cluster is None else 'clusters'} of a group. Use "
            "larger `sizes`."
        )
    return given.astype(int)
