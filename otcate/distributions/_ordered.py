"""A study's outcome as values in order, with a few anchors among them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._input import as_numbers
from otcate._ot._univariate import quantile
from otcate._study._censoring import Censoring
from otcate._study._study import Study
from otcate._utils._levels import anchor_ranks, factorize
from otcate._utils._messages import quoted


@dataclass
class Ordered:
    """The outcome's values. The chance to lie at or below an anchor gets a model.

    Attributes
    ----------
    values : ndarray of shape (n_values,)
        Sorted. For censored times, infinity stands for no event by the horizon.
    codes : ndarray of shape (n_rows,)
        Each row's place among them.
    mass : ndarray of shape (n_rows,)
        How many rows each stands for: over 1 for an event, if others like it were
        censored first.
    anchors : ndarray of shape (n_anchors,)
    """

    values: np.ndarray
    codes: np.ndarray
    mass: np.ndarray
    anchors: np.ndarray
    _risks: np.ndarray | None = None

    @classmethod
    def of(cls, study: Study) -> Self:
        """Read the outcome; the anchors suit all groups alike."""
        if study.censoring:
            return cls._of_times(study.censoring)
        sample = study.sample
        values, codes = factorize(_numbers(study))
        share = sample.weight / np.bincount(sample.level, sample.weight)[sample.level]
        if len(values) == 1:
            raise ValueError(
                f"y is {values[0]:g} in all rows, so there is nothing to compare. "
                "Check the outcome."
            )
        ranks = anchor_ranks(study.sampling.n_rows)
        anchors = quantile((values, np.bincount(codes, share)), ranks)
        anchors = np.unique(anchors.clip(max=values[-2]))
        return cls(values, codes, np.broadcast_to(1.0, len(sample)), anchors)

    @classmethod
    def _of_times(cls, censoring: Censoring) -> Self:
        stand_ins = censoring.stand_ins
        has_event = stand_ins.mass > 0
        values, codes = factorize(np.where(has_event, censoring.y["time"], np.inf))
        mass = np.where(has_event, stand_ins.mass, 1)
        return cls(values, codes, mass, censoring.times, stand_ins.risks)

    def below(self) -> np.ndarray:
        """Return whether each row is at or below each anchor, or its stand-in."""
        if self._risks is not None:
            return self._risks
        return 1.0 * (self.values[self.codes] <= self.anchors[:, None])


def _numbers(study: Study) -> np.ndarray:
    """Return the outcome's own numbers. Of other labels, the positive one is 1."""
    if study.sample.target.dtype.kind not in "iuf":
        if study.outcome.is_single:
            return study.observed[0]
        raise ValueError(
            f"y has the labels {quoted(study.outcome.classes)}, which are no numbers "
            "and so have no quantiles. average_effects gives the effect on the chance "
            "of each. If they have an order, pass their ranks as y."
        )
    return as_numbers(study.sample.target, "y")
