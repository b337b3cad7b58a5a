"""How far transported rows remain from the group that they were sent to."""

from dataclasses import dataclass

import numpy as np

from otcate._checks._confounding import differ_in_exogenous
from otcate._input import Roles, Sample, pooled_deviation
from otcate._ot._energy import energy_distance

_KEPT_ROWS = 1_000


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
    def of(cls, sample: Sample, is_judged: bool) -> "TrainingSummary":
        """Summarise the training rows; look for confounding if the map `is_judged`."""
        stand_ins = []
        for group in sample.groups:
            step = -(-len(group.rows) // _KEPT_ROWS)
            stand_ins.append(
                (group.mediators[::step].copy(), group.weight[::step].copy())
            )
        is_confounded = is_judged and differ_in_exogenous(sample)
        return cls(pooled_deviation(sample), stand_ins, is_confounded)

    def distance(self, sample: Sample, moved: np.ndarray) -> float:
        """Return the energy distance between the groups, given moved mediators."""
        control, treated = (
            (moved[group.rows], group.weight) if len(group.rows) else stand_in
            for group, stand_in in zip(sample.groups, self.stand_ins, strict=True)
        )
        return energy_distance(
            self._embed(control[0], sample.roles),
            control[1],
            self._embed(treated[0], sample.roles),
            treated[1],
        )

    def _embed(self, mediators: np.ndarray, roles: Roles) -> np.ndarray:
        """Standardise numbers, and give each category a 0/1 column."""
        columns = []
        for k, position in enumerate(roles.mediators):
            if levels := roles.levels.get(position):
                columns.append(mediators[:, [k]] == np.arange(len(levels)))
            else:
                columns.append(mediators[:, [k]] / self.deviation[k])
        return np.hstack(columns, dtype=float)
