"""A fitted additive model: a sum of curves in one column and surfaces in two."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from otcate._additive._splines import Axis, look_up
from otcate._utils._rows import blocks


@cache
def class_contrasts(n_classes: int) -> np.ndarray:
    """Map outputs to class scores, alike for all classes; for two, by the logit."""
    return -linalg.helmert(n_classes).T / np.sqrt(2)


def softmax(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes' probabilities and their logarithms, a row a class."""
    contrasts = class_contrasts(len(outputs) + 1)
    scores = contrasts * outputs if len(outputs) == 1 else contrasts @ outputs
    scores -= scores.max(axis=0)
    chance = np.exp(scores)
    total = chance.sum(axis=0)
    chance /= total
    scores -= np.log(total)
    return chance, scores


def chances(outputs: np.ndarray) -> np.ndarray:
    """Return the probabilities alone; for two classes, from a single exponential."""
    if len(outputs) != 1:
        return softmax(outputs)[0]
    odds = np.exp(outputs[0].clip(-700, 700))
    first = 1 / (1 + odds)
    return np.array([first, odds * first])


@dataclass(frozen=True)
class Curve:
    """One column's fitted contribution to each output.

    Attributes
    ----------
    table : ndarray of shape (n_outputs, n_points)
        Its values along `axis`. For a factor: at each level, then at an unseen one.
    axis : Axis or None
        None for a factor.
    slope : ndarray of shape (n_outputs,) or None
        The straight line that is added where the axis is not plain.
    limits : (float, float) or None
        Beyond them the curve is flat.
    """

    table: np.ndarray
    axis: Axis | None = None
    slope: np.ndarray | None = None
    limits: tuple[float, float] | None = None

    def add_to(self, outputs: np.ndarray, x: np.ndarray) -> None:
        """Add the contribution at `x` to `outputs`, of shape (n_outputs, n_rows)."""
        if self.slope is None and not self.table.any():
            return
        if self.axis is None:
            codes = np.minimum(x, self.table.shape[1] - 1).astype(np.intp, copy=False)
            outputs += self.table.take(codes, axis=1)
        elif self.axis.low < self.axis.high:
            x = x if self.limits is None else x.clip(*self.limits)
            position = self.axis.position(x, self.table.shape[1] - 1)
            for output, table in zip(outputs, self.table, strict=True):
                output += look_up(table, position)
            if self.slope is not None:
                outputs += np.outer(self.slope, self.axis.line(x))


@dataclass(frozen=True)
class Surface:
    """The joint contribution of two columns: a sum of products of their functions.

    Attributes
    ----------
    columns : (int, int)
    margins : (Curve, Curve)
        Each column's functions, as the outputs of a curve.
    coef : ndarray of shape (n_outputs, n_first_functions, n_second_functions)
    """

    columns: tuple[int, ...]
    margins: tuple[Curve, ...]
    coef: np.ndarray

    def add_to(self, outputs: np.ndarray, *columns: np.ndarray) -> None:
        """Add the contribution at the two columns' values to `outputs`."""
        values = [np.zeros((size, outputs.shape[1])) for size in self.coef.shape[1:]]
        for margin, functions, x in zip(self.margins, values, columns, strict=True):
            margin.add_to(functions, x)
        outputs += (self.coef @ values[1] * values[0]).sum(axis=1)


@dataclass(frozen=True)
class AdditiveFit:
    """A fitted additive model.

    Attributes
    ----------
    intercept : ndarray of shape (n_outputs,)
    curves : tuple of Curve
        One a column.
    lam : ndarray of shape (n_columns,)
        The smoothing used; if chosen, 0 where a column has no penalty.
    n_classes : int or None
        None for a mean.
    converged : bool
        If False, the caller must warn.
    separated : float
        The share of the rows at which the likelihood drives some probability to 0.
    surfaces : tuple of Surface
        One for each pair of columns that interact.
    """

    intercept: np.ndarray
    curves: tuple[Curve, ...]
    lam: np.ndarray
    n_classes: int | None
    converged: bool = True
    separated: float = 0.0
    surfaces: tuple[Surface, ...] = ()

    def predict(
        self, columns: Sequence[np.ndarray], n_rows: int | None = None
    ) -> np.ndarray:
        """Return means (n_rows,) or probabilities (n_rows, n_classes).

        A factor's unseen levels are coded -1, and get the average of its effects.
        `n_rows` is needed only if there are no columns.
        """
        n_rows = len(columns[0]) if n_rows is None else n_rows
        result = np.empty((self.n_classes or 1, n_rows))
        for rows in blocks(n_rows):
            outputs = self.intercept[:, None].repeat(rows.stop - rows.start, 1)
            for curve, x in zip(self.curves, columns, strict=True):
                curve.add_to(outputs, x[rows])
            for surface in self.surfaces:
                surface.add_to(outputs, *(columns[j][rows] for j in surface.columns))
            result[:, rows] = chances(outputs) if self.n_classes else outputs
        return result.T if self.n_classes else result[0]
