"""Transport along a causal graph, one mediator at a time."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from otcate._input import (
    Exogenous,
    Sample,
    Table,
    as_table,
    holds_categories,
    order_mediators,
    read_graph,
)
from otcate._laws._regression import ParentRows
from otcate._utils._levels import is_two_valued
from otcate._utils._messages import listing, make_rng, warn
from otcate.exceptions import DataWarning
from otcate.transport._base import BaseTransport, Branch
from otcate.transport._steps import fit_step
from otcate.transport._variation import check_variation

_MOST_BRANCHES = 1024

_Values = dict[int, list[np.ndarray]]
"""The mediators and their parents as columns of numbers, by position in `X`."""


class SequentialTransport(BaseTransport):
    """Move the mediators one at a time, each keeping its rank given its parents.

    Numbers move deterministically. Categories (text, booleans, two-valued numbers
    and categorical dtypes) take on the other group's probabilities given the parents:
    monotonically if the dtype is ordered, else with the fewest changes. `transform`
    and `counterfactual` draw their labels; an effect averages over that draw.

    Parameters
    ----------
    graph : dict, optional
        ``{mediator: [parents]}``, by name or position. The keys are the mediators; a
        column that is only a parent is exogenous. The treatment acts on every
        mediator, listed or not. By default each mediator's parents are the earlier
        mediators and all exogenous columns.
    random_state : int, Generator or RandomState, optional
        Seeds the draw of labels. A fitted transport repeats its draw for the same `X`.
    lam : "auto" or float, default="auto"
        The smoothing of the regressions on the parents; large values leave straight
        lines. With a number, integer weights equal repeated rows; with ``"auto"``
        only their ratios matter.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to move; by default the keys of `graph`, with which they must
        agree, or else all but the treatment.

    Notes
    -----
    In each group a numeric mediator is ``mean + spread * noise``. The mean and the
    log of the spread are additive splines of the parents. The noise has any shape,
    but the same for all parents. Categories follow additive logits. Means and logits
    gain up to four products of two numeric or binary parents, where the data call for
    them; other interactions are missed. A fit with under 3 rows a parent ignores the
    parents, and one with under 15 has a constant spread.

    A value that holds 10% of a group (2% at an end of the range, like a mass at zero)
    gets a probability of its own, and goes to the mean of the quantiles that it
    covers. So counts stay whole only with an ordered categorical dtype, and zeros
    stay zeros only with a 0/1 mediator for them as a parent. No result
    leaves the range seen at `fit`. Without parents, this is `QuantileTransport`.

    A gap in an exogenous parent is a level of its own. Labels are drawn by position,
    so pass tied rows together: one at a time, they would all get the same label.
    An effect evaluates the outcome models for each combination of labels that a row
    can reach, and refuses more than 1,024: ten binary mediators always fit.

    Examples
    --------
    >>> from otcate import SequentialTransport
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(20_000, random_state=0)
    >>> graph = {"x1": [], "x2": ["x1"]}
    >>> transport = SequentialTransport(graph, treatment="treatment").fit(sem.data)
    >>> error = transport.counterfactual(sem.data) - sem.counterfactual
    >>> bool(error.abs().mean().max() < 0.05)
    True
    """

    def __init__(
        self,
        graph: Any = None,
        random_state: Any = None,
        *,
        lam: Any = "auto",
        treatment: str | int | None = None,
        control: Any = None,
        mediators: Any = None,
    ) -> None:
        self.graph = graph
        self.random_state = random_state
        self.lam = lam
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _tunes(self) -> bool:
        return isinstance(self.lam, str) and self._held is None

    def _default_mediators(self) -> Any:
        return None if self.graph is None else list(self.graph)

    def _conditions_on(self) -> set[int]:
        return set(self._exogenous)

    def _is_categorical(self, table: Table, position: int) -> bool:
        if table.is_categorical(position):
            return holds_categories(table, position)
        x = table.column(position)
        return x.dtype == bool or is_two_valued(x)

    def _check_variation(self, sample: Sample) -> None:
        """Ties matter to a mediator's children; a categorical parent splits them."""
        drawn = sample.roles.levels.keys()
        unsplit = [j for j, parents in self._parents.items() if not drawn & {*parents}]
        check_variation(sample, unsplit)

    def _read(self, owner: Any, X: Any, treatment: Any, sample_weight: Any) -> Sample:
        if self.graph is not None:  # Blame the graph before its keys become mediators.
            read_graph(self.graph, as_table(X), owner.treatment)
        return super()._read(owner, X, treatment, sample_weight)

    def _read_lam(self) -> float | None:
        if isinstance(self.lam, str) and self.lam == "auto":
            return None
        if isinstance(self.lam, Real) and 0 <= float(self.lam) < np.inf:
            return float(self.lam)
        raise ValueError(
            f"`lam` must be 'auto' or a non-negative number; got {self.lam!r}."
        )

    def _fit(self, sample: Sample) -> None:
        if not sample.weight.all():
            sample = sample.take(np.flatnonzero(sample.weight))
        roles, table, choices = sample.roles, sample.table, self._start_choices()
        lam, choices["converged"] = self._read_lam(), True
        self._seed = int(make_rng(self.random_state).integers(2**63))
        self._parents = order_mediators(self.graph, self.treatment, sample)
        used = set(roles.exogenous) & set().union(*self._parents.values())
        self._exogenous = {
            j: Exogenous.of(sample, j, choices, lam is not None) for j in sorted(used)
        }
        factors = {j for j, parent in self._exogenous.items() if parent.is_factor} | {
            j
            for j in roles.levels
            if len(roles.levels[j]) > 2 and not table.categories(j)
        }

        values, self._steps, too_few = self._values(sample), {}, []
        for j, parents in self._parents.items():
            columns = [(x, p in factors) for p in parents for x in values[p]]
            groups = [
                ParentRows(
                    f"{table.label(j)} in the {name} group",
                    [x[group.rows] for x, _ in columns],
                    [k for k, (_, is_factor) in enumerate(columns) if is_factor],
                    group.weight,
                    choices,
                    lam,
                )
                for name, group in zip(
                    ["control", "treated"], sample.groups, strict=True
                )
            ]
            self._steps[j] = fit_step(sample, j, groups)
            too_few += [rows.name for rows in groups if parents and not rows.suffice()]
        if too_few:
            warn(
                f"There are too few rows to condition mediator {listing(too_few, 3)} "
                "on its parents, so they are ignored there. Add rows, or give a "
                "`graph` with fewer parents.",
                DataWarning,
            )
        if not choices["converged"]:
            warn(
                "A regression on the parents did not converge, so the map may be off. "
                "Try a fixed `lam`, fewer parents, or merging rare categories.",
                ConvergenceWarning,
            )

    def _values(self, sample: Sample) -> _Values:
        values = {j: parent.read(sample.table) for j, parent in self._exogenous.items()}
        mediators = zip(sample.roles.mediators, sample.mediators.T, strict=True)
        return values | {j: [x] for j, x in mediators}

    def _step(self, j: int, before: _Values, after: _Values, group: int) -> np.ndarray:
        """Move the mediator at position `j`, whose parents have already moved."""
        old, new = (
            [x for p in self._parents[j] for x in v[p]] for v in (before, after)
        )
        return self._steps[j].move(before[j][0], old, new, group)

    def _draw(self, sample: Sample, group: int) -> np.ndarray:
        rng = np.random.default_rng([self._seed, group])
        before = self._values(sample)
        after = dict(before)
        for j in self._steps:
            moved = self._step(j, before, after, group)
            if j in sample.roles.levels:
                # A shift keeps the draw uniform, and varies it among one-row calls.
                u = (rng.random(len(sample)) + 1e4 * moved.max(axis=0)) % 1
                reached = moved.cumsum(axis=0)
                moved = 1.0 * (reached <= u * reached[-1]).sum(axis=0)
            after[j] = [moved]
        return _mediators(after, sample)

    def _push(self, controls: Sample) -> np.ndarray:
        return self._draw(controls, 0)

    def _pull(self, treated: Sample) -> np.ndarray:
        return self._draw(treated, 1)

    def _branches(self, sample: Sample) -> Iterator[Branch]:
        if not sample.roles.levels:
            yield from super()._branches(sample)
            return
        values = self._values(sample)
        for treated, rows in sample.split():
            start = _take(values, rows)
            ways = self._ways(
                list(self._steps), rows, np.ones(len(rows)), start, start, treated
            )
            for count, (reached, probability, after) in enumerate(ways):
                if count == _MOST_BRANCHES:
                    raise ValueError(
                        f"The {len(sample.roles.levels)} categorical mediators can "
                        f"move in over {_MOST_BRANCHES:,} ways, too many to average an "
                        "effect over. Use fewer of them or merge labels; "
                        "`counterfactual` draws one way, and has no limit."
                    )
                yield Branch(reached, probability, _mediators(after, sample))

    def _ways(
        self,
        todo: list[int],
        rows: np.ndarray,
        probability: np.ndarray,
        before: _Values,
        after: _Values,
        group: int,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, _Values]]:
        """Move the mediators in `todo`, forking at each categorical one."""
        for done, j in enumerate(todo, 1):
            moved = self._step(j, before, after, group)
            if j not in self._roles.levels:
                after = after | {j: [moved]}
                continue
            # Each row's likeliest class, then the next for the rows that have one, ...
            while len(kept := np.flatnonzero(moved.any(axis=0))):
                codes = moved.argmax(axis=0)[kept]
                yield from self._ways(
                    todo[done:],
                    rows[kept],
                    probability[kept] * moved[codes, kept],
                    _take(before, kept),
                    _take(after, kept) | {j: [1.0 * codes]},
                    group,
                )
                moved[codes, kept] = 0
            return
        yield rows, probability, after


def _take(values: _Values, rows: np.ndarray) -> _Values:
    return {j: [x[rows] for x in columns] for j, columns in values.items()}


def _mediators(values: _Values, sample: Sample) -> np.ndarray:
    return np.array([values[j][0] for j in sample.roles.mediators]).T
