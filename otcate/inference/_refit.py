"""One fit on the full sample, and the recipe for refitting it on a resample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from otcate._input import (
    as_table,
    declared_order,
    read_sample,
    read_vector,
    read_weights,
)
from otcate._utils._levels import distinct_rows, is_whole
from otcate._utils._messages import make_rng, warn
from otcate._utils._types import Seed
from otcate.effects._base import BaseEffect
from otcate.effects._levels import keep_order
from otcate.effects._operations import adjusts, copies_of, holds_ours, unwrap
from otcate.exceptions import RefitWarning
from otcate.inference._draws import SamplingScheme, read_clusters
from otcate.inference._statistics import AxisLabels, Rows, Statistics
from otcate.inference._warning_log import refitting
from otcate.models._fitting import call_routed
from otcate.models._nesting import is_search, safe_for, seed
from otcate.models._refitting import hold_tuning, roughen, tunes, weights_equal_repeats
from otcate.transport._base import BaseTransport


@dataclass
class SmallerStudy:
    """Draws a resample of fewer rows, and tunes as a study of that size would.

    Copies of a row would reward overfitting, so for the tuning each further copy gives
    way to a row that was not drawn. At the full size that leaves the full sample.

    Attributes
    ----------
    estimator : estimator
        Unfitted and seeded, with nothing held.
    data : Rows
    scheme : SamplingScheme
    """

    estimator: Any
    data: Rows
    scheme: SamplingScheme

    def draw(self, rng: np.random.Generator, size: int, held: Any) -> tuple[Any, Rows]:
        """Return a tuned template, or else the `held` one, and the resample."""
        counts, clusters = self.scheme.draw(rng, size), self.scheme.cluster
        rows = self._without_copies(counts, rng)
        clusters = None if clusters is None else clusters[rows]
        try:
            tuned = fit_on(clone(self.estimator), self.data.take(rows), clusters)
            held = hold_tuning(tuned)
        except Exception as error:
            warn(
                f"Tuning on fewer rows failed with a {type(error).__name__}, so that "
                "of the full sample is held, and the spread may differ from a new "
                "study's. Use larger `sizes`, or folds that suit any number of rows.",
                RefitWarning,
            )
        return held, self.data.take(np.repeat(np.arange(len(counts)), counts))

    def _without_copies(
        self, counts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        scheme = self.scheme
        unit = np.arange(len(counts)) if scheme.cluster is None else scheme.cluster
        drawn = np.zeros(scheme.n_tallies, int)
        drawn[unit] = counts
        kept = drawn > 0
        for units in scheme.strata:
            n_copies = drawn[units].sum() - kept[units].sum()
            kept[rng.permutation(units[~kept[units]])[:n_copies]] = True
        return np.flatnonzero(kept[unit])


@dataclass
class Refitter:
    """All that a worker needs. A refit depends on `entropy` and its number alone.

    Attributes
    ----------
    template : estimator
        Unfitted and seeded, with its tuning held.
    data : Rows
    is_pooled : bool
        Whether a resample is a weight vector. Then `data` has only the distinct rows.
    shape : tuple
        The shape of the statistics on the full sample.
    centre : ndarray or None
        Their values there under `template`, if that is rougher than the estimate's.
    smaller : SmallerStudy or None
        For resamples of fewer rows than the sample, if anything is tuned.
    """

    template: Any
    data: Rows
    is_pooled: bool
    scheme: SamplingScheme
    statistics: Statistics
    shape: tuple[int, ...]
    entropy: int
    centre: np.ndarray | None
    smaller: SmallerStudy | None

    def __call__(self, number: int, size: int) -> np.ndarray:
        """Return the statistics of resample `number`, which has about `size` rows."""
        rng = np.random.default_rng([self.entropy, number])
        if self.smaller and size < self.scheme.n_rows:
            template, data = self.smaller.draw(rng, size, self.template)
        else:
            template, data = self.template, self._resample(rng, size)
        values = self.statistics(fit_on(clone(template), data), data)
        if values.shape != self.shape:
            raise ValueError(
                f"The statistic has shape {values.shape} on a resample but "
                f"{self.shape} on the full sample, as when a rare class of the outcome "
                "is not drawn. Merge rare classes."
            )
        return values

    def _resample(self, rng: np.random.Generator, size: int) -> Rows:
        counts = self.scheme.draw(rng, size)
        if not self.is_pooled:
            return self.data.take(np.repeat(np.arange(len(counts)), counts))
        drawn = np.flatnonzero(counts > 0)
        data = self.data.take(drawn)
        data.weight = counts[drawn] * (1.0 if data.weight is None else data.weight)
        return data


def read_rows(
    X: Any, y: Any, treatment: Any, sample_weight: Any, clusters: Any
) -> tuple[Rows, np.ndarray | None]:
    """Return the rows of positive weight, and their clusters."""
    table = as_table(X)
    data = Rows(
        table,
        None if y is None else read_vector(y, table, "y"),
        None if treatment is None else read_vector(treatment, table, "treatment"),
        None if sample_weight is None else read_weights(sample_weight, table),
        declared_order(treatment),
    )
    clusters = None if clusters is None else read_clusters(clusters, table)
    if data.weight is None or data.weight.all():
        return data, clusters
    kept = np.flatnonzero(data.weight)
    return data.take(kept), None if clusters is None else clusters[kept]


def fit_full_sample(
    estimator: BaseEstimator,
    data: Rows,
    clusters: np.ndarray | None,
    statistics: Statistics,
    random_state: Seed,
    *,
    for_intervals: bool = False,
) -> tuple[np.ndarray, list[AxisLabels], Refitter]:
    """Return the estimate, the labels of its axes, and the means to refit.

    The refits hold what the fit chose; `for_intervals`, with less smoothing.
    """
    if not holds_ours(estimator):
        raise TypeError(
            "`estimator` must be an otcate estimator, or a Pipeline or search around "
            f"one; got {estimator!r}."
        )
    rng = make_rng(random_state)
    entropy = int(rng.integers(2**63))
    estimator = keep_order(seed(clone(estimator), rng), data.order)
    fitted = fit_on(clone(estimator), data, clusters)
    is_tuned_anew = not for_intervals and tunes(fitted)
    inner, X = unwrap(fitted, data.table.native, data.treatment)
    fitted = fitted.best_estimator_ if is_search(fitted) else fitted
    sample = read_sample(inner, X, data.treatment)
    is_treated = sample.is_treated
    scheme = SamplingScheme.of(sample.level, clusters)
    scheme.sizes_vary = adjusts(inner)
    smaller = SmallerStudy(estimator, data, scheme) if is_tuned_anew else None

    at = statistics.at
    needs_groups = (
        hasattr(copies_of(inner)[0], "transport_") and not statistics.has_callable
    )
    if at and needs_groups and at.treatment is None and data.treatment is not None:
        raise ValueError(
            "The groups came as a vector, so `at` needs its own: pass at_treatment="
            f"{sample.roles.labels[0]!r} if its rows are all controls."
        )
    estimate = statistics(fitted, data)

    template, cell, centre = hold_tuning(fitted), None, None
    if for_intervals and roughen(template):
        with refitting():  # What it would warn of, the refits will.
            rough = fit_on(template, data)
            template, centre = hold_tuning(rough), statistics(rough, data)
    whole = data.weight is None or is_whole(data.weight)
    if whole and weights_equal_repeats(template) and not statistics.has_callable:
        data, cell = _collapse(data, is_treated)
    scheme = scheme if cell is None else scheme.pooled(cell)
    refitter = Refitter(
        template,
        data,
        cell is not None,
        scheme,
        statistics,
        estimate.shape,
        entropy,
        centre,
        smaller,
    )
    return estimate, statistics.label(inner, estimate), refitter


def _collapse(data: Rows, is_treated: np.ndarray) -> tuple[Rows, np.ndarray | None]:
    """Keep one of each set of equal rows, with each group in one stretch."""
    columns = [data.table.column(j) for j in range(data.table.n_columns)]
    vectors = [v for v in (data.y, data.treatment, data.weight) if v is not None]
    try:
        first, cell = distinct_rows([is_treated, *columns, *vectors])
    except TypeError:  # Cells such as lists cannot be compared.
        return data, None
    return data.take(first), cell


def fit_on(
    estimator: BaseEstimator, data: Rows, clusters: np.ndarray | None = None
) -> Any:
    """Fit in place. A search whose splitter asks for groups gets the clusters."""
    X, y = safe_for(estimator, data.table.native), safe_for(estimator, data.y)
    metadata = {"treatment": data.treatment, "sample_weight": data.weight}
    if isinstance(estimator, (BaseEffect, BaseTransport)):
        return estimator.fit(X, y, **metadata)
    return call_routed(estimator, "fit", X, y, groups=clusters, **metadata)
