"""The folds of cross-fitting, and predictions for the rows that each holds out."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from sklearn.model_selection import check_cv

from otcate._input import NUMBERED_WITHIN_STRATA, Origin, Sample
from otcate._utils._levels import distinct, distinct_rows, factorize
from otcate._utils._messages import check_integer, warn
from otcate._utils._progress import begin
from otcate._utils._rows import narrow
from otcate._utils._warnings import WarningLog, collect_warnings, repeat_warnings
from otcate._utils._workers import attempt_all
from otcate.exceptions import ConfoundingWarning, DataWarning, OverlapWarning
from otcate.models._nesting import seeded_splitter

_REPEATS = {5_000: 7, 50_000: 3}  # Up to so many rows; then one.

_T = TypeVar("_T")

Predictions = dict[Hashable, np.ndarray]
"""Arrays under any names. The last axis is that of the rows."""

FoldFit = Callable[[np.ndarray, np.ndarray], Predictions]
"""Fits learners under some weights, and predicts at the rows with these positions."""


def check_folding(cv: Any, n_repeats: Any) -> None:
    """Raise if these arguments are wrong whatever the rows."""
    is_auto = isinstance(n_repeats, str) and n_repeats == "auto"
    if not is_auto:
        check_integer("n_repeats", n_repeats, least=1)
    if isinstance(cv, Integral):
        check_integer("cv", cv, least=2)
    elif not is_auto and n_repeats > 1:
        raise ValueError("`n_repeats` needs a number as `cv`. Leave one of them out.")
    elif not isinstance(cv, Iterator):  # A look would use it up.
        check_cv(cv)


def make_folds(
    sample: Sample,
    origin: Origin,
    cv: Any,
    n_repeats: Any,
    rng: np.random.Generator,
    *,
    split_clusters: bool,
) -> np.ndarray:
    """Return each row's fold in each repeat.

    The rows of a cluster stay together, unless the models need to `split_clusters`.
    """
    check_folding(cv, n_repeats)
    if not isinstance(cv, Integral):
        fold = _given_folds(sample, origin, seeded_splitter(cv, rng))
        _check_given_folds(sample, fold, split_clusters)
        return fold[None]

    if n_repeats == "auto":
        n_people = sample.n_people(np.arange(len(sample)))
        n_repeats = next((n for most, n in _REPEATS.items() if n_people <= most), 1)
    unit = np.arange(len(sample)) if split_clusters else sample.unit
    size = np.bincount(unit)
    mean_level = np.bincount(unit, sample.level) / size
    what, each = ("rows", 2) if size.max() == 1 else ("clusters", 1)
    for level, rows in sample.split():
        count = np.count_nonzero(np.bincount(unit[rows]))
        if count < each * int(cv):
            may_repeat = what == "clusters" and sample.strata is None
            raise ValueError(
                f"The {sample.roles.group_name(level)} has {count} {what}, and "
                f"cv={cv} folds need {each * cv}. "
                + (f"{NUMBERED_WITHIN_STRATA} If not, lower" if may_repeat else "Lower")
                + " `cv`, or add data."
            )
    folds = np.empty((n_repeats, len(size)), np.intp)
    turns = np.arange(len(size)) % cv  # So that each fold gets all groups.
    levels, rank = factorize(mean_level)
    if sample.counts is not None and what == "rows":  # And a part of each large count.
        is_shared = np.bincount(origin.rows, sample.counts > 1)[origin.rows] > 0
        levels, rank = distinct_rows([rank, (origin.rows + 1) * is_shared])
    rank = narrow(rank, len(levels))  # Small integers sort in linear time.
    for fold in folds:
        order = rng.random(len(size)).argsort()
        fold[order[rank[order].argsort(kind="stable")]] = turns
    return narrow(folds, int(cv))[:, unit]


def _given_folds(sample: Sample, origin: Origin, cv: Any) -> np.ndarray:
    unit, needs_groups = sample.unit, "Group" in type(cv).__name__
    if needs_groups and sample.clusters is None:
        warn(
            f"`cv` is a {type(cv).__name__}, but there are no `clusters`, so each row "
            "is its own group. Pass the groups as `clusters`.",
            DataWarning,
        )
    is_custom = not type(cv).__module__.startswith("sklearn")  # It may want them.
    has_clusters = unit.max() + 1 < len(unit)
    groups = unit if needs_groups or (is_custom and has_clusters) else None
    splits = list(check_cv(cv).split(unit, sample.level, groups))
    if all(len(train) + len(test) == origin.table.n_rows for train, test in splits):
        # These are positions in X, which has the rows of weight 0 too.
        splits = [[np.isin(origin.rows, x).nonzero()[0] for x in own] for own in splits]
    tested = np.sort(np.concatenate([test for _, test in splits]))
    if not np.array_equal(tested, np.arange(len(unit))) or any(
        len(train) + len(test) != len(unit) for train, test in splits
    ):
        raise ValueError(
            "`cv` must test each row of positive weight once, and train on all the "
            "others, as KFold does. Pass a number of folds, or such a splitter."
        )
    fold = np.zeros(len(unit), np.intp)
    for k, (_, test) in enumerate(splits):
        fold[test] = k
    return fold


def _check_given_folds(sample: Sample, fold: np.ndarray, split_clusters: bool) -> None:
    for level, rows in sample.split():
        if len(own := distinct(fold[rows])) == 1:
            raise ValueError(
                f"Fold {own[0]} of `cv` holds out the whole "
                f"{sample.roles.group_name(level)}, so its models would never see it. "
                "Pass a number of folds, or StratifiedKFold(5, shuffle=True)."
            )
    of_unit = np.zeros(len(fold), np.intp)
    of_unit[sample.unit] = fold
    are_whole = (of_unit[sample.unit] == fold).all()
    if not (are_whole or split_clusters):
        raise ValueError(
            "`cv` puts a cluster in several folds. Pass a number, or GroupKFold."
        )
    if are_whole and split_clusters:
        warn(
            "A confounder names the clusters, but each fold of `cv` holds out whole "
            "clusters. So their effects are not adjusted for, and the result may be "
            "far off. Pass a number of folds.",
            ConfoundingWarning,
        )


def predict_held_out(
    fit: FoldFit, weight: np.ndarray, folds: np.ndarray, n_jobs: int | None
) -> Predictions:
    """Return each row's prediction by fits without its fold; the median of repeats."""
    results, found = fit_folds(fit, weight, folds, n_jobs), Predictions()
    for name, first in list(next(iter(results.values())).items()):
        every = np.empty((len(folds), *first.shape[:-1], len(weight)))
        for (repeat, fold), result in results.items():
            every[repeat][..., folds[repeat] == fold] = result.pop(name)
        found[name] = np.median(every, axis=0) if len(every) > 1 else every[0]
    return found


