"""What other folders may ask of `OneVsControl`."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from otcate._input import as_table, read_sample, read_vector
from otcate._utils._choices import Choices
from otcate.effects._one_vs_control import OneVsControl
from otcate.effects._operations import holds_ours
from otcate.models._nesting import is_search, parts
from otcate.models._refitting import hold


def keep_order(estimator: BaseEstimator, order: Sequence[Any]) -> Any:
    """Tell an unfitted estimator the order of a treatment vector, which arrays lose."""
    for part in parts(estimator):
        if isinstance(part, OneVsControl) and order:
            choices = Choices()
            choices["order"] = order
            hold(part, choices)
    return estimator


def rows_of_pair(fitted: OneVsControl, X: Any, treatment: Any, k: int) -> np.ndarray:
    """Return the positions of the controls and of the rows at ``levels_[k]``."""
    return np.flatnonzero(np.isin(read_sample(fitted, X, treatment).level, (0, k + 1)))


def pairs_of(
    fitted: OneVsControl, X: Any, treatment: Any, weight: Any
) -> Iterator[tuple[Any, Any, Any, Any]]:
    """Yield each level's estimator, with `X`, groups and weights for its rows."""
    table, given = as_table(X), {"treatment": treatment, "sample_weight": weight}
    for k, estimator in enumerate(fitted.estimators_):
        rows = rows_of_pair(fitted, X, treatment, k)
        first, second = (
            v if v is None else read_vector(v, table, name)[rows]
            for name, v in given.items()
        )
        yield estimator, table.take(rows).native, first, second


def for_level(fitted: BaseEstimator, k: int) -> Any:
    """Return `fitted` with the estimator of ``levels_[k]`` in place of the whole."""
    if is_search(fitted):
        return for_level(fitted.best_estimator_, k)
    if not isinstance(fitted, Pipeline):
        return fitted.estimators_[k]
    last = max(j for j in range(len(fitted)) if holds_ours(fitted[j]))
    pipeline = copy(fitted)
    pipeline.steps = [*fitted.steps[:last], ("level", for_level(fitted[last], k))]
    return pipeline
