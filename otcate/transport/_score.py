"""How far transported rows remain from the group that they were sent to."""

import math
from dataclasses import dataclass

import numpy as np

from otcate._input import Roles, Sample, pooled_deviation
from otcate._ot._energy import energy_distance
from otcate._utils._rows import FOR_A_GLANCE


@dataclass
class TrainingSummary:
    """What `score` needs from the training rows.

    Attributes
    ----------
    deviation : ndarray of shape (n_mediators,)
        The unit of each mediator.
    stand_ins : list of (mediators, weight)
        Evenly spaced rows of each group, for a test fold that lacks that group.
    is_confounded : bool
        Whether the groups surely differ in an exogenous column.
    """

    deviation: np.ndarray
    stand_ins: list[tuple[np.ndarray, np.ndarray]]
    is_confounded: bool = False

    @classmethod
    def of(cls, sample: Sample) -> "TrainingSummary":
        """Summarise the training rows."""
        stand_ins = []
        for group in sample.groups:
            some = slice(None, None, math.ceil(len(group.rows) / FOR_A_GLANCE))
            stand_ins.append((group.mediators[some].copy(), group.weight[some].copy()))
        return cls(pooled_deviation(sample), stand_ins)

    def distance(self, sample: Sample, moved: np.ndarray) -> float:
        """Return the energy distance between the groups, given moved mediators."""
        sides = []
        for group, (x, weight) in zip(sample.groups, self.stand_ins, strict=True):
            if len(group.rows):
                x, weight = moved[group.rows], group.weight
            sides += [embed(x, sample.roles, self.deviation), weight]
        return energy_distance(*sides)


def embed(mediators: np.ndarray, roles: Roles, deviation: np.ndarray) -> np.ndarray:
    """Standardise numbers, and give each category a 0/1 column."""
    columns = []
    for k, position in enumerate(roles.mediators):
        if levels := roles.levels.get(position):
            columns.append(mediators[:, [k]] == np.arange(len(levels)))
        else:
            columns.append(mediators[:, [k]] / deviation[k])
    return np.hstack(columns, dtype=float)
