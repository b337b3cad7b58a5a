"""A fitted additive model: a sum of curves in one column and surfaces in two."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import product
from typing import Protocol

import numpy as np
from scipy import linalg

from otcate._additive._splines import Axis
from otcate._additive._stack import Stack
from otcate._utils._levels import grid_codes, whole_grid
from otcate._utils._rows import blocks

_LEAST_SPARED = 200  # A grid must spare more rows than this.
_MOST_STACKED = 256  # For up to so many rows, all curves are read at once.

Reader = Callable[[slice], np.ndarray]


@cache
def class_contrasts(n_classes: int) -> np.ndarray:
    """Map outputs to class scores, alike for all classes; for two, by the logit."""
    return -linalg.helmert(n_classes).T / np.sqrt(2)


def softmax(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes' probabilities and their logarithms, one row per class."""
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
    first, odds = both = np.empty((2, outputs.shape[1]))
    np.exp(outputs[0].clip(-700, 700, out=odds), out=odds)
    np.reciprocal(np.add(odds, 1, out=first), out=first)
    odds *= first
    return both


class Column:
    """Values to predict at. If they are few whole numbers, `grid` lists those."""

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.grid = x, whole_grid(x, len(x) / 4 - _LEAST_SPARED)
        self._last = slice(0), np.zeros(0, np.intp)

    def codes(self, rows: slice) -> np.ndarray:
        """Return the places of these rows in the `grid`."""
        if self._last[0] != rows:
            self._last = rows, grid_codes(self.x[rows], self.grid)
        return self._last[1]


