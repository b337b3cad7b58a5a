"""Whether the data can tell what a shift does, and whether a fit has used them well."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otcate._additive._predictors import Predictors
from otcate._checks._table import SURE, TOLERATED_SHARE, Check
from otcate._doses._odds import Ratios, ShiftOdds
from otcate._doses._sample import DoseSample
from otcate._input import Encoded, encode_confounders
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._messages import listing
from otcate._utils._weights import cap_of_weights, moments
from otcate.exceptions import ConfoundingWarning, OverlapWarning

_EXTRAPOLATES = "So the effect extrapolates there, and rests on the form of the models."
_EMPTIER = 20  # A heap has no match at a dose that so many times fewer rows have.
_SMALL = 0.1  # A bias beside the effects; and an effect beside the outcome's deviation.


def balance(odds: np.ndarray, moves: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return how many each row stands for after a shift; the mean of that is 1.

    By its `odds` it stands for those who arrive at its dose; if it stays, for itself.
    """
    odds = odds if odds.any() else moves  # All go to doses that nobody has.
    return odds * (weight @ moves / (weight @ odds or 1)) + ~moves


def check_shift(sample: DoseSample) -> Iterator[Check]:
    """Check that some rows move, and that no heap moves to where nobody is."""
    shift, weight, name = sample.roles.shift, sample.weight, sample.roles.dose_name
    moves_none = shift.amount and not sample.moves[weight > 0].any()
    yield Check(
        "rows that stay",
        name,
        np.average(~sample.moves, weights=weight),
        0 if moves_none else 1,
        f"No row moves: {sample.roles.change} lies outside the range of the doses, "
        f"{shift.low:g} to {shift.high:g}, for all of them.",
        "So every effect is 0. Choose a smaller `shift`, in the unit that the dose has "
        "when it reaches this estimator.",
        OverlapWarning,
    )
    values, codes = factorize(sample.dose)
    shares = np.bincount(codes, weight) / weight.sum()
    is_heap = (shares > TOLERATED_SHARE) & (shift.apply(values) != values)
    is_heap &= np.bincount(codes, sample.counts) >= ENOUGH_ROWS
    arrivals = shift.flags(values, values[is_heap] + shift.amount)
    already_there = np.array([shares @ flags for flags in arrivals])
    lonely = np.flatnonzero(is_heap)[_EMPTIER * already_there < shares[is_heap]]
    moves = (f"{v:g} to {v + shift.amount:g}" for v in values[lonely])
    yield Check(
        "heap moved",
        name,
        shares[lonely].sum(),
        0,
        f"The shift moves {shares[lonely].sum():.0%} of the rows from a heap to a "
        f"dose that hardly anyone has: from {listing(moves, 3)}.",
        f"{_EXTRAPOLATES} Choose a `shift` that leads to doses that people have, or "
        "one that leaves the heap where it is.",
        OverlapWarning,
    )


def check_reach(
    sample: DoseSample, is_beyond: list[np.ndarray], weight: np.ndarray, name: str
) -> Iterator[Check]:
    """Check the share of the rows with `weight`, called `name`, that move too far.

    `is_beyond` flags them given the confounders, and perhaps given all columns.
    """
    limit = TOLERATED_SHARE + ENOUGH_ROWS / sample.size_under(weight)
    share, *with_all = (float(np.average(own, weights=weight)) for own in is_beyond)
    yield Check(
        "overlap",
        name,
        share,
        limit,
        f"The shift takes {share:.0%} of the rows beyond the doses that are seen for "
        f"people like them ({name}).",
        f"{_EXTRAPOLATES} Choose a smaller `shift`. If the confounders nearly decide "
        "the dose, no data can show its effect.",
        OverlapWarning,
    )
    if with_all and share <= limit:
        (own,) = with_all
        yield Check(
            "overlap",
            "mediators",
            own,
            limit,
            f"The shift takes {own:.0%} of the rows beyond the doses that are seen for "
            "people with their mediators.",
            "So `direct` and `indirect` extrapolate there; their sum, `effect`, does "
            "not. Choose a smaller `shift`.",
            OverlapWarning,
        )


@dataclass
class Review:
    """The checks of a fit that need regressions, on some of its rows.

    `of_split` says whether its effects are split into a direct and an indirect part.
    """

    sample: DoseSample
    of_split: bool = False

    @cached_property
    def _given(self) -> Encoded:
        return encode_confounders(self.sample)

    @cached_property
    def _ratios(self) -> Ratios:
        """They are fitted on the rows that they are for, which will do for a check."""
        odds = ShiftOdds(self.sample, self._given, with_mediators=self.of_split)
        return odds.ratios(*odds(self.sample.weight, np.arange(len(self.sample))))

    def overlap(self) -> Iterator[Check]:
        """Check how far the shift takes the rows."""
        has_split = self.of_split and bool(self.sample.roles.mediators)
        is_beyond = list(self._ratios.is_beyond[: 2 if has_split else 1])
        return check_reach(self.sample, is_beyond, self.sample.weight, "confounders")

    def weights(self) -> np.ndarray:
        """Return what makes the rows, as they are, resemble those after the shift."""
        sample = self.sample
        cap = cap_of_weights(sample.size_under(sample.weight))
        return balance(self._ratios.p[0].clip(0, cap), sample.moves, sample.weight)

    def agreement(self, y: np.ndarray, effects: np.ndarray) -> Iterator[Check]:
        """Compare the mean of the rows' `effects` on `y` with a robust estimate.

        That one needs neither the map nor the fit's outcome model.
        """
        sample, (columns, factors) = self.sample, self._given
        weight, share = sample.weight, sample.weight / sample.weight.sum()
        before, after = (
            [*columns, *sample.roles.shift.columns(dose)] for dose in sample.both_doses
        )
        predictors = Predictors(before, weight, None, factors)
        (fit,) = AdditiveLearner(predictors, boost=True).fit(y)
        own = fit.predict(before)
        gaps = effects - (fit.predict(after) - own) - (self.weights() - 1) * (y - own)
        gap = share @ gaps
        error = np.linalg.norm(sample.per_person(share * (gaps - gap)))
        size = max(share @ np.abs(effects), _SMALL * moments(y, weight)[1] ** 0.5)
        yield Check(
            "hidden bias",
            "effect",
            abs(gap),
            max(SURE * error, _SMALL * size),
            f"The rows' effects average {share @ effects:.3g}, but an estimate that "
            f"needs no map gives {share @ effects - gap:.3g}.",
            "So the outcome model or a mediator's law misses how the dose acts. Try "
            "the default model, and take the log of a very skewed column. "
            "`average_effects` corrects such a bias.",
            ConfoundingWarning,
        )
