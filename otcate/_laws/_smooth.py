"""Finely valued mediators, moved together by the Gaussian map of normal scores."""

from dataclasses import dataclass, replace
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
from otcate._laws._parents import Columns, Moves, Parents
from otcate._laws._ties import Bounds, keep_within
from otcate._ot._gaussian import gaussian_map
from otcate._ot._univariate import beyond_ends, interpolate, mean_quantiles
from otcate._utils._levels import distinct_rows, is_whole
from otcate._utils._rows import FOR_A_SHAPE, as_slice
from otcate._utils._weights import moments

_STEPS_PER_SCORE = 1024  # Rounding many rows' scores spares sorting them.
_FINE_STEPS = 2**36  # For fewer rows, only the last digits are rounded away.

_Curve = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class SmoothLaws:
    """For each finely valued mediator of a step: each group's law, and its bounds."""

    laws: list[list[LocationScale]]
    bounds: list[Bounds]


@dataclass(frozen=True)
class SmoothStep(SmoothLaws):
    """The move of one or more finely valued mediators, given their common parents.

    Attributes
    ----------
    deviation : ndarray of shape (2, n_mediators)
        Each group's residual deviations.
    correlation : list of ndarray of shape (n_mediators, n_mediators)
        That of each group's normal scores.
    coef : list of ndarray of shape (n_mediators, n_mediators)
        The Gaussian map from each group, for scores times those deviations.
    curves : list of list of (knots, images)
        For each group and mediator, the quantile map from the moved score to the other
        group's noise. A lone mediator needs no score, and maps its noise.
    """

    deviation: np.ndarray
    correlation: list[np.ndarray]
    coef: list[np.ndarray]
    curves: list[list[_Curve]]

    @classmethod
    def fit(
        cls, parents: Parents, x: Columns, bounds: list[Bounds], units: np.ndarray
    ) -> Self:
        """Fit the columns `x`, whose cost is measured in `units`."""
        parents, x = _merge_equal_rows(parents, x)
        each = (parents.sharing(f"column {k}") for k in range(len(x)))
        laws = list(map(fit_location_scale, each, x))
        groups = [_describe(parents, x, laws, group) for group in (0, 1)]
        scores, deviation, covariances = zip(*groups, strict=True)
        source, target = covariances / np.outer(units, units)
        maps = gaussian_map(source, target), gaussian_map(target, source)
        coef = [matrix * units[:, None] / units for matrix in maps]

        sizes = [np.where(d > 0, d, 1) for d in deviation]
        correlation = [covariances[k] / np.outer(sizes[k], sizes[k]) for k in (0, 1)]

        step = cls(laws, bounds, np.array(deviation), correlation, coef, [[], []])
        for group, rows in enumerate(parents.groups):
            for k, mixed in enumerate(step._mix(scores[group], group)):
                own: Noise = laws[k][group]
                if len(x) > 1:
                    own = _law_of_scores(parents, f"{group} {k}", mixed, rows)
                images = mean_quantiles(own.masses, laws[k][1 - group].masses)
                step.curves[group].append((own.noise, images))
        return step

    def _mix(self, scores: np.ndarray, group: int) -> np.ndarray:
        """Return the scores in the other group."""
        target = np.where(self.deviation[1 - group] > 0, self.deviation[1 - group], 1)
        return (self.coef[group] * self.deviation[group] / target[:, None]) @ scores

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return, for each mediator, its noise in the other group, a shift, and itself.

        The shift carries on what lies beyond the values seen at `fit`.
        """
        laws = [law[group] for law in self.laws]
        found = [law.standardise(v, parents) for law, v in zip(laws, x, strict=True)]
        mixed = np.array([noise for noise, _ in found])
        if len(laws) > 1:
            mixed = self._mix(np.array(list(map(normal_scores, laws, mixed))), group)
        kept = []
        for k, (knots, images) in enumerate(self.curves[group]):
            shift = found[k][1]
            if len(laws) > 1:
                beyond = beyond_ends(mixed[k], knots)
                shift = shift + self.deviation[1 - group, k] * beyond
            kept += [interpolate(mixed[k], knots, images), shift, x[k]]
        return np.array(kept)

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Put each noise into the other group's law."""
        values = []
        each = zip(self.laws, self.bounds, np.split(kept, len(self.laws)), strict=True)
        for laws, bounds, (noise, shift, x) in each:
            mean, spread = laws[1 - group].moments(parents, len(x))
            moved = laws[1 - group].back(mean + spread * noise) + shift
            values.append(keep_within(moved, bounds, x))
        return Moves(None, 1.0, np.array(values))

    def residuals(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return each mediator's normal score."""
        laws = [law[group] for law in self.laws]
        noise = [law.standardise(v, parents)[0] for law, v in zip(laws, x, strict=True)]
        return np.array(list(map(normal_scores, laws, noise)))

    def below(
        self, x: np.ndarray, parents: Columns, n_rows: int, group: int
    ) -> np.ndarray:
        """Return the chance that the first mediator lies at or below `x`, by row."""
        return self.laws[0][group].below(x, parents, n_rows)

    def quantile(self, u: np.ndarray, parents: Columns, group: int) -> np.ndarray:
        """Return the first mediator's value at each rank of one group's law."""
        return self.laws[0][group].average((u, u), parents).clip(*self.bounds[0])


def _merge_equal_rows(parents: Parents, x: Columns) -> tuple[Parents, Columns]:
    """Without parents, many rows of whole numbers count as their distinct ones."""
    if parents.columns or len(x[0]) < 50 * FOR_A_SHAPE or not all(map(is_whole, x)):
        return parents, x
    first, inverse = distinct_rows([parents.is_treated, *x])
    weight, is_treated = np.bincount(inverse, parents.weight), parents.is_treated[first]
    return replace(parents, weight=weight, is_treated=is_treated), [v[first] for v in x]


def _describe(
    parents: Parents, x: Columns, laws: list[list[LocationScale]], group: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a group's scores, residual deviations, and scaled scores' covariance."""
    rows = as_slice(parents.groups[group])
    weight, given = parents.weight[rows], parents.by_group[group]
    share = weight / weight.sum()
    scores, deviation = np.empty((len(x), len(share))), np.empty(len(x))
    for k, (both, values) in enumerate(zip(laws, x, strict=True)):
        law, column = both[group], values[rows]
        mean, spread = law.moments(given, len(share))
        residual = column - law.back(mean)
        variance = share @ (residual - share @ residual) ** 2
        deviation[k] = np.sqrt(variance) if np.ptp(column) else 0
        noise = (law.on_scale(column) - mean) / spread
        scores[k] = normal_scores(law, noise) if len(x) > 1 else residual
    centred = scores - (scores @ share)[:, None]
    covariance = (centred * share) @ centred.T
    size = np.sqrt(covariance.diagonal())
    scale = deviation / np.where(size > 0, size, 1)
    return scores, deviation, covariance * np.outer(scale, scale)


def normal_scores(law: Noise, noise: np.ndarray) -> np.ndarray:
    """Return the values that have the same ranks in the normal law."""
    return interpolate(noise, law.noise, ndtri(law.middles))


def _law_of_scores(
    parents: Parents, name: str, scores: np.ndarray, rows: np.ndarray
) -> Noise:
    """Return the law of moved scores, shrunk toward the normal that it nearly is."""
    steps = _STEPS_PER_SCORE if len(rows) > FOR_A_SHAPE else _FINE_STEPS
    steps = parents.choices.setdefault(f"steps {name}", steps)
    law = Noise.of(np.rint(scores * steps), parents.weight[rows])
    law = Noise(law.noise / steps, law.edges)
    mean, variance = moments(*law.masses)
    normal = mean + ndtri(law.middles) if variance > 0 else law.noise
    share = shrinking(
        parents, f"scores {name}", lambda: chance_share(law, normal, parents.size(rows))
    )
    return Noise(law.noise + share * (normal - law.noise), law.edges)
