"""Boosted trees on what an additive model leaves, if held-out rows call for them.

As in the model itself, the groups share one sum of trees. A second is their difference,
and must earn its place on its own. After each stage of trees the additive part is
fitted again, so it can give back what it had put down to the treatment.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from otcate._additive._fitted import (
    AdditiveFit,
    Prepared,
    Reader,
    class_contrasts,
    softmax,
)
from otcate._additive._model import Model, Solution
from otcate._additive._predictors import FEW_FUNCTIONS, Predictors
from otcate._additive._splines import cubic_basis
from otcate._additive._style import Style
from otcate._tuning._residuals import Trial
from otcate._tuning._trees import RATE, Bins, Forest

_FINE = 100  # Splines; enough for some 25 cycles.


class Inputs(NamedTuple):
    """Of some rows: the columns, the outputs without trees, and the ranks of both."""

    columns: list[np.ndarray]
    outputs: list[np.ndarray]
    ranks: np.ndarray


class Stage(NamedTuple):
    """So many trees for each of some classes: shared, or the groups' difference.

    Without trees it is a `Spline`, of the `column` or else of the outputs.
    """

    directions: tuple[int, ...]
    n_trees: int = 0
    is_difference: bool = False
    column: int | None = None
    rate: float = RATE


@dataclass(frozen=True)
class Spline:
    """A curve that trees would need many steps for.

    That of the outputs is a link, as a log-linear outcome has. That of a `column` is
    finer than the model's own, and can follow the seasons of many years.
    """

    column: int | None
    fit: AdditiveFit

    @classmethod
    def of(
        cls, column: int | None, inputs: Inputs, y: np.ndarray, weight: np.ndarray
    ) -> Self:
        """Fit the rows of positive weight."""
        columns, basis, size, start = inputs.outputs, None, FEW_FUNCTIONS, None
        if column is not None:
            columns, basis, size = [inputs.columns[column]], cubic_basis(_FINE), _FINE
            # From a smooth start, REML would not see what only the finest bends hold.
            start = Solution({((0,), "bend", 0): 1.0}, np.ones(1), {})
        predictors = Predictors(columns, weight, basis=basis)
        style = Style("best", size, unit=1)
        y, weight = y[predictors.kept], predictors.weight
        model = Model(predictors, y, weight, None, style, (), predictors.groups)
        model.solve(None, start)
        return cls(column, model.fits()[0])


def _predict(stage: Forest | Spline, inputs: Inputs) -> np.ndarray:
    if isinstance(stage, Forest):
        return stage.predict(inputs.ranks)
    own = inputs.outputs if stage.column is None else [inputs.columns[stage.column]]
    return stage.fit.predict(own)


@dataclass(frozen=True)
class Trees:
    """What the trees add to one group's outputs.

    Attributes
    ----------
    guides : list of AdditiveFit
        Each group's model without trees. Their outputs are further columns.
    orders : dict
        For each factor, its levels' ranks by their effects; then an unseen level's.
    forests : tuple of (Forest, ndarray of shape (n_outputs,))
        Each with what its predictions are multiplied by.
    """

    guides: list[AdditiveFit]
    orders: dict[int, np.ndarray]
    bins: Bins
    forests: tuple[tuple[Forest | Spline, np.ndarray], ...] = ()

    @classmethod
    def of(cls, model: Model, columns: Prepared) -> Self:
        """Return the columns for a solved model, without any trees yet."""
        guides, orders = model.fits(), {}
        for j, curve in enumerate(guides[0].curves):
            if curve.axis is None:
                orders[j] = curve.table[0].round(9).argsort(kind="stable").argsort()
        blank = cls(guides, orders, Bins([]))
        inputs = blank._inputs(columns, slice(0, len(columns[0])))
        return replace(blank, bins=Bins.of(inputs))

    def _inputs(self, columns: Prepared, rows: slice) -> list[np.ndarray]:
        inputs = [x[rows] for x in columns]
        for j, order in self.orders.items():
            level = np.minimum(inputs[j], len(order) - 1).astype(np.intp)
            inputs[j] = order.take(level)
        for guide in self.guides:
            inputs.extend(guide.reader(columns)(rows))
        return inputs

    def inputs(self, columns: Prepared, rows: slice) -> Inputs:
        """Return what the stages see of these rows."""
        every, n_columns = self._inputs(columns, rows), len(columns)
        return Inputs(every[:n_columns], every[n_columns:], self.bins.ranks(every))

    def reader(self, columns: Prepared) -> Reader:
        """Return a function from a block of rows to the values there."""

        def read(rows: slice) -> np.ndarray:
            X = self.inputs(columns, rows)
            added = [np.outer(vector, _predict(f, X)) for f, vector in self.forests]
            return np.sum(added, axis=0)

        return read


class Booster:
    """A solved `model` of a trial's rows, with the trees that it has got so far.

    It learns from the rows with positive `weight`, and predicts at all of them.
    """

    def __init__(
        self, model: Model, trial: Trial, y: np.ndarray, weight: np.ndarray
    ) -> None:
        self.model, self.trial, self.y, self.weight = model, trial, y, weight
        predictors, rows = trial.predictors, trial.rows
        columns = Prepared(
            predictors.values(j, rows) for j in range(len(predictors.codes))
        )
        self.trees = Trees.of(model, columns)
        self._X = self.trees.inputs(columns, slice(0, len(rows)))
        self._designs = model.designs_at(trial.groups)
        self._added = np.zeros((model.coef.shape[1], len(rows)))
        self._grown: list[tuple[Forest | Spline, np.ndarray, bool]] = []
        share = predictors.treated_share if len(trial.groups) == 2 else 0.5
        self._signs = np.array([-share, 1 - share])

    def _outputs(self) -> np.ndarray:
        return self._added + self.model.loss.outputs(self.model.coef, self._designs)

    def losses(self) -> np.ndarray:
        """Return each row's loss."""
        y, outputs = self.trial.y, self._outputs()
        if self.model.n_classes:
            return -softmax(outputs)[1][y.astype(np.intp), np.arange(len(y))]
        return self.model.loss.precision[self.trial.group] * (y - outputs[0]) ** 2

    def _newton_step(
        self, outputs: np.ndarray, direction: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's step and information, and how a step moves the outputs."""
        y, n_classes = self.trial.y, self.model.n_classes
        if not n_classes:
            precision = self.model.loss.precision[self.trial.group]
            return y - outputs[0], precision, np.ones(1)
        if n_classes == 2:  # The last class says all.
            own, observed, scale = 1, y, 1.0
        else:
            own, observed = direction, y == direction
            scale = (n_classes - 1) / n_classes
        chance = softmax(outputs)[0][own]
        variance = (chance * (1 - chance)).clip(1e-4)
        vector = 2 * class_contrasts(n_classes)[own] * scale
        return (observed - chance) / variance, 4 * variance, vector

    def add(self, stage: Stage) -> Self:
        """Return a booster with one more stage: a Newton step, taken by trees."""
        trial, model, twin = self.trial, self.model, copy(self)
        weight = self.weight[trial.rows]
        weight = weight * (weight.sum() / (weight @ weight))
        sign = self._signs[trial.group] if stage.is_difference else np.ones(len(weight))
        outputs = self._outputs()
        # A resample may lack a class. Of two, one direction says all.
        n_directions = len(outputs) + 1 if len(outputs) > 1 else 1
        for direction in (d for d in stage.directions if d < n_directions):
            step, information, vector = self._newton_step(outputs, direction)
            information = information * sign**2 / np.average(sign**2, weights=weight)
            data = step / sign, weight * information
            forest: Forest | Spline
            if stage.n_trees:
                forest = Forest.grow(self._X.ranks, *data, stage.n_trees, stage.rate)
            else:
                forest = Spline.of(stage.column, self._X, *data)
            twin._grown = [*twin._grown, (forest, vector, stage.is_difference)]
            taken = sign * _predict(forest, self._X)
            twin._added = twin._added + np.outer(vector, taken)
        offset = np.zeros((len(outputs), len(self.y)))
        offset[:, trial.rows] = twin._added
        twin.model = model.refit(self.y, self.weight, offset)
        return twin

    def fits(self) -> list[AdditiveFit]:
        """Return the model of each group."""
        fits = []
        for fit, sign in zip(self.model.fits(), self._signs, strict=False):
            forests = tuple(
                (forest, vector * (sign if is_difference else 1))
                for forest, vector, is_difference in self._grown
            )
            fits.append(replace(fit, trees=replace(self.trees, forests=forests)))
        return fits
