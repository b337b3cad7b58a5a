"""The causal graph of the mediators: reading it, and putting it in order."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from otcate._input._roles import find_column, is_name
from otcate._input._sample import Sample
from otcate._input._table import Table
from otcate._utils._messages import listing


def read_graph(graph: Any, table: Table, treatment: Any) -> dict[int, set[int]]:
    """Return the user's graph by position, without the treatment as a parent."""
    if not isinstance(graph, Mapping) or not graph:
        raise ValueError(
            "`graph` must be None or a dict {mediator: [parents]} with at least one "
            f"key; got {graph!r}."
        )
    cause = None if treatment is None else find_column(treatment, table, "treatment")
    edges: dict[int, set[int]] = {}
    for key, parents in graph.items():
        child = find_column(key, table, "graph")
        if child == cause or child in edges:
            fault = "the treatment" if child == cause else "repeated"
            raise ValueError(
                "The keys of `graph` are the mediators, each once, but column "
                f"{table.label(child)} is {fault}. Remove that key."
            )
        is_one = isinstance(parents, str) or is_name(parents, table)
        if is_one or not isinstance(parents, Iterable):
            parents = [] if parents is None else [parents]
        edges[child] = {find_column(p, table, "graph") for p in parents} - {cause}
    return edges


def order_mediators(graph: Any, treatment: Any, sample: Sample) -> dict[int, list[int]]:
    """Return each mediator's parents by position; parents come before children."""
    roles, table = sample.roles, sample.table

    def by_name(positions: Iterable[int]) -> list[int]:
        return sorted(positions, key=roles.names.__getitem__)

    if graph is None:
        return {
            j: by_name([*roles.mediators[:k], *roles.exogenous])
            for k, j in enumerate(roles.mediators)
        }
    edges = read_graph(graph, table, treatment)
    if odd := edges.keys() ^ set(roles.mediators):
        raise ValueError(
            "`mediators` and the keys of `graph` must be the same columns, but only "
            f"one of them has {listing(map(table.label, sorted(odd)))}. Leave "
            "`mediators` out; give a mediator without parents an empty list."
        )
    parents = {j: by_name(edges[j]) for j in by_name(edges)}
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        cycle = " -> ".join(map(table.label, error.args[1]))
        raise ValueError(f"`graph` has a cycle: {cycle}. Remove an edge.") from None
    return {j: parents[j] for j in order if j in parents}
