"""A cross-fitted study with the question put to it: its means and its checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from otcate._checks._events import Events
from otcate._checks._table import Check, Diagnostics, report
from otcate._study._estimate import Estimate
from otcate._study._fitter import CrossFitter
from otcate._study._scores import Contrast, Score, regimes_of
from otcate._survival._checking import check_followed
from otcate._utils._messages import check_level, check_option
from otcate._utils._types import Label
from otcate.averages._subgroups import check_subgroups, find_subgroups
from otcate.effects._contrasts import OVERLAP, SCALES, TARGETS, check_has_odds


@dataclass(frozen=True)
class Question:
    """The options of `average_effects` that need no new fit."""

    target: str = "all"
    scale: str = "difference"
    direct_at: str = "control"
    confidence_level: float = 0.95

    def __post_init__(self) -> None:
        check_option("target", self.target, [*TARGETS, OVERLAP])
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

    def __init__(self, fitter: CrossFitter, question: Question, by: object) -> None:
        self.fitter, self.study, self.question = fitter, fitter.study, question
        self._by, self.subgroups = by, find_subgroups(self.study, by)
        if question.target != "all":
            self.study.sample.require_groups(f"target={question.target!r}")
        if question.scale == "odds_ratio":
            if self.study.censoring and not self.study.outcome.is_chance:
                raise ValueError(
                    "A restricted mean has no odds. Use scale='ratio', or fit again "
                    "with summary='risk'."
                )
            check_has_odds(self.study.seen, "scale='odds_ratio'", "scale='ratio'")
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
    def events(self) -> dict[Block, list[Events]]:
        """Each block's events: among the controls, and among the treated."""
        return {
            block: self.study.events(block.output, self._groups(block))
            for block in self.blocks
        }

    def _groups(self, block: Block) -> list[np.ndarray]:
        """Return the rows of a block's controls, and of its treated."""
        groups = [self.study.members[0], self.study.members[block.level + 1]]
        if not self.subgroups.name:
            return groups
        return [rows[self.subgroups.codes[rows] == block.subgroup] for rows in groups]

    def size(self, block: Block, regime: int) -> float:
        """Return the effective number of rows behind one of a block's means."""
        score = self.scores[block.level][regime]
        return self.study.sample.size_under(score.leverage(self.weight(block.subgroup)))

    @cached_property
    def seen_means(self) -> dict[Block, list[Estimate]]:
        """Each block's mean outcomes: control, treated, and crossed if it exists."""
        means = {block: list[Estimate]() for block in self.blocks}
        for block, own in means.items():
            weight, scores = self.weight(block.subgroup), self.scores[block.level]
            for regime, score in zip(self.regimes, scores, strict=True):
                mean = score.estimate(weight, block.output)
                if not (events := self.events[block][regime.outcome]).n_events:
                    mean = replace(mean, value=events.usual)
                elif self.study.is_binary:
                    mean = replace(mean, value=float(np.clip(mean.value, 0, 1)))
                own.append(mean)
        return means

    @cached_property
    def means(self) -> dict[Block, list[Estimate]]:
        """The same, with errors that allow for the `unseen` events of a rare outcome.

        Such an event may fall on any row of its group, so each row is a further unit.
        """
        if not any(one.unseen for own in self.events.values() for one in own):
            return self.seen_means
        means = {block: list[Estimate]() for block in self.blocks}
        for block, own in means.items():
            weight = self.weight(block.subgroup)
            for k, mean in enumerate(self.seen_means[block]):
                events = self.events[block][self.regimes[k].outcome]
                size = self.study.size_of_event(block.output, events.usual)
                deviation = size * np.sqrt(events.unseen / events.n_rows)
                leverage = self.scores[block.level][k].leverage(weight)
                own.append(
                    mean.with_units(deviation * self.study.sample.per_person(leverage))
                )
        return means

    @cached_property
    def finite_blocks(self) -> list[Block]:
        """The blocks whose effects are finite on the scale; there must be one."""
        if (scale := self.question.scale) == "difference":
            return self.blocks
        bounds = 0, SCALES[scale].top
        finite = [
            block
            for block, means in self.means.items()
            if not any(mean.value in bounds for mean in means)
        ]
        if not finite:
            block = self.blocks[0]
            k = [mean.value in bounds for mean in self.means[block]].index(True)
            group, value = self.regimes[k].outcome, self.means[block][k].value
            kind = "estimated as" if self.events[block][group].n_events else "always"
            raise ValueError(
                f"The outcome is {kind} {value:g} in the {self._name(block, group)}, "
                "so a ratio has no finite interval. Use scale='difference'."
            )
        return finite

    def _name(self, block: Block, group: int) -> str:
        """Name a block's controls, or its treated, in a message."""
        name = self.study.sample.roles.group_name(group * (block.level + 1))
        if self.subgroups.name:
            name += f" of the subgroup {self.subgroups.labels[block.subgroup]!r}"
        return name

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that depend on the question: overlap, follow-up and events."""
        (name, labels, *_), checks = self.subgroups, list[Check]()
        for contrast in self.contrasts:
            weight, overlap = self.study.sample.weight, self.fitter.check_overlap
            checks += overlap(contrast, self.regimes, weight, "confounders")
            for k, label in enumerate(labels if name else ()):
                own = self.weight(k), f"{name} = {label}"
                checks += overlap(contrast, self.regimes[:2], *own)
            checks += self.fitter.check_categories(contrast)
            checks += check_subgroups(contrast, self.subgroups)
        checks += self._check_follow_up()
        outcome = self.study.outcome
        for block, both in self.events.items():
            which = (
                "" if outcome.is_single else f" for {outcome.classes[block.output]!r}"
            )
            checks += [
                events.check(self._name(block, group), which, outcome)
                for group, events in enumerate(both)
                if events.unseen
            ]
        return checks

    def _check_follow_up(self) -> Iterator[Check]:
        """Check each subgroup; the study has checked the whole groups."""
        if not ((censoring := self.study.censoring) and self.subgroups.name):
            return
        for block, group in product(self.blocks, (0, 1)):
            if group or not block.level:  # The levels share their controls.
                rows = self._groups(block)[group]
                share = censoring.unfollowed(rows, self.study.sample.weight)
                name = self._name(block, group)
                yield check_followed(share, name, f"In the {name}", censoring.outcome)

    def diagnose(self) -> Diagnostics:
        """Warn of those that fail, and return them with the checks of the study."""
        return report(self.checks, told=self.fitter.checks)
