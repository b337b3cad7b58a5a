"""The folds of cross-fitting."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from otcate._utils._levels import factorize
from otcate._utils._messages import check_integer
from otcate._utils._rows import narrow
from otcate.averages._study import Study

_REPEATS = {5_000: 7, 50_000: 3}  # Up to so many rows; then one.


def make_folds(
    study: Study, cv: Any, n_repeats: Any, rng: np.random.Generator
) -> np.ndarray:
    """Return each row's fold in each repeat. The rows of a cluster stay together."""
    unit = study.unit
    if isinstance(n_repeats, str) and n_repeats == "auto":
        chosen = next((n for most, n in _REPEATS.items() if len(unit) <= most), 1)
        n_repeats = chosen if isinstance(cv, Integral) else 1
    check_integer("n_repeats", n_repeats, least=1)
    if not isinstance(cv, Integral):
        if n_repeats > 1:
            raise ValueError(
                "`n_repeats` needs a number as `cv`. Leave one of them out."
            )
        return _given_folds(study.level, unit, cv)[None]

    check_integer("cv", cv, least=2)
    size = np.bincount(unit)
    mean_level = np.bincount(unit, study.level) / size
    what, each = ("rows", 2) if size.max() == 1 else ("clusters", 1)
    for level, rows in enumerate(study.members):
        count = np.count_nonzero(np.bincount(unit[rows]))
        if count < each * int(cv):
            raise ValueError(
                f"The {study.group_name(level)} has {count} {what}, and "
                f"cv={cv} folds need {each * cv}. Lower `cv`, or add data."
            )
    folds = np.empty((n_repeats, len(size)), np.intp)
    turns = np.arange(len(size)) % cv  # So that each fold gets all groups.
    levels, rank = factorize(mean_level)
    rank = narrow(rank, len(levels))  # Small integers sort in linear time.
    for fold in folds:
        order = rng.random(len(size)).argsort()
        fold[order[rank[order].argsort(kind="stable")]] = turns
    return folds[:, unit]


def _given_folds(level: np.ndarray, unit: np.ndarray, cv: Any) -> np.ndarray:
    groups = unit if unit.max() + 1 < len(unit) or "Group" in repr(type(cv)) else None
    splits = list(check_cv(cv).split(unit, level, groups))
    fold = np.zeros(len(unit), np.intp)
    for k, (_, test) in enumerate(splits):
        fold[test] = k
    tested = np.sort(np.concatenate([test for _, test in splits]))
    if not np.array_equal(tested, np.arange(len(unit))) or any(
        len(train) + len(test) != len(unit) for train, test in splits
    ):
        raise ValueError(
            "`cv` must test each row of positive weight once, and train on all the "
            "others, as KFold does. Pass a number of folds, or such a splitter."
        )
    of_unit = np.zeros(len(unit), np.intp)
    of_unit[unit] = fold
    if (of_unit[unit] != fold).any():
        raise ValueError(
            "`cv` puts a cluster in several folds. Pass a number, or GroupKFold."
        )
    return fold
