"""Which numbers of an estimator or a result a display shows, and their names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from otcate._input import Censored
from otcate._utils._messages import quoted
from otcate._utils._types import Label
from otcate._utils._weights import NEGLIGIBLE
from otcate.averages import AverageEffects
from otcate.curves import EffectCurve
from otcate.distributions import DistributionEffects
from otcate.effects import ModelAudit
from otcate.effects._operations import outcome_of, potential_outcomes
from otcate.effects._transported import TransportedEffect
from otcate.heterogeneity import Heterogeneity
from otcate.inference._results import BootstrapResult, axes_of
from otcate.plot._display import as_text
from otcate.plot._grid import Grid

_SAME_ESTIMATE = 0.01  # Within so many standard errors, two estimates are the same.


def check_has_outcomes(estimator: BaseEstimator) -> None:
    """Raise unless `estimator` has ``m0`` and ``m1``."""
    if not isinstance(estimator, TransportedEffect):
        raise TypeError(
            f"{type(estimator).__name__} has no outcome models. Pass "
            "MutatisMutandisCATE or ModelAudit."
        )


def choose_class(estimator: BaseEstimator, pos_label: Label) -> tuple[Any, str]:
    """Return the index of the class to draw, and the name of the outcome.

    The index suits any result of `estimator`, whether or not it has an axis of classes.
    """
    outcome = outcome_of(estimator)
    if not outcome.is_single:
        name = _name_of_class(pos_label, outcome.classes)
        return (..., outcome.classes.index(pos_label)), name
    if isinstance(outcome, Censored) and pos_label in (None, outcome.event):
        return ..., outcome.name
    own = outcome.positive_label if outcome.classes else estimator.pos_label
    if pos_label is not None and pos_label != own:
        raise ValueError(
            f"The estimator reports one outcome, which is not pos_label={pos_label!r}. "
            "Leave it out, or set `pos_label` on the estimator and fit again."
        )
    if own is not None:
        return ..., f"probability of class {as_text(own)}"
    return ..., "prediction" if isinstance(estimator, ModelAudit) else "outcome"


def _name_of_class(pos_label: Label, classes: Sequence[Label]) -> str:
    """Name the probability of the chosen class; raise if none of them is chosen."""
    if pos_label not in classes:
        raise ValueError(
            f"The outcome has the classes {quoted(classes)}. Choose one to draw, "
            f"e.g. pos_label={classes[0]!r}; got {pos_label!r}."
        )
    return f"probability of class {as_text(pos_label)}"


def check_kind_of_result(result: object, kind: type, call: str) -> None:
    """Raise unless `result` is of the `kind` that this method of `CrossFit` returns."""
    if not isinstance(result, kind):
        raise TypeError(
            f"`result` must be what cross_fit(...).{call} returns; got "
            f"{type(result).__name__}."
        )


def lines_to_draw(
    result: EffectCurve | Heterogeneity, level: Label, pos_label: Label, outcome: str
) -> tuple[np.ndarray, str]:
    """Return the lines of one level and class, and the name of the outcome."""
    if result.outcome_class is not None:
        outcome = _name_of_class(pos_label, list(dict.fromkeys(result.outcome_class)))
    elif pos_label is not None:
        raise ValueError(
            "The result has one outcome, so leave `pos_label` out. For another class, "
            "set it on the estimator and fit again."
        )
    flags = choose_blocks(result, level=level, pos_label=pos_label)
    return np.flatnonzero(flags), outcome


def choose_blocks(
    result: AverageEffects | DistributionEffects | EffectCurve | Heterogeneity,
    **wanted: Label,
) -> np.ndarray:
    """Flag the lines with the `subgroup`, `level` and `pos_label`, where given."""
    flags = np.ones(len(result.statistic), bool)
    for name, label in wanted.items():
        labels = getattr(result, "outcome_class" if name == "pos_label" else name)
        known = [None] if labels is None else list(dict.fromkeys(labels))
        if label is not None:
            check_label(name, label, known)
            flags &= labels == label
    return flags


def check_label(name: str, label: Label, known: list[Label]) -> None:
    """Raise unless the argument `name` is one of the `known` labels."""
    if label not in known:
        raise ValueError(
            f"`{name}` must be one of {quoted(known)} here; got {label!r}."
        )


def outcomes_on(grid: Grid, index: Any) -> list[np.ndarray]:
    """Return ``m0(x)``, ``m1(x)`` and ``m1(T(x))``, shaped as the grid."""
    values = potential_outcomes(grid.data.estimator, grid.sample)
    return [value[index].reshape(grid.shape) for value in values]


def check_result(intervals: object, *, at_rows: bool) -> None:
    """Raise unless `intervals` is a bootstrap result with, or without, query rows."""
    if not isinstance(intervals, BootstrapResult):
        raise TypeError(
            "`intervals` must be the result of otcate.bootstrap; got a "
            f"{type(intervals).__name__}."
        )
    if at_rows and intervals.at is None:
        raise ValueError(
            "`intervals` holds averages, but this display needs a value at each "
            "point. Call bootstrap with at=<control rows that vary in the column>."
        )
    if not at_rows and intervals.at is not None:
        raise ValueError(
            "This display shows averages over X. Call bootstrap without `at`."
        )


def match_intervals(
    intervals: BootstrapResult, values: dict[str, Any], index: Any, order: Any = ...
) -> dict[str, np.ndarray]:
    """Return ``[low, high, band_low, band_high]`` for the statistics in `values`.

    The result's own estimates must equal `values`. That shows it to be of the same
    estimator, data, weights, rows, groups and statistic.
    """
    names, found = intervals.statistics, {}
    fields = ("estimate", "standard_error", "low", "high", "band_low", "band_high")
    table = np.array([getattr(intervals, field) for field in fields])
    if names == ["mediator_effects"]:
        names = [f"via {name}" for name in axes_of(intervals)[1].get("mediator", [])]
    elif table.ndim == len(axes_of(intervals)):  # A lone statistic has no axis.
        table = table[:, None]
    for name in (name for name in values if name in names):
        value, columns = np.ravel(values[name]), table[:, names.index(name)]
        if "class" in axes_of(intervals)[-1]:
            columns = columns[index]
        gap, room = np.inf, 0.0
        if columns[0].size == len(value):
            columns = columns.reshape(len(fields), -1)[:, order]
            gap = np.abs(columns[0] - value)
            room = _SAME_ESTIMATE * columns[1] + NEGLIGIBLE * np.abs(table[0]).max()
        if np.any(gap > room):
            raise ValueError(
                f"The {name!r} in `intervals` differs from this estimator's by up to "
                f"{np.max(gap):.3g}, so its interval belongs to something else. "
                "Bootstrap the same estimator on the data and weights of its fit, "
                "with any rows `at` as controls, and give every random part of it a "
                "`random_state`."
            )
        found[name] = columns[2:].reshape(4, *np.shape(values[name]))
    if not found:
        raise ValueError(
            f"`intervals` is for {quoted(intervals.statistics)}, but this display "
            f"draws {quoted(values)}. Change `statistic` in the call to bootstrap."
        )
    return found
