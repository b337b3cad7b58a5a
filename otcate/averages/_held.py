"""The mean outcomes if one mediator were set to the same value for all."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple, Self

import numpy as np

from otcate._checks._table import TOLERATED_SHARE, Check
from otcate._input import with_mediators
from otcate._laws._ties import HEAVY_AT_AN_END, find_ties
from otcate._study._checking import unmatched
from otcate._study._folds import Predictions, predict_held_out
from otcate._study._nuisances import (
    default_learner,
    default_outcome_learner,
    regress_each,
)
from otcate._study._scores import Contrast, Regime, Score, Term
from otcate._study._study import Study
from otcate._utils._levels import (
    ENOUGH_ROWS,
    FEW_VALUES,
    distinct,
    distinct_rows,
    factorize,
)
from otcate._utils._messages import listing, plain, quoted
from otcate._utils._types import Label
from otcate._utils._weights import NEGLIGIBLE
from otcate.exceptions import OverlapWarning

_MERGE = "Merge rare values."


class Held(NamedTuple):
    """A mediator's position and `value`, and the mediators that come before it."""

    position: int
    value: Label
    earlier: tuple[int, ...]

    @classmethod
    def of(
        cls, study: Study, position: int, value: Label, earlier: tuple[int, ...]
    ) -> Self:
        """Check that each group has the value."""
        sample, label = study.sample, study.sample.table.label(position)
        roles, ones = sample.roles, np.ones(len(sample))
        values, codes = factorize(_as_given(study, position))
        x = sample.mediators[:, roles.mediators.index(position)]
        ties = partial(find_ties, x, sample.weight, ones, sample.is_treated)
        is_labelled = position in roles.levels or len(values) <= FEW_VALUES
        if not (is_labelled or ties(HEAVY_AT_AN_END).matter):
            curve = f"Or read `direct` in effect_curve({label})."
            if len(roles.mediators) > 1:
                curve += (
                    " But that holds the other mediators too: it is another effect."
                )
            raise ValueError(
                f"`mediator_at` sets {label}, which is continuous, so hardly any row "
                f"has one value. Cut it into a few levels. {curve}"
            )
        if not (found := [own for own in values if _is_same(own, value)]):
            common = values[np.bincount(codes, sample.counts) >= 2 * ENOUGH_ROWS]
            remedy = f"Choose one of {quoted(common)}." if len(common) else _MERGE
            raise ValueError(
                f"`mediator_at` sets {label} to {value!r}, which no row has. {remedy}"
            )
        held = cls(position, plain(found[0]), earlier)
        held.check_counts(study, np.zeros(len(sample), int), [""])
        return held

    def flags(self, study: Study) -> np.ndarray:
        """Flag the rows that have the value."""
        return _as_given(study, self.position) == self.value

    def words(self, study: Study) -> str:
        """Return ``"m = 0"``."""
        value = self.value
        shown = f"{value:.7g}" if isinstance(value, float) else repr(value)
        return f"{study.sample.roles.names[self.position]} = {shown}"

    def check_counts(self, study: Study, codes: np.ndarray, where: list[str]) -> None:
        """Raise if a group hardly has the value, in one of some sets of rows."""
        units, flags = study.sampling.unit_name, self.flags(study)
        for level in range(len(study.members)):
            counts = study.fewest_units(level, codes, len(where), among=flags)
            if counts.min() < ENOUGH_ROWS:
                group = study.sample.roles.group_name(level) + where[counts.argmin()]
                raise ValueError(
                    f"`mediator_at` sets {self.words(study)}, but too few {units} of "
                    f"the {group} have that value: {counts.min():.0f}, where "
                    f"{ENOUGH_ROWS} are needed. Choose a value that all groups have, "
                    f"if there are enough {units} for that. {_MERGE}"
                )


def _as_given(study: Study, j: int) -> np.ndarray:
    """Return a mediator as the user gave it, if a Pipeline has only recoded it."""
    inner = study.sample.table.column(j)
    if study.before_steps is None or (outer := study.source_of(j)) is None:
        return inner
    n_pairs = len(distinct_rows([inner, outer])[0])
    return outer if n_pairs == len(distinct(inner)) == len(distinct(outer)) else inner


