"""The rows, ranked by an effect that was predicted without them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import xlogy

from otcate._study._folds import fit_folds
from otcate._study._nuisances import default_learner
from otcate._study._study import Study
from otcate._utils._levels import factorize

_MOST_STAGES = 5  # More folds are merged, as a ranking needs many rows.


@dataclass(frozen=True)
class Ranking:
    """Each row's predicted effect, and its place among the rows of its stage.

    The stages are the folds, in their order. Each is predicted by a model of the
    earlier ones. With models of all other folds, the folds' errors would be correlated,
    and a test would raise twice the false alarms.

    Attributes
    ----------
    stage : ndarray of shape (n_rows,)
        The first, 0, has no model. So its rows have a `weight` of 0.
    predicted, weight : ndarray of shape (n_rows,)
    low, high : ndarray of shape (n_rows,)
        The ranks, from 0 to 1, that a row shares with those of an equal prediction.
    """

    stage: np.ndarray
    predicted: np.ndarray
    weight: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Return values less the mean of their stage."""
        totals = np.bincount(self.stage, self.weight)
        sums = np.bincount(self.stage, self.weight * values)
        means = sums / np.where(totals > 0, totals, 1)
        return values - means[self.stage]

    def groups(self, n_groups: int) -> np.ndarray:
        """Return each row's share in each of so many equal groups, the lowest first."""
        edges = np.linspace(0, 1, n_groups + 1)[:, None]
        return np.diff(edges.clip(self.low, self.high), axis=0) / (self.high - self.low)

    def priority(self) -> np.ndarray:
        """Return each row's mean of ``-log(1 - u) - 1`` over its ranks `u`.

        The mean of that times the effect is the AUTOC.
        """
        start, stop = (xlogy(1 - u, 1 - u) for u in (self.low, self.high))
        return (stop - start) / (self.high - self.low)


def rank_rows(study: Study, scores: np.ndarray, precision: np.ndarray) -> Ranking:
    """Regress the scores on the confounders, with these further weights, and rank."""
    folds, stage = factorize(study.folds[0])
    stage = stage * min(len(folds), _MOST_STAGES) // len(folds)
    weight, predicted = study.sample.weight, np.zeros(len(stage))
    fit = partial(_predict_stage, study, scores, stage)
    found = fit_folds(fit, weight * precision, stage[None], study.n_jobs, tunes=False)
    low, high = np.zeros(len(stage)), np.ones(len(stage))
    for (_, k), values in found.items():
        rows = np.flatnonzero(stage == k)
        _, codes = factorize(values)
        edges = np.append(0, np.bincount(codes, weight[rows]).cumsum())
        predicted[rows] = values
        low[rows], high[rows] = edges[codes] / edges[-1], edges[codes + 1] / edges[-1]
    low = np.minimum(low, high - 1e-12)  # A tiny weight may round its span to 0.
    return Ranking(stage, predicted, weight * (stage > 0), low, high)


def _predict_stage(
    study: Study,
    scores: np.ndarray,
    stage: np.ndarray,
    weight: np.ndarray,
    test: np.ndarray,
) -> np.ndarray:
    """Tune and fit a model on the stages before that of the `test` rows."""
    if not (earlier := weight * (stage < stage[test[0]])).any():
        return np.zeros(len(test))
    learner = default_learner(study, study.confounders(), weight=earlier)
    return learner.predict(learner.fit(scores), test)[0, 0]
