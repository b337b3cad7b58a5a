"""The maps of one mediator given its parents: one step of a sequential transport.

Each holds a law for the control group, then one for the treated. Its `move` takes
the rows' values, their parents `before` and `after` these moved, and the group
that they leave.
"""

from dataclasses import dataclass

import numpy as np

from otcate._input import Sample
from otcate._laws._laws import Continuous, Ordered, Unordered, find_pieces
from otcate._laws._regression import Columns, ParentRows
from otcate._ot._univariate import interpolate, mean_quantiles
from otcate._utils._messages import count_rows

_MOST_UNORDERED = 30
# A tie is heavy if it has this share of a group, or less at an end, and enough rows.
_HEAVY, _HEAVY_AT_AN_END, _LEAST_TIED_ROWS = 0.1, 0.02, 10


@dataclass(frozen=True)
class MarginalStep:
    """Numbers without parents, moved by the quantile map."""

    curves: list[tuple[np.ndarray, np.ndarray]]

    def move(
        self, x: np.ndarray, before: Columns, after: Columns, group: int
    ) -> np.ndarray:
        """Return the values in the other group."""
        return interpolate(x, *self.curves[group])


@dataclass(frozen=True)
class ContinuousStep:
    """Numbers with parents; `bounds` are the ends of each piece of their line."""

    laws: list[Continuous]
    bounds: np.ndarray

    def move(
        self, x: np.ndarray, before: Columns, after: Columns, group: int
    ) -> np.ndarray:
        """Return the values in the other group."""
        ranks = self.laws[group].ranks(x, before)
        return self.laws[1 - group].average(ranks, after, self.bounds)


@dataclass(frozen=True)
class CategoricalStep:
    """Labels, as codes."""

    laws: list[Ordered | Unordered]

    def move(
        self, x: np.ndarray, before: Columns, after: Columns, group: int
    ) -> np.ndarray:
        """Return the chances of each class in the other group, (n_classes, n_rows)."""
        source = self.laws[group].chances(before, len(x))
        target = self.laws[1 - group].chances(after, len(x))
        return self.laws[group].couple(x.astype(np.intp), source, target)


Step = MarginalStep | ContinuousStep | CategoricalStep


def fit_step(sample: Sample, position: int, groups: list[ParentRows]) -> Step:
    """Fit the mediator at this position of `X`, given each group's parents."""
    k, table = sample.roles.mediators.index(position), sample.table
    values = [group.mediators[:, k] for group in sample.groups]
    data = list(zip(groups, values, strict=True))
    if levels := sample.roles.levels.get(position):
        law = Ordered if table.categories(position) else Unordered
        if law is Unordered and len(levels) > _MOST_UNORDERED:
            raise ValueError(
                f"Column {table.label(position)} holds {len(levels):,} labels, such as "
                f"{levels[0]!r}, in {count_rows(len(sample))}; an unordered mediator "
                f"can have {_MOST_UNORDERED}. Convert it to numbers, merge rare "
                "labels, or give it an ordered categorical dtype."
            )
        return CategoricalStep(
            [law.fit(rows, x.astype(np.intp), len(levels)) for rows, x in data]
        )

    control, treated = (group.distribution(k) for group in sample.groups)
    if not groups[0].parents:
        pairs = (control, treated), (treated, control)
        return MarginalStep([(a[0], mean_quantiles(a, b)) for a, b in pairs])

    seen = np.sort(np.append(control[0], treated[0]), kind="stable")
    heavy = set()
    for rows, (x, mass) in zip(groups, (control, treated), strict=True):
        least = np.where(np.isin(x, seen[[0, -1]]), _HEAVY_AT_AN_END, _HEAVY)
        least = least.clip(_LEAST_TIED_ROWS / rows.size)
        heavy.update(x[mass / mass.sum() > least - 1e-12].tolist())
    name = f"ties in {table.label(position)}"
    ties = np.array(groups[0].choices.make(name, lambda: sorted(heavy)))
    # Each piece runs from the first to the last value that either group has in it.
    starts = find_pieces(seen, ties).searchsorted(np.arange(2 * len(ties) + 2))
    bounds = seen.take(np.column_stack([starts[:-1], starts[1:] - 1]), mode="clip")
    return ContinuousStep([Continuous.fit(rows, x, ties) for rows, x in data], bounds)
