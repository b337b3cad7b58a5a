"""The law ``mean(parents) + spread(parents) * noise``, for noise of any shape."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.special import ndtr

from otcate._additive._fitted import AdditiveFit
from otcate._additive._splines import look_up
from otcate._laws._classes import Ranks, off_the_ends, widen
from otcate._laws._misses import MOST_COMPARED, Misses, find_gap, find_misses
from otcate._laws._parents import Columns, Parents
from otcate._laws._scale import LogScale, SoftScale, choose_scale
from otcate._ot._univariate import (
    beyond_ends,
    cumulative_share,
    interpolate,
    midpoints,
    quantile,
)
from otcate._utils._levels import factorize, grid_codes, is_whole, whole_grid
from otcate._utils._rows import FOR_A_SHAPE, as_slice, draw
from otcate._utils._weights import NEGLIGIBLE, TINY, Distribution

ROWS_FOR_SPREAD = 15  # For each parent.
_SPREAD_RANGE = 50  # The spread stays within this factor of the typical one.
_MOST_VALUES = 4096  # Beyond, neighbouring values are pooled.
_MARKS = ndtr(np.linspace(-5, 5, _MOST_VALUES // 2))  # The ranks at which pools start.
# Two shapes are merged up to this Anderson-Darling distance, which is about twice that
# of a random split. Beyond, that much is taken off their distance.
_BY_CHANCE = 1.0
_GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples spread evenly between 0 and 1.
_LEAST_VARIANCE = 0.1  # Added to each row's, in typical ones, so that none weighs much.

Scale = LogScale | SoftScale


@dataclass(frozen=True)
class Noise:
    """A distribution on a line.

    Attributes
    ----------
    noise : ndarray of shape (n_values,)
        Its sorted values.
    edges : ndarray of shape (n_values + 1,)
        The ranks between which each lies.
    """

    noise: np.ndarray
    edges: np.ndarray

    @staticmethod
    def of(values: np.ndarray, weight: np.ndarray) -> "Noise":
        """Return the distribution of a sample, pooled finely if it is large."""
        if weight.min() == weight.max() and not is_whole(values[:8]):
            values, mass = np.unique(values, return_counts=True)
        elif len(grid := whole_grid(values, len(values))):
            mass = np.bincount(grid_codes(values, grid), weight)
            values, mass = grid[mass > 0], mass[mass > 0]
        else:
            values, codes = factorize(values)
            mass = np.bincount(codes, weight)
        edges = np.append(0, cumulative_share(mass))
        if len(values) <= _MOST_VALUES:
            return Noise(values, edges)
        is_start = np.zeros(len(values), bool)
        is_start[edges[:-2].searchsorted(_MARKS)] = is_start[[0, 1, -1]] = True
        starts = np.flatnonzero(is_start)
        means = np.add.reduceat(mass * values, starts) / np.add.reduceat(mass, starts)
        means = means.clip(values[starts], values[np.append(starts[1:], 0) - 1])
        return Noise(means, np.append(edges[starts], 1))

    @property
    def middles(self) -> np.ndarray:
        """The middle rank of each value."""
        return off_the_ends(midpoints(self.edges))

    @property
    def masses(self) -> Distribution:
        """The values, and the probability of each."""
        return self.noise, np.diff(self.edges)

    def ranks_of(self, noise: np.ndarray) -> Ranks:
        """Return the ranks between which each value lies."""
        place = interpolate(noise, self.noise, np.arange(len(self.noise), dtype=float))
        return look_up(self.edges, place), look_up(self.edges, place + 1)

    def reached(self, noise: np.ndarray) -> np.ndarray:
        """Return the chance to lie at or below each value."""
        return self.edges[self.noise.searchsorted(noise, "right")]

    def beyond(self, noise: np.ndarray) -> np.ndarray:
        """Return how far each value lies outside those seen."""
        return beyond_ends(noise, self.noise)

    def mean_between(self, ranks: Ranks) -> np.ndarray:
        """Return the mean of the quantiles between the `ranks`."""
        low, high = widen(*ranks, NEGLIGIBLE)
        integral = np.append(0, np.cumsum(self.noise * np.diff(self.edges)))
        start, stop = (interpolate(u, self.edges, integral) for u in (low, high))
        return (stop - start) / (high - low)


def chance_share(first: Noise, second: np.ndarray, size: float) -> float:
    """Return how much of the gap to other values, at the same ranks, may be chance."""
    ranks = first.middles
    halfway = (first.noise + second) / 2
    gap = np.interp(halfway, first.noise, ranks) - np.interp(halfway, second, ranks)
    variance = ranks * (1 - ranks) + 0.5 / size
    distance = size * np.diff(first.edges) @ (gap**2 / variance)
    return float(_BY_CHANCE / max(distance, _BY_CHANCE))


def shrinking(parents: Parents, name: str, choose: Callable[[], Any]) -> Any:
    """Return a choice of how to shrink; 0 without parents, and for intervals."""
    if not parents.columns or not parents.is_tuned or parents.choices.rough:
        return 0.0
    parents.choices.shrinking.add(name)
    return parents.choices.make(name, choose)


def _share_shape(parents: Parents, noises: list[Noise]) -> list[Noise]:
    """Shrink the groups' shapes toward one; each keeps its own mean and width."""
    edges = np.union1d(*(noise.edges.round(12) for noise in noises))
    mass, middles = np.diff(edges), midpoints(edges)
    values = np.array([n.noise[n.edges[1:].searchsorted(middles)] for n in noises])
    offsets = values - (values @ mass)[:, None]
    widths = (np.abs(offsets) @ mass)[:, None]
    if widths.min() <= NEGLIGIBLE * widths.max():
        return noises
    shapes = offsets / widths

    def choose() -> tuple[float, float]:
        sizes = np.array([parents.size(rows) for rows in parents.groups])
        size = 1 / (1 / sizes).sum()
        share = chance_share(Noise(shapes[0], edges), shapes[1], size)
        return share, sizes[1] / sizes.sum()

    chosen = shrinking(parents, "shape", choose)
    if not chosen:
        return noises
    share, treated_share = chosen
    common = (1 - treated_share) * shapes[0] + treated_share * shapes[1]
    return [Noise(row, edges) for row in values + share * widths * (common - shapes)]


