"""The robust scores that `effect_scorer` compares a model's effects with."""

from collections.abc import Iterator
from typing import NamedTuple

import joblib
import numpy as np

from otcate._additive._fitted import AdditiveFit, Prepared
from otcate._additive._predictors import Predictors
from otcate._input import (
    Encoded,
    Origin,
    Sample,
    encode_confounders,
    encode_dates,
    holds_dates,
    with_mediators,
)
from otcate._study._folds import fit_folds, make_folds
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._weights import NEGLIGIBLE, effective_size
from otcate.transport._base import branches, fit_sample
from otcate.transport._conditional import ConditionalTransport

N_FOLDS = 5
_MOST_REMEMBERED = 10
_remembered: dict[str, "Reference"] = {}


class ScoredMoves(NamedTuple):
    """Ways in which rows may move: each one's row, its chance, and its two mediators.

    Given those, the mean of the `scores` (ways by outputs) is the true effect.
    """

    rows: np.ndarray
    probability: np.ndarray | float
    as_control: np.ndarray
    as_treated: np.ndarray
    scores: np.ndarray


def reference_for(sample: Sample, observed: np.ndarray) -> "Reference":
    """Fit the reference, or recall it: a search asks once for each candidate."""
    roles, table = sample.roles, sample.table
    parts = sample.mediators, sample.level, sample.weight, observed, roles.levels
    columns = [table.column(j) for j in roles.exogenous]
    kinds = [(table.is_categorical(j), table.categories(j)) for j in roles.covariates]
    key = joblib.hash([parts, columns, kinds, roles.names, roles.mediators])
    reference = _remembered.pop(key, None) or Reference(sample, observed)
    _remembered[key] = reference
    for old in list(_remembered)[:-_MOST_REMEMBERED]:
        _remembered.pop(old, None)
    return reference


class Reference:
    """The default map, and the default models fitted without each fold.

    `observed` is the outcome as numbers, of shape (n_rows, n_outputs).
    """

    def __init__(self, sample: Sample, observed: np.ndarray) -> None:
        confounders, self.n_outputs = _confounders(sample), observed.shape[1]
        is_binary = np.isin(observed, (0, 1)).all()
        n_classes = max(self.n_outputs, 2) if is_binary else None
        y = observed.argmax(axis=1) if self.n_outputs > 1 else observed[:, 0]
        every = with_mediators(confounders, sample)
        outcome = _learner(every, sample, sample.is_treated, n_classes)
        treatment = _learner(confounders, sample, None, 2)
        chance = np.empty((2, len(sample)))

        def fit(weight: np.ndarray, test: np.ndarray) -> list[AdditiveFit]:
            propensity = treatment.fit(sample.level, weight)
            chance[:, test] = treatment.predict(propensity, test)
            return outcome.fit(y, weight)

        rng = np.random.default_rng(0)
        origin = Origin(np.arange(len(sample)), sample.table)
        folds = make_folds(sample, origin, N_FOLDS, 1, rng, split_clusters=False)
        self.fold, self.models = folds[0], fit_folds(fit, sample.weight, folds, 1)
        self.transport = None
        if sample.roles.mediators:
            self.transport = fit_sample(ConditionalTransport(), sample)

        # Each row's own error, weighted so that its group stands for all rows.
        self.errors = np.empty(observed.shape)
        for group, rows in sample.split():
            own, columns = sample.weight[rows], [x[rows] for x in every.columns]
            cap = sample.weight.sum() / own.sum() * effective_size(own) ** 0.5
            factor = np.minimum(1 / chance[group, rows].clip(NEGLIGIBLE), cap)
            errors = observed[rows] - self._m(group, rows, columns)
            self.errors[rows] = (factor if group else -factor)[:, None] * errors

    def _m(self, group: int, rows: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
        """Return a group's held-out expected outcomes for rows with these columns."""
        means = np.empty((len(rows), self.n_outputs))
        for (_, fold), models in self.models.items():
            if len(own := np.flatnonzero(self.fold[rows] == fold)):
                given = Prepared(x[own] for x in columns)
                found = models[group].predict(given, len(own))
                means[own] = found.reshape(len(own), -1)[:, -self.n_outputs :]
        return means

    def ways(self, sample: Sample) -> Iterator[ScoredMoves]:
        """Yield, in batches, every way in which the rows of the fit may move."""
        confounders, still = _confounders(sample), [(None, 1.0, sample.mediators)]
        moves = branches(self.transport, sample) if self.transport else still
        for listed, probability, moved in moves:
            rows = np.arange(len(sample)) if listed is None else listed
            own, is_treated = sample.mediators[rows], sample.is_treated[rows, None]
            both = np.where(is_treated, moved, own), np.where(is_treated, own, moved)
            fixed = [x[rows] for x in confounders.columns]
            control, treated = (self._m(k, rows, [*fixed, *both[k].T]) for k in (0, 1))
            scores = treated - control + self.errors[rows]
            yield ScoredMoves(rows, probability, *both, scores)


def _confounders(sample: Sample) -> Encoded:
    """Return them with any dates, which a candidate may read."""
    columns, factors = encode_confounders(sample)
    for j in sample.roles.exogenous:
        if holds_dates(sample.table, j):
            columns += encode_dates(sample.table, j)
    return Encoded(columns, factors)


def _learner(
    given: Encoded, sample: Sample, groups: np.ndarray | None, n_classes: int | None
) -> AdditiveLearner:
    predictors = Predictors(given.columns, sample.weight, groups, given.factors)
    return AdditiveLearner(
        predictors, n_classes=n_classes, within_range=True, boost=True
    )
