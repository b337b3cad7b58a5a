"""What is computed from each fit, and what the axes of the result mean."""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import (
    Rows,
    as_table,
    name_blocks,
    private_copy,
    read_rows,
    read_sample,
)
from otcate._utils._messages import check_option, warn
from otcate._utils._types import ColumnKeys, Label
from otcate.effects import OneVsControl
from otcate.effects._base import DecomposedEffect
from otcate.effects._contrasts import OVERLAP, PARTS, TARGETS, in_target
from otcate.effects._operations import effect_statistics, unwrap
from otcate.effects._smoothed import SmoothedEffect
from otcate.exceptions import RefitWarning
from otcate.inference._labelled import Labelled, align, have_same_labels, read_labelled

Statistic = str | Callable
_NAMES = *PARTS, "ratio", "odds_ratio", "proportion_mediated", "mediator_effects"

# A ratio's denominator, its name in words, and what to use if it may be 0.
_DENOMINATORS = {
    "ratio": ("outcome_control", "control outcome", "effect"),
    "proportion_mediated": ("effect", "effect", "indirect"),
}

AxisLabels = dict[str, np.ndarray]
"""The columns that label the entries along one axis of a result."""


class Statistics:
    """The user's `statistic`, at the query rows or else averaged over the data."""

    def __init__(
        self,
        statistic: Any,
        at: ArrayLike | None,
        at_treatment: ArrayLike | None,
        target: str = "all",
        direct_at: str = "control",
        blocks: Mapping[Label, ColumnKeys] | None = None,
    ) -> None:
        self.is_list = isinstance(statistic, (list, tuple))
        self.wanted: list[Any] = list(statistic) if self.is_list else [statistic]
        if not self.wanted:
            raise ValueError(
                "`statistic` is an empty list. Name one, such as 'effect'."
            )
        self.names = [one for one in self.wanted if not callable(one)]
        self.has_callable = len(self.names) < len(self.wanted)
        for name in self.names:
            check_option("statistic", name, _NAMES)
        if at is None and at_treatment is not None:
            raise ValueError("`at_treatment` gives the groups of `at`. Pass `at` too.")
        self.at: Rows | None = None
        if at is not None:
            self.at = read_rows(as_table(at, "at"), None, at_treatment)
        if isinstance(target, str) and target == OVERLAP:
            raise ValueError(
                "target='overlap' needs the propensities of a cross-fit. Ask "
                "`average_effects` for it, which gives intervals too."
            )
        check_option("target", target, TARGETS)
        check_option("direct_at", direct_at, ["control", "treated"])
        if target != "all" and at is not None:
            raise ValueError(
                "`target` is for averages. Leave it out, or leave out `at`."
            )
        if blocks is not None and "mediator_effects" not in self.names:
            raise ValueError(
                "`blocks` is for statistic='mediator_effects'. Ask for that, or leave "
                "`blocks` out."
            )
        self.target, self.direct_at, self.blocks = target, direct_at, blocks
        # The full sample is evaluated first, and fills these for the refits.
        self._shares: list[str] = []
        self._signs: dict[str, np.ndarray] = {}
        self._labelled: dict[int, list[Labelled]] = {}

    def __call__(self, fitted: BaseEstimator, data: Rows) -> np.ndarray:
        return self._stack(self._evaluate(fitted, data))

    def at_columns(self) -> AxisLabels | None:
        """Return the query rows as plain arrays, by name."""
        if self.at is None:
            return None
        table = self.at.table
        return {name: table.column(j).copy() for j, name in enumerate(table.titles)}

    def label(self, estimator: BaseEstimator, estimate: np.ndarray) -> list[AxisLabels]:
        """Return the statistics' names, then the labels of each axis of one of them."""
        names = []
        for one in self.wanted:
            if one == "mediator_effects" and self.is_list:
                names += [f"via {name}" for name in self._shares]
            else:
                names.append(getattr(one, "__name__", str(one)))

        meanings: list[AxisLabels] = [at] if (at := self.at_columns()) else []
        if self.names:
            if isinstance(estimator, OneVsControl):
                meanings.append({"level": estimator.levels_})
            if self.wanted == ["mediator_effects"] and not self.is_list:
                meanings.append({"mediator": np.array(self._shares)})
            if hasattr(estimator, "classes_"):
                meanings.append({"class": estimator.classes_})

        axes: list[AxisLabels] = [{"statistic": np.array(names)}]
        shape = estimate.shape[1:] if self.is_list else estimate.shape
        for k, size in enumerate(shape):
            known = k < len(meanings) and len(next(iter(meanings[k].values()))) == size
            axes.append(meanings[k] if known else {f"axis_{k}": np.arange(size)})
            given = [own[k] for own in self._labelled.values()]
            if given and given[0] and given.count(given[0]) == len(given):
                name, labels = given[0]
                name = name or (f"label_{k}" if k else "label")
                axes[-1] = {name: np.fromiter(labels, object)} | axes[-1]
        return axes

    def _evaluate(self, fitted: BaseEstimator, data: Rows) -> list[np.ndarray]:
        rows = self.at or data
        named = self._named(fitted, rows, set(self.names)) if self.names else {}
        results = []
        for k, one in enumerate(self.wanted):
            if callable(one):
                results.append(self._read(k, _call(one, fitted, rows), fitted, rows))
            elif one == "mediator_effects" and self.is_list:
                results.extend(named["by mediator"])
            else:
                results.append(np.asarray(named[one]))
        return results

    def _read(
        self, k: int, answer: Any, fitted: BaseEstimator, rows: Rows
    ) -> np.ndarray:
        """Return the numbers of function `k`, ordered as on the full sample."""
        value, axes = read_labelled(answer)
        if value.shape[:1] == (rows.table.n_rows,):
            if not self.at:
                value, axes = self._average(value, fitted, rows), axes[1:]
            elif axes[0] and np.array_equal(axes[0][1], rows.table.index):
                axes[0] = None  # These only name the rows `at`.
        first = next(iter(self._labelled.values()), axes)
        wanted = first if have_same_labels(first, axes) else axes
        return align(value, axes, self._labelled.setdefault(k, wanted))

    def _average(
        self, values: np.ndarray, fitted: BaseEstimator, data: Rows
    ) -> np.ndarray:
        weight = data.weight
        if self.target != "all":
            estimator, X = unwrap(fitted, data.table.native, data.treatment)
            sample = read_sample(estimator, X, **data.metadata)
            weight = sample.weight * in_target(sample.is_treated, self.target)
        return np.average(values, 0, weight)

    def _named(
        self, fitted: BaseEstimator, rows: Rows, names: set[str]
    ) -> dict[str, Any]:
        estimator, X = unwrap(fitted, rows.table.native, rows.treatment)
        if isinstance(estimator, SmoothedEffect) and names == {"effect"}:
            if self.target != "all":
                raise ValueError(
                    f"{type(estimator).__name__} has only its own average. Leave out "
                    "`target`, or use MutatisMutandisCATE."
                )
            if self.at is None:
                return {"effect": estimator.average_effect_}
            return {"effect": estimator.predict(X, treatment=rows.treatment)}
        if not isinstance(estimator, DecomposedEffect):
            has_effect = isinstance(estimator, SmoothedEffect)
            offers = "'effect' or " if has_effect else ""
            names = names - {"effect"} if has_effect else names
            raise ValueError(
                f"{type(estimator).__name__} has no statistic {sorted(names)}. Pass "
                f"{offers}a callable (fitted, at)."
            )
        sample = read_sample(estimator, X, **rows.metadata)
        if "mediator_effects" in names and not sample.roles.mediators:
            raise ValueError(
                "There are no 'mediator_effects' without mediators. Ask for 'effect'."
            )
        blocks = name_blocks(self.blocks, sample)
        self._shares = list(map(str, blocks))
        values = effect_statistics(
            estimator,
            sample,
            names,
            average=not self.at,
            target=self.target,
            direct_at=self.direct_at,
            blocks=list(blocks.values()),
        )
        if "mediator_effects" in names:
            axis = bool(self.at) + isinstance(estimator, OneVsControl)
            values["by mediator"] = np.moveaxis(values["mediator_effects"], axis, 0)
        for name in names & _DENOMINATORS.keys():
            self._check_denominator(name, values[_DENOMINATORS[name][0]])
        return values

    def _check_denominator(self, name: str, value: np.ndarray) -> None:
        """Keep its sign on the full sample, which comes first; compare the refits'."""
        sign = self._signs.setdefault(name, np.sign(value))
        if np.shape(value) == sign.shape and (sign * value < 0).any():
            _, subject, remedy = _DENOMINATORS[name]
            warn(
                f"The {subject} changes sign between resamples, so the {name}'s "
                f"interval is meaningless. Use the difference, {remedy!r}.",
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
                "outcome is 0, or an odds ratio when the outcome is not a "
                "probability. Use a difference, or other query rows."
            )
        return stacked


def _call(function: Callable, fitted: BaseEstimator, rows: Rows) -> Any:
    """Call the user's statistic, with the rows' groups and weights if it asks."""
    offered = {"treatment": rows.treatment, "sample_weight": rows.weight}
    wanted = offered.keys() & signature(function).parameters.keys()
    asked = {name: private_copy(offered[name]) for name in wanted}
    return function(fitted, private_copy(rows.table.native), **asked)
