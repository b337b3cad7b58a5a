"""The stand-ins of a study with a censored outcome, each from models without it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from otcate._checks._table import Check
from otcate._input import Censored, Sample
from otcate._study._folds import Predictions, predict_held_out
from otcate._survival._baseline import (
    COMPETING,
    EVENT,
    FOLLOWED,
    Baseline,
    Exits,
    cut_into_steps,
)
from otcate._survival._checking import check_follow_up, check_horizon
from otcate._survival._stand_ins import Covariates, FollowUpLearner, StandIns
from otcate._utils._choices import Choices
from otcate._utils._levels import anchor_ranks


@dataclass
class Censoring:
    """A censored outcome, and what stands in for it.

    Attributes
    ----------
    outcome : Censored
    y : ndarray
        The times and the events.
    times : ndarray
        Those of the `risks` among the `stand_ins`. The last is the horizon.
    checks : list of Check
    """

    outcome: Censored
    y: np.ndarray
    times: np.ndarray
    stand_ins: StandIns
    checks: list[Check]

    @classmethod
    def fit(
        cls,
        sample: Sample,
        outcome: Censored,
        covariates: Covariates,
        folds: np.ndarray,
        n_jobs: int | None,
    ) -> Self:
        """Cross-fit the hazards of each level with the controls."""
        check_horizon(sample, outcome)
        exits = Exits.of(sample.target, outcome)
        ends = cut_into_steps(exits, outcome.horizon)
        events = exits.time[exits.way == EVENT]
        wanted = np.quantile(events, anchor_ranks(len(events)), method="lower")
        times = np.union1d(ends[ends.searchsorted(wanted)], ends[-1:])

        sums = StandIns.zeros(len(times), len(sample))
        n_levels = len(sample.roles.labels) - 1
        for level in range(1, n_levels + 1):
            rows, pair = sample.pair(level)
            learner = FollowUpLearner(pair, outcome, covariates, Choices(), ends)
            fit = partial(_fit_fold, learner, pair, times)
            found = predict_held_out(fit, pair.weight, folds[:, rows], n_jobs)["all"]
            sums[:, rows] += found / np.where(pair.is_treated, 1, n_levels)
        stand_ins = StandIns.unstack(sums)
        checks = list(check_follow_up(sample, outcome, stand_ins))
        return cls(outcome, sample.target, times, stand_ins, checks)

    def take(self, rows: slice) -> Self:
        """Return that of some rows."""
        stand_ins = StandIns(*(x[..., rows] for x in self.stand_ins))
        return replace(self, y=self.y[rows], stand_ins=stand_ins)

    def followed_by(self, others: Sequence[Self]) -> Self:
        """Return that of these rows, and then of the others'."""
        every = zip(self.stand_ins, *(one.stand_ins for one in others), strict=True)
        stand_ins = StandIns(*(np.concatenate(own, axis=-1) for own in every))
        return replace(self, y=np.tile(self.y, 1 + len(others)), stand_ins=stand_ins)

    def unfollowed(self, rows: np.ndarray, weight: np.ndarray) -> float:
        """Return the share of some rows that is at risk when hardly any is followed.

        The hazards' models may overlook a small subgroup, so its own curve counts too.
        """
        if not len(rows):
            return 0.0
        share = np.average(self.stand_ins.unfollowed[rows], 0, weight[rows])
        exits = Exits.of(self.y[rows], self.outcome)
        if (exits.way == FOLLOWED).any():
            return float(share)
        own = Baseline.of(exits, weight[rows], self.times[-1:])
        return max(float(share), np.exp(-own.cumulative[[EVENT, COMPETING], -1].sum()))


def _fit_fold(
    learner: FollowUpLearner,
    pair: Sample,
    times: np.ndarray,
    weight: np.ndarray,
    test: np.ndarray,
) -> Predictions:
    return {"all": np.vstack(learner.fit(weight).stand_ins(pair.take(test), times))}