def fit_folds(
    fit: Callable[[np.ndarray, np.ndarray], _T],
    weight: np.ndarray,
    folds: np.ndarray,
    n_jobs: int | None,
    *,
    tunes: bool = True,
) -> dict[tuple[int, int], _T]:
    """Return ``fit(weight outside the fold, rows in it)`` for each repeat and fold.

    If it `tunes` in its first call, that is one on all rows.
    """
    if tunes:
        begin("Tuning the models")
        with collect_warnings() as caught:
            fit(weight, np.arange(1))
        # What else it would warn of, the folds will.
        repeat_warnings([one for one in caught if issubclass(one[0], DataWarning)])
    tasks = [(k, fold) for k, own in enumerate(folds) for fold in distinct(own)]
    task = partial(_fit_fold, fit, weight, folds)
    failure = "The models failed on a fold, though not on all rows"
    results = run_all(task, tasks, n_jobs, "Cross-fitting", failure)
    return dict(zip(tasks, results, strict=True))


def run_all(
    work: Callable[..., _T],
    tasks: list[tuple],
    n_jobs: int | None,
    title: str,
    failure: str = "The work on an imputed data set failed",
) -> list[_T]:
    """Return ``work(*task)`` for the task of each fold, or of each data set."""
    results, log = [], WarningLog()
    with closing(attempt_all(work, tasks, n_jobs, log, title)) as attempts:
        for attempt in attempts:
            if attempt.value is None:
                raise ValueError(
                    f"{failure}. If it lacks a rare level, merge that. The cause:\n"
                    f"{attempt.failure}"
                )
            results.append(attempt.value)
    # One of them may lack a rare level or class, which says nothing about the whole.
    log.give(len(tasks), ignored=(DataWarning, OverlapWarning))
    return results


def _fit_fold(
    fit: Callable[[np.ndarray, np.ndarray], _T],
    weight: np.ndarray,
    folds: np.ndarray,
    repeat: int,
    fold: int,
) -> _T:
    is_test = folds[repeat] == fold
    return fit(np.where(is_test, 0, weight), np.flatnonzero(is_test))
