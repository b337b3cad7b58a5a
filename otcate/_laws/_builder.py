"""Fitting the steps of a conditional transport: which kind suits each mediator."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otcate._input import (
    Coding,
    Sample,
    check_numbers,
    holds_categories,
    holds_measurements,
    is_identifier,
    is_readable,
    pooled_deviation,
)
from otcate._laws._classes import MOST_UNSHRUNK, CategoricalStep, Ordered, Unordered
from otcate._laws._followers import (
    Fraction,
    Monotone,
    Polynomial,
    Shares,
    find_curves,
    find_formula,
    find_shares,
)
from otcate._laws._noise import ROWS_FOR_SPREAD, LocationScale
from otcate._laws._numbers import MarginalStep, TiedStep
from otcate._laws._parents import Parents, Step
from otcate._laws._smooth import SmoothLaws, SmoothStep
from otcate._laws._ties import HEAVY_AT_AN_END, Bounds, Ties, find_bounds, find_ties
from otcate._utils._choices import Choices
from otcate._utils._far import find_clusters
from otcate._utils._levels import distinct, is_two_valued, is_whole
from otcate._utils._messages import count_rows

MOST_LABELS = 2_000
MOST_IN_TURN = 60  # Categories and tied columns that are parents of those after them.
_SLIVER = 0.05  # The least share of the rows between two cuts that a law asks for.
MOST_CUTS = 6  # Of one mediator's line, besides its heavy ties.

Block = tuple[int, ...]
"""The positions of the mediators that one step moves."""


class Cap(NamedTuple):
    """A limit that changed the model of some mediators, and the count that met it."""

    kind: str
    block: Block
    size: int


def count_repeats(sample: Sample, *, is_tuned: bool = True) -> np.ndarray:
    """Return how many rows each stands for: 1, if whole weights may be a survey's."""
    if (is_tuned and sample.roles.exogenous) or not is_whole(sample.weight):
        return np.broadcast_to(1.0, len(sample))
    return sample.weight


def _between(ranges: list[Bounds]) -> list[float]:
    """Return the middle of each gap between these clusters."""
    return [(first[1] + second[0]) / 2 for first, second in pairwise(ranges)]


