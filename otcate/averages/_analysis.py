"""A cross-fitted study with the question put to it: its means, checks and heading."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from otcate._checks._columns import (
    check_far_columns,
    check_leak,
    check_unnamed,
    check_unread,
)
from otcate._checks._leftover import NEAR_EXACT, check_leftover, find_cells
from otcate._checks._overlap import check_levels
from otcate._checks._table import Check, spot_rows
from otcate._input import count_missing
from otcate._utils._messages import check_option, count_rows, listing
from otcate.averages._nuisances import Nuisances
from otcate.averages._scores import Scores, Term, average
from otcate.averages._study import Study
from otcate.averages._subgroups import Subgroups
from otcate.effects._contrasts import SCALES, TARGETS
from otcate.inference._intervals import check_level

_TARGET_WORDS = {"all": "all rows", "control": "the controls", "treated": "the treated"}


@dataclass(frozen=True)
class Question:
    """The options of `average_effects` that need no new fit."""

    target: str = "all"
    scale: str = "difference"
    direct_at: str = "control"
    confidence_level: float = 0.95

    def __post_init__(self) -> None:
        check_option("target", self.target, TARGETS)
        check_option("scale", self.scale, SCALES)
        check_option("direct_at", self.direct_at, ["control", "treated"])
        check_level(self.confidence_level)


class Block(NamedTuple):
    """What one block of a table is about: its places among the labels of each kind."""

    subgroup: int
    level: int
    output: int


@dataclass
class Analysis:
    """All that follows from the cross-fitted predictions.

    Attributes
    ----------
    nuisances : list of Nuisances
        One for each level but the control.
    adjusted : list of int
        The positions of the confounders that were adjusted for.
    """

    study: Study
    nuisances: list[Nuisances]
    adjusted: list[int]
    subgroups: Subgroups
    question: Question

    @cached_property
    def scores(self) -> list[Scores]:
        """Those of each level but the control."""
        pairs = zip(self.study.levels, self.nuisances, strict=True)
        return [Scores(self.study, *pair, self.question.target) for pair in pairs]

    @property
    def crossed(self) -> tuple[int, int] | None:
        """The treatment and the mediators' group of the outcome that splits."""
        if not self.study.sample.roles.mediators:
            return None
        return (1, 0) if self.question.direct_at == "control" else (0, 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of subgroups, of levels and of outputs."""
        study = self.study
        return len(self.subgroups.labels), len(study.levels), study.observed.shape[1]

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of a table, in order."""
        subgroups, levels, outputs = map(range, self.shape)
        order = (len(outputs) > 1 and self.study.outcome.order) or outputs
        return [Block(*places) for places in product(subgroups, levels, order)]

    def labels(self) -> dict[str, np.ndarray | None]:
        """Return each block's subgroup, level and class; None where all share one."""
        study = self.study
        kinds: dict[str, Any] = {
            "subgroup": self.subgroups.labels if self.subgroups.name else None,
            "level": study.sample.roles.labels[1:] if study.names_levels else None,
            "outcome_class": study.outcome.classes if self.shape[2] > 1 else None,
        }
        places = zip(*self.blocks, strict=True)
        return {
            name: labels and np.array([labels[k] for k in own], object)
            for (name, labels), own in zip(kinds.items(), places, strict=True)
        }

    def weight(self, subgroup: int) -> np.ndarray:
        """Return the rows' weights, which are 0 outside a subgroup."""
        return self.study.sample.weight * (self.subgroups.codes == subgroup)

    def estimate(self, terms: list[Term], subgroup: int, output: int = 0) -> np.ndarray:
        """Return the sum of the terms' means, then each unit's influence on it."""
        return average(terms, self.weight(subgroup), self.study.unit, output)

    def means(self, block: Block) -> list[np.ndarray]:
        """Return the mean outcomes: control, treated, and crossed if it exists."""
        scores, scale = self.scores[block.level], self.question.scale
        if scale != "difference":
            label = self.subgroups.labels[block.subgroup]
            where = f" of the subgroup {label!r}" if self.subgroups.name else ""
            weight = self.weight(block.subgroup)
            scores.require_events(weight, block.output, scale, where)
        return [
            self.estimate(scores.terms(*pair), block.subgroup, block.output)
            for pair in [(0, 0), (1, 1), self.crossed]
            if pair
        ]

    @cached_property
    def checks(self) -> list[Check]:
        """The checks of the overlap, then those of the data."""
        study, checks = self.study, list[Check]()
        name, labels, _ = self.subgroups
        for scores in self.scores:
            label = study.sample.roles.labels[scores.level]
            where = f", at the level {label!r}" if study.names_levels else ""
            weight = study.sample.weight
            checks += scores.check_overlap(self.crossed, weight, "confounders", where)
            for k, label in enumerate(labels if name else ()):
                own = f"{name} = {label}"
                checks += scores.check_overlap(None, self.weight(k), own, where)
        checks += self._check_columns()
        for scores in self.scores:
            checks += _check_pair(scores)
        return checks

    def _check_columns(self) -> Iterator[Check]:
        study, roles = self.study, self.study.sample.roles
        if study.settled[0].mediators is None and not roles.exogenous:
            yield from check_unnamed(study.sample)
        unread = [j for j in roles.exogenous if j not in self.adjusted]
        yield from check_unread(study.sample, unread, "The propensity")
        yield from check_leak(study.sample, study.y)
        y = study.y if study.outcome.is_single else None
        yield from check_far_columns(study.sample, y=y)

    @property
    def target_words(self) -> str:
        """The rows that are averaged over, in words."""
        if self.question.target == "treated" and len(self.study.levels) > 1:
            return "the treated of all levels together"
        return _TARGET_WORDS[self.question.target]

    def heading(self) -> Iterator[str]:
        """Say what was averaged, over whom, and how well the groups overlap."""
        study, question = self.study, self.question
        roles, outcome = study.sample.roles, study.outcome
        yield (
            f"Average effects over {self.target_words}, as "
            f"{question.scale.replace('_', ' ')}s, with "
            f"{100 * question.confidence_level:g}% intervals."
        )
        groups = [
            f"{len(study.members[k]):,} {'treated' if k else 'controls'} "
            f"({roles.labels[k]!r})"
            for k in (*study.levels, 0)
        ]
        clusters = f", in {study.unit.max() + 1:,} clusters"
        yield f"Rows: {listing(groups, 12)}{clusters * (study.clusters is not None)}."
        if outcome.positive is not None:
            positive = outcome.classes[outcome.positive]
            yield f"Outcome: the probability that y = {positive!r}."
        if roles.mediators:
            names, held = listing(roles.mediator_names), question.direct_at
            yield f"Mediators: {names}; `direct` holds them as in the {held} group."
        names = listing((roles.names[j] for j in self.adjusted), 12)
        yield f"Adjusted for: {names}." if self.adjusted else "Nothing is adjusted for."
        table = study.sample.table
        if some := [roles.names[j] for j in self.adjusted if count_missing(table, j)]:
            yield f"Missing values count as a separate category in: {listing(some)}."
        unmatched = max(
            check.value
            for check in self.checks
            if check.check == "levels in one group"
            or (check.check == "overlap" and check.column.startswith("confounders"))
        )
        capped = np.any([scores.is_capped for scores in self.scores], axis=0).sum()
        yield (
            f"Overlap: {unmatched:.1%} of the rows lack counterparts; weights are "
            f"capped in {count_rows(capped)}."
        )


def _check_pair(scores: Scores) -> Iterator[Check]:
    """Check one level against the control: its categories, and confounding left."""
    study, exogenous = scores.study, scores.study.sample.roles.exogenous
    rows, pair = study.pair(scores.level)
    clusters = None if study.clusters is None else study.clusters[rows]
    yield from check_levels(pair, exogenous, TARGETS[scores.target], clusters)
    some = spot_rows(pair, 10_000)
    rows, pair = rows[some], pair.take(some)
    y, own = study.observed[rows], 1 * pair.is_treated
    # Under the weights, right propensities leave no gap even if the models are wrong.
    pair = replace(pair, weight=pair.weight * scores.nuisances.p[1 - own, rows])
    cells, least = find_cells(pair, exogenous), NEAR_EXACT * y.std()
    for residual in (y - scores.nuisances.n[own, own, :, rows]).T:
        yield from check_leftover(pair, cells, residual, "y", "the models", least)
