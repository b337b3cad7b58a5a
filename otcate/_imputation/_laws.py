"""The law of one column given others, which can propose values and judge them.

A logit says whether a row has one of the column's labels or heavy values, such as 0.
All other values follow a mean, a spread and a noise of any shape.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from otcate._laws._classes import Unordered
from otcate._laws._noise import (
    ROWS_FOR_SPREAD,
    LocationScale,
    Noise,
    fit_location_scale,
)
from otcate._laws._parents import Columns, Parents
from otcate._laws._scale import LogScale, choose_scale
from otcate._laws._ties import HEAVY_AT_AN_END, Bounds, find_ties, sure_bounds
from otcate._utils._levels import FEW_VALUES, is_whole
from otcate._utils._weights import NEGLIGIBLE

N_PROPOSED = 48
_FARTHEST = 6.0  # The normal score of the outermost proposal.
# A draw stays within so many times their range of the known values. Far beyond them a
# later column's curve is flat, and could not stop a chain from running away.
_REACH = 4
# The normal scores at which the shape of the noise follows its quantiles.
_KNOTS = np.array([-3, -2.3, -1.6, -0.9, -0.3, 0.3, 0.9, 1.6, 2.3, 3])
_ROWS_BEYOND_A_KNOT, _PIECES = 4, 40


@dataclass(frozen=True)
class Support:
    """The values that a column can take, judging by those that are known.

    Attributes
    ----------
    heavy : ndarray
        The codes of labels, or numbers that many rows share.
    others : ndarray
        The other values seen.
    is_coarse : bool
        Whether no value lies between those.
    bounds : (float, float)
    """

    heavy: np.ndarray
    others: np.ndarray
    is_coarse: bool = True
    bounds: Bounds = -np.inf, np.inf

    @classmethod
    def of(cls, known: np.ndarray, are_labels: bool) -> Self:
        """Describe the known values."""
        values = np.unique(known)
        if are_labels or len(values) <= 2:
            return cls(values, values[:0])
        ones, alike = np.ones(len(known)), np.zeros(len(known), bool)
        ties = find_ties(known, ones, ones, alike, HEAVY_AT_AN_END)
        others = np.setdiff1d(values, ties.heavy)
        is_coarse = ties.are_coarse or len(others) <= FEW_VALUES
        return cls(np.array(ties.heavy), others, is_coarse, sure_bounds(known))

    @property
    def n_classes(self) -> int:
        """One for each heavy value, and one for all others."""
        return len(self.heavy) + bool(len(self.others))

    def classes(self, x: np.ndarray) -> np.ndarray:
        """Return each value's class."""
        heavy = self.heavy
        return np.where(np.isin(x, heavy), heavy.searchsorted(x), len(heavy))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest values that the column can take, besides the heavy."""
        others, is_counted = self.others, is_whole(self.others)
        reach = _REACH * (others[-1] - others[0])
        x = x.clip(others[0] - reach, others[-1] + reach)
        x = (x.round() if is_counted else x).clip(*self.bounds)
        if not self.is_coarse:
            return x
        seen = others[((others[:-1] + others[1:]) / 2).searchsorted(x)]
        # The largest counts may all be missing.
        is_count = is_counted and 1 in np.diff(others)
        return np.where(is_count & (x > others[0]), x, seen)


class NoiseRows(NamedTuple):
    """The rows' weights in a law of noise, and which of them may set its extremes.

    A far residual of a row with an imputed parent may only show a poor draw. If it made
    the tail longer, the next draws would put that row down to noise, and stay poor.
    """

    weight: np.ndarray
    is_sure: np.ndarray

    def take(self, rows: np.ndarray) -> "NoiseRows":
        """Return some of them."""
        return NoiseRows(self.weight[rows], self.is_sure[rows])


@dataclass(frozen=True)
class Shape:
    """The noise as a broken line in a normal score. So its density is never 0."""

    scores: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, noise: np.ndarray, rows: NoiseRows, least_step: float) -> Self:
        """Join some quantiles and the extremes smoothly, and keep the mean."""
        from scipy.interpolate import PchipInterpolator

        weight, sure = rows.weight, noise[rows.is_sure] if rows.is_sure.any() else noise
        end = -ndtri(0.6 / (len(sure) + 1))
        knots = _KNOTS[ndtr(-np.abs(_KNOTS)) * len(sure) >= _ROWS_BEYOND_A_KNOT]
        law = Noise.of(noise, weight)
        inner = np.interp(ndtr(knots), law.middles, law.noise)
        knots, known = np.r_[-end, knots, end], np.r_[sure.min(), inner, sure.max()]
        known[[0, -1]] = known.min(), known.max()  # The sure rows may lack a tail.
        within = np.linspace(-end, end, _PIECES)
        scores = np.r_[-end - 1, within, end + 1]
        # Beyond the extremes the tails are never short: they may be what is missing.
        down, up = (np.diff(known) / np.diff(knots))[[0, -1]].clip(noise.std())
        first, last = known[0] - down, known[-1] + up
        values = np.r_[first, PchipInterpolator(knots, known)(within), last]
        steps = np.maximum(np.diff(values), least_step * np.diff(scores))
        shape = cls(scores, np.r_[0, steps.cumsum()])
        mean = shape.at(ndtri((np.arange(1_000) + 0.5) / 1_000)).mean()
        return cls(scores, shape.noise + np.average(noise, weights=weight) - mean)

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the noise at these scores."""
        return _follow(self.scores, self.noise, scores)[0]

    def log_density(self, noise: np.ndarray) -> np.ndarray:
        """Return it, up to a constant."""
        scores, slopes = _follow(self.noise, self.scores, noise)
        return np.log(slopes) - scores**2 / 2


