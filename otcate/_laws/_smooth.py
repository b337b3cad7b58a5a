"""Finely valued mediators, moved together by the Gaussian map of their normal scores."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from otcate._laws._noise import (
    LocationScale,
    Noise,
    chance_share,
    fit_location_scale,
    shrinking,
)
from otcate._laws._numbers import Bounds, keep_within
from otcate._laws._parents import Columns, Parents, Ways
from otcate._ot._gaussian import gaussian_map
from otcate._ot._univariate import interpolate
from otcate._utils._rows import as_slice
from otcate._utils._weights import moments


@dataclass(frozen=True)
class SmoothStep:
    """The move of one or more finely valued mediators, given their common parents.

    Attributes
    ----------
    laws : list of list of LocationScale
        For each mediator, each group's law.
    bounds : list of (float, float)
    deviation : ndarray of shape (2, n_mediators)
        Each group's residual deviations.
    coef : list of ndarray of shape (n_mediators, n_mediators)
        The Gaussian map from each group, for scores times those deviations.
    moved : list of list of Noise
        For each group, the law of each moved score, in which its rank is read.
    """

    laws: list[list[LocationScale]]
    bounds: list[Bounds]
    deviation: np.ndarray
    coef: list[np.ndarray]
    moved: list[list[Noise]]

    @classmethod
    def fit(
        cls, parents: Parents, x: Columns, bounds: list[Bounds], units: np.ndarray
    ) -> Self:
        """Fit the columns `x`, whose cost is measured in `units`."""
        laws = [
            fit_location_scale(parents.within(f"column {k}"), v)
            for k, v in enumerate(x)
        ]
        scores, covariances, deviation = [], [], np.empty((2, len(x)))
        for group, rows in enumerate(map(as_slice, parents.groups)):
            weight, given = parents.weight[rows], [p[rows] for p in parents.columns]
            share, own = weight / weight.sum(), np.empty((len(x), len(weight)))
            for k, (law, values) in enumerate(zip(laws, x, strict=True)):
                column = values[rows]
                centre = law[group].back(law[group].moments(given, len(weight))[0])
                deviation[group, k] = np.sqrt(moments(column - centre, share)[1])
                if len(x) > 1:
                    column = _scores(
                        law[group], law[group].standardise(column, given)[0]
                    )
                own[k] = column
            centred = own - (own @ share)[:, None]
            covariance = (centred * share) @ centred.T
            size = np.sqrt(covariance.diagonal())
            scale = deviation[group] / units / np.where(size > 0, size, 1)
            covariances.append(covariance * np.outer(scale, scale))
            scores.append(own)
        coef = [
            gaussian_map(*pair) * units[:, None] / units
            for pair in (covariances, covariances[::-1])
        ]
        step = cls(laws, bounds, deviation, coef, [[], []])
        for group, rows in enumerate(parents.groups if len(x) > 1 else ()):
            for k, values in enumerate(step._mix(scores[group], group)):
                step.moved[group].append(
                    _law_of_scores(parents, f"{group} {k}", values, rows)
                )
        return step

    def _mix(self, scores: np.ndarray, group: int) -> np.ndarray:
        """Return the scores in the other group."""
        target = np.where(self.deviation[1 - group] > 0, self.deviation[1 - group], 1)
        return (self.coef[group] * self.deviation[group] / target[:, None]) @ scores

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return, for each mediator, its ranks in the other group, a shift, and itself."""
        laws = [law[group] for law in self.laws]
        found = [law.standardise(v, parents) for law, v in zip(laws, x, strict=True)]
        if len(laws) == 1:
            return np.array([*laws[0].ranks_of(found[0][0]), found[0][1], x[0]])
        scores = [
            _scores(law, noise) for law, (noise, _) in zip(laws, found, strict=True)
        ]
        kept = []
        for k, mixed in enumerate(self._mix(np.array(scores), group)):
            law = self.moved[group][k]
            shift = found[k][1] + self.deviation[1 - group, k] * law.beyond(mixed)
            kept += [*law.ranks_of(mixed), shift, x[k]]
        return np.array(kept)

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Ways:
        """Read the ranks in the other group's laws."""
        values = []
        each = zip(self.laws, self.bounds, np.split(kept, len(self.laws)), strict=True)
        for law, bounds, (low, high, shift, x) in each:
            moved = law[1 - group].average((low, high), parents) + shift
            values.append(keep_within(moved, bounds, x))
        return Ways(None, 1.0, np.array(values))

    def quantile(self, u: np.ndarray, parents: Columns, group: int) -> np.ndarray:
        """Return the first mediator's value at each rank of one group's law."""
        return self.laws[0][group].average((u, u), parents).clip(*self.bounds[0])


def _scores(law: Noise, noise: np.ndarray) -> np.ndarray:
    return interpolate(noise, law.noise, ndtri(law.middles))


def _law_of_scores(
    parents: Parents, name: str, scores: np.ndarray, rows: np.ndarray
) -> Noise:
    """Return the law of moved scores, shrunk toward the normal that it would ideally be."""
    law = Noise.of(scores.round(11), parents.weight[rows])
    mean, variance = moments(law.noise, np.diff(law.edges))
    normal = mean + ndtri(law.middles) if variance > 0 else law.noise
    choose = partial(chance_share, law, normal, parents.size(rows))
    share = shrinking(parents, f"scores {name}", choose)
    return Noise(law.noise + share * (normal - law.noise), law.edges)
