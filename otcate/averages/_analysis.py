"""A cross-fitted study with the question put to it: its means, checks and heading."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from otcate._checks._table import Check, Diagnostics, report
from otcate._study._checking import check_categories, check_overlap
from otcate._study._estimate import Estimate
from otcate._study._fitter import CrossFitter
from otcate._study._scores import Contrast, Score, regimes_of
from otcate._utils._messages import check_level, check_option, count_rows, listing
from otcate._utils._types import Label
from otcate.averages._subgroups import find_subgroups
from otcate.effects._contrasts import SCALES, TARGETS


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


class Analysis:
    """All that follows from the held-out predictions, for one question."""

    def __init__(self, fitter: CrossFitter, question: Question, by: Label) -> None:
        self.fitter, self.study, self.question = fitter, fitter.study, question
        self._by, self.subgroups = by, find_subgroups(self.study, by)
        self.regimes = regimes_of(self.study, question.direct_at)
        classes, outputs = self.study.outcome.classes, range(len(self.study.observed))
        order = [classes.index(c) for c in self.study.sample.y_order if c in classes]
        places = product(
            range(len(self.subgroups.labels)),
            range(len(self.study.levels)),
            order if order and len(outputs) > 1 else outputs,
        )
        self.blocks = [Block(*place) for place in places]

    def of(self, fitter: CrossFitter) -> "Analysis":
        """Put the same question to another fit of these rows."""
        return Analysis(fitter, self.question, self._by)

    @cached_property
    def contrasts(self) -> list[Contrast]:
        """Each level against the control."""
        return self.fitter.contrasts(self.question.target)

    @cached_property
    def scores(self) -> list[list[Score]]:
        """For each of those, the score of each regime."""
        return [[regime.score(c) for regime in self.regimes] for c in self.contrasts]

    def labels(self) -> dict[str, np.ndarray | None]:
        """Return each block's subgroup, level and class; None where all share one."""
        study, (subgroup, level, output) = self.study, np.transpose(self.blocks)

        def pick(labels: Sequence[Label], places: np.ndarray) -> np.ndarray:
            return np.fromiter(labels, object)[places]

        found = dict.fromkeys(["subgroup", "level", "outcome_class"])
        if self.subgroups.name:
            found["subgroup"] = pick(self.subgroups.labels, subgroup)
        if study.names_levels:
            found["level"] = pick(study.sample.roles.labels[1:], level)
        if not study.outcome.is_single:
            found["outcome_class"] = pick(study.outcome.classes, output)
        return found

    def weight(self, subgroup: int) -> np.ndarray:
        """Return the rows' weights, which are 0 outside a subgroup."""
        return self.study.sample.weight * (self.subgroups.codes == subgroup)

    @cached_property
    def means(self) -> dict[Block, list[Estimate]]:
        """Each block's mean outcomes: control, treated, and crossed if it exists."""
        means = {}
        for block in self.blocks:
            weight, scores = self.weight(block.subgroup), self.scores[block.level]
            if self.question.scale != "difference":
                self._require_events(block, weight)
            means[block] = [score.estimate(weight, block.output) for score in scores]
        return means

    def _require_events(self, block: Block, weight: np.ndarray) -> None:
        """Refuse a ratio if a group's outcome is always 0; for odds, or always 1."""
        study, is_odds = self.study, self.question.scale == "odds_ratio"
        for level in (0, block.level + 1):
            rows, group = study.members[level], study.sample.roles.group_name(level)
            seen = study.observed[block.output, rows[weight[rows] > 0]]
            if not seen.any() or (is_odds and (seen == 1).all()):
                if self.subgroups.name:
                    label = self.subgroups.labels[block.subgroup]
                    group += f" of the subgroup {label!r}"
                raise ValueError(
                    f"The outcome is always {seen[0]:g} in the {group}, so a ratio has "
                    "no finite interval. Use scale='difference'."
                )

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that depend on the question: those of the overlap."""
        (name, labels, _), checks = self.subgroups, list[Check]()
        for contrast in self.contrasts:
            weight = self.study.sample.weight
            checks += check_overlap(contrast, self.regimes, weight, "confounders")
            for k, label in enumerate(labels if name else ()):
                own = self.weight(k), f"{name} = {label}"
                checks += check_overlap(contrast, self.regimes[:2], *own)
            checks += check_categories(contrast)
        return checks

    def diagnose(self) -> Diagnostics:
        """Warn of those that fail, and return them with the checks of the study."""
        return report(self.checks, told=self.fitter.checks)

    @property
    def target_words(self) -> str:
        """The rows that are averaged over, in words."""
        words = {"all": "all rows", "control": "the controls", "treated": "the treated"}
        if len(self.study.levels) > 1:
            words["treated"] += " of all levels together"
        return words[self.question.target]

    def describe(self) -> list[str]:
        """Say what was averaged, and over whom."""
        scale, level = self.question.scale, self.question.confidence_level
        return [
            f"Average effects over {self.target_words}, as {scale.replace('_', ' ')}s, "
            f"with {100 * level:g}% intervals.",
            *self.study.describe(),
        ]

    def describe_method(self) -> Iterator[str]:
        """Say what was held and adjusted for, and how well the groups overlap."""
        if names := listing(self.study.sample.roles.mediator_names):
            held = self.question.direct_at
            yield f"Mediators: {names}; `direct` holds them as in the {held} group."
        yield from self.study.describe_adjustment()
        unmatched = max(
            check.value
            for check in self.checks
            if check.check != "overlap" or check.column.startswith("confounders")
        )
        capped = [c.weights(r).capped for c in self.contrasts for r in self.regimes]
        yield (
            f"Overlap: {unmatched:.1%} of the rows lack counterparts; weights are "
            f"capped in {count_rows(len(np.unique(np.concatenate(capped))))}."
        )
