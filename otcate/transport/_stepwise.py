"""What the conditional transports share: moving in steps, given parents."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from otcate._additive._fitted import Prepared
from otcate._checks._caps import check_caps
from otcate._checks._columns import check_unread, check_variation
from otcate._checks._leftover import check_leftover, find_cells
from otcate._checks._overlap import check_levels, check_ranges
from otcate._checks._table import Check
from otcate._input import Coding, RowDraws, Sample, Scales, find_scales, spot_sample
from otcate._laws._builder import Block, Cap, StepBuilder
from otcate._laws._classes import CategoricalStep
from otcate._laws._followers import Fraction, Monotone, Polynomial, Shares
from otcate._laws._numbers import MarginalStep, TiedStep
from otcate._laws._parents import Columns, Moves, Step
from otcate._laws._shuffle import Draws, shuffle_step
from otcate._laws._smooth import SmoothStep
from otcate._laws._within import (
    find_place,
    has_tied_ranks,
    is_unordered,
    relabel,
    ways_from_place,
)
from otcate._utils._levels import factorize
from otcate._utils._rows import blocks
from otcate.transport._base import BaseTransport, Branch, branches

_DRAWS = 32  # For a row that can move in too many ways to list them.
_GOLDEN = 0.618  # Its multiples spread evenly between 0 and 1.
_ROWS_AT_ONCE = 8_192
_CELLS_AT_ONCE = 2**20  # Rows times labels.


class _PlaceInTie(NamedTuple):
    """The key of where rows lie within the tied values of this mediator."""

    mediator: int


@dataclass(frozen=True)
class _Origin:
    """The key of what rows kept of this label, in the group that they first left."""

    mediator: int


Values = dict[int | _PlaceInTie | _Origin, list[np.ndarray]]
"""The mediators and their parents as columns of numbers, by position in `X`."""


_Ways = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each way in which a row moves: the row, its probability and its mediators."""

_WITH_LAWS = CategoricalStep, SmoothStep, TiedStep
"""The steps that have residuals and quantiles, given the parents."""


