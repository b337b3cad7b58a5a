"""Follow-up cut into steps, and each group's Kaplan-Meier curves over them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from otcate._input import Censored
from otcate._utils._levels import factorize

EVENT, COMPETING, CENSORED, FOLLOWED = range(4)
"""The ways to leave. At one and the same time, they come in this order."""

_N_WAYS = FOLLOWED + 1
_MOST_STEPS = 20
_NEARLY_ALL = 1 - 1e-12  # A chance of 1 has no finite hazard.


class Exits(NamedTuple):
    """When each row leaves, and in which way. At the horizon, all that are left do."""

    time: np.ndarray
    way: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, outcome: Censored) -> Self:
        """Read a censored outcome."""
        time, event = y["time"], y["event"]
        way = np.where(event == outcome.event, EVENT, COMPETING)
        way[event == 0] = CENSORED
        way[time > outcome.horizon] = FOLLOWED
        way[(time == outcome.horizon) & (event == 0)] = FOLLOWED
        return cls(np.minimum(time, outcome.horizon), way)

    def take(self, rows: np.ndarray | slice) -> "Exits":
        """Return some of the rows."""
        return Exits(self.time[rows], self.way[rows])


def cut_into_steps(exits: Exits, horizon: float) -> np.ndarray:
    """Return the ends of steps in which about equally many rows leave."""
    times = exits.time[exits.way != FOLLOWED]
    n_steps = min(int(1.5 * len(times) ** (1 / 3)), _MOST_STEPS)
    if n_steps < 2:
        return np.array([horizon])
    ends = np.quantile(times, np.arange(1, n_steps) / n_steps, method="lower")
    return np.union1d(ends, [horizon])


@dataclass
class Baseline:
    """What one group's rows say of each way to leave, without any covariate.

    A hazard is minus the log of the chance to stay, so hazards add up over time. The
    models of the hazards only scale these, step by step. Within a step all rows follow
    the group's own curve, and so ties count exactly as in Kaplan-Meier's.

    Attributes
    ----------
    ends : ndarray of shape (n_steps,)
        A step includes its end. The last is the horizon.
    times : ndarray of shape (n_times,)
        The distinct times at which rows leave.
    cumulative : ndarray of shape (3, n_times + 1)
        Each way's hazard before each of those times, and then in all.
    """

    ends: np.ndarray
    times: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, exits: Exits, weight: np.ndarray, ends: np.ndarray) -> Self:
        """Estimate the curves from rows of positive weight."""
        times, codes = factorize(exits.time)
        leaving = np.bincount(_N_WAYS * codes + exits.way, weight, _N_WAYS * len(times))
        at_risk = leaving[::-1].cumsum()[::-1]
        chance = (leaving / np.where(at_risk > 0, at_risk, 1)).clip(0, _NEARLY_ALL)
        hazards = -np.log1p(-chance.reshape(-1, _N_WAYS).T[:FOLLOWED])
        return cls(ends, times, np.pad(hazards.cumsum(axis=1), [(0, 0), (1, 0)]))

    @property
    def at_edges(self) -> np.ndarray:
        """Each way's hazard up to the start of each step, and up to the horizon."""
        return self.cumulative[:, np.r_[0, self.times.searchsorted(self.ends, "right")]]

    @property
    def hazards(self) -> np.ndarray:
        """Each way's hazard within each step."""
        return np.diff(self.at_edges)

    def place(self, exits: Exits) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's last step, and the share of each way's hazard it has met.

        A row that is `FOLLOWED` has passed the last step.
        """
        step = self.ends.searchsorted(exits.time)
        before = self.times.searchsorted(exits.time)
        is_tied = self.times.take(before, mode="clip") == exits.time
        has_met = is_tied & (np.arange(FOLLOWED)[:, None] <= exits.way)
        met = np.take_along_axis(self.cumulative, before + has_met, axis=1)
        whole = np.where(self.hazards > 0, self.hazards, 1)
        shares = (met - self.at_edges[:, step]) / whole[:, step]
        return step + (exits.way == FOLLOWED), shares
