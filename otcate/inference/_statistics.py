"""What is computed from each fit, and what the axes of the result mean."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from otcate._input import Table, as_table, private_copy, read_sample
from otcate._utils._messages import check_option, warn
from otcate.effects._operations import effect_statistics, unwrap
from otcate.effects._smoothed import SmoothedEffect
from otcate.effects._transported import TransportedEffect
from otcate.exceptions import RefitWarning

_NAMES = (
    "effect",
    "direct",
    "indirect",
    "outcome_control",
    "outcome_treated",
    "ratio",
    "mediator_effects",
)

AxisLabels = dict[str, np.ndarray]
"""The columns that label the entries along one axis of a result."""


@dataclass
class Rows:
    """The data of one fit, or the query rows."""

    table: Table
    y: np.ndarray | None = None
    treatment: Any = None
    weight: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Rows":
        """Return the rows at these integer positions."""
        vectors = self.y, self.treatment, self.weight
        return Rows(
            self.table.take(rows), *(v if v is None else v[rows] for v in vectors)
        )


class Statistics:
    """The user's `statistic`, at the query rows or else averaged over the data."""

    def __init__(self, statistic: Any, at: Any, at_treatment: Any) -> None:
        self.is_list = isinstance(statistic, (list, tuple))
        self.wanted: list[Any] = list(statistic) if self.is_list else [statistic]
        if not self.wanted:
            raise ValueError(
                "`statistic` is an empty list. Name one, such as 'effect'."
            )
        for one in self.wanted:
            if not callable(one):
                check_option("statistic", one, _NAMES)
        if at is None and at_treatment is not None:
            raise ValueError("`at_treatment` gives the groups of `at`. Pass `at` too.")
        self.at = None if at is None else Rows(as_table(at, "at"), None, at_treatment)
        self._sign: np.ndarray | None = None

    @property
    def has_callable(self) -> bool:
        """Whether user code will see the refits."""
        return any(map(callable, self.wanted))

    def __call__(self, fitted: Any, data: Rows) -> np.ndarray:
        return self._stack(self._evaluate(fitted, data))

    def at_columns(self) -> AxisLabels | None:
        """Return the query rows as plain arrays, by name."""
        if self.at is None:
            return None
        table = self.at.table
        return {name: table.column(j).copy() for j, name in enumerate(table.titles)}

    def label(self, estimator: Any, estimate: np.ndarray) -> list[AxisLabels]:
        """Return the statistics' names, then the labels of each axis of one of them."""
        names = []
        for one in self.wanted:
            if one == "mediator_effects" and self.is_list:
                names += [f"via {name}" for name in estimator.mediators_]
            else:
                names.append(getattr(one, "__name__", str(one)))

        meanings: list[AxisLabels] = [at] if (at := self.at_columns()) else []
        if not all(map(callable, self.wanted)):
            if self.wanted == ["mediator_effects"] and not self.is_list:
                meanings.append({"mediator": np.array(estimator.mediators_)})
            if hasattr(estimator, "classes_"):
                meanings.append({"class": estimator.classes_})

        axes: list[AxisLabels] = [{"statistic": np.array(names)}]
        for k, size in enumerate(estimate.shape[self.is_list :]):
            known = k < len(meanings) and len(next(iter(meanings[k].values()))) == size
            axes.append(meanings[k] if known else {f"axis_{k}": np.arange(size)})
        return axes

    def _evaluate(self, fitted: Any, data: Rows) -> list[np.ndarray]:
        rows = self.at or data
        names = {one for one in self.wanted if not callable(one)}
        named = self._named(fitted, rows, names) if names else {}
        results = []
        for one in self.wanted:
            if callable(one):
                value = _call(one, fitted, rows)
                by_row = value.shape[:1] == (rows.table.n_rows,) and not self.at
                results.append(np.average(value, 0, data.weight) if by_row else value)
            elif one == "mediator_effects" and self.is_list:
                results.extend(np.moveaxis(named[one], int(self.at is not None), 0))
            else:
                results.append(np.asarray(named[one]))
        return results

    def _named(self, fitted: Any, rows: Rows, names: set[str]) -> dict[str, Any]:
        estimator, X = unwrap(fitted, rows.table.native, rows.treatment)
        if isinstance(estimator, SmoothedEffect) and names == {"effect"}:
            if self.at is None:
                return {"effect": estimator.average_effect_}
            return {"effect": estimator.predict(X, treatment=rows.treatment)}
        if not isinstance(estimator, TransportedEffect):
            has_effect = isinstance(estimator, SmoothedEffect)
            offers = "'effect' or " * has_effect
            names = names - {"effect"} if has_effect else names
            raise ValueError(
                f"{type(estimator).__name__} has no statistic {sorted(names)}. Pass "
                f"{offers}a callable (fitted, at)."
            )
        if "mediator_effects" in names and not len(estimator.mediators_):
            raise ValueError(
                "There are no 'mediator_effects' without mediators. Ask for 'effect'."
            )
        sample = read_sample(estimator, X, rows.treatment, rows.weight)
        values = effect_statistics(estimator, sample, names, average=not self.at)
        if "ratio" in names:
            self._check_denominator(values["outcome_control"])
        return values

    def _check_denominator(self, control: np.ndarray) -> None:
        """Keep its sign on the full sample, which comes first; compare the refits'."""
        if self._sign is None:
            self._sign = np.sign(control)
        elif np.shape(control) == self._sign.shape and (self._sign * control < 0).any():
            warn(
                "The control outcome changes sign between resamples, so the ratio's "
                "interval is meaningless. Use the difference, 'effect'.",
                RefitWarning,
            )

    def _stack(self, values: list[np.ndarray]) -> np.ndarray:
        if len(shapes := {value.shape for value in values}) > 1:
            raise ValueError(
                "The statistics in one list must have one shape; got "
                f"{sorted(shapes)}. Make one call for each shape."
            )
        stacked = np.stack(values) if self.is_list else values[0]
        if not np.isfinite(stacked).all():
            raise ValueError(
                "The statistic is NaN or infinite, as a ratio is when the control "
                "outcome is 0. Use a difference, or other query rows."
            )
        return stacked


def _call(function: Callable, fitted: Any, rows: Rows) -> np.ndarray:
    """Call the user's statistic, with the rows' groups and weights if it asks."""
    weight = np.ones(rows.table.n_rows) if rows.weight is None else rows.weight
    offered = {"treatment": rows.treatment, "sample_weight": weight}
    wanted = offered.keys() & signature(function).parameters.keys()
    asked = {name: private_copy(offered[name]) for name in wanted}
    return np.asarray(function(fitted, private_copy(rows.table.native), **asked), float)