class Prepared(list[np.ndarray]):
    """Columns at which several models predict, so that each is examined only once."""

    def __init__(self, columns: Iterable[np.ndarray]) -> None:
        super().__init__(columns)
        self._known: dict[int, Column] = {}

    def column(self, j: int) -> Column:
        """Return one of them."""
        if j not in self._known:
            self._known[j] = Column(self[j])
        return self._known[j]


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

    @property
    def is_flat(self) -> bool:
        """Whether it is 0 everywhere."""
        if self.axis is not None and not self.axis.low < self.axis.high:
            return True
        return self.slope is None and not self.table.any()

    def at(self, x: np.ndarray, pick: np.ndarray | None = None) -> np.ndarray:
        """Return the values at `x`, of shape (n_outputs, n_rows).

        With `pick`, `table` is a stack of tables, and each row reads the one it picks.
        """
        table, n_steps = self.table, self.table.shape[-1] - 1
        if self.axis is None:
            return table.take(np.minimum(x, n_steps).astype(np.intp), axis=1)
        if not self.axis.low < self.axis.high:
            return np.zeros((table.shape[-2], len(x)))
        x = x if self.limits is None else x.clip(*self.limits)
        position = self.axis.position(x, n_steps)
        step = position.clip(0, n_steps - 1).astype(np.intp)
        position -= step
        if pick is not None:
            step += pick * (n_steps + 1)
            table = table.swapaxes(0, 1).reshape(table.shape[1], -1)
        values = (table[:, 1:] - table[:, :-1]).take(step, axis=1)
        values *= position
        values += table.take(step, axis=1)
        if self.slope is not None:
            values += np.outer(self.slope, self.axis.line(x))
        return values

    def combine(self, coef: np.ndarray) -> "Curve":
        """Return the weighted sums of the outputs, one for each row of `coef`."""
        slope = None if self.slope is None else coef @ self.slope
        return replace(self, table=coef @ self.table, slope=slope)

    def only(self, outputs: np.ndarray | slice) -> "Curve":
        """Return some of the outputs, flat toward the outliers."""
        return replace(self, table=self.table[outputs], slope=None)

    def reader(self, column: Column) -> Reader:
        """Return a function from a block of rows to the values there."""
        if not len(column.grid):
            return lambda rows: self.at(column.x[rows])
        table = self.at(column.grid)
        return lambda rows: table.take(column.codes(rows), axis=1)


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

    def reader(self, first: Column, second: Column) -> Reader:
        """Return a function from a block of rows to the values there.

        For a column on a grid, the sum is taken once for each of its values.
        """
        (f, g), coef, n_rows = self.margins, self.coef, len(first.x)
        sizes = [len(column.grid) or np.inf for column in (first, second)]
        if sizes[0] < sizes[1]:
            swapped = replace(self, margins=(g, f), coef=coef.swapaxes(1, 2))
            return swapped.reader(second, first)
        if sizes[0] * sizes[1] <= n_rows:
            plane = self.on_grid(first.grid, second.grid)
            table, step = plane.reshape(len(coef), -1), len(second.grid)
            return lambda rows: table.take(
                first.codes(rows) * step + second.codes(rows), axis=1
            )
        if f.axis and f.table.shape[1] * sizes[1] <= 4 * n_rows:
            given = (coef @ g.at(second.grid)).transpose(2, 0, 1)
            curves = replace(f, table=given @ f.table)
            return lambda rows: curves.at(first.x[rows], second.codes(rows))
        read_f, read_g = f.reader(first), g.reader(second)
        return lambda rows: (coef @ read_g(rows) * read_f(rows)).sum(axis=1)

    def on_grid(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return an array of outputs, by the `first` values, by the `second`."""
        return self.margins[0].at(first).T @ self.coef @ self.margins[1].at(second)


class Product(tuple[int, ...]):
    """Two or three columns whose lines or levels are multiplied, without any bends."""


def multiply(
    lines: Mapping[int, np.ndarray], members: Iterable[Product]
) -> Iterator[np.ndarray]:
    """Yield each product of the members' functions, given as one row per function."""
    for member in members:
        for functions in product(*(lines[j] for j in member)):
            yield reduce(np.multiply, functions)


@dataclass(frozen=True)
class SumOfProducts:
    """The contribution of the `members`, given each column's functions, `lines`."""

    lines: dict[int, Curve]
    members: tuple[Product, ...]
    coef: np.ndarray

    def reader(self, column: Callable[[int], Column]) -> Reader:
        """Return a function from a block of rows to the values there."""
        readers = {j: line.reader(column(j)) for j, line in self.lines.items()}

        def read(rows: slice) -> np.ndarray:
            return self._sum({j: line(rows) for j, line in readers.items()})

        return read

    def _sum(self, lines: Mapping[int, np.ndarray]) -> np.ndarray:
        n_rows = lines[self.members[0][0]].shape[1]
        total = np.empty((len(self.coef), n_rows))
        for rows in blocks(n_rows):  # A row may have hundreds of products.
            products = multiply({j: x[:, rows] for j, x in lines.items()}, self.members)
            total[:, rows] = self.coef @ np.array(list(products))
        return total

    def sweep(
        self, columns: Sequence[np.ndarray], n_rows: int, values: np.ndarray
    ) -> np.ndarray:
        """Return its part of `AdditiveFit.sweep`: a straight line for each row."""
        last = len(columns)
        lines = {j: own.at(columns[j]) for j, own in self.lines.items() if j != last}
        at_0, at_1 = (
            self._sum(lines | {last: np.full((1, n_rows), x)})[:, None] for x in (0, 1)
        )
        if last not in self.lines:
            return at_0
        return at_0 + (at_1 - at_0) * self.lines[last].at(values).T


class Correction(Protocol):
    """What is added to a model's outputs, and may depend on all columns at once."""

    def reader(self, columns: Prepared) -> Reader:
        """Return a function from a block of rows to the values there."""


@dataclass(frozen=True)
class AdditiveFit:
    """A fitted additive model.

    Attributes
    ----------
    intercept : ndarray of shape (n_outputs,)
    curves : tuple of Curve
        One per column.
    lam : ndarray of shape (n_columns,)
        The smoothing used; if chosen, 0 where a column has no penalty.
    n_classes : int or None
        None for a mean.
    separated : float
        The share of the rows at which the likelihood drives some probability to 0.
    surfaces : tuple of Surface
        One for each pair of columns that interact.
    limits : (float, float) or None
        The range that means are kept within.
    products : SumOfProducts or None
    trees : Correction or None
    caps : tuple of str
        What the model may lack because of its size.
    """

    intercept: np.ndarray
    curves: tuple[Curve, ...]
    lam: np.ndarray
    n_classes: int | None
    separated: float = 0.0
    surfaces: tuple[Surface, ...] = ()
    limits: tuple[float, float] | None = None
    products: SumOfProducts | None = None
    trees: Correction | None = None
    caps: tuple[str, ...] = ()

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        """The columns that interact: those of each surface, then each `Product`."""
        pairs = dict.fromkeys(tuple(sorted(s.columns)) for s in self.surfaces)
        return [*pairs, *(self.products.members if self.products else ())]

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.intercept, self.curves)

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "_stack"}

    def _joint_readers(self, columns: Prepared) -> list[Reader]:
        """Return one for each part that depends on several columns."""
        readers = [s.reader(*map(columns.column, s.columns)) for s in self.surfaces]
        if self.products:
            readers.append(self.products.reader(columns.column))
        if self.trees:
            readers.append(self.trees.reader(columns))
        return readers

    def reader(self, columns: Prepared) -> Reader:
        """Return a function from a block of rows to the outputs, before any link."""
        readers = [
            curve.reader(columns.column(j))
            for j, curve in zip(range(len(columns)), self.curves, strict=True)
            if not curve.is_flat
        ]
        readers += self._joint_readers(columns)

        def read(rows: slice) -> np.ndarray:
            outputs = self.intercept[:, None].repeat(rows.stop - rows.start, 1)
            for part in readers:
                outputs += part(rows)
            return outputs

        return read

    def predict(
        self, columns: Sequence[np.ndarray], n_rows: int | None = None
    ) -> np.ndarray:
        """Return means (n_rows,) or probabilities (n_rows, n_classes).

        A factor's unseen levels are coded -1, and get the average of its effects.
        `n_rows` is needed only if there are no columns.
        """
        n_rows = len(columns[0]) if n_rows is None else n_rows
        columns = columns if type(columns) is Prepared else Prepared(columns)
        if 0 < n_rows <= _MOST_STACKED:
            outputs = self._stack.at(columns, n_rows).copy()
            for read in self._joint_readers(columns):
                outputs += read(slice(0, n_rows))
            result = chances(outputs) if self.n_classes else outputs
        else:
            result, read = np.empty((self.n_classes or 1, n_rows)), self.reader(columns)
            for rows in blocks(n_rows):
                outputs = read(rows)
                result[:, rows] = chances(outputs) if self.n_classes else outputs
        if self.limits:
            result.clip(*self.limits, out=result)
        return result.T if self.n_classes else result[0]

    def sweep(
        self, columns: Sequence[np.ndarray], n_rows: int, values: np.ndarray
    ) -> np.ndarray:
        """Predict for each row with each of the `values` as one more, last column.

        Returns an array of outputs or classes, by values, by rows. Each term is a sum
        of products, so rows and values are read apart. The column must be numeric, and
        the fit must have no trees.
        """
        last, every = len(columns), [*columns, values]
        others = tuple(s for s in self.surfaces if last not in s.columns)
        rest = replace(self, curves=self.curves[:last], surfaces=others, products=None)
        outputs = rest.reader(Prepared(columns))(slice(0, n_rows))[:, None]
        outputs = outputs.repeat(len(values), axis=1)
        if not self.curves[last].is_flat:
            outputs += self.curves[last].at(values)[..., None]
        for surface in (s for s in self.surfaces if last in s.columns):
            grid = surface.on_grid(*(every[j] for j in surface.columns))
            outputs += grid if surface.columns[0] == last else grid.swapaxes(1, 2)
        if self.products:
            outputs += self.products.sweep(columns, n_rows, values)
        if self.n_classes:
            found = chances(outputs.reshape(len(outputs), -1))
            return found.reshape(-1, len(values), n_rows)
        return outputs.clip(*self.limits) if self.limits else outputs
