"""One fit on the full sample, and the recipe for refitting it on a resample."""

import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils import get_tags

from otcate._checks._events import Events
from otcate._checks._table import report
from otcate._input import Rows, Sample, Strata, read_sample
from otcate._utils._levels import distinct_rows, is_whole
from otcate._utils._memory import require_memory
from otcate._utils._messages import make_rng, warn
from otcate._utils._types import Seed
from otcate._utils._warnings import WarningLog, collect_warnings
from otcate._utils._workers import attempt_all
from otcate.effects._contrasts import check_has_odds
from otcate.effects._operations import (
    adjusts,
    copies_of,
    fit_on,
    hold_outcome,
    holds_ours,
    outcome_of,
    prepared,
    unwrap,
    warn_of_target,
)
from otcate.exceptions import RefitWarning
from otcate.inference._draws import SamplingScheme
from otcate.inference._preprocessing import check_steps, find_step_that_learns_from_y
from otcate.inference._statistics import AxisLabels, Statistics
from otcate.models._nesting import is_search
from otcate.models._refitting import (
    as_refit,
    hold_tuning,
    tunes,
    undersmooth,
    weights_equal_repeats,
)

_MOST_FAILED = 0.1  # The share of the refits that may be left out.


@dataclass
class SmallerStudy:
    """Draws a resample of fewer rows, and tunes as a study of that size would.

    Copies of a row would reward overfitting, so for the tuning each further copy gives
    way to a row that was not drawn. At the full size that leaves the full sample.

    Attributes
    ----------
    estimator : estimator
        Unfitted and seeded, with only the kind of outcome held.
    data : Rows
    scheme : SamplingScheme
    """

    estimator: BaseEstimator
    data: Rows
    scheme: SamplingScheme

    def draw(
        self, rng: np.random.Generator, size: int, held: BaseEstimator
    ) -> tuple[BaseEstimator, Rows]:
        """Return a tuned template, or else the `held` one, and the resample."""
        counts = self.scheme.draw(rng, size)
        rows = self.data.take(self._without_copies(counts, rng))
        try:
            held = hold_tuning(fit_on(as_refit(clone(self.estimator)), rows))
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
    shape : tuple
        The shape of the statistics on the full sample.
    centre : ndarray or None
        Their values there under `template`, if that is rougher than the estimate's.
    smaller : SmallerStudy or None
        For resamples of fewer rows than the sample, if anything is tuned.
    is_pooled : bool
        Whether a resample is a weight vector. Then `data` has only the distinct rows.
    """

    template: BaseEstimator
    data: Rows
    scheme: SamplingScheme
    statistics: Statistics
    shape: tuple[int, ...]
    entropy: int
    centre: np.ndarray | None
    smaller: SmallerStudy | None
    is_pooled: bool = False

    def pool(self, is_treated: np.ndarray) -> None:
        """Keep one of each set of equal rows, with each group in one stretch."""
        data, table = self.data, self.data.table
        columns = [table.column(j) for j in range(table.n_columns)]
        vectors = [v for v in (data.y, *data.metadata.values()) if v is not None]
        with suppress(TypeError):  # Cells such as lists cannot be compared.
            first, cell = distinct_rows([is_treated, *columns, *vectors])
            self.data, self.scheme = data.take(first), self.scheme.pooled(cell)
            self.is_pooled = True

    def __call__(self, number: int, size: int) -> np.ndarray:
        """Return the statistics of resample `number`, which has about `size` rows."""
        rng = np.random.default_rng([self.entropy, number])
        if self.smaller and size < self.scheme.n_rows:
            template, data = self.smaller.draw(rng, size, self.template)
        else:
            template, data = self.template, self._resample(rng, size)
        values = self.statistics(fit_on(as_refit(clone(template)), data), data)
        if values.shape != self.shape:
            raise ValueError(
                f"The statistic has shape {values.shape} on a resample but "
                f"{self.shape} on the full sample, as when a rare class of the outcome "
                "is not drawn. Merge rare classes."
            )
        return values

    def _resample(self, rng: np.random.Generator, size: int) -> Rows:
        counts = self.scheme.draw(rng, size)
        if not (self.is_pooled or self.scheme.people):
            return self.data.take(np.repeat(np.arange(len(counts)), counts))
        drawn = np.flatnonzero(counts > 0)
        data = self.data.take(drawn)
        return replace(data, weight=counts[drawn] * data.weight, is_weighted=True)


def fit_full_sample(
    estimator: BaseEstimator,
    data: Rows,
    statistics: Statistics,
    random_state: Seed,
    *,
    for_intervals: bool = False,
    strata: Strata | None = None,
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
    estimator = prepared(estimator, data, rng)
    fitted = fit_on(clone(estimator), data)
    is_tuned_anew = not for_intervals and tunes(fitted)
    inner, X = unwrap(fitted, data.table.native, data.treatment)
    fitted = fitted.best_estimator_ if is_search(fitted) else fitted
    sample = read_sample(inner, X, **data.metadata)
    if statistics.target != "all":
        sample.require_groups(f"target={statistics.target!r}")
    scheme = _find_scheme(inner, sample, data, strata)
    estimator = hold_outcome(estimator, outcome_of(inner))
    smaller = SmallerStudy(estimator, data, scheme) if is_tuned_anew else None
    _check_steps(fitted, data, sample)
    if get_tags(inner).target_tags.required:
        _check_outcome(inner, replace(sample, y=data.y, counts=data.counts), statistics)
    _check_at(inner, sample, data, statistics)

    estimate = statistics(fitted, data)
    if statistics.names:
        warn_of_target(inner, sample, statistics.target)

    template, centre = hold_tuning(fitted), None
    # From here on, nothing is searched.
    data = replace(data, clusters=None, strata=None)
    if for_intervals and undersmooth(template):
        with collect_warnings():  # What it would warn of, the refits will.
            rough = fit_on(as_refit(template), data)
            template, centre = hold_tuning(rough), statistics(rough, data)
    if scheme.people:  # The draws are the weights.
        data = replace(data, weight=np.ones(len(data)), counts=None)
    if scheme.growth is not None and np.ptp(scheme.growth):
        data = replace(data, weight=data.weight * scheme.growth, is_weighted=True)
    refitter = Refitter(
        template, data, scheme, statistics, estimate.shape, entropy, centre, smaller
    )
    may_pool = is_whole(data.weight) and not statistics.has_callable
    if may_pool and weights_equal_repeats(template):
        refitter.pool(sample.is_treated)
    return estimate, statistics.label(inner, estimate), refitter


def _find_scheme(
    fitted: BaseEstimator, sample: Sample, data: Rows, strata: Strata | None
) -> SamplingScheme:
    """Draw within a survey's `strata`, or else within the groups."""
    if strata:
        scheme = SamplingScheme.of_survey(strata, data.clusters, data.counts)
    else:
        scheme = SamplingScheme.of(sample.level, data.clusters)
        scheme.sizes_vary = adjusts(fitted)
    if data.counts is not None and data.clusters is None:
        return scheme.of_people(data.counts)
    return scheme