def _follow(
    xs: np.ndarray, ys: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and slopes of a broken line, whose end pieces go on."""
    piece = xs[1:-1].searchsorted(x)
    slopes = (np.diff(ys) / np.diff(xs))[piece]
    return ys[piece] + slopes * (x - xs[piece]), slopes


@dataclass(frozen=True)
class Law:
    """A column's `classes`, if it has several; and the `numbers` in its last one."""

    support: Support
    classes: Unordered | None
    numbers: tuple[LocationScale, Shape] | None

    @classmethod
    def fit(
        cls,
        parents: Parents,
        x: np.ndarray,
        support: Support,
        of_noise: NoiseRows,
        like: "Law | None",
    ) -> Self:
        """Fit the regressions under the weights of `parents`; the noise, under others.

        A regression fits the rows that it weights most too closely, so under the same
        weights the noise would be too small. A refit keeps the scale and the form of
        the spread of a `like` law.
        """
        codes, classes, numbers = support.classes(x), None, None
        if support.n_classes > 1:
            own = parents.within("class")
            classes, _ = Unordered.fit(own, codes, support.n_classes)
        if len(rows := np.flatnonzero(codes == len(support.heavy))):
            own = parents.within("numbers", rows)
            if like and like.numbers:
                law, _ = like.numbers
            else:
                own.choices["log scale"] = _choose_scale(own, x[rows], support.bounds)
                law, _ = fit_location_scale(own, x[rows])
            numbers = _fit_numbers(own, x[rows], law, of_noise.take(rows))
        return cls(support, classes, numbers)

    def _log_chances(self, parents: Columns, n_rows: int) -> np.ndarray:
        if self.classes is None:
            return np.zeros((1, n_rows))
        return np.log(self.classes.chances(parents, n_rows).clip(NEGLIGIBLE))

    def log_likelihood(self, x: np.ndarray, parents: Columns) -> np.ndarray:
        """Return each row's, up to a term that does not depend on its `parents`."""
        codes = self.support.classes(x)
        logs = self._log_chances(parents, len(x))[codes, np.arange(len(x))]
        if self.numbers:
            law, shape = self.numbers
            mean, spread = law.moments(parents, len(x))
            noise = ((law.scale.to(x) if law.scale else x) - mean) / spread
            density = shape.log_density(noise) - np.log(spread)
            logs += np.where(codes == len(self.support.heavy), density, 0)
        return logs

    def propose(
        self, parents: Columns, n_rows: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return values that cover each row's law, and the logs of their chances.

        Both are arrays of values by rows. Numbers lie on a grid with a random start.
        """
        heavy, logs = self.support.heavy, self._log_chances(parents, n_rows)
        values = np.broadcast_to(heavy[:, None], (len(heavy), n_rows))
        if not self.numbers:
            return values, logs
        law, shape = self.numbers
        places = (np.arange(N_PROPOSED)[:, None] + rng.random(n_rows)) / N_PROPOSED
        scores = _FARTHEST * (2 * places - 1)
        mean, spread = law.moments(parents, n_rows)
        numbers = self.support.nearest(law.back(mean + spread * shape.at(scores)))
        chances = np.exp(-(scores**2) / 2)
        of_numbers = logs[-1] + np.log(chances / chances.sum(axis=0))
        return np.vstack([values, numbers]), np.vstack([logs[:-1], of_numbers])


def _choose_scale(parents: Parents, x: np.ndarray, bounds: Bounds) -> LogScale | None:
    """Return a bent scale if it fits better, with its ends moved out to the bounds."""
    if not (parents.columns and parents.suffice(ROWS_FOR_SPREAD)):
        return None
    if (scale := choose_scale(parents, x)) is None:
        return None
    low, high = min(scale.low, bounds[0]), max(scale.high, bounds[1])
    seen = np.where(np.isinf([low, high]), [low, high], scale.seen).tolist()
    return None if np.isinf(seen).all() else LogScale(low, high, tuple(seen))


def _fit_numbers(
    parents: Parents, x: np.ndarray, law: LocationScale, of_noise: NoiseRows
) -> tuple[LocationScale, Shape]:
    """Fit the mean of a law anew, and then the noise."""
    x = law.scale.to(x) if law.scale else x
    mean, spread = law.moments_by_row(parents.columns, len(x))
    if law.mean:
        precision = 1 / (0.1 + (spread / np.median(spread)) ** 2)
        weight = parents.weight * precision / np.average(precision, 0, parents.weight)
        fit, _ = parents.regress("last mean", x, "mean", weight, pairs=law.mean.pairs)
        law, mean = replace(law, mean=fit, ends=None), fit.predict(parents.columns)
    least_step = 1e-3 * (np.std(x / spread) or 1)
    return law, Shape.of((x - mean) / spread, of_noise, least_step)
