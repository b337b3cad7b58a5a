"""Loosening the ranks of rows within their own group, whose law stays as it was.

Each step's normal scores `z` become ``k z + sqrt(1 - k**2) noise``. Every row is copied
once per draw of the noise, and its copies lie next to each other.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from otcate._laws._classes import CategoricalStep, Unordered, class_ranks, off_the_ends
from otcate._laws._noise import Noise
from otcate._laws._numbers import MarginalStep, TiedStep
from otcate._laws._parents import Columns, Step
from otcate._laws._smooth import SmoothStep, normal_scores
from otcate._laws._ties import keep_within
from otcate._ot._univariate import interpolate

_IN_ALL = 512  # Normal draws, over all rows.


class Draws:
    """Evenly spread draws, which stand for an expectation.

    Parameters
    ----------
    least : int
        A power of 2. There are always more draws than mediators.
    n_mediators : int
    """

    def __init__(self, least: int, n_mediators: int) -> None:
        from scipy.stats import qmc

        n_draws = max(least, n_mediators + 2)
        sobol = qmc.Sobol(2 * n_mediators + 1, seed=0)
        points = sobol.random_base2((n_draws - 1).bit_length())[:n_draws]
        self._points = (points.argsort(axis=0).argsort(axis=0).T + 0.5) / n_draws
        # Rows take turns among several sets of few draws, so that their errors cancel.
        is_mirrored, rng = 2 * n_mediators < n_draws, np.random.default_rng(0)
        n_sets = max(_IN_ALL // n_draws, 1) * (1 if is_mirrored else 16)
        order = self._points[:n_mediators, : n_draws // 2].argsort().argsort()
        sets = []
        for offset in (np.arange(n_sets) + 0.5) / n_sets:
            if is_mirrored:  # These lie evenly, and are exact for cubes too.
                normal = ndtri((2 * order + offset) / n_draws)
                normal = np.hstack([normal, -normal])
                order = rng.permuted(order, axis=1)
            else:
                normal = rng.normal(size=(n_mediators, n_draws))
                normal -= normal.mean(axis=1, keepdims=True)
            # With exactly the mean 0 and the covariance I, lines and squares in smooth
            # mediators are averaged without error.
            left, _, right = np.linalg.svd(normal, full_matrices=False)
            sets.append(left @ right * np.sqrt(n_draws))
        self._normal = np.stack(sets, axis=1)
        self._start(0)

    def __len__(self) -> int:
        return self._points.shape[1]

    def for_block(self, number: int) -> Self:
        """Return the draws, none of them used yet, for another block of rows."""
        fresh = copy(self)
        fresh._start(number)
        return fresh

    def _start(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._normals, self._uniforms = iter(self._normal), iter(self._points)

    def normal(self, n_rows: int) -> np.ndarray:
        """Return a new normal variable."""
        return np.resize(next(self._normals), n_rows * len(self))

    def uniform(self, n_rows: int) -> np.ndarray:
        """Return a new uniform one. Each row shifts it, or rare classes get none."""
        shifted = np.add.outer(self._rng.random(n_rows), next(self._uniforms))
        return off_the_ends(shifted.ravel() % 1)


def shuffle_step(
    step: Step,
    x: Columns,
    old: Columns,
    new: Columns | None,
    group: int,
    k: float,
    draws: Draws,
) -> Columns:
    """Return a step's mediators for all copies of the rows.

    `x` and the `old` parents have one value per row. The `new` parents have one per
    copy, and are None if they have not changed.
    """
    n_rows, fresh = len(x[0]), np.sqrt(1 - k**2)
    copies = partial(np.repeat, repeats=len(draws), axis=-1)

    def loosen(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        rank = copies(low) + draws.uniform(n_rows) * copies(high - low)
        score = ndtri(off_the_ends(rank))
        score = k * score + fresh * ndtri(draws.uniform(n_rows))
        return off_the_ends(ndtr(score))

    if isinstance(step, MarginalStep):
        law = step.laws[group]
        score = k * copies(normal_scores(law, x[0])) + fresh * draws.normal(n_rows)
        return [_at_scores(law, score) + k * copies(law.beyond(x[0]))]
    if isinstance(step, SmoothStep):
        noise = np.array([draws.normal(n_rows) for _ in x])
        return _shuffle_smooth(step, x, old, new, group, k, fresh * noise, copies)

    kept = step.locate(x, old, group)
    new = list(map(copies, old)) if new is None else new
    if isinstance(step, TiedStep):
        return [step.quantile(loosen(kept[0], kept[1]), new, group)]
    if not isinstance(step, CategoricalStep):  # A formula follows its parents.
        return list(step.ways(copies(kept), new, group).values)
    codes, chances = kept[0].astype(np.intp), kept[2:]
    if len(chances) == 2 or not isinstance(step.laws[group], Unordered):
        return [step.quantile(loosen(*class_ranks(codes, chances)), new, group)]
    # Unordered classes have no rank. A row keeps its class with the probability k.
    anew = step.chances(new, n_rows * len(draws), group)
    mixed = k * Unordered.couple(copies(codes), copies(chances), anew) + (1 - k) * anew
    return [1.0 * (mixed.cumsum(axis=0)[:-1] < draws.uniform(n_rows)).sum(axis=0)]


def _at_scores(law: Noise, scores: np.ndarray) -> np.ndarray:
    return interpolate(scores, ndtri(law.middles), law.noise)


def _shuffle_smooth(
    step: SmoothStep,
    x: Columns,
    old: Columns,
    new: Columns | None,
    group: int,
    k: float,
    noise: np.ndarray,
    copies: Callable[[np.ndarray], np.ndarray],
) -> Columns:
    variances, axes = np.linalg.eigh(step.correlation[group])
    noise = axes * np.sqrt(variances.clip(0)) @ axes.T @ noise
    shuffled = []
    for j, (values, added) in enumerate(zip(x, noise, strict=True)):
        law, bounds = step.laws[j][group], step.bounds[j]
        own, beyond = law.standardise(values, old)
        drawn = _at_scores(law, k * copies(normal_scores(law, own)) + added)
        if new is None:
            mean, spread = map(copies, law.moments_by_row(old, len(own)))
        else:
            mean, spread = law.moments_by_row(new, len(drawn))
        moved = law.back(mean + spread * drawn) + k * copies(beyond)
        shuffled.append(keep_within(moved, bounds, copies(values)))
    return shuffled