def _check_at(
    fitted: BaseEstimator, sample: Sample, data: Rows, statistics: Statistics
) -> None:
    """Raise if the query rows are to be moved, but come without their groups."""
    at = statistics.at
    lacks_groups = at and at.treatment is None and data.treatment is not None
    has_map = hasattr(copies_of(fitted)[0], "transport_")
    if lacks_groups and has_map and not statistics.has_callable:
        held, some, value = sample.roles.example
        raise ValueError(
            f"The {held} came as a vector, so `at` needs its own: pass at_treatment="
            f"{value!r} if its rows are all {some}."
        )


def _check_steps(fitted: BaseEstimator, data: Rows, sample: Sample) -> None:
    """Warn of the steps of a Pipeline whose bias every resample would repeat."""
    report(check_steps(fitted, data, sample))
    if step := find_step_that_learns_from_y(fitted, data):
        warn(
            f"{step} learns from y, on the rows of both groups. That can bias the "
            "effects, and the intervals do not allow for it. Move it inside the "
            "outcome model, `estimator`, and use average_effects.",
            RefitWarning,
        )


def _check_outcome(
    fitted: BaseEstimator, sample: Sample, statistics: Statistics
) -> None:
    """Refuse odds that do not exist, and warn of events too few to resample."""
    outcome = outcome_of(fitted)
    observed = np.atleast_2d(outcome.seen(sample.target, sample.level).T)
    if "odds_ratio" in statistics.names:
        check_has_odds(observed, "statistic='odds_ratio'", "'ratio'")
    names = [""] if outcome.is_single else [f" for {c!r}" for c in outcome.classes]
    groups = [rows for _, rows in sample.split()]
    report(
        events.check(sample.roles.group_name(level), name, outcome)
        for y, name in zip(observed, names, strict=True)
        for level, events in enumerate(Events.in_groups(y, groups, outcome, sample))
    )


def run_refits(
    refitter: Refitter, sizes: np.ndarray, log: WarningLog, n_jobs: int | None
) -> np.ndarray:
    """Return the statistics of one resample of each size; NaN where a refit failed."""
    n_values = len(sizes) * math.prod(refitter.shape)
    remedy = "Use fewer rows in `at`, or fewer resamples."
    require_memory(2 * 8 * n_values, f"Keeping {n_values:,} resampled values", remedy)
    results = np.full((len(sizes), *refitter.shape), np.nan)
    failures: list[str] = []
    tasks = list(enumerate(sizes.tolist()))
    with closing(attempt_all(refitter, tasks, n_jobs, log, "Resampling")) as refits:
        for number, refit in enumerate(refits):
            if refit.value is not None:
                results[number] = refit.value
            else:
                failures.append(refit.failure)
            if len(failures) > _MOST_FAILED * len(sizes):
                raise ValueError(
                    f"{len(failures):,} of the first {number + 1:,} refits failed, "
                    f"over {_MOST_FAILED:.0%} of the {len(sizes):,} asked for, so "
                    "the rest would mislead. The first cause:\n" + failures[0]
                )
    log.give(len(sizes))
    if failures:
        warn(
            f"{len(failures):,} of {len(sizes):,} refits failed and are left out, "
            f"which may understate the spread. The first cause:\n{failures[0]}",
            RefitWarning,
        )
    return results


def has_failed(refits: np.ndarray) -> np.ndarray:
    """Flag the refits that failed, given the result of `run_refits`."""
    return np.isnan(refits.reshape(len(refits), -1)[:, 0])
