"""Where each group's rows lie along a curve, kept for its picture."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._storage import Stored
from otcate._study._heading import describe_outcome
from otcate._utils._levels import FEW_VALUES, is_whole
from otcate._utils._types import Label
from otcate.curves._axis import CurveAxis


@dataclass(frozen=True)
class Spread(Stored):
    """A histogram of each group, and the words that a picture needs.

    Attributes
    ----------
    points : ndarray of shape (n_points,)
        The curve's points as numbers; for labels, 0, 1, 2, ...
    is_joined : ndarray of shape (n_points,)
        Whether each lies on a smooth curve, and is not a value of its own.
    edges : ndarray of shape (n_bins + 1,)
    shares : dict
        For each group's label, with the control first, its share in each bin.
    treatment, target, outcome : str
        The treatment's name, who is averaged over, and what the effect is on.
    """

    points: np.ndarray
    is_joined: np.ndarray
    edges: np.ndarray
    shares: dict[Label, np.ndarray]
    has_labels: bool
    is_mediator: bool
    treatment: str
    target: str
    outcome: str

    @classmethod
    def of(cls, axis: CurveAxis, points: np.ndarray, target: str) -> Self:
        """Count the rows between the first and the last point."""
        study, shares = axis.study, {}
        n_between = np.count_nonzero(
            (axis.distinct >= points.min()) & (axis.distinct <= points.max())
        )
        are_many = not axis.has_few_values and n_between > FEW_VALUES
        is_joined = ~np.isin(points, axis.heaps) & are_many
        x, places = axis.distinct, points
        if axis.labels:
            shown = list(dict.fromkeys(points))
            order = dict(zip(shown, range(len(shown)), strict=True))
            x, places = (
                np.array([order.get(v, -1) for v in own]) for own in (x, points)
            )
        n_bins = int(np.clip(min(map(len, study.members)) ** 0.5, 10, 50))
        n_bins = len(points) if axis.labels else n_bins
        edges = _edges(x, places.min(), places.max(), n_bins)
        for label, rows in zip(study.sample.roles.labels, study.members, strict=True):
            mass = axis.masses(study.sample.weight, rows)
            shares[label] = np.histogram(x, edges, weights=mass / mass.sum())[0]
        kinds, roles = (bool(axis.labels), axis.is_mediator), study.sample.roles
        name = "treatment" if roles.treatment is None else roles.names[roles.treatment]
        return cls(
            places,
            is_joined,
            edges,
            shares,
            *kinds,
            name,
            target,
            describe_outcome(study),
        )


def _edges(x: np.ndarray, low: float, high: float, n_bins: int) -> np.ndarray:
    """Return about so many equal bins. Of whole numbers, each holds equally many."""
    if not is_whole(x):
        return np.histogram_bin_edges([], n_bins, (low, high))
    width = max(np.ceil((high - low) / n_bins), 1)
    return np.arange(np.ceil(low), np.ceil(high) + width + 0.5, width) - 0.5
