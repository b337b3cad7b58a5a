"""The scores of a curve along a mediator. The manual's method page derives them.

The untreated value is cut into cells. For each cell's upper edge, a row gets a score
for the mean of the outcome times "the untreated value is at most this edge". A cell's
own score is the difference of two such.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from otcate._ot._univariate import quantile
from otcate._study._estimates import events_are_rare
from otcate._study._scores import Contrast, Regime
from otcate._utils._rows import wide_blocks
from otcate._utils._weights import NEGLIGIBLE
from otcate.curves._axis import CurveAxis, tail_share
from otcate.curves._basis import Basis
from otcate.curves._entries import Entries, can_merge
from otcate.curves._laws import FoldModels
from otcate.curves._scores import RegimeScores

_CELLS_PER_STRETCH, _LEAST_CELLS = 3, 24
_OUTERMOST = 0.001  # The rank beyond which no outcome is looked up.


class Cells(NamedTuple):
    """Stretches of the axis: the upper `edges` as a column, and the means within."""

    edges: np.ndarray
    centres: np.ndarray
    functions: np.ndarray
    """The means of the basis, as an array of functions by cells."""


def find_cells(axis: CurveAxis, mass: np.ndarray, basis: Basis) -> Cells:
    """Cut the axis finely, for a group with this `mass` at each distinct value."""
    values, mass = axis.distinct[mass > 0], mass[mass > 0]
    n_cells = max(_CELLS_PER_STRETCH * basis.n_stretches, _LEAST_CELLS)
    tops, is_rest = values, ~np.isin(values, basis.atoms)
    if is_rest.sum() > n_cells and not axis.labels:
        rest, tail = (values[is_rest], mass[is_rest]), tail_share(basis.size) / 4
        far = quantile(rest, np.array([tail, 1 - tail, 1]))
        atoms = values[~is_rest | np.append(~is_rest[1:], False)]  # And those below.
        tops = np.union1d(basis.quantiles(n_cells, rest), [*far, *atoms])
    cell = tops.searchsorted(values)
    starts = cell.searchsorted(np.arange(len(tops)))
    # An edge between two values leaves no doubt on which side a tied row lies.
    edges = np.append((tops[:-1] + values[starts[1:]]) / 2, np.inf)
    share = mass / np.bincount(cell, mass)[cell]
    functions = np.zeros((len(basis.points), len(tops)))
    for part in wide_blocks(len(values), len(functions)):
        np.add.at(functions.T, cell[part], (basis.at(values[part]) * share[part]).T)
    return Cells(edges[:, None], np.bincount(cell, share * values), functions)


class MediatorScores:
    """`CurveScores` along the value that a mediator has without treatment."""

    def __init__(
        self, contrast: Contrast, basis: Basis, axis: CurveAxis, entries: Entries
    ) -> None:
        self.contrast, self.basis, self.cells = contrast, basis, []
        sample, cell = contrast.study.sample, np.zeros(len(axis.values), np.intp)
        for a, rows in enumerate(contrast.groups):
            mass = axis.masses(sample.weight * contrast.normalised(Regime(a, a)), rows)
            self.cells.append(own := find_cells(axis, mass, basis))
            cell[rows] = own.edges.ravel().searchsorted(axis.values[rows])
        if can_merge(contrast) and not events_are_rare(contrast, len(basis.points)):
            entries = entries.merged(sample.level, axis.values, cell)
        self.entries, source = entries, entries.source
        self.weight, self.sampling = entries.weight, entries.sampling
        self.x, self.counted = axis.values[source], contrast.normalised(None)[source]
        self.factor = cache(lambda a, b: contrast.normalised(Regime(a, b))[source])
        self.stands_for = self.factor(0, 0)

    def _blocks(self) -> Iterator[tuple[FoldModels, np.ndarray, np.ndarray]]:
        """Yield rows' models; whether each row is below each edge, and its chance."""
        edges, x = self.cells[0].edges, self.x
        for fold in self.entries.models:
            for part in wide_blocks(len(fold.rows), len(edges)):
                own = fold.take(part)
                yield own, 1.0 * (x[own.rows] <= edges), _chances(own, edges, 0)

    def _shares(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows, and their scores for the target's share in each cell."""
        for own, is_below, chance in self._blocks():
            control, counted = self.factor(0, 0)[own.rows], self.counted[own.rows]
            yield own.rows, _steps(control * is_below + (counted - control) * chance)

    def gram(self) -> np.ndarray:
        weight, B = self.weight, self.cells[0].functions
        share = sum(scores @ weight[rows] for rows, scores in self._shares())
        return (B * share / weight.sum()) @ B.T

    def of_curves(self, coef: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        B = self.cells[0].functions
        for rows, scores in self._shares():
            yield rows, (B * (coef @ B)[..., None, :]) @ scores

    def of_regimes(
        self, regimes: Sequence[Regime]
    ) -> Iterator[tuple[np.ndarray, list[RegimeScores]]]:
        for own, is_below, chance in self._blocks():
            yield own.rows, [self._score(r, own, is_below, chance) for r in regimes]

    def _score(
        self, regime: Regime, own: FoldModels, is_below: np.ndarray, chance: np.ndarray
    ) -> RegimeScores:
        (a, b), rows, fitted = regime, own.rows, self.contrast.nuisances
        entries, cells = self.entries, self.cells[b]
        amount = entries.amounts[entries.regimes.index(regime)][:, None, rows]
        reached = _chances(own, cells.edges, 1) if b else chance
        means = own.means(cells.centres, regime)[-len(amount) :]
        # The means below each edge, and at it. They are shifted to the table's total.
        total = (means * _steps(reached)).cumsum(axis=1)
        shift = fitted.n[a, b][:, None, entries.source[rows]] - total[:, -1:]
        if b:
            total, means = _at_ranks(chance, reached, total, means)
        total = total + shift * chance

        inside = _share_below(own, self.x[rows], chance) if b else is_below
        outer, inner = self.factor(a, b)[rows], self.factor(b, b)[rows]
        scores = amount * inside
        scores += (self.counted[rows] - inner) * total
        if b:
            control = self.factor(0, 0)[rows] * (is_below - chance)
            scores += map_term(means + shift, control, inner * (inside - chance))
        B = -np.diff(self.cells[0].functions, append=0)  # This turns edges into cells.
        return RegimeScores(B @ scores, B @ inside * outer)


def map_term(means: np.ndarray, control: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Return what it takes to give both groups the same share below each edge.

    `control` and `treated` say by how much more than expected each row lies below it.
    Where the shares differ, rows cross the edge, and those have the outcomes `means`.
    """
    return means * (control - treated)


def _steps(cumulative: np.ndarray) -> np.ndarray:
    return np.diff(cumulative, axis=-2, prepend=0)


def _chances(own: FoldModels, edges: np.ndarray, group: int) -> np.ndarray:
    """Return each row's chance to lie below each edge; the last is infinite."""
    chances = own.below(edges[:-1], group)
    return np.vstack([chances, np.ones((1, chances.shape[1]))])


def _share_below(own: FoldModels, x: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return how much of each row's ranks, as a treated row, lies below `ranks`."""
    low, high = own.below(np.array([np.nextafter(x, -np.inf), x]), 1)
    share = ((ranks - low) / np.maximum(high - low, NEGLIGIBLE)).clip(0, 1)
    share[-1] = 1
    return share


def _at_ranks(
    ranks: np.ndarray, reached: np.ndarray, total: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `total` and `means` at other `ranks` than those that cells `reached`."""
    n_cells, n_rows = reached.shape
    offsets = 2.0 * np.arange(n_rows)  # So that one search serves all rows.
    wanted = ranks.clip(_OUTERMOST, 1 - _OUTERMOST) + offsets
    places = (reached + offsets).T.ravel().searchsorted(wanted.T).T
    cell = places - n_cells * np.arange(n_rows)
    means = np.take_along_axis(means, cell[None], axis=1)
    excess = np.take_along_axis(reached, cell, axis=0) - ranks
    at_ranks = np.take_along_axis(total, cell[None], axis=1) - excess * means
    at_ranks[:, -1] = total[:, -1]
    return at_ranks, means
