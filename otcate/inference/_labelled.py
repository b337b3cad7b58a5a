"""The labels of what a user's statistic returns: a dict, a Series or a data frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otcate._input import as_table
from otcate._utils._messages import warn
from otcate.exceptions import RefitWarning

Labelled = tuple[str, list[Any]] | None
"""The name of an axis, if it has one, and its labels; None if it has only positions."""


def read_labelled(answer: Any) -> tuple[np.ndarray, list[Labelled]]:
    """Return the numbers, and what labels each of their axes."""
    if isinstance(answer, Mapping):  # Its values are the columns.
        values = np.asarray(list(answer.values()), float)
        axes: list[Labelled] = [None] * (values.ndim - 1)
        return np.moveaxis(values, 0, -1), [*axes, ("", list(answer))]
    values = np.asarray(answer, float)
    axes = [_of_index(index) for index in getattr(answer, "axes", [None] * values.ndim)]
    if values.ndim == 2 and hasattr(answer, "columns") and not hasattr(answer, "axes"):
        axes[1] = "", list(as_table(answer).titles)
    return values, axes


def _of_index(index: Any) -> Labelled:
    if index is None or type(index).__name__ == "RangeIndex" or not index.is_unique:
        return None
    return "" if index.name is None else str(index.name), index.tolist()


def align(
    values: np.ndarray, axes: Sequence[Labelled], wanted: Sequence[Labelled]
) -> np.ndarray:
    """Put a resample's values in the order of the labels that are `wanted`."""
    for k, (own, first) in enumerate(zip(axes, wanted, strict=False)):
        if own is None or first is None:
            continue
        places = {str(label): place for place, label in enumerate(own[1])}
        if places.keys() == set(map(str, first[1])):
            values = values.take([places[str(label)] for label in first[1]], axis=k)
        elif len(own[1]) == len(first[1]):
            warn(
                "On a resample the statistic has other labels than on the full sample, "
                "so its values are matched by position. If that is right, as for "
                "quartiles, return an array. If not, keep the labels the same.",
                RefitWarning,
            )
    return values
