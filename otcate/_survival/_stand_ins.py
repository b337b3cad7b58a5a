"""Each row's stand-in for an outcome that censoring may hide.

Given the covariates, its mean is that of the outcome, if the hazards of the events are
right or that of censoring is (Rubin and van der Laan, 2007). The method page has the
formula. Where nobody is censored, it is the outcome itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from otcate._input import (
    Censored,
    Coding,
    Encoded,
    Sample,
    encode_dates,
    holds_dates,
    readable_confounders,
    with_mediators,
)
from otcate._survival._baseline import (
    CENSORED,
    COMPETING,
    EVENT,
    FOLLOWED,
    Baseline,
    Exits,
    cut_into_steps,
)
from otcate._survival._hazards import AtRisk, Hazard, HazardLearner
from otcate._utils._choices import Choices
from otcate._utils._rows import wide_blocks
from otcate._utils._weights import cap_of_weights, effective_size, rare_weight


class StandIns(NamedTuple):
    """What stands in for the rows' outcomes. The last axis is that of the rows.

    Attributes
    ----------
    value : ndarray
        For the outcome: the event by the horizon, or the time without it.
    excess : ndarray
        The stand-in for the outcome's square, less the square of `value`. On average it
        is minus the noise that censoring adds.
    mass : ndarray
        For a row with the event, one over its chance to be followed so long; else 0.
    unfollowed : ndarray
        The row's chance to be at risk still, when almost nobody like it is followed.
    risks : ndarray of shape (n_times, n_rows)
        For the event by each of the times that were asked for.
    """

    value: np.ndarray
    excess: np.ndarray
    mass: np.ndarray
    unfollowed: np.ndarray
    risks: np.ndarray

    @staticmethod
    def zeros(n_times: int, n_rows: int) -> np.ndarray:
        """Return a table with the shape of ``np.vstack(stand_ins)``."""
        return np.zeros((4 + n_times, n_rows))

    @classmethod
    def unstack(cls, table: np.ndarray) -> Self:
        """Undo ``np.vstack(stand_ins)``."""
        return cls._make([*table[:4], table[4:]])


@dataclass
class GroupCourse:
    """What is usual for one group in each step. Each array has the steps last.

    Attributes
    ----------
    baseline : Baseline
    met : ndarray of shape (2, n_steps)
        The share of the hazards of the event, and of competing ones, that a row has met
        when it is censored.
    preceding : ndarray
        The share of the competing hazard that comes before an event.
    payoffs : ndarray of shape (2, n_steps)
        The mean `Censored.payoff` of an event, and that of its square.
    size : float
        The group's effective number of rows.
    """

    baseline: Baseline
    met: np.ndarray
    preceding: np.ndarray
    payoffs: np.ndarray
    size: float

    @classmethod
    def of(
        cls, exits: Exits, weight: np.ndarray, ends: np.ndarray, outcome: Censored
    ) -> Self:
        """Describe a group's rows."""
        baseline = Baseline.of(exits, weight, ends)
        step, shares = baseline.place(exits)

        def means(rows: Iterable[np.ndarray], way: int) -> np.ndarray:
            own = weight * (exits.way == way)
            sums = np.array([np.bincount(step, own * x, len(ends) + 1) for x in rows])
            total = np.bincount(step, own, len(ends) + 1)
            return (sums / np.where(total > 0, total, 1))[:, :-1]

        payoff = outcome.payoff(exits.time)
        preceding, *payoffs = means([shares[COMPETING], payoff, payoff**2], EVENT)
        met = means(shares[:CENSORED], CENSORED)
        return cls(baseline, met, preceding, np.array(payoffs), effective_size(weight))

    def pass_on(
        self, exits: Exits, hazards: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's weight at its exit, and the events it adds in each step.

        A row's weight is one over its chance to be still followed, and 0 once it is
        censored. What it loses in a step goes to the future that the hazards of the
        events predict for it. What it gains is taken from that future.
        """
        step, shares = self.baseline.place(exits)
        rows, last = np.arange(len(step)), step.clip(0, len(self.preceding) - 1)
        own = np.pad(hazards[CENSORED].cumsum(axis=0), [(1, 0), (0, 0)])
        most = self.baseline.at_edges[CENSORED] + np.log(cap_of_weights(self.size))
        at_exit = np.minimum(
            own[last, rows] + shares[CENSORED] * hazards[CENSORED][last, rows],
            most[last] + shares[CENSORED] * np.diff(most)[last],
        )
        final = np.exp(at_exit) * (exits.way != CENSORED)
        has_reached = np.arange(len(most))[:, None] <= step
        weights = np.where(has_reached, np.exp(np.minimum(own, most[:, None])), final)

        added, carried = np.empty_like(hazards[EVENT]), np.zeros(len(step))
        for k, lost in enumerate(weights[:-1] - weights[1:]):
            whole = np.array([hazards[EVENT][k], hazards[COMPETING][k]])
            rest = whole * (1 - self.met[:, k, None])
            added[k] = carried * self._risk(whole, k) + lost * self._risk(rest, k)
            carried *= np.exp(-whole.sum(axis=0))
            carried += lost * np.exp(-rest.sum(axis=0))
        return final, added

    def _risk(self, hazards: np.ndarray, step: int) -> np.ndarray:
        """Return the chance of the event, given its hazard and the competing one."""
        is_spared = np.exp(-self.preceding[step] * hazards[COMPETING])
        return -np.expm1(-hazards[EVENT]) * is_spared

    def unfollowed(self, hazards: Sequence[np.ndarray]) -> np.ndarray:
        """Return `StandIns.unfollowed`."""
        is_followed = hazards[CENSORED].cumsum(axis=0) < np.log(rare_weight(self.size))
        spent = ((hazards[EVENT] + hazards[COMPETING]) * is_followed).sum(axis=0)
        return np.exp(-spent) * ~is_followed[-1]


@dataclass
class Covariates:
    """The columns that the hazards are given: these, and the mediators."""

    codings: list[Coding]
    dates: Sequence[int]

    @classmethod
    def of(cls, sample: Sample, choices: Choices) -> Self:
        """Take the confounders that a regression can read, and dates."""
        codings = [Coding.of(sample, j, choices) for j in readable_confounders(sample)]
        dates = [j for j in sample.roles.exogenous if holds_dates(sample.table, j)]
        return cls(codings, dates)

    def read(self, sample: Sample) -> Encoded:
        """Return them as numbers."""
        columns, factors = Encoded([], [])
        for coding in self.codings:
            if coding.is_factor:
                factors.append(len(columns))
            columns += coding.read(sample.table, quietly=True)
        columns += [encode_dates(sample.table, j)[0] for j in self.dates]
        return with_mediators(Encoded(columns, factors), sample)


@dataclass
class FollowUp:
    """The course of follow-up in two groups, with a `Hazard` for each way out."""

    outcome: Censored
    covariates: Covariates
    courses: list[GroupCourse]
    hazards: list[Hazard]

    def stand_ins(
        self, sample: Sample, times: Sequence[float] | np.ndarray = ()
    ) -> StandIns:
        """Return those of any rows. Each of the `times` must be the end of a step."""
        columns = self.covariates.read(sample).columns
        exits = Exits.of(sample.target, self.outcome)
        ends = self.courses[0].baseline.ends
        found = StandIns.zeros(len(times), len(sample))
        for group, members in sample.split():
            course = self.courses[group]
            for block in wide_blocks(len(members), len(ends)):
                rows = members[block]
                given, own = [x[rows] for x in columns], exits.take(rows)
                hazards = [one.at(group, given, len(rows)) for one in self.hazards]
                weight, added = course.pass_on(own, hazards)
                mass = weight * (own.way == EVENT)
                payoff = self.outcome.payoff(own.time)
                mean, square = mass * [payoff, payoff**2] + course.payoffs @ added
                risks = mass * (own.time <= np.reshape(times, (-1, 1)))
                risks += added.cumsum(axis=0)[ends.searchsorted(times)]
                found[:, rows] = (
                    self.outcome.summarise(mean),
                    square - mean**2,
                    mass,
                    course.unfollowed(hazards),
                    *risks,
                )
        return StandIns.unstack(found)


class FollowUpLearner:
    """Fits a `FollowUp` to rows of two groups, all of positive weight.

    The groups' Kaplan-Meier curves are of all rows, as a mean needs no folds.
    """

    def __init__(
        self,
        sample: Sample,
        outcome: Censored,
        covariates: Covariates,
        choices: Choices,
        ends: np.ndarray | None = None,
    ) -> None:
        self.outcome, self.covariates = outcome, covariates
        exits = Exits.of(sample.target, outcome)
        if ends is None:
            ends = choices.make("ends", lambda: cut_into_steps(exits, outcome.horizon))
        self.courses = []
        step, shares = np.empty(len(sample), np.intp), np.empty((FOLLOWED, len(sample)))
        for group in sample.groups:
            own = exits.take(group.rows)
            course = GroupCourse.of(own, group.weight, ends, outcome)
            step[group.rows], shares[:, group.rows] = course.baseline.place(own)
            self.courses.append(course)
        hazards = np.stack([course.baseline.hazards for course in self.courses], axis=1)
        # Without censoring, no model changes any stand-in.
        given = covariates.read(sample) if hazards[CENSORED].any() else Encoded([], [])
        self.learners = [
            HazardLearner(
                AtRisk(step, shares[way], exits.way == way, hazards[way]),
                given,
                sample.is_treated,
                sample.weight,
                choices.within(f"hazard {way}"),
            )
            for way in range(FOLLOWED)
        ]

    def fit(self, weight: np.ndarray) -> FollowUp:
        """Fit the hazards under these weights."""
        hazards = [learner.fit(weight) for learner in self.learners]
        return FollowUp(self.outcome, self.covariates, self.courses, hazards)
