"""Ratios of two densities, as the odds of a classifier.

The classifier tells rows with another dose from rows with their own. Left alone, it
finds only what is plain to see, and so misses how a skewed dose depends on the other
columns. So it also gets the ratio that a working model gives, and corrects that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._additive._predictors import Predictors
from otcate._doses._law import WorkingLaw
from otcate._doses._sample import DoseSample
from otcate._doses._shift import find_heaps
from otcate._input import Encoded
from otcate._ot._univariate import quantile
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._levels import factorize, is_two_valued
from otcate._utils._weights import NEGLIGIBLE, rare_weight

_LARGEST_GUESS = 6.0  # On the scale of log odds.
_MOST_TIED = 500  # No spline could tell more doses apart.
_TIE_WIDTH = 100  # Doses are tied on a grid of so many times `Shift.rounding`.


@dataclass
class Odds:
    """A classifier of each row twice: first at its own dose, and then at another.

    Attributes
    ----------
    learner : AdditiveLearner or None
        None if one of the two kinds has no rows.
    counted : ndarray of shape (2, n_rows)
        How much it learns from each, from 0 to 1.
    """

    learner: AdditiveLearner | None
    counted: np.ndarray

    @classmethod
    def of(
        cls,
        both: Sequence[Sequence[np.ndarray]],
        factors: list[int],
        counted: np.ndarray,
        weight: np.ndarray,
        counts: np.ndarray | None,
        clusters: np.ndarray | None = None,
    ) -> "Odds":
        """Prepare it, given the columns at both doses."""
        if not (counted @ weight).all():
            return cls(None, counted)
        predictors = Predictors(
            list(map(np.concatenate, zip(*both, strict=True))),
            (weight * counted).ravel(),
            factors=factors,
            counts=None if counts is None else np.tile(counts, 2),
        )
        learner = AdditiveLearner(
            predictors, n_classes=2, clusters=clusters, within_range=True
        )
        return cls(learner, counted)

    def fit(self, weight: np.ndarray) -> AdditiveFit | None:
        """Fit under weights for the rows, or for each of their two copies."""
        both = weight * self.counted
        if self.learner is None or not both.any(axis=1).all():
            return None
        return self.learner.fit(np.arange(2).repeat(both.shape[1]), both.ravel())[0]

    def at(self, model: AdditiveFit | None, rows: np.ndarray) -> np.ndarray:
        """Return an array of the two doses by these rows."""
        if model is None or self.learner is None:
            return np.ones((2, len(rows)))
        both = np.r_[rows, rows + self.counted.shape[1]]
        columns = [x[both] for x in self.learner.predictors.columns]
        return odds_of(model, columns).reshape(2, -1)


def odds_of(model: AdditiveFit, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return the odds of the second class."""
    chances = model.predict(columns).clip(NEGLIGIBLE)
    return chances[:, 1] / chances[:, 0]


class Ratios(NamedTuple):
    """Each row's ratios, in arrays of shape (2, n_rows).

    Attributes
    ----------
    p : ndarray
        At its own dose and at its new one: the density of the rows that arrive there,
        over that of the rows that are there, given the confounders.
    q : ndarray
        The factor by which the mediators change that.
    is_beyond : ndarray
        Whether it moves to a dose at which its like are not seen: given the
        confounders, and given the mediators too.
    """

    p: np.ndarray
    q: np.ndarray
    is_beyond: np.ndarray


