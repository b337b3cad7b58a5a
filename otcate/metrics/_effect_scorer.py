"""A scorer that judges the outcome models by the effects that they give."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import Rows, Sample, read_rows, read_sample
from otcate._utils._messages import noting
from otcate._utils._warnings import collect_warnings
from otcate.effects import DoseCATE, MutatisMutandisCATE, OneVsControl
from otcate.effects._operations import effects_between, observed_for, pairs_of
from otcate.metrics._reference import N_FOLDS, reference_for
from otcate.metrics._scorers import ReadyScorer
from otcate.transport._passthrough import Passthrough


class _EffectScorer(ReadyScorer):
    """Minus the mean squared distance between a model's effects and robust scores.

    Pass it as ``scoring=effect_scorer`` to choose the outcome models of
    `MutatisMutandisCATE` whose effects per row are the most accurate. It sees through
    Pipelines and `OneVsControl`. Only differences between candidates have a meaning:
    most of the distance is noise that they all share.

    It fits the default models and the default map on the rows that it gets, the same
    for each candidate. So those should be some hundreds in each group. It ignores the
    candidate's transport, and a search over transports with it picks the first listed:
    use `transport_scorer` for that. The candidates must have the same mediators, where
    ``"passthrough"`` counts as none. With metadata routing on, it requests `treatment`
    and `sample_weight`; ``effect_scorer()`` is a copy whose requests can be changed.
    """

    def __repr__(self) -> str:
        return "effect_scorer"

    def _evaluate(
        self, estimator: BaseEstimator, rows: Rows, y: ArrayLike | None
    ) -> float:
        if isinstance(estimator, DoseCATE):
            doses = read_sample(estimator, rows.table, **rows.metadata)
            doses.require_groups("effect_scorer")
        if not isinstance(estimator, (MutatisMutandisCATE, OneVsControl)):
            raise TypeError(
                f"{type(estimator).__name__} has no outcome models to score. "
                "effect_scorer is for MutatisMutandisCATE."
            )
        observed = read_rows(rows.table, y).target
        sample = read_sample(estimator, rows.table, **rows.metadata)
        sample = replace(sample, y=observed).with_weight()
        if isinstance(estimator, OneVsControl):
            pairs = pairs_of(estimator, sample)
            return float(np.mean([self._evaluate(e, own, own.y) for e, own in pairs]))
        return -_distance(estimator, sample)


def _distance(estimator: MutatisMutandisCATE, sample: Sample) -> float:
    """Average over the rows, and over the ways in which each may move.

    The distance to the mean over the ways, which `predict` gives, would favour wrong
    models: a row's own mediator tells which group it is in.
    """
    if (fewest := min(len(group.rows) for group in sample.groups)) < 2 * N_FOLDS:
        raise ValueError(
            "effect_scorer fits models on the rows that it gets. That needs "
            f"{2 * N_FOLDS} in each group, but one has {fewest}. Use fewer folds in "
            "`cv`, and shuffle them if the rows are sorted by group."
        )
    observed = observed_for(estimator, sample).reshape(len(sample), -1)
    moving = replace(sample, are_copies=True)
    if isinstance(estimator.transport_, Passthrough):  # All columns are confounders.
        roles = replace(sample.roles, mediators=(), levels={})
        moving = replace(moving, roles=roles, mediators=sample.mediators[:, :0])
    note = "This arose in effect_scorer, which fits default models on the test rows."
    with collect_warnings(), noting(note):  # They would not be about the candidate.
        reference = reference_for(moving, observed)
    total = 0.0
    for rows, probability, as_control, as_treated, scores in reference.ways(moving):
        own = sample.take(rows)
        if not moving.roles.mediators:
            as_control = as_treated = own.mediators
        effects = effects_between(estimator, own, as_control, as_treated)
        gaps = effects.reshape(scores.shape) - scores
        total += (probability * own.weight) @ (gaps**2).sum(axis=1)
    return float(total / sample.weight.sum())


effect_scorer = _EffectScorer()
