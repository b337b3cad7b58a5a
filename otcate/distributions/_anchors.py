"""Each row's chance to lie at or below each anchor, by models without it."""

from dataclasses import replace

import numpy as np

from otcate._input import Encoded, with_mediators
from otcate._study._fitter import CrossFitter
from otcate._study._folds import Predictions, predict_held_out
from otcate._study._nuisances import Nuisances, default_learner, share_the_controls
from otcate._study._study import Study
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._choices import Choices
from otcate._utils._rows import FOR_A_CHECK, draw_by_group, for_a_nuisance
from otcate.distributions._ordered import Ordered


def fit_anchors(fitter: CrossFitter, ordered: Ordered) -> list[Nuisances]:
    """Return each level's nuisances, with one output for each anchor.

    Where the table is about the last anchor, that one has the table's own models. So a
    curve of risk ends at the table's estimate.
    """
    study, below, found = fitter.study, ordered.below(), []
    is_known = np.array_equal(below[-1:], 1 - study.observed)
    is_known |= bool(study.censoring) and study.is_binary
    modelled = below[:-1] if is_known else below
    for level, table in enumerate(fitter.nuisances, 1):
        m, n = _fit_level(study, modelled, level)
        if len(modelled) < len(below):
            last = (table.m, table.n) if study.censoring else (1 - table.m, 1 - table.n)
            m, n = np.append(m, last[0], axis=-2), np.append(n, last[1], axis=-2)
        found.append(replace(table, m=m, n=n))
    return share_the_controls(found)


def _fit_level(
    study: Study, below: np.ndarray, level: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `m` and `n`, as `Nuisances` has them."""
    sample = study.sample
    m = np.zeros((2, *below.shape))
    if len(below) and (study.given or sample.roles.mediators):
        fit = _FoldFit(study, below, level)
        found = predict_held_out(fit, sample.weight, study.folds, study.n_jobs)
        if "n" in found:
            return found["m"], found["n"]
        m = found["m"]
    if study.given:
        return m, np.broadcast_to(m[:, None], (2, *m.shape))
    return m, np.zeros((2, *m.shape))  # Any constants give the same scores.


class _FoldFit:
    """A logistic model for each anchor, and one for its mean over the mediators."""

    def __init__(self, study: Study, below: np.ndarray, level: int) -> None:
        sample, confounders = study.sample, study.confounders()
        paired = np.flatnonzero(study.to_learn(sample.is_paired(level)))
        self.rows, trial = (
            paired[draw_by_group(sample.is_treated[paired], most)[0]]
            for most in (for_a_nuisance(len(paired)), FOR_A_CHECK)
        )
        self.below, self.leaders = below, _leaders(below[:, self.rows].mean(axis=1))

        def learner(given: Encoded, rows: np.ndarray) -> AdditiveLearner:
            weight = np.bincount(rows, sample.weight[rows], len(sample))
            return default_learner(
                study, given, by_group=True, n_classes=2, weight=weight
            )

        def series(given: Encoded) -> _Series:
            whole, is_small = learner(given, self.rows), len(trial) == len(self.rows)
            return _Series(whole, whole if is_small else learner(given, trial))

        self.m = series(with_mediators(confounders, sample))
        is_nested = study.given and sample.roles.mediators
        self.n = series(confounders) if is_nested else None

    def __call__(self, weight: np.ndarray, test: np.ndarray) -> Predictions:
        shape = len(self.below), len(test)
        m, n = np.empty((2, *shape)), np.empty((2, 2, *shape))
        for k, leader in self.leaders.items():
            learner = self.m.at(k, leader, self.below[k], weight)
            fits = learner.fit(self.below[k], weight)
            m[:, k] = learner.predict(fits, test)[:, 1]
            if self.n:
                chances = np.zeros((2, len(weight)))
                chances[:, self.rows] = learner.predict(fits, self.rows)[:, 1]
                nested = self.n.at(k, leader, chances[0], weight)
                for a in 0, 1:
                    means = nested.fit(chances[a], weight)
                    n[a, :, k] = nested.predict(means, test)[:, 1]
        return {"m": m, "n": n} if self.n else {"m": m}


def _leaders(ranks: np.ndarray) -> dict[int, int]:
    """Map each anchor to the one whose smoothing it takes; those come first.

    The middle one tells most about the form. One on each side finds the columns that
    change only the spread.
    """
    middle = int(np.abs(ranks - 0.5).argmin())
    sides = range(middle), range(middle + 1, len(ranks))
    leaders = {k: side[len(side) // 2] for side in sides for k in side}
    return {k: k for k in (middle, *leaders.values())} | leaders


class _Series:
    """A learner for each anchor. All have the first one's pairs and plan of trees.

    They learn from the rows of `whole`, and are tuned on those of `trial`.
    """

    def __init__(self, whole: AdditiveLearner, trial: AdditiveLearner) -> None:
        self.whole, self.trial = whole, trial
        self.tuned: dict[int, Choices] = {}
        self.learners: dict[int, AdditiveLearner] = {}

    def at(
        self, anchor: int, leader: int, y: np.ndarray, weight: np.ndarray
    ) -> AdditiveLearner:
        """Return an anchor's learner. A leader is tuned on its first `y`."""
        if leader not in self.tuned:
            trial = self.trial.alike() if self.tuned else self.trial
            trial.fit(y, weight)
            self.tuned[leader] = trial.choices
            if self.trial is self.whole:
                self.learners[anchor] = trial
        if anchor not in self.learners:
            clusters = None if self.learners else self.whole.clusters
            self.learners[anchor] = self.whole.repeating(self.tuned[leader], clusters)
        return self.learners[anchor]
