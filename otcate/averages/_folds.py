"""The folds of cross-fitting."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from otcate._input import Sample
from otcate._utils._messages import check_integer

_REPEATS = {5_000: 7, 50_000: 3}  # Up to so many rows; then one.


def make_folds(
    sample: Sample, unit: np.ndarray, cv: Any, n_repeats: Any, rng: np.random.Generator
) -> np.ndarray:
    """Return each row's fold in each repeat. The rows of a `unit` stay together."""
    if isinstance(n_repeats, str) and n_repeats == "auto":
        chosen = next((n for most, n in _REPEATS.items() if len(sample) <= most), 1)
        n_repeats = chosen if isinstance(cv, Integral) else 1
    check_integer("n_repeats", n_repeats, least=1)
    if not isinstance(cv, Integral):
        if n_repeats > 1:
            raise ValueError(
                "`n_repeats` needs a number as `cv`. Leave one of them out."
            )
        return _given_folds(sample, unit, cv)[None]

    check_integer("cv", cv, least=2)
    size = np.bincount(unit)
    share = np.bincount(unit, sample.is_treated) / size
    what, each = ("rows", 2) if size.max() == 1 else ("clusters", 1)
    for treated, count in enumerate([np.sum(share < 1), np.sum(share > 0)]):
        if count < each * int(cv):
            raise ValueError(
                f"The {sample.roles.group_name(treated)} has {count} {what}, and "
                f"cv={cv} folds need {each * cv}. Lower `cv`, or add data."
            )
    folds = np.empty((n_repeats, len(size)), np.intp)
    for fold in folds:  # Dealt out in turn, so that each fold gets both groups.
        fold[np.lexsort([rng.random(len(size)), share])] = np.arange(len(size)) % cv
    return folds[:, unit]


def _given_folds(sample: Sample, unit: np.ndarray, cv: Any) -> np.ndarray:
    groups = unit if unit.max() + 1 < len(unit) or "Group" in repr(type(cv)) else None
    splits = list(check_cv(cv).split(unit, sample.is_treated, groups))
    fold = np.zeros(len(sample), np.intp)
    for k, (_, test) in enumerate(splits):
        fold[test] = k
    tested = np.sort(np.concatenate([test for _, test in splits]))
    if not np.array_equal(tested, np.arange(len(sample))) or any(
        len(train) + len(test) != len(sample) for train, test in splits
    ):
        raise ValueError(
            "`cv` must test each row of positive weight once, and train on all the "
            "others, as KFold does. Pass a number of folds, or such a splitter."
        )
    of_unit = np.zeros(len(sample), np.intp)
    of_unit[unit] = fold
    if (of_unit[unit] != fold).any():
        raise ValueError(
            "`cv` puts a cluster in several folds. Pass a number, or GroupKFold."
        )
    return fold