class StepBuilder:
    """Fits the steps of a conditional transport, on rows of positive weight."""

    def __init__(self, sample: Sample, choices: Choices, lam: str | float) -> None:
        self.sample, self.choices, self.lam = sample, choices, lam
        self.names = sample.table.titles  # Choices go by name: positions may change.
        self.exogenous: dict[int, Coding] = {}
        self.parents: dict[Block, list[int]] = {}
        self.steps: dict[Block, Step] = {}
        self.x = dict(zip(sample.roles.mediators, sample.mediators.T, strict=True))
        self._values = {j: [x] for j, x in self.x.items()}
        self._factors = {
            j
            for j, levels in sample.roles.levels.items()
            if len(levels) > 2 and not sample.table.categories(j)
        }
        self._repeats = count_repeats(sample, is_tuned=isinstance(lam, str))
        self.unread: list[int] = []
        self.caps: list[Cap] = []
        self.fractions: dict[int, Fraction] = {}

    def readable(self) -> list[int]:
        """Return the exogenous columns to read, and note those that cannot be."""
        table, roles = self.sample.table, self.sample.roles
        exogenous = [j for j in roles.given if j not in roles.idle]
        unread = (self.names[j] for j in exogenous if not is_readable(table, j))
        names = self.choices.make("unread", lambda: set(unread))
        self.unread = [j for j in exogenous if self.names[j] in names]
        return [j for j in exogenous if j not in self.unread]

    def _levels(self, j: int) -> tuple[float, ...]:
        """Return the codes of labels, or a dummy's two values; else nothing."""
        if j in self.sample.roles.levels:
            return tuple(range(len(self.sample.roles.levels[j])))
        if j not in self.x:  # An exogenous column.
            return ()
        x = self.x[j]
        return self.choices.make(
            f"dummy {self.names[j]}",
            lambda: (x.min(), x.max()) if is_two_valued(x) else (),
        )

    def is_categorical(self, j: int) -> bool:
        """Whether a mediator holds labels, or two values."""
        return bool(self._levels(j))

    def formula(self, j: int, others: Iterable[int]) -> tuple[list[int], int] | None:
        """Return which of the `others` a mediator is a function of, and how."""
        numbers = [k for k in others if k in self.x and k not in self._factors]
        named = {self.names[k]: self._values[k][0] for k in numbers}
        choose = partial(find_formula, self.x[j], named, self.is_categorical(j))
        found = self.choices.make(f"formula {self.names[j]}", choose)
        if not found:
            return None
        names, degree = found
        return [self.names.index(name) for name in names], degree

    @cached_property
    def shares(self) -> list[Shares]:
        """The sets of mediators that are shares of a total."""
        named = {self.names[j]: x for j, x in self.x.items() if not self._levels(j)}
        found = self.choices.make("shares", partial(find_shares, named))
        sets = (map(self.names.index, names) for names in found)
        return [Shares.of({j: self.x[j] for j in positions}) for positions in sets]

    def is_a_part(self, j: int, others: list[int]) -> bool:
        """Whether a linear function of `others` is one of them less all the rest.

        That total should follow its parts, since a difference can turn negative.
        """

        def is_a_part() -> bool:
            fit = Polynomial.fit([self.x[k] for k in others], self.x[j], 1)
            return len(others) > 1 and np.count_nonzero(fit.coef[1:] > 0) == 1

        return self.choices.make(f"part {self.names[j]}", is_a_part)

    def ties(self, j: int, at_an_end: float) -> Ties:
        """Return the ties of a numeric mediator."""
        rows = self.sample.weight, self._repeats, self.sample.is_treated
        choose = partial(find_ties, self.x[j], *rows, at_an_end)
        kind = "ties of the fraction" if j in self.fractions else "ties"
        return self.choices.make(f"{kind} {self.names[j]}", choose)

    def move_in_turn(self, shares: Block) -> bool:
        """Whether shares move one by one, as tied ones must, and not all at once."""
        return any(self.ties(j, HEAVY_AT_AN_END).matter for j in shares)

    def take_as_fraction(self, j: int, parents: list[int]) -> None:
        """Model a share as a fraction of what the shares among its parents leave."""
        for own in (shares.positions for shares in self.shares):
            if j in own and (earlier := tuple(k for k in own if k in parents)):
                later = tuple(k for k in own if k not in earlier)
                self.fractions[j] = Fraction(j, earlier, later)
                self.x[j] = self.fractions[j].of(lambda k: self._values[k][0])

    def note_broken_curves(self) -> None:
        """Note the mediators that lie on a curve in another, but do not follow it."""
        named = {self.names[j]: self._values[j][0] for j in self.x}
        for pair in self.choices.make("curves", partial(find_curves, named)):
            j, parent = map(self.names.index, pair)
            is_follower = isinstance(self.steps.get((j,)), (Polynomial, Monotone))
            if not is_follower and parent not in self.parents.get((j,), ()):
                self.caps.append(Cap("curves", (j,), 1))

    def add_follower(self, j: int, parents: list[int], degree: int) -> None:
        """Add a mediator that is a function of others."""
        self.parents[(j,)] = parents
        given, x = [self._values[p][0] for p in parents], self.x[j]
        if degree:
            self.steps[(j,)] = Polynomial.fit(given, x, degree, self._levels(j))
        else:
            self.steps[(j,)] = Monotone.fit(given[0], x)

    def add(self, block: Block, parents: list[int], ties: Ties | None = None) -> None:
        """Add one mediator, or several finely valued ones that move together.

        One whose line is cut moves alone, after the others and given them.
        """
        if len(block) > 1 or parents or (ties and ties.matter):
            for j in (j for j in block if not self.is_categorical(j)):
                self._cut_at(j, _between(self._clusters(j)))
        n_turns = 0
        while block:
            # Fit those that are not cut, or else the first that is. If its law asks for
            # a new cut, make that and fit again.
            cut = [j for j in map(self.names.index, self._cuts) if j in block]
            first = tuple(j for j in block if j not in cut) or (cut[0],)
            step = self._fit_step(first, parents, ties)
            wanted, old = self._wanted_cuts(first, step), self._cuts
            for j, values in wanted.items():
                self._cut_at(j, values)
            if self._cuts != old:
                del self.parents[first]
                continue
            self.steps[first] = step
            self.caps += [Cap("cuts", (j,), MOST_CUTS + 1) for j in wanted]
            if isinstance(step, CategoricalStep) and step.is_shrunk:
                self.caps.append(Cap("labels", first, step.laws[0].n_classes))
            block, n_turns = tuple(j for j in block if j not in first), n_turns + 1
            if n_turns <= MOST_IN_TURN:
                parents = [*parents, *first]
            else:
                self.caps.append(Cap("mediators in turn", first, n_turns))

    @property
    def _cuts(self) -> dict[str, tuple[float, ...]]:
        """Where mediators' lines are cut, in the order in which that was found."""
        return self.choices.get("cuts", {})

    def _cut_at(self, j: int, values: Iterable[float]) -> None:
        old = self._cuts.get(self.names[j], ())
        new = [float(value) for value in values if value not in old]
        if new and len(old) < MOST_CUTS:
            cuts = (*old, *new)[:MOST_CUTS]
            self.choices["cuts"] = self._cuts | {self.names[j]: cuts}

    def _wanted_cuts(self, block: Block, step: Step) -> dict[int, list[float]]:
        """Return the values at which mediators' laws miss the data."""
        laws = dict[int, list[LocationScale]]()
        if isinstance(step, TiedStep):
            laws[block[0]] = [own.laws[0] for own in step.within.values() if own.laws]
        elif isinstance(step, SmoothLaws):
            laws = {j: both[:1] for j, both in zip(block, step.laws, strict=True)}
            for shares in self.shares:  # Those that move together must stay together.
                if set(shares.positions) <= set(block):
                    laws = {j: laws[j] for j in laws if j not in shares.positions}
        wanted: dict[int, list[float]] = {}
        for j, own_laws in laws.items():
            for law in own_laws:
                if law.cut is not None and not self._cuts_a_sliver(j, law.cut):
                    wanted.setdefault(j, []).append(law.cut)
        return wanted

    def _cuts_a_sliver(self, j: int, value: float) -> bool:
        """Whether hardly any rows lie between this value and an earlier cut."""
        x, weight = self.x[j], self.sample.weight
        ends = (sorted([value, cut]) for cut in self._cuts.get(self.names[j], ()))
        between = (weight @ ((a < x) & (x < b)) / weight.sum() for a, b in ends)
        least = partial(min, between, default=1)
        return self.choices.make(f"beside {value} in {self.names[j]}", least) < _SLIVER

    def _fit_step(self, block: Block, parents: list[int], ties: Ties | None) -> Step:
        j, rows = block[0], self._parents_of(block, parents)
        if parents and not rows.suffice():
            self.caps.append(Cap("rows per parent", block, len(rows.columns)))
            parents, rows = [], replace(rows, columns=[], names=[], factors=[])
        self.parents[block] = parents
        if self.is_categorical(j):
            return self._categorical(j, parents, rows)
        bounds = [self._ends(j) for j in block]
        if parents and not rows.suffice(ROWS_FOR_SPREAD):
            self.caps.append(Cap("rows for a spread", block, len(rows.columns)))
        if cuts := self._cuts.get(self.names[j]):
            heavy, are_coarse = ties or Ties((), False)
            ties = Ties(tuple(sorted({*heavy, *cuts})), are_coarse)
            rows = rows.within(f"cut at {cuts}")
        if ties and ties.matter:
            return TiedStep.fit(rows, self._ordinary(j), ties, bounds[0])
        return self._fit_smooth(block, rows, bounds)

    def _fit_smooth(self, block: Block, rows: Parents, bounds: list[Bounds]) -> Step:
        sample, j = self.sample, block[0]
        places = [sample.roles.mediators.index(j) for j in block]
        if len(block) == 1 and not rows.columns:
            if j in self.fractions:
                sample, places = replace(sample, mediators=self.x[j][:, None]), [0]
            control, treated = (g.distribution(places[0]) for g in sample.groups)
            return MarginalStep.fit(control, treated, bounds[0])
        columns = list(map(self._ordinary, block))
        if any(x is not self.x[j] for x, j in zip(columns, block, strict=True)):
            sample = replace(sample, mediators=np.transpose(columns))
            places = list(range(len(block)))
        return SmoothStep.fit(rows, columns, bounds, pooled_deviation(sample)[places])

    def _clusters(self, j: int) -> list[Bounds]:
        choose = partial(find_clusters, self.x[j])
        return self.choices.make(f"clusters {self.names[j]}", choose)

    def _ordinary(self, j: int) -> np.ndarray:
        """Return a mediator with its far values drawn in, which would spoil its law."""
        x, ranges = self.x[j], self._clusters(j)
        if not np.isfinite(ranges).any():
            return x
        cluster = np.searchsorted(_between(ranges), x)
        low, high = np.array(ranges)[cluster].T
        return x.clip(low, high)

    def _ends(self, j: int) -> Bounds:
        choose = partial(find_bounds, self.x[j], self._repeats, self.sample.is_treated)
        return self.choices.make(f"bounds {self.names[j]}", choose)

    def _parents_of(self, block: Block, parents: list[int]) -> Parents:
        sample = self.sample
        for j in parents:
            if j not in self._values:
                self._refuse_unreadable(j)
                self.exogenous[j] = Coding.of(sample, j, self.choices)
                self._values[j] = self.exogenous[j].read(sample.table)
                if self.exogenous[j].is_factor:
                    self._factors.add(j)
        return Parents(
            [x for p in parents for x in self._values[p]],
            [(self.names[p], k) for p in parents for k in range(len(self._values[p]))],
            [k for k, p in enumerate(self._owners(parents)) if p in self._factors],
            sample.weight,
            sample.is_treated,
            self.choices.within(f"step {[self.names[j] for j in block]}"),
            self.lam,
        )

    def _owners(self, parents: list[int]) -> list[int]:
        """Return the parent of each column; one with missing numbers has two."""
        return [p for p in parents for _ in self._values[p]]

    def _refuse_unreadable(self, j: int) -> None:
        table = self.sample.table
        if table.is_categorical(j) and not holds_categories(table, j):
            remedy = " Or make it all text, or do not condition on it."
            check_numbers(table.column(j), f"Column {table.label(j)}", remedy)
        if self.choices.make(f"id {self.names[j]}", partial(is_identifier, table, j)):
            raise ValueError(
                f"Column {table.label(j)} has "
                f"{len(distinct(table.column(j))):,} levels in "
                f"{count_rows(table.n_rows)}, so it names rows more than it groups "
                "them. Do not condition on it."
            )

    def _categorical(self, j: int, parents: list[int], rows: Parents) -> Step:
        table, levels = self.sample.table, self.sample.roles.levels.get(j, ())
        is_ordered = bool(table.categories(j))

        def are_no_labels() -> bool:
            return is_identifier(table, j) or holds_measurements(table, j)

        is_id = not is_ordered and len(levels) > MOST_UNSHRUNK
        is_id = is_id and self.choices.make(f"no labels {self.names[j]}", are_no_labels)
        if is_id or len(levels) > MOST_LABELS:
            raise ValueError(
                f"Column {table.label(j)} holds {len(levels):,} labels, such as "
                f"{levels[0]!r}, in {count_rows(table.n_rows)}; a mediator cannot be "
                f"ids or measurements as text, and can have {MOST_LABELS:,}. Convert "
                "it to numbers, or merge rare labels."
            )
        dummies = {}  # By column, the value above which a two-valued mediator is high.
        for k, parent in enumerate(self._owners(parents)):
            if len(values := self._levels(parent)) == 2:
                dummies[k] = (values[0] + values[1]) / 2
        law = Ordered if is_ordered else Unordered
        return CategoricalStep.fit(
            rows, self.x[j], law, len(levels) or self._levels(j), dummies
        )
