"""Transport along a causal graph, one mediator at a time."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from otcate._input import (
    Rows,
    Sample,
    Table,
    as_keys,
    find_column,
    find_treatments,
    holds_categories,
)
from otcate._laws._builder import StepBuilder
from otcate._utils._levels import is_two_valued
from otcate._utils._messages import listing, make_rng
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate.transport._stepwise import StepwiseTransport

_HEAVY_AT_AN_END = 0.02  # The share from which a least or greatest value is a tie.
_MOST_EDGES = 20_000  # Between mediators; 200 in a row have 19,900.


class SequentialTransport(StepwiseTransport):
    """Move the mediators one at a time, each keeping its rank given its parents.

    Continuous numbers move deterministically. Categories (text, booleans, two-valued
    numbers and categorical dtypes) take on the other group's probabilities given the
    parents: monotonically if the dtype is ordered, else with the fewest changes. A tied
    number, such as a count or a zero, covers an interval of ranks. `transform` and
    `counterfactual` draw such rows' values; an effect averages over that draw.

    Parameters
    ----------
    graph : dict, optional
        ``{mediator: [parents]}``, by name or position. The keys are the mediators; a
        column that is only a parent is exogenous. The treatment acts on every
        mediator, listed or not. By default each mediator's parents are the earlier
        mediators and all exogenous columns that can be read.
    random_state : int, Generator or RandomState, optional
        Seeds the draws. A fitted transport gives a row the same draw in any batch.
    lam : "auto" or float, default="auto"
        The smoothing of the regressions on the parents. ``"auto"`` fits both groups
        together, and chooses what predicts best; only the ratios of weights then
        matter. With a number, each group is fitted on its own, large values leave
        straight lines, and integer weights equal repeated rows.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to move; by default the keys of `graph`, with which they must
        agree, or else all but the treatment.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    See Also
    --------
    ConditionalTransport : The same laws, with no graph and no order.

    Notes
    -----
    In each group a numeric mediator is ``mean + spread * noise``, on a log or logit
    scale if that fits better. The mean and the log of the spread are splines of the
    parents. The noise has any shape, but the same for all parents. Categories follow
    logits. Means and logits gain the pairs of parents that the data call for. A fit
    with under 3 rows per parent ignores the parents, and one with under 15 has a
    constant spread. Without parents or ties, this is `QuantileTransport`.

    Beyond the residuals seen at `fit` the map continues as a shift, within the range of
    a bounded mediator. A mediator that is a function of its parents follows them.
    One with a floor, a ceiling or separate clusters gets a law for each part of its
    range, and shares keep their total.

    A missing value in an exogenous parent is a level of its own. A row's draw comes
    from its own values. Identical rows spread over the possible results, so pass them
    together: one at a time, they would all get the same.

    An effect averages over every way in which a row can move; beyond 64 ways, over 32
    stratified draws.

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
        graph: Mapping[Any, ColumnKeys] | None = None,
        random_state: Seed = None,
        *,
        lam: str | float = "auto",
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.graph = graph
        self.random_state = random_state
        self.lam = lam
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _is_categorical(self, table: Table, position: int) -> bool:
        if table.is_categorical(position):
            return holds_categories(table, position)
        x = table.column(position)
        return x.dtype == bool or is_two_valued(x)

    def _default_mediators(
        self, table: Table, treatments: Sequence[int], chances: int | None
    ) -> ColumnKeys:
        return None if self.graph is None else list(self.graph)

    def _read(self, owner: BaseEstimator, rows: Rows) -> Sample:
        if self.graph is not None:  # Blame the graph before its keys become mediators.
            _read_graph(self.graph, rows.table, owner.treatment)
        return super()._read(owner, rows)

    def _read_lam(self) -> str | float:
        if isinstance(self.lam, str) and self.lam == "auto":
            return "reml"
        if isinstance(self.lam, Real) and 0 <= float(self.lam) < np.inf:
            return float(self.lam)
        raise ValueError(
            f"`lam` must be 'auto' or a non-negative number; got {self.lam!r}."
        )

    def _fit_steps(self, builder: StepBuilder) -> None:
        self._seed = int(make_rng(self.random_state).integers(2**63))
        order = self._order(builder)
        for j, parents in order.items():
            if formula := builder.formula(j, parents):
                builder.add_follower(j, *formula)
            elif builder.is_categorical(j):
                builder.add((j,), parents)
            else:
                builder.take_as_fraction(j, parents)
                builder.add((j,), parents, builder.ties(j, _HEAVY_AT_AN_END))

    def _order(self, builder: StepBuilder) -> dict[int, list[int]]:
        """Return each mediator's parents by position; parents come before children."""
        roles, table = builder.sample.roles, builder.sample.table

        def by_name(positions: Iterable[int]) -> list[int]:
            return sorted(positions, key=roles.names.__getitem__)

        if self.graph is None:
            n_mediators = len(roles.mediators)
            _check_edges(n_mediators, n_mediators * (n_mediators - 1) // 2)
            exogenous = builder.readable()
            return {
                j: by_name([*roles.mediators[:k], *exogenous])
                for k, j in enumerate(roles.mediators)
            }
        edges = _read_graph(self.graph, table, self.treatment)
        if odd := edges.keys() ^ set(roles.mediators):
            raise ValueError(
                "`mediators` and the keys of `graph` must be the same columns, but "
                f"only one of them has {listing(map(table.label, sorted(odd)))}. "
                "Leave `mediators` out; give a mediator without parents an empty list."
            )
        _check_edges(len(edges), sum(p in edges for own in edges.values() for p in own))
        parents = {j: by_name(edges[j]) for j in by_name(edges)}
        try:
            order = list(TopologicalSorter(parents).static_order())
        except CycleError as error:
            cycle = " -> ".join(map(table.label, error.args[1]))
            raise ValueError(f"`graph` has a cycle: {cycle}. Remove an edge.") from None
        return {j: parents[j] for j in order if j in parents}


def _check_edges(n_mediators: int, n_edges: int) -> None:
    if n_edges > _MOST_EDGES:
        raise ValueError(
            f"The {n_mediators:,} mediators have {n_edges:,} edges between them, and "
            f"can have {_MOST_EDGES:,}. Pass a sparser `graph`, or use "
            "ConditionalTransport."
        )


def _read_graph(graph: object, table: Table, treatment: Label) -> dict[int, set[int]]:
    """Return the user's graph by position, without the treatment as a parent."""
    if not isinstance(graph, Mapping) or not graph:
        raise ValueError(
            "`graph` must be None or a dict {mediator: [parents]} with at least one "
            f"key; got {graph!r}."
        )
    causes = set(find_treatments(treatment, table))
    edges: dict[int, set[int]] = {}
    for key, parents in graph.items():
        child = find_column(key, table, "graph")
        if child in causes or child in edges:
            fault = "the treatment" if child in causes else "repeated"
            raise ValueError(
                "The keys of `graph` are the mediators, each once, but column "
                f"{table.label(child)} is {fault}. Remove that key."
            )
        keys = [] if parents is None else as_keys(parents, table)
        edges[child] = {find_column(p, table, "graph") for p in keys} - causes
    return edges
