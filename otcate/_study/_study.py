"""The rows of a study, as they reach the estimator, with their roles and folds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from otcate._checks._events import Events
from otcate._checks._table import Check
from otcate._input import (
    Encoded,
    Origin,
    Outcome,
    Sample,
    Table,
    encode_confounders,
    encode_dates,
    holds_dates,
    readable_confounders,
)
from otcate._study._censoring import Censoring
from otcate._study._sampling import Sampling
from otcate._utils._messages import listing
from otcate._utils._weights import NEGLIGIBLE
from otcate.effects._modelled import ModelledEffect
from otcate.effects._operations import outcome_of
from otcate.effects._propensity import is_known, known_chances


@dataclass
class Study:
    """What is settled before anything is cross-fitted.

    Attributes
    ----------
    sample : Sample
        The rows of positive weight, whose exogenous columns are the confounders. All
        outside the control group count as treated. Clusters are coded 0, 1, ...
        Imputed data sets follow one another, and each row counts for a share of one.
    origin : Origin
        Which of the caller's rows those are.
    sampling : Sampling
    settled : list of ModelledEffect
        For each level of the treatment but the control, one whose roles are settled.
    names_levels : bool
        Whether results have a place for the level, as for `OneVsControl`.
    folds : ndarray of shape (n_repeats, n_rows)
    n_jobs : int or None
    has_fixed_effects : bool
        Whether the confounders name the clusters. Then the folds and the models are as
        without clusters, which enter only the errors.
    early_checks : list of Check
        Those of the imputations, and of the steps of a Pipeline before the estimator.
    before_steps : Table or None
        If there are such steps, the `sample`'s columns as the user gave them.
    censoring : Censoring or None
        For censored times. The `sample` then has their stand-ins as `y`.
    is_a_table : bool
        Whether the caller's weights count people.
    imputed : dict or None
        The number of imputed values in each column that has any.
    guides : ndarray of shape (n_guides, n_rows) or None
        Functions of the confounders, which the default regressions get as well.
    """

    sample: Sample
    origin: Origin
    sampling: Sampling
    settled: list[ModelledEffect]
    names_levels: bool
    folds: np.ndarray
    n_jobs: int | None
    has_fixed_effects: bool
    early_checks: list[Check]
    before_steps: Table | None
    censoring: Censoring | None
    is_a_table: bool
    imputed: dict[str, int] | None = None
    guides: np.ndarray | None = None

    def part(self, k: int) -> Self:
        """Return the study of one imputed data set."""
        if self.sampling.n_imputations == 1:
            return self
        rows, sampling = self.sampling.parts[k], replace(self.sampling, n_imputations=1)
        sample = self.sample.take(np.arange(rows.start, rows.stop))
        return replace(
            self,
            sample=replace(sample, counts=sampling.counts),
            origin=self.origin._replace(rows=self.origin.rows[rows]),
            sampling=sampling,
            folds=self.folds[:, rows],
            before_steps=self.before_steps and self.before_steps.take(rows),
            censoring=self.censoring and self.censoring.take(rows),
            guides=None if self.guides is None else self.guides[:, rows],
        )

    def guided_by(self, chances: np.ndarray) -> Self:
        """Return the study with the groups' log odds as further confounders.

        A default model beside the user's `propensity` must know what that knows. Or
        else the ratio of their odds puts back the confounding that it has taken out.
        """
        logs = np.log(chances.clip(NEGLIGIBLE))
        return replace(self, guides=logs[1:] - logs[0])

    def to_learn(self, weight: np.ndarray) -> np.ndarray:
        """Return weights for a regression, which needs each person only once.

        The imputed data sets take turns to give a row.
        """
        if (m := self.sampling.n_imputations) == 1:
            return weight
        turns = np.arange(self.sampling.n_rows) % m
        return weight * (turns == np.arange(m)[:, None]).ravel()

    @property
    def counts(self) -> np.ndarray | None:
        """How many people each row stands for in such a regression."""
        counts, m = self.sampling.counts, self.sampling.n_imputations
        return None if counts is None else np.tile(counts, m)

    @property
    def levels(self) -> range:
        """The codes of the levels that are compared with the control, which is 0."""
        return range(1, len(self.settled) + 1)

    @property
    def treatment_name(self) -> str:
        """That of its column, if it has one."""
        roles = self.sample.roles
        return "treatment" if roles.treatment is None else roles.names[roles.treatment]

    @property
    def outcome(self) -> Outcome:
        """What the effects are measured on."""
        return outcome_of(self.settled[0])

    @cached_property
    def observed(self) -> np.ndarray:
        """The outcome as numbers, of shape (n_outputs, n_rows)."""
        return np.atleast_2d(self.outcome.observed(self.sample.target).T)

    @property
    def y_to_learn(self) -> np.ndarray:
        """The same as one vector for a default model: numbers, or codes of classes."""
        observed = self.observed
        return observed.argmax(axis=0) if len(observed) > 1 else observed[0]

    @property
    def n_classes(self) -> int | None:
        """The number of those classes; None if the model is one of numbers."""
        return max(len(self.observed), 2) if self.outcome.is_chance else None

    @cached_property
    def seen(self) -> np.ndarray:
        """The outcome in the form in which to count events."""
        if self.censoring is None:
            return self.observed
        return self.outcome.seen(self.censoring.y, self.sample.level)[None]

    def events(self, output: int, groups: Iterable[np.ndarray]) -> list[Events]:
        """Count those of one output, in each of these sets of rows."""
        return Events.in_groups(self.seen[output], groups, self.outcome, self.sample)

    def size_of_event(self, output: int, usual: float) -> float:
        """Return how far an event's outcome lies from the `usual` one, on average.

        If the strata are cases and controls, an event has the weight of its stratum,
        whatever row it takes the place of. The size then allows for that.
        """
        if not (is_event := self.seen[output] != usual).any():
            return 1.0
        size = float(np.abs(self.observed[output, is_event] - usual).mean())
        if strata := self.sampling.strata:
            codes = np.resize(strata.codes, len(is_event))
            if not np.isin(codes[is_event], codes[~is_event]).any():
                weight = self.weight_per_person
                size *= weight[is_event].mean() / weight.mean()
        return size

    @property
    def weight_per_person(self) -> np.ndarray:
        """The sampling weights: those of the rows, shared out among any counts."""
        return self.sample.weight / (1 if self.counts is None else self.counts)

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The rows of the control group, then those of each other level."""
        return [rows for _, rows in self.sample.split()]

    def is_member(self, level: int) -> np.ndarray:
        """Flag the `members` of one level."""
        return self.sample.level == level

    def count(self, flags: np.ndarray | None = None) -> str:
        """Say how many rows each group has, or how many of them are flagged."""
        labels, counts = self.sample.roles.labels, []
        for k in (*self.levels, 0):
            rows = self.members[k]
            number = self.sample.n_people(rows if flags is None else rows[flags[rows]])
            name = f"treated ({labels[k]!r})" if k else "controls"
            if flags is not None:
                name = f"among the {name}"
            elif not k:
                name += f" ({labels[k]!r})"
            counts.append(f"{number:,.0f} {name}")
        return listing(counts, 12)

    def fewest_units(
        self,
        level: int,
        codes: np.ndarray,
        n_codes: int,
        among: np.ndarray | bool = True,
    ) -> np.ndarray:
        """Count a level's people or clusters by code; the least of any data set."""
        is_counted = self.is_member(level) & among
        return self.sampling.count_units(is_counted, codes, n_codes).min(axis=0)

    def describe_change(self) -> list[str]:
        """Say what the effect is of, if the groups do not."""
        return []

    def describe_held(self, direct_at: str) -> str:
        """Say where the direct part holds the mediators."""
        return f"as in the {direct_at} group"

    @cached_property
    def given(self) -> list[int]:
        """The positions of the columns that the default regressions are given."""
        return sorted([*readable_confounders(self.sample), *self._dates])

    @cached_property
    def adjusted(self) -> list[int]:
        """Those of the confounders among them: all but a column of known chances."""
        return [j for j in self.given if j != self.sample.roles.propensity]

    @property
    def unread(self) -> list[int]:
        """The positions of the other confounders."""
        return [j for j in self.sample.roles.exogenous if j not in self.adjusted]

    @cached_property
    def known_chances(self) -> np.ndarray | None:
        """Each row's chance of treatment, if the user has given it."""
        given = self.propensity
        return known_chances(given, self.sample) if is_known(given) else None

    @property
    def propensity(self) -> Any:
        """The estimator's parameter of that name, if it has one."""
        return getattr(self.settled[0], "propensity", None)

    @property
    def has_own_propensity(self) -> bool:
        """Whether the user has given a model of the treatment."""
        return self.propensity is not None and self.known_chances is None

    @property
    def has_own_outcome_model(self) -> bool:
        """Whether the user has given one. It gets all columns, as they are."""
        return self.settled[0].estimator is not None

    @property
    def _dates(self) -> list[int]:
        """The dates that a user's model may read, so the defaults beside it must."""
        exogenous = self.sample.roles.exogenous if self.has_own_outcome_model else []
        return [j for j in exogenous if holds_dates(self.sample.table, j)]

    def confounders(self) -> Encoded:
        """Return the `given` columns as numbers."""
        columns, factors = encode_confounders(self.sample)
        for j in self._dates:
            columns += encode_dates(self.sample.table, j)
        guides = [] if self.guides is None else list(self.guides)
        return Encoded(columns + guides, factors)

    def source_of(self, j: int) -> np.ndarray | None:
        """Return the user's column of which a Pipeline's steps may have made this one.

        It has the same name; or without names, the same place.
        """
        table = self.sample.table
        given = self.before_steps or table
        if not (table.names and given.names):
            return given.column(j) if table.n_columns == given.n_columns else None
        name = table.names[j]
        return given.column(given.names.index(name)) if name in given.names else None

    @cached_property
    def is_binary(self) -> bool:
        """Whether each output is 0 or 1, so that its means are probabilities."""
        if self.censoring:
            return self.outcome.is_chance
        return bool(((self.observed == 0) | (self.observed == 1)).all())
