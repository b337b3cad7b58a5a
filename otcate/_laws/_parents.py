"""A mediator's parents, and what every step of a conditional transport provides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from otcate._additive._fitted import AdditiveFit, Curve, Prepared
from otcate._additive._predictors import Predictors
from otcate._tuning._learner import AdditiveLearner, renumber
from otcate._utils._choices import Choices
from otcate._utils._rows import FOR_A_PILOT, as_slice
from otcate._utils._weights import effective_size

ROWS_PER_PARENT = 3

Columns = Sequence[np.ndarray]


class Moves(NamedTuple):
    """Where rows may go. Each row's probabilities sum to 1."""

    rows: np.ndarray | None
    """The row of each way, in increasing order; None if each row has exactly one."""
    probability: np.ndarray | float
    values: np.ndarray
    """Of shape (n_mediators_of_the_step, n_ways)."""


class Step(Protocol):
    """The move of one mediator, or of several together, from either group."""

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return what rows keep as they leave `group`, such as ranks; a column each."""

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Return their values in the other group, given their moved parents."""


@dataclass
class Parents:
    """The parents of a mediator, in the rows of both groups.

    Attributes
    ----------
    names : list of (str, int)
        Each column's name in `X`, and its number among those made of that one.
    factors : list of int
        The places in `columns` that hold level codes.
    weight, is_treated : ndarray of shape (n_rows,)
    choices : Choices
    lam : "reml" or float
    """

    columns: Columns
    names: list[tuple[str, int]]
    factors: list[int]
    weight: np.ndarray
    is_treated: np.ndarray
    choices: Choices
    lam: str | float

    @property
    def is_tuned(self) -> bool:
        """Whether the data choose the smoothing, for both groups together.

        If not, each group is fitted on its own, and whole weights are repeated rows.
        """
        return isinstance(self.lam, str)

    def within(self, name: str, rows: np.ndarray | slice = slice(None)) -> Self:
        """Return some of the rows, whose choices go under `name`."""
        return replace(
            self,
            columns=[x[rows] for x in self.columns],
            weight=self.weight[rows],
            is_treated=self.is_treated[rows],
            choices=self.choices.within(name),
        )

    def sharing(self, name: str) -> Self:
        """Return all rows as `within` would, without preparing their columns again."""
        twin = replace(self, choices=self.choices.within(name))
        if self.columns and self.suffice() == twin.suffice():
            twin._predictors, twin.by_group = self._predictors, self.by_group
        return twin

    def size(self, rows: np.ndarray | slice = slice(None)) -> float:
        """Return how many rows these count for."""
        return round(effective_size(self.weight[rows], as_counts=not self.is_tuned), 6)

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """The rows of each group. A group without any borrows the other's."""
        rows = [np.flatnonzero(self.is_treated == t) for t in (False, True)]
        return [own if len(own) else np.arange(len(self.weight)) for own in rows]

    @cached_property
    def by_group(self) -> list[Columns]:
        """The columns in each of the `groups`."""
        groups = map(as_slice, self.groups)
        return [Prepared(x[rows] for x in self.columns) for rows in groups]

    @cached_property
    def _pilot(self) -> tuple[Self, np.ndarray]:
        rows = np.concatenate(self._predictors.some_rows(FOR_A_PILOT))
        return self.within("pilot", rows), rows

    @property
    def pilot(self) -> tuple[Self, np.ndarray | slice]:
        """Enough rows for a first fit, and their positions; mostly all rows."""
        are_many = self.is_tuned and len(self.weight) > 3 * FOR_A_PILOT
        if self.choices.make("pilot rows", lambda: are_many):
            return self._pilot
        return self, slice(None)

    def suffice(self, each: int = ROWS_PER_PARENT) -> bool:
        """Whether there are this many rows for each parent and for the intercept."""

        def suffice() -> bool:
            size = self.size() if self.is_tuned else min(map(self.size, self.groups))
            return size >= each * (len(self.columns) + 1)

        return self.choices.make(f"{each} rows per parent", suffice)

    @cached_property
    def _predictors(self) -> Predictors:
        has_both = self.is_treated.any() and not self.is_treated.all()
        return Predictors(
            self.columns if self.suffice() else [],
            self.weight,
            self.is_treated if has_both else None,
            self.factors,
            as_counts=not self.is_tuned,
        )

    def _choices_of(self, name: str) -> Choices:
        """Return a regression's choices, renumbered if a refit has other columns."""
        is_joint = self._predictors.is_treated is not None
        choices = self.choices.within(name if is_joint else f"{name}, in one group")
        if (old := choices.get("columns", self.names)) != self.names:
            places = {name: k for k, name in enumerate(self.names)}
            renumber(choices, {k: places[n] for k, n in enumerate(old) if n in places})
        choices["columns"] = self.names
        return choices

    def regress(
        self,
        name: str,
        y: np.ndarray,
        like: str = "",
        weight: np.ndarray | None = None,
        **options: Any,
    ) -> list[AdditiveFit]:
        """Return each group's regression of `y`; constants if the rows are too few.

        `like` may name an earlier one, whose smoothing is a good start and whose trees
        are grown again. The `options` are those of `AdditiveLearner`.
        """
        learner = AdditiveLearner(self._predictors, self._choices_of(name), **options)
        learner.like = self.choices.get(like)
        for record in self.choices, self.choices.get("pilot", {}):
            earlier = record.get(like) or record.get(f"{like}, in one group", {})
            if "trees" in earlier:
                learner.choices["trees"] = earlier["trees"]
        if not self.is_tuned:
            learner.lam, learner.boost = self.lam, False
        fits = learner.fit(y, weight)
        if not self.suffice():
            flat = (Curve(np.zeros((0, 1))),) * len(self.columns)
            fits = [replace(fit, curves=flat) for fit in fits]
        return [fits[0], fits[-1]]

    def predict(self, fits: Sequence[AdditiveFit]) -> np.ndarray:
        """Return each row's mean, according to its own group's fit."""
        means = np.empty(len(self.weight))
        for fit, rows, given in zip(fits, self.groups, self.by_group, strict=True):
            means[rows] = fit.predict(given, len(rows))
        return means
