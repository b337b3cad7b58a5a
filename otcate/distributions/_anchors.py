"""Each row's chance to lie at or below each anchor, by models without it."""

from dataclasses import replace

import numpy as np

from otcate._input import Encoded, with_mediators
from otcate._study._fitter import CrossFitter
from otcate._study._folds import Predictions, predict_held_out
from otcate._study._nuisances import Nuisances, default_learner, share_the_controls
from otcate._study._study import Study
from otcate._tuning._learner import AdditiveLearner
from otcate._utils._rows import draw_by_group, for_a_nuisance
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
    if len(below) and (study.adjusted or sample.roles.mediators):
        fit = _FoldFit(study, below, level)
        found = predict_held_out(fit, sample.weight, study.folds, study.n_jobs)
        if "n" in found:
            return found["m"], found["n"]
        m = found["m"]
    if study.adjusted:
        return m, np.broadcast_to(m[:, None], (2, *m.shape))
    return m, np.zeros((2, *m.shape))  # Any constants give the same scores.


class _FoldFit:
    """A logistic model for each anchor, and one for its mean over the mediators."""

    def __init__(self, study: Study, below: np.ndarray, level: int) -> None:
        sample, confounders = study.sample, study.confounders()
        paired = sample.paired(level)
        some = draw_by_group(sample.is_treated[paired], for_a_nuisance(len(paired)))[0]
        self.rows, self.below = paired[some], below
        weight = np.zeros(len(sample))
        weight[self.rows] = sample.weight[self.rows]

        def series(given: Encoded) -> _Series:
            first = default_learner(
                study, given, by_group=True, n_classes=2, weight=weight
            )
            return _Series(first)

        self.m = series(with_mediators(confounders, sample))
        is_nested = study.adjusted and sample.roles.mediators
        self.n = series(confounders) if is_nested else None

    def __call__(self, weight: np.ndarray, test: np.ndarray) -> Predictions:
        shape = len(self.below), len(test)
        m, n = np.empty((2, *shape)), np.empty((2, 2, *shape))
        for k in self._from_the_middle():
            learner = self.m.at(k)
            fits = learner.fit(self.below[k], weight)
            m[:, k] = learner.predict(fits, test)[:, 1]
            if self.n:
                chances, nested = np.zeros((2, len(weight))), self.n.at(k)
                chances[:, self.rows] = learner.predict(fits, self.rows)[:, 1]
                for a in 0, 1:
                    means = nested.fit(chances[a], weight)
                    n[a, :, k] = nested.predict(means, test)[:, 1]
        return {"m": m, "n": n} if self.n else {"m": m}

    def _from_the_middle(self) -> list[int]:
        """The anchor that splits the rows most evenly tells most about the form."""
        return np.abs(self.below[:, self.rows].mean(axis=1) - 0.5).argsort().tolist()


class _Series:
    """A learner for each anchor. All have the first one's pairs and plan of trees."""

    def __init__(self, first: AdditiveLearner) -> None:
        self.first, self.learners = first, dict[int, AdditiveLearner]()

    def at(self, anchor: int) -> AdditiveLearner:
        """Return an anchor's learner; the first must be fitted before the next."""
        if anchor not in self.learners:
            self.learners[anchor] = self.first.alike() if self.learners else self.first
        return self.learners[anchor]
