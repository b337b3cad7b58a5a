"""Where each group's rows lie along a curve, kept for its picture."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._doses._sample import DoseRoles
from otcate._storage import Stored
from otcate._utils._types import Label
from otcate.curves._axis import CurveAxis


@dataclass(frozen=True)
class Spread(Stored):
    """A histogram of each group, and the words that a picture needs.

    Attributes
    ----------
    points : ndarray of shape (n_points,)
        The curve's points as numbers; for labels, 0, 1, 2, ...
    stretch : ndarray of shape (n_points,)
        The piece of smooth curve that each lies on; -1 for a value of its own.
    edges : ndarray of shape (n_bins + 1,)
    shares : dict
        For each group's label, with the control first, its share in each bin.
    treatment, target, outcome : str
        The treatment's name, who is averaged over, and what the effect is on.
    change : str
        For a dose, its shift in words. All rows are then in one group.
    """

    points: np.ndarray
    stretch: np.ndarray
    edges: np.ndarray
    shares: dict[Label, np.ndarray]
    has_labels: bool
    is_mediator: bool
    treatment: str
    target: str
    outcome: str
    change: str = ""

    @classmethod
    def of(cls, axis: CurveAxis, points: np.ndarray, target: str) -> Self:
        """Count the rows between the first and the last point."""
        study, roles, x = axis.study, axis.study.sample.roles, axis.distinct
        starts = [own[0] for own in axis.stretches(points.min(), points.max())[1:]]
        is_alone = np.isin(points, axis.apart) | axis.has_few_values
        stretch = np.where(is_alone, -1, np.searchsorted(starts, points, "right"))
        n_bins = int(np.clip(min(map(len, study.members)) ** 0.5, 10, 50))
        if axis.labels:
            places = {value: k for k, value in enumerate(dict.fromkeys(points))}
            x = np.array([places.get(value, -1) for value in x])
            points, n_bins = np.array([places[value] for value in points]), len(places)
        edges = _edges(np.unique(x), points.min(), points.max(), n_bins)
        shares = [np.histogram(x, edges, weights=own)[0] for own in axis.shares]
        return cls(
            points=points,
            stretch=stretch,
            edges=edges,
            shares=dict(zip(roles.labels, shares, strict=True)),
            has_labels=bool(axis.labels),
            is_mediator=axis.is_mediator,
            treatment=study.treatment_name,
            target=target,
            outcome=study.outcome.name,
            change=roles.change if isinstance(roles, DoseRoles) else "",
        )


def _edges(values: np.ndarray, low: float, high: float, n_bins: int) -> np.ndarray:
    """Return about so many equal bins. Of values on a grid, each holds equally many."""
    inside = values[(values >= low) & (values <= high)]
    step = np.median(np.diff(inside if len(inside) > 1 else values))
    first = inside[0] if len(inside) else low
    width = step * max(np.ceil((high - low) / n_bins / step), 1)
    return first - step / 2 + width * np.arange((high - first + step / 2) // width + 2)
