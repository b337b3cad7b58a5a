"""Regimes, and the multiply robust scores whose means are the outcomes under them."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from otcate._study._estimate import Estimate
from otcate._study._nuisances import Nuisances
from otcate._study._sampling import Sampling
from otcate._study._study import Study
from otcate._utils._weights import cap_of_weights, effective_size
from otcate.effects._contrasts import OVERLAP, in_target


class Term(NamedTuple):
    """The mean of `values` (outputs by rows), under the row weights times `factor`."""

    factor: np.ndarray
    values: np.ndarray


@dataclass
class Score:
    """A sum of weighted means, of which the first is that of the outcome's errors.

    Each `weight` below may be 0 outside a subgroup.
    """

    terms: list[Term]
    sampling: Sampling

    def estimate(self, weight: np.ndarray, output: int = 0) -> Estimate:
        """Return the sum for one output."""
        means = (
            Estimate.of_mean(values[output], weight * factor, self.sampling)
            for factor, values in self.terms
        )
        return reduce(Estimate.__add__, means)

    def leverage(self, weight: np.ndarray) -> np.ndarray:
        """Return how far the sum moves if a row's outcome rises by 1."""
        own = weight * self.terms[0].factor
        return own / own.sum()

    def by_row(self, weight: np.ndarray) -> np.ndarray:
        """Return an array of outputs by rows, whose weighted mean is that sum."""
        each = (x * self.sampling.normalised(f, weight) for f, x in self.terms)
        return reduce(np.add, each)


class Regime(NamedTuple):
    """The treatment that the outcome responds to, and that which the mediators get."""

    outcome: int
    mediators: int

    def score(self, contrast: "Contrast", y: np.ndarray | None = None) -> Score:
        """Return the score of the mean outcome under this regime.

        `y` has the outputs of the contrast's nuisances, if they are not the study's.
        """
        return contrast.score(self, contrast.study.observed if y is None else y)


def regimes_of(study: Study, direct_at: str) -> list[Regime]:
    """Return control and treatment; with mediators, also the regime that splits."""
    regimes = [Regime(0, 0), Regime(1, 1)]
    if study.sample.roles.mediators:
        regimes.append(Regime(1, 0) if direct_at == "control" else Regime(0, 1))
    return regimes


class Weights(NamedTuple):
    """Each row's `factor`, which is at most `cap`; and the rows that were `capped`."""

    factor: np.ndarray
    cap: np.ndarray
    capped: np.ndarray


@dataclass
class Contrast:
    """One level (group 1) and the control (0), weighted to resemble the `target`.

    Attributes
    ----------
    groups : (ndarray, ndarray)
        The rows of the two groups.
    counted : ndarray of shape (n_rows,)
        How much each row counts in the target.
    """

    study: Study
    level: int
    nuisances: Nuisances
    target: str

    def __post_init__(self) -> None:
        self.groups = self.study.members[0], self.study.members[self.level]
        self.counted = self.members_of(self.target)
        self._known: dict[Regime, Weights] = {}

    def score(self, regime: Regime, y: np.ndarray) -> Score:
        """Answer `Regime.score`."""
        a, b = regime
        m, n = self.nuisances.m[a], self.nuisances.n[a, b]
        if a == b:
            return self.score_of(y, n, a)
        score = self.score_of(m, n, b)
        score.terms.insert(0, Term(self.weights(regime).factor, y - m))
        return score

    @property
    def precision(self) -> np.ndarray:
        """How well each row's score shows an effect that is the same for all."""
        p = self.nuisances.p
        return p[0] * p[1] / (p[0] + p[1])

    @property
    def surprise(self) -> np.ndarray:
        """Each row's treatment, less what its confounders let one expect."""
        p = self.nuisances.p
        return self.study.sample.is_treated - p[1] / p.sum(axis=0)

    def describe_surprise(self, mean: float) -> str:
        """Say what a mean of that shows."""
        return f"the treated share is {100 * mean:+.0f} points"

    def weights(self, regime: Regime) -> Weights:
        """Return what turns the outcome's group into the target under a regime."""
        if regime not in self._known:
            is_member = np.zeros(len(self.study.sample), bool)
            is_member[self.groups[regime.outcome]] = True
            odds, sampling = self.odds(regime, self.target), self.study.sampling
            caps = [
                self._cap(odds[part], is_member[part], part) for part in sampling.parts
            ]
            cap = np.repeat(caps, 1 if len(caps) == 1 else sampling.n_rows)
            capped = np.flatnonzero(is_member & (odds > cap))
            factor = np.minimum(odds, cap) * is_member
            self._known[regime] = Weights(factor, cap, capped)
        return self._known[regime]

    def _cap(self, odds: np.ndarray, is_member: np.ndarray, part: slice) -> float:
        weight = self.study.sample.weight[part]
        own = weight * is_member
        # One huge weight would raise the mean, and with it its own cap.
        mean = min(own @ odds, 2 * weight @ self.counted[part]) / own.sum()
        cap = mean * cap_of_weights(effective_size(own, self.study.sampling.counts))
        return max(cap, 1) if self.target == OVERLAP else cap

    def members_of(self, target: str) -> np.ndarray:
        """Return how much each row counts in any target.

        For the overlap that is ``(t - p_1)**2``. Its mean is the weight ``p_0 p_1``,
        and its noise is that of estimating the weight.
        """
        sample = self.study.sample
        if target != OVERLAP:
            return in_target(sample.is_treated, target)
        own = self.nuisances.chances[sample.level, np.arange(len(sample))]
        return (self.nuisances.overlap / own) ** 2

    def normalised(self, regime: Regime | None) -> np.ndarray:
        """Return a regime's weights, or else the target's, scaled to a mean of 1."""
        factor = self.counted if regime is None else self.weights(regime).factor
        return self.study.sampling.normalised(factor, self.study.sample.weight)

    def odds(self, regime: Regime, target: str) -> np.ndarray:
        """Return the `weights` for all rows and any target, without their cap."""
        (a, b), p, r = regime, self.nuisances.p, self.nuisances.r
        if target == "all":
            odds = 1 / p[b]
        elif target == OVERLAP:
            odds = self.nuisances.overlap / p[b]
        else:
            odds = (p[0] if target == "control" else 1 - p[0]) / p[b]
        return odds if a == b else odds * (r[b] / r[a])

    def balancing(self, group: int) -> np.ndarray:
        """Return the weight that each row would get in a group, for its own mean."""
        regime = Regime(group, group)
        return np.minimum(self.odds(regime, self.target), self.weights(regime).cap)

    def score_of(self, values: np.ndarray, fitted: np.ndarray, group: int) -> Score:
        """Return the score of any variable's mean in a group, given its regression."""
        factor = self.weights(Regime(group, group)).factor
        terms = [Term(factor, values - fitted), Term(self.counted, fitted)]
        return Score(terms, self.study.sampling)