class StepwiseTransport(BaseTransport):
    """A subclass settles the order of the steps, and adds each to a `StepBuilder`."""

    _most_ways = 64
    """A row that can move in more ways than this gets stratified draws instead."""

    _builder: type[StepBuilder] = StepBuilder

    _exogenous: dict[int, Coding]
    _parents: dict[Block, list[int]]
    _steps: dict[Block, Step]
    _seed: int
    _scales: Scales
    _shares: Sequence[Shares] = ()
    _fractions: Mapping[int, Fraction] = MappingProxyType({})
    _caps: Sequence[Cap] = ()

    @abstractmethod
    def _fit_steps(self, builder: StepBuilder) -> None:
        """Choose the exogenous columns to read, and add the steps in their order."""

    def _read_lam(self) -> str | float:
        return "reml"

    def _tunes(self) -> bool:
        return isinstance(self._read_lam(), str) and self._held is None

    def _conditions_on(self) -> set[int]:
        return set(self._exogenous)

    def _ignores(self, mediator: int, column: int) -> bool:
        (block,) = (block for block in self._steps if mediator in block)
        parents = self._parents[block]
        if isinstance(self._steps[block], (Polynomial, Monotone)):
            return any(self._ignores(parent, column) for parent in parents)
        return column not in parents

    def _fit(self, sample: Sample) -> None:
        builder = self._builder(sample.with_weight(), self._choices, self._read_lam())
        self._fit_steps(builder)
        builder.note_broken_curves()
        self._exogenous, self._unread = builder.exogenous, builder.unread
        self._parents, self._steps = builder.parents, builder.steps
        self._shares, self._fractions = builder.shares, builder.fractions
        self._caps = builder.caps
        drawn_by = sample.roles.covariates if self._n_forks() else []
        self._scales = find_scales(sample.table, drawn_by, sample.weight)

    def _check(self, sample: Sample) -> Iterator[Check]:
        # A square or a total may follow, but a multiple of another column is a slip.
        numbers = [
            j
            for block, step in self._steps.items()
            if isinstance(step, (MarginalStep, SmoothStep, TiedStep))
            or (isinstance(step, Polynomial) and step.is_a_multiple)
            for j in block
        ]
        rests = {shares.positions[-1] for shares in self._shares}
        yield from check_variation(sample, sorted(set(numbers) - rests))
        yield from check_caps(sample, self._caps)

    def _review(self, sample: Sample) -> Iterator[Check]:
        yield from check_unread(sample, self._unread, "The map")
        yield from check_ranges(sample, self._exogenous)
        yield from check_levels(sample, self._exogenous)
        if self._exogenous:
            yield from self._check_laws(spot_sample(sample))

    def _check_laws(self, sample: Sample) -> Iterator[Check]:
        values, cells = self._values(sample), find_cells(sample, list(self._exogenous))
        for block, step in self._steps.items():
            given = self._parents[block]
            own = {key: cells[key] for key in cells if set(key) <= set(given)}
            if not (own and isinstance(step, _WITH_LAWS)):
                continue
            residuals = np.zeros((len(block), len(sample)))
            for group, members in enumerate(sample.groups):
                rows = _take(values, members.rows)
                x, parents = self._modelled(rows, block), _columns(rows, given)
                residuals[:, members.rows] = step.residuals(x, parents, group)
            for j, residual in zip(block, residuals, strict=True):
                name, law = sample.roles.names[j], f"the law of {sample.table.label(j)}"
                yield from check_leftover(sample, own, residual, name, law)

    def _quantiles(self, rows: Sample, u: np.ndarray) -> list[np.ndarray] | None:
        ((block, step),) = self._steps.items()
        if not (self._parents[block] and isinstance(step, _WITH_LAWS)):
            return None
        parents = _columns(self._values(rows), self._parents[block])
        return [step.quantile(u, parents, group)[:, None] for group in (0, 1)]

    def _warn_of_new_values(self, sample: Sample) -> None:
        for coding in self._exogenous.values():
            coding.read(sample.table)

    def _values(self, sample: Sample) -> Values:
        values: Values = {
            j: coding.read(sample.table, quietly=True)
            for j, coding in self._exogenous.items()
        }
        for k, j in enumerate(sample.roles.mediators):
            values[j] = [sample.mediators[:, k]]
            if sample.places is not None and has_tied_ranks(self._steps.get((j,))):
                values[_PlaceInTie(j)] = list(sample.places[:, k].T)
        return values

    def _n_forks(self) -> int:
        """The number of mediators that can move in several ways."""
        steps = self._steps.values()
        return sum(isinstance(step, (CategoricalStep, TiedStep)) for step in steps)

    def _walk(
        self, before: Values, group: int, pick: Callable[[Moves], Moves] | None = None
    ) -> _Ways:
        """Move the rows in every way, or in those that `pick` keeps.

        A row with too many ways gets none.
        """
        after, has_forked = self._before_steps(before), False
        rows = np.arange(_count_rows(before))
        probability = np.ones(len(rows))
        most_ways = max(self._most_ways, self._n_labels())
        for block, step in self._steps.items():
            new = _columns(after, self._parents[block])
            kept = self._locate(before, block, group)
            kept = kept[:, rows] if has_forked else kept
            if origin := after.get(_Origin(block[0])):
                ways = step.ways(np.array(origin), new, group)
            elif place := after.get(_PlaceInTie(block[0])):
                ways = ways_from_place(step, kept, place, new, group)
            else:
                ways = step.ways(kept, new, group)
            if ways.rows is not None and pick:
                ways = pick(ways)
            if ways.rows is not None:
                owners = rows[ways.rows]
                listed = np.bincount(owners)[owners] <= most_ways
                which = ways.rows[listed]
                probability = probability[which] * np.asarray(ways.probability)[listed]
                rows, after, has_forked = rows[which], _take(after, which), True
                ways = ways._replace(values=ways.values[:, listed])
                if not len(rows):
                    return rows, probability, np.zeros((0, 0))
            self._put(after, block, ways.values, before, rows)
        moved = np.array([after[j][0] for j in self._roles.mediators]).T
        return rows, probability, moved

    def _before_steps(self, before: Values) -> Values:
        """Return the values of rows under the other treatment, before they move."""
        return dict(before)

    def _modelled(self, values: Values, block: Block) -> Columns:
        """Return what a step moves: its mediators, or a share's fraction."""
        if fraction := self._fractions.get(block[0]):
            return [fraction.of(lambda j: values[j][0])]
        return _columns(values, block)

    def _locate(self, values: Values, block: Block, group: int) -> np.ndarray:
        """Return what rows keep in one step as they leave `group`, such as ranks."""
        parents = _columns(values, self._parents[block])
        return self._steps[block].locate(self._modelled(values, block), parents, group)

    def _put(
        self,
        after: Values,
        block: Block,
        moved: Columns | np.ndarray,
        before: Values,
        rows: np.ndarray,
    ) -> None:
        """Write what a step has moved into `after`, which holds these `rows`."""
        after |= {j: [x] for j, x in zip(block, moved, strict=True)}
        for shares in self._shares:
            if set(own := shares.positions).isdisjoint(block):
                continue
            total = np.sum(_columns(before, own), axis=0)[rows]
            if fraction := self._fractions.get(block[0]):
                left = total - np.sum(_columns(after, fraction.earlier), axis=0)
                after[block[0]] = [moved[0] * left]
            turns = [b for b in self._steps if not set(own).isdisjoint(b)]
            if block == turns[-1]:  # All these shares have moved now.
                values = shares.rescale(_columns(after, own), total)
                after |= {j: [x] for j, x in zip(own, values, strict=True)}

    def _n_labels(self) -> int:
        """The most labels of a mediator that has very many; else 1."""
        steps = (s for s in self._steps.values() if isinstance(s, CategoricalStep))
        return max((s.laws[0].n_classes for s in steps if s.is_shrunk), default=1)

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        values = self._values(rows)
        if not self._n_forks():
            return self._walk(values, group)[2]
        draws = RowDraws(rows.table, self._scales, self._seed + group)

        def move(part: slice) -> np.ndarray:
            each = draws.at(part)

            def pick(ways: Moves) -> Moves:
                u = next(each)
                chosen = _pick(ways, np.arange(len(u)), u)
                return Moves(None, 1.0, ways.values[:, chosen])

            return self._walk(_take(values, part), group, pick)[2]

        parts = blocks(len(rows), _CELLS_AT_ONCE // self._n_labels())
        return np.concatenate([move(part) for part in parts])

    def _branches(self, sample: Sample) -> Iterator[Branch]:
        if self._n_forks():
            return self._forked(sample, self._values(sample))
        return super()._branches(sample)

    def _forked(self, sample: Sample, values: Values) -> Iterator[Branch]:
        width = self._n_labels() * (_DRAWS if self._n_forks() > 1 else 1)
        size = min(_ROWS_AT_ONCE, _CELLS_AT_ONCE // width)
        for group, members in sample.split():
            for rows in (members[block] for block in blocks(len(members), size)):
                listed, probability, moved = self._walk(_take(values, rows), group)
                if len(listed):
                    yield Branch(rows[listed], probability, moved)
                if len(rest := np.delete(rows, listed)):
                    drawn, shares, moved = self._stratified(_take(values, rest), group)
                    yield Branch(rest[drawn], shares, moved)

    def _stratified(self, before: Values, group: int) -> _Ways:
        """Move each row in a Latin hypercube of draws, shifted by the row's own values.

        So a row's result depends on no other row, and the errors of many rows cancel.
        Draws that have gone the same way so far are moved as one.
        """
        rng, n_rows = np.random.default_rng(0), _count_rows(before)
        shift = np.zeros(n_rows)
        paths = np.arange(n_rows).repeat(_DRAWS)  # The way that each draw has gone.

        def pick(ways: Moves) -> Moves:
            nonlocal shift, paths
            # A row has one draw in each of these equal slices of the ranks. Each step
            # shifts it within them: by the golden ratio, and by the row's own number.
            own = _own_shift(ways)[paths].reshape(n_rows, _DRAWS).mean(axis=1)
            shift = shift + (_GOLDEN + own)
            slices = rng.permutation(_DRAWS)
            ranks = (slices + shift[:, None] % 1) / _DRAWS
            n_before = np.bincount(paths)
            chosen, paths = factorize(_pick(ways, paths, ranks.ravel()))
            origins = np.asarray(ways.rows)[chosen]
            shares = np.bincount(paths) / n_before[origins]
            return Moves(origins, shares, ways.values[:, chosen])

        return self._walk(before, group, pick)


def shuffle(
    transport: StepwiseTransport, rows: Sample, correlation: float, draws: Draws
) -> np.ndarray:
    """Return mediators with loosened ranks, one per draw, for rows of one group."""
    before, group = transport._values(rows), int(rows.is_treated[0])
    copies = np.arange(len(rows)).repeat(len(draws))
    after = _take(before, copies)
    for block, step in transport._steps.items():
        parents = transport._parents[block]
        old, new = _columns(before, parents), _columns(after, parents)
        has_changed = not set(parents).isdisjoint(rows.roles.mediators)
        x = transport._modelled(before, block)
        values = shuffle_step(
            step, x, old, new if has_changed else None, group, correlation, draws
        )
        transport._put(after, block, values, before, copies)
    return np.array([after[j][0] for j in rows.roles.mediators]).T


def places_after(
    transport: BaseTransport, rows: Sample, moved: np.ndarray
) -> np.ndarray:
    """Return where treated `rows` lie within the ties that they `moved` to."""
    places = np.tile([0.0, 1.0], (*moved.shape, 1))
    if not isinstance(transport, StepwiseTransport):
        return places
    before = transport._values(rows)
    after = transport._values(replace(rows, mediators=moved))
    for k, j in enumerate(rows.roles.mediators):
        if has_tied_ranks(step := transport._steps.get((j,))):
            left = transport._locate(before, (j,), 1)
            reached = transport._locate(after, (j,), 0)
            places[:, k] = find_place(step, left, reached).T
    return places


def branches_onward(
    first: BaseTransport, left: Sample, second: BaseTransport, controls: Sample
) -> Iterator[Branch]:
    """Yield the ways of treated rows that `left` one pair, as `controls` of a second.

    Labels without an order change as little as they can from the first group to the
    last. By way of the controls they would change even between two equal groups.
    """
    if not (
        isinstance(first, StepwiseTransport) and isinstance(second, StepwiseTransport)
    ):
        return branches(second, controls)
    origins: Values = {}
    for j, labels in controls.roles.levels.items():
        step, onward = first._steps.get((j,)), second._steps.get((j,))
        own = left.roles.levels.get(j, ())
        are_unordered = is_unordered(step) and is_unordered(onward)
        if are_unordered and own and len({*own, *labels}) > 2:
            kept = first._locate(first._values(left), (j,), 1)
            origins[_Origin(j)] = list(relabel(kept, own, labels))
    if not origins:
        return branches(second, controls)
    return second._forked(controls, second._values(controls) | origins)


def _columns(values: Values, positions: Iterable[int]) -> Prepared:
    return Prepared(x for j in positions for x in values[j])


def _take(values: Values, rows: np.ndarray | slice) -> Values:
    return {j: [x[rows] for x in columns] for j, columns in values.items()}


def _starts(ways: Moves) -> np.ndarray:
    """Return the place of each row's first way."""
    return np.flatnonzero(np.diff(np.asarray(ways.rows), prepend=-1))


def _count_rows(values: Values) -> int:
    return len(next(iter(values.values()))[0])


def _own_shift(ways: Moves) -> np.ndarray:
    """Return a number for each row, whose fraction is as good as random.

    It is the chance of the row's likeliest way, stretched far beyond 1. So it depends
    on no other row, and not on the units of the columns.
    """
    return 97 * np.maximum.reduceat(ways.probability, _starts(ways))


def _pick(ways: Moves, rows: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return, for these rows, the way at the fraction of `u` along their chances."""
    starts, reached = _starts(ways), np.cumsum(ways.probability)
    ends = (np.append(starts[1:], len(reached)) - 1)[rows]
    before = np.append(0, reached)[starts[rows]]
    chosen = reached.searchsorted(before + u % 1 * (reached[ends] - before), "right")
    return np.minimum(chosen, ends)
