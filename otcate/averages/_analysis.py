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
from otcate._study._study import Study
from otcate._survival._checking import check_followed
from otcate._utils._messages import check_level, check_option
from otcate._utils._types import Label
from otcate.averages._held import HeldContrast
from otcate.averages._paths import Case, Split
from otcate.averages._subgroups import check_subgroups, find_subgroups
from otcate.effects._contrasts import OVERLAP, SCALES, TARGETS, check_has_odds

_FOUR_PARTS_EXTRAPOLATE = (
    "So the four-way split extrapolates, and its intervals are too narrow. Merge rare "
    "values of the mediator."
)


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


def _check_odds(study: Study) -> None:
    if study.censoring and not study.outcome.is_chance:
        raise ValueError(
            "A restricted mean has no odds. Use scale='ratio', or fit again with "
            "summary='risk'."
        )
    check_has_odds(study.seen, "scale='odds_ratio'", "scale='ratio'")


def _order_of_outputs(study: Study) -> Sequence[int]:
    """Return their places; classes come in the order that `y` declares, if any."""
    classes, outputs = study.outcome.classes, range(len(study.observed))
    order = [classes.index(c) for c in study.sample.y_order if c in classes]
    return order if order and len(outputs) > 1 else outputs


class Analysis:
    """All that follows from the held-out predictions, for one question."""

    def __init__(
        self,
        fitter: CrossFitter,
        question: Question,
        by: object,
        paths: object = None,
        mediator_at: object = None,
    ) -> None:
        self.fitter, self.study, self.question = fitter, fitter.study, question
        self._by, self.subgroups = by, find_subgroups(self.study, by)
        if question.target != "all":
            self.study.sample.require_groups(f"target={question.target!r}")
        if question.scale == "odds_ratio":
            _check_odds(self.study)
        self.regimes = regimes_of(self.study, question.direct_at)
        self.split = Split.of(self.study, question.direct_at, paths, mediator_at)
        if self.split.held and self.subgroups.name:
            where = [f" of the subgroup {label!r}" for label in self.subgroups.labels]
            self.split.held.check_counts(self.study, self.subgroups.codes, where)
        places = product(
            range(len(self.subgroups.labels)),
            range(len(self.study.levels)),
            _order_of_outputs(self.study),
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
    def cases(self) -> list[list[Case]]:
        """For each of those, the means to find; first those of the `regimes`."""
        return [self.split.cases(self.fitter, own) for own in self.contrasts]

    @cached_property
    def scores(self) -> list[list[Score]]:
        """The score of each."""
        return [[regime.score(c) for c, regime in own] for own in self.cases]

    def labels(self, n_lines: int = 1) -> dict[str, np.ndarray | None]:
        """Return each line's subgroup, level and class; None where all share one.

        Each block has `n_lines`.
        """
        study, (subgroup, level, output) = self.study, np.transpose(self.blocks)

        def pick(labels: Sequence[Label], places: np.ndarray) -> np.ndarray:
            return np.fromiter(labels, object)[places].repeat(n_lines)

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
        """Each block's events, among the rows behind each of its means."""
        found = {}
        for block in self.blocks:
            groups = [self._rows(block, k) for k in range(len(self.cases[block.level]))]
            found[block] = self.study.events(block.output, groups)
        return found

    def _rows(self, block: Block, k: int) -> np.ndarray:
        """Return those of one mean: for 0 the controls, and for 1 the treated."""
        contrast, regime = self.cases[block.level][k]
        rows = contrast.groups[regime.outcome]
        if not self.subgroups.name:
            return rows
        return rows[self.subgroups.codes[rows] == block.subgroup]

    def size(self, block: Block, regime: int) -> float:
        """Return the effective number of rows behind one of a block's means."""
        score = self.scores[block.level][regime]
        return self.study.sample.size_under(score.leverage(self.weight(block.subgroup)))

    @cached_property
    def seen_means(self) -> dict[Block, list[Estimate]]:
        """Each block's mean outcomes: control, treated, and those of any split."""
        means = {block: list[Estimate]() for block in self.blocks}
        for block, own in means.items():
            weight, scores = self.weight(block.subgroup), self.scores[block.level]
            for events, score in zip(self.events[block], scores, strict=True):
                mean = score.estimate(weight, block.output)
                if not events.n_events:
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
                events = self.events[block][k]
                size = self.study.size_of_event(block.output, events.usual)
                deviation = size * np.sqrt(events.unseen / events.n_rows)
                leverage = self.scores[block.level][k].leverage(weight)
                units = deviation * self.study.sample.per_person(leverage)
                own.append(mean.with_units(units))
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
            value = self.means[block][k].value
            kind = "estimated as" if self.events[block][k].n_events else "always"
            raise ValueError(
                f"The outcome is {kind} {value:g} in the {self._name(block, k)}, "
                "so a ratio has no finite interval. Use scale='difference'."
            )
        return finite

    def _name(self, block: Block, k: int) -> str:
        """Name the rows behind one of a block's means, in a message."""
        contrast, regime = self.cases[block.level][k]
        name = self.study.sample.roles.group_name(regime.outcome * contrast.level)
        if isinstance(contrast, HeldContrast):
            name += f" with {contrast.held.words(self.study)}"
        if self.subgroups.name:
            name += f" of the subgroup {self.subgroups.labels[block.subgroup]!r}"
        return name

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that depend on the question: overlap, follow-up and events."""
        checks: list[Check] = []
        for contrast in self.contrasts:
            checks += self._check_overlap(contrast)
            checks += self.fitter.check_categories(contrast)
            checks += check_subgroups(contrast, self.subgroups)
        checks += self._check_split()
        checks += self._check_follow_up()
        checks += self._check_events()
        return checks

    def _check_overlap(self, contrast: Contrast) -> Iterator[Check]:
        """Check all rows, and then each subgroup."""
        check, weight = self.fitter.check_overlap, self.study.sample.weight
        yield from check(contrast, self.regimes, weight, "confounders")
        if self.subgroups.name:
            for k, label in enumerate(self.subgroups.labels):
                name = f"{self.subgroups.name} = {label}"
                yield from check(contrast, self.regimes[:2], self.weight(k), name)

    def _check_events(self) -> Iterator[Check]:
        outcome = self.study.outcome
        for block, each in self.events.items():
            which = ""
            if not outcome.is_single:
                which = f" for {outcome.classes[block.output]!r}"
            for k, events in enumerate(each):
                if events.unseen:
                    yield events.check(self._name(block, k), which, outcome)

    def _check_split(self) -> Iterator[Check]:
        """Check what a held mediator needs. A path needs no more than `indirect`."""
        for cases in self.cases:
            if self.split.has_four_parts and self.question.scale == "difference":
                (contrast, other), weight = cases[3], self.study.sample.weight
                regimes = [*self.regimes[:2], other]
                _, *found = self.fitter.check_overlap(contrast, regimes, weight, "")
                name, advice = "four-way split", _FOUR_PARTS_EXTRAPOLATE
                yield from (c._replace(column=name, advice=advice) for c in found)
            if isinstance(last := cases[-1].contrast, HeldContrast):
                yield last.check()

    def _check_follow_up(self) -> Iterator[Check]:
        """Check each subgroup; the study has checked the whole groups."""
        if not ((censoring := self.study.censoring) and self.subgroups.name):
            return
        for block, group in product(self.blocks, (0, 1)):
            if group or not block.level:  # The levels share their controls.
                rows = self._rows(block, group)
                share = censoring.unfollowed(rows, self.study.sample.weight)
                name = self._name(block, group)
                yield check_followed(share, name, f"In the {name}", censoring.outcome)

    def diagnose(self) -> Diagnostics:
        """Warn of those that fail, and return them with the checks of the study."""
        return report(self.checks, told=self.fitter.checks)
