"""Intervals for any otcate estimator, by refitting it on resamples."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, stdtrit
from sklearn.base import BaseEstimator

from otcate._input import Rows, read_rows, read_strata, rows_in_use
from otcate._utils._messages import check_integer, check_level, check_option
from otcate._utils._progress import takes_verbose
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate._utils._warnings import WarningLog
from otcate.inference._intervals import band, interval, standard_error
from otcate.inference._refit import fit_full_sample, has_failed, run_refits
from otcate.inference._results import BootstrapResult
from otcate.inference._statistics import Statistic, Statistics


@takes_verbose
def bootstrap(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    at: ArrayLike | None = None,
    statistic: Statistic | Sequence[Statistic] = "effect",
    treatment: ArrayLike | None = None,
    at_treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weight_type: str = "survey",
    target: str = "all",
    direct_at: str = "control",
    blocks: Mapping[Label, ColumnKeys] | None = None,
    n_resamples: int = 999,
    confidence_level: float = 0.95,
    method: str = "percentile",
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> BootstrapResult:
    """Refit an estimator, transport included, on resamples drawn within each group.

    What was tuned on the full sample (a search at any depth, ``"auto"`` smoothing) is
    held at its chosen value. Each group keeps its size, unless the estimator adjusts
    for exogenous columns: then the groups' shares matter, and are drawn too. Intervals
    for matching and discrete couplings have no theoretical guarantee.

    The default models and maps, and ``lam="reml"``, smooth for accuracy, with a bias
    that would make intervals miss. They give the estimate; the refits keep their pairs
    of columns but smooth less, and the interval is widened if needed to hold both.

    Parameters
    ----------
    estimator : otcate estimator, or a Pipeline or search around one
        It is cloned, so it need not be fitted and is never changed.
    X : array-like or data frame of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,), optional
    at : array-like or data frame with the columns of `X`, optional
        The query rows. Without them, each refit is averaged over its own resample;
        for `MatchingCATE` and `IPWCATE` that is their `average_effect_`.
    statistic : str, callable, or a list of these, default="effect"
        A key of `decompose`; ``"ratio"`` or ``"odds_ratio"`` of the treated to the
        control outcome, and ``"proportion_mediated"``, the indirect part over the
        effect (without `at`, all of averages); ``"mediator_effects"``; or a function
        ``(fitted, at)``. Without `at` a function gets the resample, and is averaged
        if it returns one value per row. In place of a search it gets the best
        estimator; if it has the parameters `treatment` or `sample_weight`, it gets
        those of the rows. The labels of a dict, a Series or a data frame that it
        returns are kept. A list shares one set of refits, and gives one row each.
    treatment : array-like of shape (n_rows,), optional
        Each row's group, if the estimator names no treatment column.
    at_treatment : array-like or one label, optional
        The groups of `at`, in that case.
    sample_weight : array-like of shape (n_rows,), optional
        Survey weights: rows are drawn with equal chances, and keep their weights.
    clusters : array-like of shape (n_rows,), optional
        Rows with the same label are drawn together. If a cluster spans both groups,
        the draws are not stratified. A search with a group splitter gets them as
        its `groups`.
    strata : array-like of shape (n_rows,), optional
        A survey's strata. Rows, or the `clusters` within them, are drawn in each, in
        place of each group. The intervals allow for the degrees of freedom.
    weight_type : {"survey", "frequency"}, default="survey"
        With "frequency", a row stands for as many people as its weight, and people
        are drawn.
    target : {"all", "treated", "control"}, default="all"
        The rows to average over, without `at`.
    direct_at : {"control", "treated"}, default="control"
        The group whose mediators are held in the direct part.
    blocks : dict, optional
        For ``"mediator_effects"``: from a name to the mediators that move as one.
    n_resamples : int, default=999
    confidence_level : float, default=0.95
    method : {"percentile", "basic", "normal"}, default="percentile"
    n_jobs : int, optional
        The number of joblib workers. Results depend on `random_state` alone, not on
        the workers or the backend.
    random_state : int, Generator or RandomState, optional
        Seeds the draws, and every part of `estimator` that has no seed.
    verbose : int, default=0
        If positive, show the progress and the time left.

    Returns
    -------
    BootstrapResult
        Refits that fail are counted in it, with a warning; over 10% are an error.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from otcate import MutatisMutandisCATE, bootstrap
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(1_000, random_state=0)
    >>> cate = MutatisMutandisCATE(
    ...     LinearRegression(), treatment="treatment", mediators=["x1", "x2"]
    ... )
    >>> result = bootstrap(cate, sem.data, sem.target, n_resamples=39, random_state=0)
    >>> bool(result.low < 3 < result.high)
    True
    """
    check_integer("n_resamples", n_resamples, least=2)
    check_level(confidence_level)
    check_option("method", method, ["percentile", "basic", "normal"])
    statistics = Statistics(statistic, at, at_treatment, target, direct_at, blocks)
    given = read_rows(X, y, treatment, sample_weight, clusters, strata, weight_type)
    data, origin = rows_in_use(given)
    design, level = read_strata(given, origin), confidence_level
    if design:  # A t interval is as wide as a normal one of this level.
        level = 2 * ndtr(stdtrit(design.freedom, (1 + level) / 2)) - 1

    log = WarningLog()
    with log.collecting():
        estimate, axes, refitter = fit_full_sample(
            estimator, data, statistics, random_state, for_intervals=True, strata=design
        )
    sizes = np.broadcast_to(refitter.scheme.n_rows, n_resamples)
    distribution = run_refits(refitter, sizes, log, n_jobs)
    failed = has_failed(distribution)
    distribution = distribution[~failed] if failed.any() else distribution

    centre = estimate if refitter.centre is None else refitter.centre
    low, high = interval(centre, distribution, level, method)
    band_low, band_high = low, high
    if len(axes) > 1 and (at is not None or "level" in axes[1]):
        axis = 1 if statistics.is_list else 0
        band_low, band_high = band(centre, distribution, level, method, axis)
    if refitter.centre is not None:
        low, band_low = np.minimum(low, estimate), np.minimum(band_low, estimate)
        high, band_high = np.maximum(high, estimate), np.maximum(band_high, estimate)
    return BootstrapResult(
        estimate=estimate[()],
        standard_error=standard_error(distribution),
        low=low,
        high=high,
        band_low=band_low,
        band_high=band_high,
        distribution=distribution,
        confidence_level=confidence_level,
        method=method,
        target=target,
        direct_at=direct_at,
        n_failed=int(failed.sum()),
        at=statistics.at_columns(),
        _axes=axes,
        _drawn=_describe(given),
    )


def _describe(given: Rows) -> str:
    """Say how the weights were read, and where the draws were made."""
    words = "" if given.strata is None else ", drawn within strata"
    if given.is_weighted:
        kind = "a survey's" if given.counts is None else "counts of people"
        words += f"; the weights are {kind}"
    return words
