"""The answer to `CrossFit.heterogeneity`."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain

import numpy as np

from otcate._input import as_features
from otcate._study._estimate import (
    Estimate,
    Summary,
    any_p_value,
    as_columns,
    as_fields,
    joint_p_value,
)
from otcate._study._estimates import Estimates, events_are_rare
from otcate._study._fitter import CrossFitter
from otcate._study._heading import describe_rows
from otcate._study._scores import Regime
from otcate._utils._messages import check_integer
from otcate.averages._analysis import Analysis, Block, Question
from otcate.averages._heading import describe_flatness, describe_method
from otcate.averages._subgroups import LEAST_UNITS
from otcate.heterogeneity._ranking import Ranking, rank_rows
from otcate.heterogeneity._result import Heterogeneity, Profile

_NO_LINE = Summary(*[np.nan] * 5)
_FAR = 0.01  # The share at each end of a column that is drawn in, to test its trend.

Trait = tuple[str, float, float, float]
"""A column or label, its means in the two outer groups, and its trend's p-value."""


def assess_heterogeneity(
    fitter: CrossFitter, n_groups: int, confidence_level: float
) -> Heterogeneity:
    """Answer `CrossFit.heterogeneity`."""
    study = fitter.study
    analysis = Analysis(fitter, Question(confidence_level=confidence_level), by=None)
    check_integer("n_groups", n_groups, least=2)
    if not study.adjusted:
        raise ValueError(
            "`heterogeneity` ranks the rows by their exogenous columns, and this study "
            "has none that the models can read. Add some to X, outside `mediators`; or "
            "for the effect along a mediator, use `effect_curve`."
        )
    smallest = round(min(map(study.sample.n_people, study.members)))
    if smallest < LEAST_UNITS * n_groups:
        raise ValueError(
            f"n_groups={n_groups} needs {LEAST_UNITS * n_groups:,} rows in each "
            f"group of the treatment, but one has {smallest:,}. Lower `n_groups`, or "
            "add data."
        )
    lines, flat = [], []
    traits: list[Trait] = []
    for block in analysis.blocks:
        own = _Differences(analysis, block, n_groups)
        lines += own.lines(confidence_level)
        traits += chain(*own.traits)
        flat.append(own.flat_p_value())
    heading = [
        f"Differences in the effect, with {100 * confidence_level:g}% intervals. The "
        f"rows are ranked by their predicted effect; group {n_groups} has the highest.",
        "Each fold is ranked by a model of the earlier ones; the first is left out.",
        *describe_rows(study),
        *describe_method(analysis, has_split=False),
        describe_flatness(analysis, flat),
    ]
    names = ["calibration", "autoc", *["effect"] * n_groups]
    groups = np.array([None, None, *range(1, n_groups + 1)], object)
    labels = analysis.labels(len(names))
    of_traits = analysis.labels(len(traits) // len(flat))
    column, lowest, highest, p_value = map(np.array, zip(*traits, strict=True))
    profile = Profile(
        column, lowest, highest, p_value, of_traits["level"], of_traits["outcome_class"]
    )
    return Heterogeneity(
        statistic=np.tile(names, len(flat)),
        group=np.tile(groups, len(flat)),
        **as_fields(as_columns(lines)),
        level=labels["level"],
        outcome_class=labels["outcome_class"],
        flat_p_value=np.array(flat) if len(flat) > 1 else flat[0],
        profile=profile,
        confidence_level=confidence_level,
        heading="\n".join(heading),
        diagnostics=analysis.diagnose(),
        _outcome_name=study.outcome.name,
    )


class _Differences:
    """How the effect of one level on one output differs between the rows."""

    def __init__(self, analysis: Analysis, block: Block, n_groups: int) -> None:
        self.study, self.output = analysis.study, block.output
        self.contrast = contrast = analysis.contrasts[block.level]
        control, treated = analysis.scores[block.level][:2]
        weight = self.weight = self.study.sample.weight
        self.scores = (treated.by_row(weight) - control.by_row(weight))[block.output]
        self.slopes = None
        if events_are_rare(contrast, n_groups):
            own = [contrast.normalised(Regime(a, a)) for a in (0, 1)]
            self.slopes = own[1] - own[0]
        # If the effect is constant, any weights will do; these leave the least noise.
        self.precision = contrast.precision
        rank = partial(rank_rows, self.study, self.scores, self.precision)
        self.ranking: Ranking = analysis.fitter.keep(("ranking", block), rank)
        self.groups = self.ranking.groups(n_groups) * (self.ranking.stage > 0)

    def _mean(
        self, scores: np.ndarray, lever: np.ndarray, pull: np.ndarray
    ) -> Estimate:
        """Return the mean of `scores`, which hold the effect's times `lever`."""
        slopes = None if self.slopes is None else (lever * self.slopes)[None]
        means = Estimates.of_means(
            self.contrast, self.output, np.array([scores]), slopes, pull[None]
        )
        return means.each()[0]

    def _share(self, factor: np.ndarray) -> np.ndarray:
        return factor * self.weight / (factor @ self.weight)

    def _effect(self, member: np.ndarray) -> Estimate:
        """Return the effect in a group, of which each row is this much a `member`."""
        share = self._share(member)
        mean, lever = share @ self.scores, member / np.average(member, 0, self.weight)
        return self._mean(mean + lever * (self.scores - mean), lever, share)

    def _slope(self, x: np.ndarray) -> Estimate | None:
        """Return the slope of the scores on `x` within the stages, if `x` varies."""
        ranking = self.ranking
        if (ranking.high - ranking.low)[ranking.stage > 0].min() == 1:  # All are tied.
            return None
        x, y = ranking.centred(x) * (ranking.stage > 0), ranking.centred(self.scores)
        lever = x / np.average(x**2, weights=self.weight)
        slope = np.average(lever * y, weights=self.weight)
        of_stage = self.weight / np.bincount(ranking.stage, self.weight)[ranking.stage]
        pull = self._share(x**2) + of_stage * (ranking.stage > 0) / ranking.stage.max()
        return self._mean(slope + lever * (y - slope * x), lever, pull)

    def _trend(self, x: np.ndarray, factor: np.ndarray) -> float:
        """Test that the scores do not go with `x`; a row counts `factor` times.

        No slope is fitted first: it would pass through an outlier, or through a label's
        only cluster, and hide that one's error.
        """
        share = self._share(factor)
        lever = factor * (x - share @ x)
        scores = lever * (self.scores - share @ self.scores)
        return joint_p_value([self._mean(scores, lever, share)])

    @cached_property
    def _of_ranking(self) -> list[Estimate | None]:
        """The calibration and the AUTOC; None if no model tells any rows apart."""
        priority = self.ranking.priority()
        if (autoc := self._slope(priority)) is not None:
            autoc *= np.average(priority**2, weights=self.ranking.weight)
        return [self._slope(self.ranking.predicted), autoc]

    def lines(self, level: float) -> list[Summary]:
        """Return the calibration, the AUTOC, and the effect in each group."""
        every = [*self._of_ranking, *map(self._effect, self.groups)]
        return [_NO_LINE if one is None else one.summary(level) for one in every]

    def _traits(self, j: int) -> Iterator[Trait]:
        features = as_features(self.study.sample.table, j)
        if len(features) == 2 and None not in features:
            del features[next(iter(features))]  # The other label says it all.
        for label, x in features.items():
            is_known, name = np.isfinite(x), self.study.sample.roles.names[j]
            if not is_known.any():
                continue
            ends = np.quantile(x[is_known], [_FAR, 1 - _FAR])
            x = np.where(is_known, x, 0)
            masses = self.groups[[0, -1]] * self.weight * is_known
            low, high = (own @ x / own.sum() if own.any() else np.nan for own in masses)
            x = x.clip(*ends) if np.ptp(ends) else x
            varies = np.ptp(x[is_known]) > 0
            p = self._trend(x, self.precision * is_known) if varies else np.nan
            yield name if label is None else f"{name} = {label}", low, high, p

    @cached_property
    def traits(self) -> list[list[Trait]]:
        """Those of each exogenous column: one, or one for each of its labels."""
        return [list(self._traits(j)) for j in self.study.adjusted]

    def flat_p_value(self) -> float:
        """Join the test that the ranking beats chance with those of the trends.

        The first finds any pattern. The others use all rows, so they have more power
        where one column matters; and as they are many, they get most of the level.
        """
        of_ranking = np.nan
        if (autoc := self._of_ranking[1]) is not None:
            half = joint_p_value([autoc]) / 2
            of_ranking = half if autoc.value > 0 else 1 - half
        of_columns = [any_p_value([p for *_, p in own]) for own in self.traits]
        return any_p_value([of_ranking, any_p_value(of_columns)], weights=[1, 4])
