"""The points at which a curve is reported: the user's, or round numbers."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from otcate._input import as_array, as_numbers, tidy
from otcate._utils._levels import is_whole
from otcate._utils._messages import plain, quoted
from otcate.averages._subgroups import LEAST_UNITS
from otcate.curves._axis import CurveAxis

_MOST_STEPS, _STEPS_WITHIN = 60, 10
_BETWEEN, _BEYOND = 0.1, 0.02  # The most rows between two points, and past an end.


def read_points(axis: CurveAxis, at: ArrayLike) -> np.ndarray:
    """Return the argument `at` as values of the axis."""
    given = np.atleast_1d(as_array(at))
    if given.ndim != 1 or not len(given):
        raise ValueError(
            f"`at` must be a flat list of values of {axis.name!r}, with at least one; "
            f"got the shape {given.shape}."
        )
    if axis.labels is None:
        return as_numbers(tidy(given), "`at`").copy()
    places = {axis.labels[int(k)]: k for k in choose_points(axis)}
    if lacking := [label for label in map(plain, given) if label not in places]:
        raise ValueError(
            f"`at` has {quoted(dict.fromkeys(lacking))}, but the labels of "
            f"{axis.name!r} with {_enough(axis)} are {quoted(places)}. Choose among "
            "those, or merge rare labels."
        )
    return np.array([places[plain(label)] for label in given])


def choose_points(axis: CurveAxis) -> np.ndarray:
    """Span the range where all groups have rows."""
    if axis.has_few_values:
        if not len(axis.common):
            raise ValueError(
                f"No value of {axis.name!r} has {_enough(axis)}. Merge some of its "
                "values, or name another column."
            )
        return axis.common
    points = [np.intersect1d(axis.apart, axis.common)]
    share = axis.shares.mean(axis=0)
    stretches = axis.stretches(*axis.shared_range)
    for values in stretches:
        own = share[axis.distinct.searchsorted(values)]
        points.append(_spanning(values, own, _MOST_STEPS // len(stretches)))
    if not len(found := np.unique(np.concatenate(points))):
        raise ValueError(
            f"The groups have no range of {axis.name!r} in common, so a curve would "
            "extrapolate. Name another column; or to get it all the same, pass `at`."
        )
    return found


def _enough(axis: CurveAxis) -> str:
    return f"{LEAST_UNITS} {axis.study.sampling.unit_name} in each group"


def _spanning(values: np.ndarray, share: np.ndarray, n_steps: int) -> np.ndarray:
    """Return round numbers in equal steps, and finer ones where the rows crowd."""
    if len(values) == 1 or (len(values) <= n_steps and is_whole(values)):
        return values
    found = [points := _round_steps(values, n_steps)]
    for k, (low, high) in enumerate(pairwise([-np.inf, *points, np.inf])):
        rows = slice(values.searchsorted(low, "right"), values.searchsorted(high))
        if share[rows].sum() > (_BETWEEN if 0 < k < len(points) else _BEYOND):
            found.append(_spanning(values[rows], share[rows], _STEPS_WITHIN))
    return np.concatenate(found)


def _round_steps(values: np.ndarray, most: int) -> np.ndarray:
    low, high = values[0], values[-1]
    least = (high - low) / most
    digits = -int(np.floor(np.log10(least)))
    steps = [k / 10.0**digits for k in (1, 2, 5, 10, 20)]
    step = next(one for one in steps if one >= least)
    step = max(step, 1) if is_whole(values) else step
    multiples = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    points = (step * multiples).round(max(digits, 0)).clip(low, high)
    return points + 0.0  # The sum turns -0.0 into 0.0.