def _is_same(own: Label, value: Label) -> bool:
    """Whether a column's value is the user's; float32 has fewer digits than that."""
    if isinstance(own, np.float32) and isinstance(value, Real):
        return bool(own == np.float32(value))
    return (plain(own) == plain(value)) is True


def fit_held(study: Study, held: Held, level: int) -> Predictions:
    """Cross-fit, in each of two groups, the regressions of a `HeldContrast`."""
    fit = _FoldFit(study, held, level)
    return predict_held_out(fit, study.sample.weight, study.folds, study.n_jobs)


class _FoldFit:
    """The learners of `HeldContrast.fitted`. Without earlier mediators, `n` is `m`."""

    def __init__(self, study: Study, held: Held, level: int) -> None:
        confounders, self.flags = study.confounders(), held.flags(study)
        given = with_mediators(confounders, study.sample, held.earlier)
        weight, self.n_outputs = study.sample.weight * self.flags, len(study.observed)
        self.m, self.y = default_outcome_learner(study, given, level, weight)
        self.chance = default_learner(study, given, level, by_group=True, n_classes=2)
        make = partial(default_learner, study, confounders, level, by_group=True)
        self.n = [make() for _ in range(2 * self.n_outputs)] if held.earlier else []

    def __call__(self, weight: np.ndarray, test: np.ndarray) -> Predictions:
        rows = np.arange(len(weight)) if self.n else test
        m = self.m.predict(self.m.fit(self.y, weight), rows)[:, -self.n_outputs :]
        fits = self.chance.fit(1 * self.flags, weight)
        found: Predictions = {"chance": self.chance.predict(fits, test)[:, 1]}
        if not self.n:
            return found | {"m": m, "n": m}
        n = regress_each(self.n, np.concatenate(m), weight, test)
        n = n.reshape(2, 2, self.n_outputs, -1)  # Each group's mean of each group's m.
        return found | {"m": m[..., test], "n": n[[0, 1], [0, 1]]}


@dataclass
class HeldContrast(Contrast):
    """Two groups' rows with the value, weighted to resemble the target.

    Attributes
    ----------
    fitted : dict of ndarray, with the groups on the first axis
        Given the confounders and the earlier mediators: the `chance` of the value, and
        the expected outcome `m` with it. Then `n`, its mean given the confounders.
    """

    held: Held
    fitted: Predictions

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole = Contrast(self.study, self.level, self.nuisances, self.target)
        flags = self.held.flags(self.study)
        control, treated = (rows[flags[rows]] for rows in self.groups)
        self.groups = control, treated

    def odds(self, regime: Regime, target: str) -> np.ndarray:
        chance = self.fitted["chance"][regime.outcome].clip(NEGLIGIBLE)
        return super().odds(regime, target) / chance

    def score(self, regime: Regime, y: np.ndarray) -> Score:
        m, n = (self.fitted[name][regime.outcome] for name in "mn")
        score = self._whole.score_of(m, n, regime.outcome)
        errors = Term(self.weights(regime).factor, y - m)
        return replace(score, terms=[errors, *score.terms])

    def check(self) -> Check:
        """Check that rows with the value are seen among all kinds of people."""
        weight, words = self.study.sample.weight, self.held.words(self.study)
        shares = [unmatched(self, Regime(a, a), self.target, weight) for a in (0, 1)]
        name = self.study.sample.roles.group_name
        lacking = [name(a * self.level) for a in (0, 1) if shares[a] > TOLERATED_SHARE]
        return Check(
            "overlap",
            f"rows with {words}",
            max(shares),
            TOLERATED_SHARE,
            f"For {max(shares):.0%} of the rows, people like them hardly ever have "
            f"{words} in the {listing(lacking)}.",
            "So `controlled_direct` extrapolates, and its interval is too narrow. "
            "Choose a commoner value in `mediator_at`.",
            OverlapWarning,
        )
