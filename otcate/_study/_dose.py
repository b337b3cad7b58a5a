"""A study of a dose: all rows as they are, against the same rows after the shift."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from otcate._additive._predictors import Predictors
from otcate._checks._columns import check_far_values
from otcate._checks._hidden import Leftover, check_hidden
from otcate._checks._table import Check
from otcate._doses._checking import balance, check_reach, check_shift
from otcate._doses._sample import DoseSample
from otcate._input import encode_confounders
from otcate._study._dose_nuisances import DoseNuisances, fit_dose_nuisances
from otcate._study._fitter import CrossFitter
from otcate._study._scores import Contrast, Regime, Score, Term, Weights
from otcate._study._study import Study
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._rows import FOR_A_CHECK, draw
from otcate._utils._weights import cap_of_weights, effective_size

AS_OBSERVED, SHIFTED = Regime(0, 0), Regime(1, 1)


@dataclass
class DoseStudy(Study):
    """Its two "groups" are the same rows."""

    sample: DoseSample

    @cached_property
    def members(self) -> list[np.ndarray]:
        return [np.arange(len(self.sample))] * 2

    def is_member(self, level: int) -> np.ndarray:
        return np.ones(len(self.sample), bool)

    def count(self, flags: np.ndarray | None = None) -> str:
        rows = self.members[0] if flags is None else np.flatnonzero(flags)
        return f"{self.sample.n_people(rows):,.0f}"

    def describe_change(self) -> list[str]:
        roles, moves = self.sample.roles, self.sample.moves
        line = f"Treatment: {roles.change}, against each row's own dose (the control)."
        if moves.all() or not roles.shift.amount:
            return [line]
        return [
            line,
            f"Rows that stay, with no effect: {self.count(~moves)}. Their dose would "
            f"leave the range seen, {roles.shift.low:g} to {roles.shift.high:g}.",
        ]

    def describe_held(self, direct_at: str) -> str:
        return f"as at the {'own' if direct_at == 'control' else 'shifted'} dose"


@dataclass
class DoseContrast(Contrast):
    """The scores of a shift (Díaz and Hejazi, 2020). A row that stays keeps its `y`."""

    study: DoseStudy
    nuisances: DoseNuisances  # type: ignore[assignment]

    def score(self, regime: Regime, y: np.ndarray) -> Score:
        fitted, moves = self.nuisances, self.study.sample.moves
        if regime == AS_OBSERVED or not moves.any():
            return Score([Term(self.counted, y)], self.study.sampling)
        own, new = fitted.n if regime == SHIFTED else fitted.m
        if not regime.outcome:
            # The mediators are those of the rows that have the new dose now.
            before = fitted.n - fitted.mean_step
            arrivals = self.weights(SHIFTED).factor - ~moves
            errors = own - fitted.step - before[0]
            new = np.where(moves, before[1], own) + arrivals * errors
        terms = [Term(self.weights(regime).factor, y - own), Term(self.counted, new)]
        return Score(terms, self.study.sampling)

    def weights(self, regime: Regime) -> Weights:
        if regime not in self._known:
            sample, sampling = self.study.sample, self.study.sampling
            odds, moves = self.odds(regime, self.target), sample.moves
            size = effective_size(sample.weight[sampling.parts[0]], sampling.counts)
            cap = cap_of_weights(size)
            parts = [
                balance(odds[rows].clip(0, cap), moves[rows], sample.weight[rows])
                for rows in sampling.parts
            ]
            capped = np.flatnonzero(odds > cap)
            factor = np.concatenate(parts)
            self._known[regime] = Weights(factor, np.array([cap]), capped)
        return self._known[regime]

    def odds(self, regime: Regime, target: str) -> np.ndarray:
        """Return how much each row stands for those that move, under a regime."""
        p, q, moves = self.nuisances.p, self.nuisances.q, self.study.sample.moves
        if regime.outcome:
            return p[0] if regime.mediators else p[0] * q[0]
        return moves / (q[1] if regime.mediators else 1.0)

    @property
    def precision(self) -> np.ndarray:
        return np.ones(len(self.study.sample))

    @property
    def surprise(self) -> np.ndarray:
        """The weights less 1, scaled to vary as much as a coin's 0 and 1 do."""
        excess = self.weights(SHIFTED).factor - 1
        return excess / (2 * excess.std() or 1)

    def describe_surprise(self, mean: float) -> str:
        return "the doses differ"


class DoseFitter(CrossFitter):
    """What every question about a dose starts from."""

    study: DoseStudy

    @cached_property
    def nuisances(self) -> list[DoseNuisances]:  # type: ignore[override]
        return fit_dose_nuisances(self.study)

    def contrasts(self, target: str) -> list[Contrast]:
        return [DoseContrast(self.study, 1, self.nuisances[0], target)]

    def _check_models(self, study: Any, nuisances: list[Any]) -> Iterator[Check]:
        sample, (fitted,) = study.sample, nuisances
        yield check_far_values(sample.dose, sample.roles.dose_name, "The dose")
        rows = np.arange(len(sample))[draw(sample, FOR_A_CHECK)]
        some, observed = sample.take(rows), study.observed[:, rows].T
        if not (some.moves.any() and (given := encode_confounders(some)).columns):
            return
        # In this unit, the slope of the outcome on the dose is the average effect.
        unit = np.average(some.new_dose - some.dose, weights=some.weight)
        dose = (some.dose - some.dose.mean()) / unit
        predictors = Predictors(given.columns, some.weight, None, given.factors)
        usual = AdditiveLearner(predictors).fit(dose)[0].predict(given.columns)
        errors = observed - fitted.n[0, :, rows]
        left = Leftover(some, given, observed, errors, usual, True, fitted.caps, dose)
        yield from check_hidden(left, "effect")

    def check_overlap(
        self, contrast: Contrast, regimes: list[Regime], weight: np.ndarray, name: str
    ) -> Iterator[Check]:
        is_beyond = self.nuisances[0].is_beyond[: len(regimes) - 1]
        return check_reach(self.study.sample, list(is_beyond), weight, name)

    def check_categories(self, contrast: Contrast) -> Iterator[Check]:
        """Check the doses that many rows share."""
        return check_shift(self.study.part(0).sample)


def fitter_of(study: Study) -> CrossFitter:
    """Return the fitter that suits a study."""
    return DoseFitter(study) if isinstance(study, DoseStudy) else CrossFitter(study)
