"""The terms of several columns: a pair's surface, each level's slopes, and products."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np

from otcate._additive._fitted import Curve, Product, SumOfProducts, Surface, multiply
from otcate._additive._terms import Term
from otcate._utils._levels import factorize

_PAIR_BINS = 64


class Pair(Term):
    """The products of two columns' functions. Many rows are binned in the plane."""

    def __init__(self, margins: Sequence[Term], shares: Sequence[np.ndarray]) -> None:
        self.margins = margins
        self.columns = tuple(margin.columns[0] for margin in margins)
        self.bins, binned = zip(*map(_coarse, margins, shares), strict=True)
        self.functions = np.kron(*binned)
        self.n_second = len(binned[1])
        bends = list(map(_are_bends, margins))
        # A skewed column's warp counts as a bend, a little smoother than the first.
        first, second = (
            np.where(bent, np.minimum(m.roughness, _warp_roughness(m)), 0)
            for m, bent in zip(margins, bends, strict=True)
        )
        n_bends = np.add.outer(bends[0], bends[1], dtype=int).ravel()
        self.parts = [("product", "bent", "doubly bent")[n] for n in n_bends]
        roughness = np.add.outer(first, second).ravel()
        self.roughness = np.where(roughness > 0, roughness, 1)

    def encode(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        first, second = (
            b[codes[j]] for b, j in zip(self.bins, self.columns, strict=True)
        )
        return first * self.n_second + second

    def matrix(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        first, second = (margin.matrix(codes) for margin in self.margins)
        return (first[:, :, None] * second[:, None]).reshape(len(first), -1)

    def surface(self, coef: np.ndarray) -> Surface:
        """Return the sum of the products, without the functions that go unused."""
        coef = coef.reshape(len(coef), *(len(m.parts) for m in self.margins))
        used = [np.flatnonzero(coef.any(axis=axes)) for axes in [(0, 2), (0, 1)]]
        margins = tuple(map(_curves, self.margins, used))
        return Surface(self.columns, margins, coef[:, used[0]][:, :, used[1]])


class Slopes(Term):
    """A column's functions, once for each level of the factor that is absorbed.

    `matrix` gives the functions alone. The coefficients go by function, then by level.
    """

    def __init__(self, factor: int, n_levels: int, margin: Term) -> None:
        self.factor, self.margin = factor, margin
        self.columns = tuple(sorted([factor, *margin.columns]))
        kinds = np.where(_are_bends(margin), "bent slopes", "slopes")
        self.parts = kinds.repeat(n_levels).tolist()
        self.roughness = margin.roughness.repeat(n_levels)

    def matrix(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        return self.margin.matrix(codes)

    def leverage(
        self, codes: Sequence[np.ndarray], part: str, weight: np.ndarray, lam: float
    ) -> np.ndarray:
        own = _are_bends(self.margin) == (part == "bent slopes")
        squares = weight * self.matrix(codes).T[own] ** 2
        level, total = codes[self.factor], np.zeros(len(weight))
        for x, penalty in zip(squares, lam * self.margin.roughness[own], strict=True):
            total += x / (np.bincount(level, x) + penalty)[level]
        return total

    def surface(self, coef: np.ndarray) -> Surface:
        """Return each level's sum of the functions; an unseen level has none."""
        n_outputs, width = len(coef), len(self.margin.parts)
        of_levels = _of_levels(coef.reshape(n_outputs * width, -1))
        picks = np.eye(n_outputs * width).reshape(n_outputs, width, -1)
        margins = _curves(self.margin, slice(None)), of_levels
        return Surface((*self.margin.columns, self.factor), margins, picks)


class CellGuard(Term):
    """One function of the cells of two factors, as a guard; the second is small."""

    def __init__(self, factors: tuple[int, int], table: np.ndarray) -> None:
        self.columns, self.cells, self.functions = factors, table, table.reshape(-1, 1)
        self.parts, self.roughness = ["guard"], np.zeros(1)

    def encode(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        first, second = (codes[j] for j in self.columns)
        return first * self.cells.shape[1] + second

    def surface(self, coef: np.ndarray) -> Surface:
        """Return its multiple; an unseen level has none."""
        indicators = np.eye(self.cells.shape[1])
        margins = _of_levels(self.cells.T), _of_levels(indicators)
        return Surface(self.columns, margins, coef[..., None] * indicators)


class Products(Term):
    """Products of two or three columns' lines or levels, all under one penalty.

    They need no table, so there may be many.
    """

    def __init__(self, members: Sequence[Product], lines: Mapping[int, Term]) -> None:
        self.members, self.lines = tuple(members), lines
        self.columns = tuple(members[0])
        width = sum(math.prod(len(lines[j].parts) for j in own) for own in members)
        self.parts, self.roughness = ["products"] * width, np.ones(width)

    def matrix(self, codes: Sequence[np.ndarray]) -> np.ndarray:
        return np.zeros((len(codes[0]), len(self.parts)))

    def extras(
        self, codes: Sequence[np.ndarray], rests: Mapping[int, np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        lines = {j: line.matrix(codes).T for j, line in self.lines.items()}
        return zip(multiply(lines, self.members), np.eye(len(self.parts)), strict=True)

    def leverage(
        self, codes: Sequence[np.ndarray], part: str, weight: np.ndarray, lam: float
    ) -> np.ndarray:
        squares = (weight * x**2 for x, _ in self.extras(codes, {}))
        return reduce(np.add, (x / (x.sum() + lam) for x in squares))

    def sum(self, coef: np.ndarray) -> SumOfProducts:
        """Return the fitted sum of the products."""
        lines = {j: _curves(line, slice(None)) for j, line in self.lines.items()}
        return SumOfProducts(lines, self.members, coef)


def _of_levels(table: np.ndarray) -> Curve:
    """Return a factor's functions, one in each row; they are 0 at an unseen level."""
    return Curve(np.pad(table, [(0, 0), (0, 1)]))


def _curves(margin: Term, kept: np.ndarray | slice) -> Curve:
    """Return some of a column's functions, as the outputs of a curve."""
    curves = margin.curves or _of_levels(margin.table().T)
    return curves.only(kept)


def _are_bends(margin: Term) -> np.ndarray:
    return np.isin(margin.parts, ["bend", "warp"])


def _warp_roughness(term: Term) -> np.ndarray:
    smoothest = term.roughness[np.array(term.parts) == "bend"].min(initial=1)
    return np.where(np.array(term.parts) == "warp", smoothest / 5, np.inf)


def _coarse(term: Term, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's bin, and the functions' means in each bin."""
    table = term.table()
    if len(table) <= _PAIR_BINS or term.curves is None:
        return np.arange(len(table)), table
    # Bins are even along the last of the lines, which follows the knots.
    line = table[:, -1 if "warp" in term.parts else 0]
    place = (line - line.min()) * (_PAIR_BINS - 1e-6) / np.ptp(line)
    _, bins = factorize(place.astype(np.intp))
    mass = shares + 1e-300
    sums = np.column_stack([np.bincount(bins, mass * x) for x in table.T])
    return bins, sums / np.bincount(bins, mass)[:, None]
