"""What the transports that pair rows with rows have in common."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from otcate._input import Group, Sample
from otcate._ot._displacement import PointMap
from otcate._ot._plans import Plan, barycentres
from otcate._utils._levels import distinct_rows
from otcate.transport._base import BaseTransport
from otcate.transport._scale import Scale, find_divisors


class SortedGroup(NamedTuple):
    """A group's rows of positive weight, sorted by their mediators.

    What is computed from `points`, `point` and `weight` is thus the same for any
    order of the rows.
    """

    points: np.ndarray
    """The distinct mediators, of shape (n_points, n_mediators)."""
    point: np.ndarray
    """Each row's index in `points`, in increasing order."""
    weight: np.ndarray
    position: np.ndarray
    """Each row's position among all rows of its group, whatever their weight."""

    @classmethod
    def of(cls, group: Group, is_member: np.ndarray) -> Self:
        """Sort a group, whose rows in the whole sample `is_member` flags."""
        first, point = distinct_rows(group.mediators.T)
        tied = len(first) < len(point)
        order = np.lexsort((group.weight, point)) if tied else first
        position = np.cumsum(is_member)[group.rows[order]] - 1
        points = np.ascontiguousarray(group.mediators[first])
        return cls(points, point[order], group.weight[order], position)


class DiscreteTransport(BaseTransport):
    """A transport that sends each row to the mean of the rows it is coupled with."""

    scale: Scale

    @abstractmethod
    def _couple(
        self, control: SortedGroup, treated: SortedGroup, divisors: np.ndarray
    ) -> Plan:
        """Return a plan between the two groups' sorted rows."""

    @abstractmethod
    def _check_size(self, control: Group, treated: Group) -> None:
        """Refuse what cannot fit in memory, before the rows are even sorted."""

    def _fit(self, sample: Sample) -> None:
        self._check_size(*sample.groups)
        divisors = find_divisors(self.scale, sample)
        if isinstance(self.scale, str):
            # A deviation's last digits vary with the order of the rows, and would
            # decide between plans of equal cost.
            fraction, exponent = np.frexp(divisors)
            divisors = np.ldexp(fraction.astype(np.float32).astype(float), exponent)
        members = ~sample.is_treated, sample.is_treated
        control, treated = map(SortedGroup.of, sample.groups, members)
        i, j, mass = self._couple(control, treated, divisors)
        self.coupling_ = sparse.csr_array(
            (mass / mass.sum(), (control.position[i], treated.position[j])),
            shape=tuple(map(np.count_nonzero, members)),
        )
        plan = Plan(control.point[i], treated.point[j], mass)
        self._forward = _point_map(plan, control.points, treated.points, divisors)
        plan = plan.reversed()
        self._backward = _point_map(plan, treated.points, control.points, divisors)

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        return (self._backward if group else self._forward)(rows.mediators)


def _point_map(
    plan: Plan, sources: np.ndarray, targets: np.ndarray, divisors: np.ndarray
) -> PointMap:
    moved, images = barycentres(plan, targets)
    return PointMap(sources.take(moved, 0), images, divisors)
