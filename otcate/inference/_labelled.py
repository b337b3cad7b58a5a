"""The labels of what a user's statistic returns: a dict, a Series or a data frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otcate._input import as_table
from otcate._utils._messages import plain, warn
from otcate.exceptions import RefitWarning

Labelled = tuple[str, list[Any]] | None
"""The name of an axis, if it has one, and its labels; None if it has only positions."""


def read_labelled(answer: Any) -> tuple[np.ndarray, list[Labelled]]:
    """Return the numbers, and what labels each of their axes."""
    if isinstance(answer, Mapping):  # Its values are the columns.
        columns = list(map(read_labelled, answer.values()))
        axes = columns[0][1] if columns else []
        values = np.asarray([align(*own, axes) for own in columns])
        return np.moveaxis(values, 0, -1), [*axes, ("", list(answer))]
    values = np.asarray(answer, float)
    axes = [_of_index(index) for index in getattr(answer, "axes", [None] * values.ndim)]
    is_frame_without_index = hasattr(answer, "columns") and not hasattr(answer, "axes")
    if values.ndim == 2 and is_frame_without_index:
        axes[1] = "", list(as_table(answer).titles)
    return values, axes


def _of_index(index: Any) -> Labelled:
    if index is None or not index.is_unique:
        return None
    if type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1):
        return None
    return "" if index.name is None else str(index.name), index.tolist()


def _keys(axis: Labelled) -> list[str]:
    """Return texts that are equal for equal labels, even for NaN."""
    return [repr(plain(label)) for label in axis[1]] if axis else []


def have_same_labels(first: Sequence[Labelled], second: Sequence[Labelled]) -> bool:
    """Whether two arrays' axes differ at most in the order of their labels."""
    return [{*_keys(own)} for own in first] == [{*_keys(own)} for own in second]


def align(
    values: np.ndarray, axes: Sequence[Labelled], wanted: Sequence[Labelled]
) -> np.ndarray:
    """Put a resample's values in the order of the labels that are `wanted`."""
    for k, (own, first) in enumerate(zip(axes, wanted, strict=False)):
        if own is None or first is None:
            continue
        places = {key: place for place, key in enumerate(_keys(own))}
        are_ranges = all(type(label).__name__ == "Interval" for label in first[1])
        if places.keys() == {*_keys(first)}:
            values = values.take([places[key] for key in _keys(first)], axis=k)
        elif len(places) == len(first[1]) and not are_ranges:  # Quartiles' ends vary.
            warn(
                "The labels that the statistic returns are not always the same, so its "
                "values are matched by position. If that is right, return an array. If "
                "not, keep the labels the same.",
                RefitWarning,
            )
    return values