@dataclass(frozen=True)
class LocationScale(Noise):
    """One group's law of a number, whose `noise` is the standardised residual.

    Attributes
    ----------
    log_spread : AdditiveFit or None
        None for a constant spread.
    limits : (float, float)
        The range of the log spread, which is not extrapolated.
    scale : LogScale, SoftScale or None
        The scale on which all this holds, if not that of the values themselves.
    ends : (float, float) or None
        The group's own floor and ceiling, where the law would overshoot them.
    cut : float or None
        A value at which the line should be cut, as the law misses the data there.
    """

    mean: AdditiveFit | None = None
    log_spread: AdditiveFit | None = None
    limits: tuple[float, float] = (0.0, 0.0)
    scale: Scale | None = None
    ends: tuple[float, float] | None = None
    cut: float | None = None

    def moments(self, parents: Columns, n_rows: int) -> tuple[Any, Any]:
        """Return the mean and the spread: one per row, or one for all."""
        mean = self.mean.predict(parents, n_rows) if self.mean else 0.0
        logs = self.log_spread.predict(parents, n_rows) if self.log_spread else 0.0
        return mean, np.exp(np.clip(logs, *self.limits))

    def moments_by_row(self, parents: Columns, n_rows: int) -> list[np.ndarray]:
        """Return the same, with one of each per row."""
        return [np.broadcast_to(x, n_rows) for x in self.moments(parents, n_rows)]

    def on_scale(self, x: np.ndarray) -> np.ndarray:
        """Return values on this law's scale."""
        return self.scale.to(x) if self.scale else x

    def standardise(
        self, x: np.ndarray, parents: Columns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's noise, and how far the value lies outside all seen."""
        if self.mean is None and self.scale is None:
            return x, self.beyond(x)
        mean, spread = self.moments(parents, len(x))
        noise = (self.on_scale(x) - mean) / spread
        if self.scale is None:
            return noise, spread * self.beyond(noise)
        return noise, x - self.back(mean + spread * (noise - self.beyond(noise)))

    def below(self, x: np.ndarray, parents: Columns, n_rows: int) -> np.ndarray:
        """Return each row's chance to lie at or below `x`, whose last axis is rows."""
        if self.mean is None and self.scale is None:
            return self.reached(x)
        mean, spread = self.moments(parents, n_rows)
        noise = (self.on_scale(x) - mean) / spread
        return interpolate(noise, self.noise, self.middles, (0, 1))

    def back(self, values: np.ndarray) -> np.ndarray:
        """Return values of this law's scale in their own units."""
        values = self.scale.back(values) if self.scale else values
        return np.clip(values, *self.ends) if self.ends else values

    def average(self, ranks: Ranks, parents: Columns) -> np.ndarray:
        """Return the mean of the quantiles between the `ranks`, given the parents."""
        mean, spread = self.moments(parents, len(ranks[0]))
        return self.back(mean + spread * self.mean_between(ranks))


def fit_location_scale(
    parents: Parents,
    x: np.ndarray,
    widths: np.ndarray | None = None,
    is_cut: tuple[bool, bool] = (False, False),
) -> list[LocationScale]:
    """Return each group's law of `x`. With `widths`, each value stands for a cell.

    `is_cut` says at which ends these values were cut off from others. If the law
    overshoots such an end, it is fitted again on a scale that cannot.
    """
    scale = None
    may_bend = widths is None and parents.is_tuned
    if parents.columns and may_bend and parents.suffice(ROWS_FOR_SPREAD):
        scale = parents.choices.make("log scale", partial(choose_scale, parents, x))
    if not parents.choices.get("soft scale"):
        laws = _fit_with_ends(parents, x, widths, scale)
        ends = [np.isfinite(law.ends or (np.inf, np.inf)) for law in laws]
        soft = np.any(ends, axis=0) & is_cut
        if not soft.any():
            return laws
        parents.choices["soft scale"] = SoftScale.of(scale, x, parents.weight, soft)
    soft_scale = parents.choices["soft scale"]
    return _fit_with_ends(parents.sharing("soft"), x, None, soft_scale)


def _fit_with_ends(
    parents: Parents, x: np.ndarray, widths: np.ndarray | None, scale: Scale | None
) -> list[LocationScale]:
    """Fit the laws, and note where they miss the data."""
    laws = _fit_laws(parents, scale.to(x) if scale else x, widths, scale)
    if not parents.columns or all(len(law.noise) == 1 for law in laws):
        return laws
    found = parents.choices.make("misses", partial(_misses, parents, x, laws))
    cut = max(found, key=lambda misses: (misses.cut is not None, misses.deviance)).cut
    for group, (rows, misses) in enumerate(zip(parents.groups, found, strict=True)):
        laws[group] = replace(laws[group], cut=cut)
        if any(misses.overshoots):
            seen = x[rows].min(), x[rows].max()
            low, high = np.where(misses.overshoots, seen, [-np.inf, np.inf]).tolist()
            laws[group] = replace(laws[group], ends=(low, high))
    return laws


def _misses(parents: Parents, x: np.ndarray, laws: list[LocationScale]) -> list[Misses]:
    """Hold each group's rows against an even spread of values from their laws."""
    groups = [rows[draw(rows, MOST_COMPARED)] for rows in parents.groups]
    values, found = np.unique(x[np.concatenate(groups)]), []
    for law, rows in zip(laws, groups, strict=True):
        weight, size = parents.weight[rows], parents.size(rows)
        given = [column[rows] for column in parents.columns]
        mean, spread = law.moments_by_row(given, len(rows))
        places = np.arange(2_000 + round(2 * min(size, MOST_COMPARED))) + 0.5
        order = np.lexsort([spread, mean])
        some = quantile((order, weight[order]), places / len(places))
        noise = quantile(law.masses, places * _GOLDEN % 1)
        implied = np.sort(law.back(mean[some] + spread[some] * noise))
        mass = np.bincount(values.searchsorted(x[rows]), weight, len(values))
        misses = find_misses(values, mass / mass.sum(), size, implied)
        if misses.cut is None and len(values) > 1:
            ends = np.median(mean) + np.median(spread) * law.noise[[0, -1]]
            reach = float(np.ptp(law.back(ends)))
            misses = misses._replace(cut=find_gap(values, mass, reach))
        found.append(misses)
    return found


def _fit_laws(
    parents: Parents, x: np.ndarray, widths: np.ndarray | None, scale: Scale | None
) -> list[LocationScale]:
    """Fit the mean, then the spread, then both again in the other's light.

    Of very many rows, the first round needs only some.
    """
    blank = LocationScale(np.zeros(1), np.arange(2.0), scale=scale)
    laws, weight = [blank, blank], parents.weight
    names, first = parents.choices.get("first round", ([], None))
    if first and names == parents.names:
        laws = _last_round(parents, x, *first)
    elif parents.columns and np.ptp(x) > 0:
        pilot, some = parents.pilot
        means = pilot.regress("mean", x[some], boost=True)
        laws = [replace(blank, mean=mean) for mean in means]
        residual = _residuals(pilot, laws, x[some])
        typical = float(np.average(np.abs(residual), weights=pilot.weight))
        if typical < NEGLIGIBLE * np.ptp(x):  # The parents may leave no noise.
            if pilot is not parents:
                laws = _refit_means(parents, laws, x, weight)
                residual = _residuals(parents, laws, x)
                typical = float(np.average(np.abs(residual), weights=weight))
            if typical < NEGLIGIBLE * np.ptp(x):
                return laws
        elif parents.suffice(ROWS_FOR_SPREAD):
            laws = _fit_spread(parents, laws, x, residual, typical)

    noises = []
    for law, rows, given in zip(laws, parents.groups, parents.by_group, strict=True):
        picked = as_slice(rows)
        mean, spread = law.moments(given, len(rows))
        noise = (x[picked] - mean) / spread
        if widths is None:
            noises.append(Noise.of(noise, weight[picked]))
        else:
            noises.append(_blurred(noise, widths[:, picked] / spread, weight[picked]))
    noises = _share_shape(parents, noises) if parents.columns else noises
    pairs = zip(laws, noises, strict=True)
    return [replace(law, noise=n.noise, edges=n.edges) for law, n in pairs]


def _residuals(
    parents: Parents, laws: list[LocationScale], x: np.ndarray
) -> np.ndarray:
    return x - parents.predict([law.mean for law in laws if law.mean])


def _refit_means(
    parents: Parents, laws: list[LocationScale], x: np.ndarray, weight: np.ndarray
) -> list[LocationScale]:
    pairs = cast(AdditiveFit, laws[0].mean).pairs
    means = parents.regress("second mean", x, "mean", pairs=pairs, weight=weight)
    return [replace(law, mean=m) for law, m in zip(laws, means, strict=True)]


def _fit_spread(
    parents: Parents,
    laws: list[LocationScale],
    x: np.ndarray,
    residual: np.ndarray,
    typical: float,
) -> list[LocationScale]:
    """Take two steps toward the spread on the pilot rows, whose `residual` this is."""
    rows = parents.pilot[0]
    sizes = np.bincount(rows.is_treated, rows.weight * np.abs(residual), minlength=2)
    sizes = sizes / np.bincount(rows.is_treated, rows.weight, minlength=2).clip(TINY)
    logs = np.log(sizes.clip(typical / _SPREAD_RANGE))[1 * rows.is_treated]
    fits = _spread_step(rows, "spread 0", "", logs, residual)
    varies = any(curve.table.any() for fit in fits for curve in fit.curves)
    if rows is parents and not rows.choices.setdefault("spread varies", varies):
        return laws
    logs = _log_spreads(rows, fits, typical)
    fits = _spread_step(rows, "spread 1", "spread 0", logs, residual)
    if parents.is_tuned and parents.size() > FOR_A_SHAPE:
        # This round only sets weights and a start, so refits need not repeat it.
        parents.choices["first round"] = parents.names, (laws, fits, typical)
        if not parents.choices.rough:
            parents.choices.shrinking.add("first round")
    return _last_round(parents, x, laws, fits, typical)


def _last_round(
    parents: Parents,
    x: np.ndarray,
    laws: list[LocationScale],
    fits: list[AdditiveFit],
    typical: float,
) -> list[LocationScale]:
    """Refit the mean in the light of the log spreads `fits`, and then the spread."""
    logs = _log_spreads(parents, fits, typical)
    precision = 1 / (_LEAST_VARIANCE + (np.exp(logs) / typical) ** 2)
    trust = parents.weight * precision / np.average(precision, weights=parents.weight)
    laws = _refit_means(parents, laws, x, trust)
    fits = _spread_step(parents, "spread 1", "", logs, _residuals(parents, laws, x))
    logs = _log_spreads(parents, fits, typical)
    limits, both = (logs.min(), logs.max()), zip(laws, fits, strict=True)
    return [replace(law, log_spread=fit, limits=limits) for law, fit in both]


def _spread_step(
    rows: Parents, name: str, like: str, logs: np.ndarray, residual: np.ndarray
) -> list[AdditiveFit]:
    """Take a scoring step that makes ``E log(1 + |noise|)`` equal for all parents.

    Unlike a variance, that is not swayed by heavy tails.
    """
    size = np.abs(residual) / np.exp(logs)
    score, slope = np.log1p(size), np.average(size / (1 + size), weights=rows.weight)
    working = logs + (score - np.average(score, weights=rows.weight)) / slope
    return rows.regress(name, working, like, pairs=(), lam="sparse")


def _log_spreads(rows: Parents, fits: list[AdditiveFit], typical: float) -> np.ndarray:
    low, high = np.log([typical / _SPREAD_RANGE, typical * _SPREAD_RANGE])
    return rows.predict(fits).clip(low, high)


def _blurred(noise: np.ndarray, widths: np.ndarray, weight: np.ndarray) -> Noise:
    """Spread each value evenly over its cell, which reaches `widths` down and up."""
    density = weight / widths.sum(axis=0)
    knots, codes = factorize(np.append(noise - widths[0], noise + widths[1]))
    height = np.bincount(codes, np.append(density, -density)).cumsum()[:-1]
    mass = height.clip(0) * np.diff(knots)
    kept = mass > 1e-13 * mass.sum()
    return Noise.of(midpoints(knots)[kept], mass[kept])
