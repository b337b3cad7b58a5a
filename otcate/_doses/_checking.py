"""Whether the data can tell what a shift does, and whether a fit has used them well."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from otcate._additive._predictors import Predictors
from otcate._checks._table import SMALL_GAP, SURE, TOLERATED_SHARE, Check
from otcate._doses._odds import ShiftOdds
from otcate._doses._sample import DoseSample
from otcate._input import Encoded, encode_confounders, with_mediators
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._messages import listing
from otcate._utils._weights import cap_of_weights, moments, rare_weight
from otcate.exceptions import ConfoundingWarning, OverlapWarning

_EXTRAPOLATES = "So the effect extrapolates there, and rests on the form of the models."
_EMPTIER = 20  # A heap has no match at a dose that so many times fewer rows have.


@dataclass
class Ratios:
    """The odds of a shift for each row, given some columns.

    Attributes
    ----------
    own, new : ndarray of shape (n_rows,)
        At its own dose, where it is 0 if no row can arrive; and at its new one.
    is_beyond : ndarray of shape (n_rows,)
        Whether the row moves to a dose at which its like are not seen.
    """

    own: np.ndarray
    new: np.ndarray
    is_beyond: np.ndarray

    @classmethod
    def of(cls, odds: ShiftOdds, own: np.ndarray, new: np.ndarray) -> Self:
        """Complete what a classifier has predicted."""
        sample, every = odds.sample, np.arange(len(own))
        most = rare_weight(sample.size_under(sample.weight))
        is_beyond = (new > most) | odds.law.is_beyond(sample.new_dose, every, most)
        return cls(own * odds.can_be_reached(), new, is_beyond & sample.moves)

    @classmethod
    def fit(cls, sample: DoseSample, given: Encoded) -> Self:
        """Fit and predict the same rows, which will do for a check."""
        odds, every = ShiftOdds(sample, given, sample.weight), np.arange(len(sample))
        model = odds.fit(sample.weight)
        doses = sample.dose, sample.new_dose
        return cls.of(odds, *(odds.at(model, dose, every) for dose in doses))


def balance(odds: np.ndarray, moves: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return how many each row stands for after a shift; the mean of that is 1.

    By its `odds` it stands for those who arrive at its dose; if it stays, for itself.
    """
    odds = odds if odds.any() else moves  # All go to doses that nobody has.
    return odds * (weight @ moves / (weight @ odds or 1)) + ~moves


def check_shift(sample: DoseSample) -> Iterator[Check]:
    """Check that some rows move, and that no heap moves to where nobody is."""
    shift, weight, name = sample.roles.shift, sample.weight, sample.roles.dose_name
    staying = np.average(~sample.moves, weights=weight) * bool(shift.amount)
    yield Check(
        "rows that stay",
        name,
        staying,
        np.nextafter(1, 0) if sample.moves[weight > 0].any() else 0,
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
    is_heap[is_heap] = [_EMPTIER * (shares @ own) for own in arrivals] < shares[is_heap]
    moves = (f"{v:g} to {v + shift.amount:g}" for v in values[is_heap])
    yield Check(
        "heap moved",
        name,
        shares[is_heap].sum(),
        0,
        f"The shift moves {shares[is_heap].sum():.0%} of the rows from a heap to a "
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
    for own in with_all if share <= limit else ():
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
    """The checks of a fit that need regressions, on some of its rows."""

    sample: DoseSample

    @cached_property
    def _given(self) -> Encoded:
        return encode_confounders(self.sample)

    @cached_property
    def _ratios(self) -> Ratios:
        return Ratios.fit(self.sample, self._given)

    def overlap(self, *, of_split: bool) -> Iterator[Check]:
        """Check the confounders; and for the split of an effect, the mediators."""
        sample, is_beyond = self.sample, [self._ratios.is_beyond]
        if of_split and sample.roles.mediators:
            every = with_mediators(self._given, sample)
            is_beyond.append(Ratios.fit(sample, every).is_beyond)
        return check_reach(sample, is_beyond, sample.weight, "confounders")

    def weights(self) -> np.ndarray:
        """Return what makes the rows, as they are, resemble those after the shift."""
        sample = self.sample
        own = self._ratios.own.clip(0, cap_of_weights(sample.size_under(sample.weight)))
        return balance(own, sample.moves, sample.weight)

    def agreement(self, y: np.ndarray, effects: np.ndarray) -> Iterator[Check]:
        """Compare the mean of the rows' `effects` on `y` with a robust estimate.

        That one needs neither the map nor the fit's outcome model.
        """
        sample, weight, (columns, factors) = (
            self.sample,
            self.sample.weight,
            self._given,
        )
        before, after = (
            [*columns, *sample.roles.shift.columns(dose)]
            for dose in (sample.dose, sample.new_dose)
        )
        predictors = Predictors(before, weight, None, factors)
        (fit,) = AdditiveLearner(predictors, boost=True).fit(y)
        own = fit.predict(before)
        gaps = effects - (fit.predict(after) - own) - (self.weights() - 1) * (y - own)
        gap, share = np.average(gaps, weights=weight), weight / weight.sum()
        error = np.linalg.norm(sample.per_person(share * (gaps - gap)))
        size = max(
            np.average(np.abs(effects), weights=weight),
            moments(y, weight)[1] ** 0.5 / 10,
        )
        yield Check(
            "hidden bias",
            "effect",
            abs(gap),
            max(SURE * error, 2 * SMALL_GAP * size),
            f"The rows' effects average {share @ effects:.3g}, but an estimate that "
            f"needs no map gives {share @ effects - gap:.3g}.",
            "So the outcome model or a mediator's law misses how the dose acts. Try "
            "the default model, and take the log of a very skewed column. "
            "`average_effects` corrects such a bias.",
            ConfoundingWarning,
        )