class ShiftOdds:
    """A learner of the `Ratios` of a shift.

    The ratio given all columns is not fitted anew, but as a factor on the first. Two
    separate fits would differ by their noise, and that would pass for mediation.
    """

    name = "default GAM"

    def __init__(
        self,
        sample: DoseSample,
        given: Encoded,
        counts: np.ndarray | None = None,
        *,
        with_mediators: bool = True,
    ) -> None:
        shift, weight, doses = sample.roles.shift, sample.weight, sample.both_doses
        law = WorkingLaw.fit(sample.dose, np.array(shift.heaps), given, weight)
        marks, both = shift.marks(sample.dose), []
        for dose in doses:
            now = law.place(dose, given.columns)
            before = law.place(dose - shift.amount, given.columns)
            guess = _kept_small(before.log_density - now.log_density)
            own = dose, *shift.flags(dose, marks), now.noise, guess
            both.append([*given.columns, *own])
        self.sample, self._rarity = sample, now.rarity  # That of the new doses.
        counted = np.array([shift.can_be_reached(sample.dose), sample.moves])
        ties = _ties(sample)
        self._first = Odds.of(both, given.factors, counted, weight, counts, ties)
        self._second = Odds(None, counted)
        if with_mediators and sample.roles.mediators:
            both = _describe_mediators(sample, given)
            self._second = Odds.of(both, [], counted, weight, counts, ties)

    def __call__(self, weight: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Fit the rows of positive weight, and return `p` and `q` at these rows."""
        first, second = self._first, self._second
        model, of_mediators = first.fit(weight), None
        if second.learner:
            # These weights take out what the first has found.
            own, new = first.at(model, np.arange(len(weight)))
            of_mediators = second.fit(2 * weight * [own / (1 + own), 1 / (1 + new)])
        return np.array([first.at(model, rows), second.at(of_mediators, rows)])

    def ratios(self, p: np.ndarray, q: np.ndarray) -> Ratios:
        """Complete what was predicted for all rows."""
        sample = self.sample
        most = rare_weight(sample.size_under(sample.weight))
        is_beyond = np.maximum(p[1], self._rarity) > most
        is_beyond = np.array([is_beyond, is_beyond | (p[1] * q[1] > most)])
        reached = self._first.counted[0]
        return Ratios(np.array([p[0] * reached, p[1]]), q, is_beyond & sample.moves)


def _ties(sample: DoseSample) -> np.ndarray | None:
    """Return a code for each row's two doses, if doses are often equal.

    The rows of a dose that is only a shifted one, or never, count as a cluster. Or
    else the classifier would learn by heart which doses fall between the others.
    Where a dose is of both kinds, its ratio is real, and each row counts for itself.
    """
    in_roundings = np.concatenate(sample.both_doses) / sample.roles.shift.rounding
    values, codes = factorize(np.rint(in_roundings / _TIE_WIDTH))
    if len(values) >= min(_MOST_TIED, len(sample)):
        return None
    own, new = np.split(codes, 2)
    is_shared = np.isin(codes, np.intersect1d(own, new[sample.moves]))
    rows = len(values) + np.tile(np.arange(len(sample)), 2)
    return factorize(np.where(is_shared, rows, codes))[1]


def _describe_mediators(sample: DoseSample, given: Encoded) -> list[list[np.ndarray]]:
    """Return, for both doses, how the mediators fit that and the dose before it."""
    shift, doses = sample.roles.shift, sample.both_doses
    both = [shift.columns(dose) for dose in doses]
    parents = Encoded([*given.columns, *both[0]], given.factors)
    steps = [sample.dose - shift.amount, *doses]
    for j, x in zip(sample.roles.mediators, sample.mediators.T, strict=True):
        has_labels = j in sample.roles.levels or is_two_valued(x)
        heaps = np.unique(x) if has_labels else np.array(find_heaps(x, sample.weight))
        law = WorkingLaw.fit(x, heaps, parents, sample.weight)
        places = [law.place(x, [*given.columns, *shift.columns(d)]) for d in steps]
        for columns, before, now in zip(both, places, places[1:], strict=False):
            columns += [now.noise, _kept_small(before.log_density - now.log_density)]
    return both


def _kept_small(guess: np.ndarray) -> np.ndarray:
    return guess.clip(-_LARGEST_GUESS, _LARGEST_GUESS)


class MarginalOdds:
    """A learner of the density of a dose among all, over that among people like one."""

    def __init__(
        self,
        sample: DoseSample,
        given: Encoded,
        weight: np.ndarray,
        counts: np.ndarray | None,
    ) -> None:
        self._given, self._shift = given.columns, sample.roles.shift
        heaps = np.array(self._shift.heaps)
        self._law = WorkingLaw.fit(sample.dose, heaps, given, weight)
        self._overall = self._law.without_parents(sample.dose, weight)
        doses = sample.dose, _dealt(sample.dose, weight)
        both = [self._columns(dose, slice(None)) for dose in doses]
        counted = np.ones((2, len(weight)), bool)
        self.odds = Odds.of(both, given.factors, counted, weight, counts)

    def _columns(self, dose: np.ndarray, rows: np.ndarray | slice) -> list[np.ndarray]:
        given = [x[rows] for x in self._given]
        own, overall = self._law.place(dose, given), self._overall.place(dose, [])
        guess = _kept_small(overall.log_density - own.log_density)
        return [*given, *self._shift.columns(dose), own.noise, guess]

    def rarity(self, model: AdditiveFit, dose: float, rows: np.ndarray) -> np.ndarray:
        """Return how many times rarer a dose is for each of these rows than for all."""
        doses = np.full(len(rows), dose)
        of_law = self._law.place(doses, [x[rows] for x in self._given]).rarity
        return np.maximum(of_law, odds_of(model, self._columns(doses, rows)))


def _dealt(dose: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Deal the doses out anew: evenly, and without regard to the other columns."""
    values, codes = factorize(dose)
    order = np.random.default_rng(0).permutation(len(weight))
    ranks, own = np.empty(len(weight)), weight[order]
    ranks[order] = (own.cumsum() - own / 2) / own.sum()
    return quantile((values, np.bincount(codes, weight)), ranks)
