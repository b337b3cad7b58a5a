"""Quick tests of whether a column matters beyond its line: by a bend, or in a product.

Each gives every column one p-value, which allows for the number of its tests. They err
toward saying that it matters, which costs only time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from otcate._additive._terms import MANY_LEVELS
from otcate._input import Outcome, Sample
from otcate._tuning._slopes import indicators
from otcate._utils._progress import advance
from otcate._utils._rows import (
    FOR_A_CHECK,
    FOR_A_PILOT,
    FOR_A_TRIAL,
    draw,
    draw_by_group,
    narrow,
)

_N_BANDS = 64
_MOST_IN_THREES = 100


@dataclass(frozen=True)
class Candidate:
    """One column of numbers or of level codes, read from `position` in `X`.

    Attributes
    ----------
    x : ndarray or None
        Its standardised values; None for a factor.
    codes : ndarray
        Each row's level, or band of the values.
    probes : ndarray of shape (n_probes, n_codes)
        For numbers, a line and a bend in the bands' normal scores.
    """

    position: int
    x: np.ndarray | None
    codes: np.ndarray
    probes: np.ndarray

    @classmethod
    def of(cls, position: int, x: np.ndarray, is_factor: bool) -> Self:
        """Cut numbers into bands of about equally many rows."""
        if is_factor:
            codes = x.astype(np.int32)
            return cls(position, None, codes, np.zeros((0, codes.max() + 1)))
        some = np.sort(x[:: len(x) // FOR_A_TRIAL + 1])
        cuts = some[np.arange(1, _N_BANDS) * len(some) // _N_BANDS]
        edges = np.unique([*cuts, some[0]])  # A heap at an end is a band of its own.
        codes = np.zeros(len(x), np.uint8)
        for edge in edges:
            codes += x > edge
        shares = np.bincount(codes) / len(x)
        line = ndtri((shares.cumsum() - shares / 2).clip(1e-9, 1 - 1e-9))
        root = np.sqrt(shares.clip(1e-12))[:, None]
        powers = np.linalg.qr(root * line[:, None] ** np.arange(3))[0] / root
        probes = powers.T[1 : np.count_nonzero(shares)]
        return cls(position, (x - x.mean()) / (x.std() or 1), codes, probes)

    @property
    def n_codes(self) -> int:
        """The number of its levels or bands."""
        return self.probes.shape[1]

    @property
    def width(self) -> int:
        """Its number of coefficients in a linear model; 0 for a large factor."""
        if self.x is not None:
            return 1
        return self.n_codes - 1 if self.n_codes <= MANY_LEVELS else 0

    def write(self, block: np.ndarray, rows: slice) -> None:
        """Put those columns of some rows into the lines of `block`."""
        if self.x is not None:
            block[0] = self.x[rows]
        else:
            block[:] = self.codes[rows] == np.arange(1, self.width + 1)[:, None]

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return the sum of those columns, for each line of coefficients."""
        if self.x is not None:
            return coef * self.x
        table = np.pad(coef, [(0, 0), (1, self.n_codes - 1 - self.width)])
        return table.take(self.codes, axis=1)


@dataclass(frozen=True)
class Targets:
    """What the regressions are of: the treatment, the mediators, and any outcome.

    Attributes
    ----------
    values : ndarray of shape (n_targets, n_rows)
    weight : ndarray of shape (n_rows,)
        They add up to 1.
    signs : ndarray of shape (n_levels, n_rows)
        The first of the `values`, as they were given: the treatment, centred.
    """

    values: np.ndarray
    weight: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, sample: Sample, outcome: Outcome | None) -> Self:
        """Take labels as indicators, without the first."""
        roles, weight = sample.roles, sample.weight / sample.weight.sum()
        levels = np.arange(1, len(roles.labels))[:, None]
        parts = [sample.level == levels if len(levels) > 1 else sample.assigned[None]]
        for j, x in zip(roles.mediators, sample.mediators.T, strict=True):
            labels = np.arange(1, len(roles.levels.get(j, ())))
            parts.append(x == labels[:, None] if len(labels) else x)
        if outcome:
            observed = np.atleast_2d(outcome.observed(sample.target).T)
            parts.append(observed[1:] if len(observed) > 1 else observed)
        values = np.vstack(parts).astype(float)
        values -= (values @ weight)[:, None]
        values /= np.sqrt(values**2 @ weight)[:, None].clip(1e-300)
        return cls(values, weight, values[: len(parts[0])])

    def scores(self, *, of_sizes: bool) -> np.ndarray:
        """Return the weighted values, then their sizes, then their signed ones.

        The sizes show a spread that varies, and the signs what differs between groups.
        """
        parts = [self.values]
        if of_sizes:
            sizes = np.abs(self.values)
            parts.append(sizes - (sizes @ self.weight)[:, None])
        parts += [sign * self.values[len(self.signs) :] for sign in self.signs]
        return np.vstack(parts) * self.weight


def of_bends(columns: Sequence[Candidate], left: Targets) -> np.ndarray:
    """Test whether the residuals follow each column's bands, or its probes."""
    scores = left.scores(of_sizes=True)
    both, chances = np.vstack([scores, _variances(scores, left.weight)]).T.copy(), []
    for one in columns:
        advance()
        sums, variances = np.split(indicators(one.codes, one.n_codes) @ both, 2, axis=1)
        squares = _ratio(sums**2, variances).sum(axis=0)
        of_bands = chdtrc(np.count_nonzero(variances, axis=0).clip(1), squares)
        squares = _ratio((one.probes @ sums) ** 2, one.probes**2 @ variances)
        each = np.append(of_bands, chdtrc(1, squares))
        chances.append(each.min() * each.size)
    return np.array(chances)


def of_products(
    columns: Sequence[Candidate], left: Targets, sample: Sample
) -> np.ndarray:
    """Test whether they follow a product of each column with another, or a mediator."""
    roles = sample.roles
    rows, factor = draw_by_group(sample.is_treated, FOR_A_PILOT)
    pairs = zip(roles.mediators, sample.mediators.T, strict=True)
    every = [*columns, *(Candidate.of(j, x, j in roles.levels) for j, x in pairs)]
    every = [replace(one, codes=one.codes[rows].astype(np.intp)) for one in every]
    scores = left.scores(of_sizes=False)[:, rows] * factor
    variances = _variances(scores, left.weight[rows] * factor)
    unit = np.sqrt(variances.sum(axis=1, keepdims=True)).clip(1e-150)
    scores, variances = scores / unit, variances / unit**2

    chances = np.ones((len(every), len(every)))
    for first, second, chance in _with_probes(every, scores, variances):
        np.minimum.at(chances, (first, second), chance)
    factors = [k for k, one in enumerate(every) if one.x is None]
    both = np.vstack([scores, variances]).T.copy()
    for a, b in combinations(factors, 2):
        chances[a, b] = _of_cells(every[a], every[b], both)
    np.fill_diagonal(chances, 1)
    n_tests = 2 * len(scores) * sum(len(one.probes) or 1 for one in every)
    return n_tests * np.minimum(chances, chances.T).min(axis=1)[: len(columns)]


def _with_probes(
    columns: Sequence[Candidate], scores: np.ndarray, variances: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield places of two columns, and p-values; the second column is of numbers.

    Each score's variances add up to 1. They are split as if the two were independent.
    """
    owner = np.array([k for k, c in enumerate(columns) for _ in c.probes], np.intp)
    probes = np.empty((len(owner), scores.shape[1]), np.float32)
    for k, one in enumerate(columns):
        probes[owner == k] = one.probes.astype(np.float32).take(one.codes, axis=1)
    by_row, scores = probes.T.copy(), scores.astype(np.float32)
    noises = variances.astype(np.float32) @ by_row**2
    for score, noise in zip(scores, noises, strict=True):
        advance()
        squares = _ratio(((probes * score) @ by_row) ** 2, np.outer(noise, noise))
        yield owner[:, None], owner, 2 * ndtr(-np.sqrt(squares, dtype=float))
    for k, one in enumerate(columns):
        if one.x is None:
            ends = np.bincount(one.codes).cumsum()[:-1]
            order = narrow(one.codes, one.n_codes).argsort(kind="stable")
            levels = np.split(order, ends)
            sums = np.array([scores[:, rows] @ by_row[rows] for rows in levels])
            own = (indicators(one.codes) @ variances.T)[..., None]
            squares = _ratio((sums - own * sums.sum(axis=0)) ** 2, own * noises)
            chances = chdtrc(len(ends) or 1, squares.sum(axis=0).max(axis=0))
            yield np.full(len(owner), k), owner, chances


def of_threes(columns: Sequence[Candidate], left: Targets) -> np.ndarray:
    """Test whether they follow a product of three lines, on fewer rows."""
    rows, chances = draw(left.weight, FOR_A_CHECK), np.ones(len(columns))
    places = [k for k, one in enumerate(columns) if len(one.probes)][:_MOST_IN_THREES]
    each = [columns[k].probes[0].take(columns[k].codes[rows]) for k in places]
    lines, largest = np.array(each, np.float32), np.zeros(len(places))
    for score in left.values[:, rows] * left.weight[rows]:
        score = (score / (np.linalg.norm(score) or 1)).astype(np.float32)
        for a in range(len(places) - 2):
            advance()
            own, rest = score * lines[a], lines[a + 1 :]
            z = np.abs(np.triu((rest * own) @ rest.T, 1)) / (np.linalg.norm(own) or 1)
            found = np.append(z.max(), np.maximum(z, z.T).max(axis=1))
            np.maximum(largest[a:], found, out=largest[a:])
    chances[places] = len(left.values) * len(places) ** 2 * 2 * ndtr(-largest)
    return chances


def _of_cells(first: Candidate, second: Candidate, both: np.ndarray) -> float:
    """Return the least p-value of two factors' cells, net of what each does alone."""
    shape = first.n_codes, second.n_codes
    if (n_cells := shape[0] * shape[1]) > len(both):
        return 1.0
    totals = indicators(first.codes * shape[1] + second.codes, n_cells) @ both
    sums, own = np.split(totals.reshape(*shape, -1), 2, axis=2)
    for axis in 0, 1:
        margins = (x.sum(axis, keepdims=True) for x in (sums, own))
        sums = sums - own * _ratio(*margins)
    df = np.count_nonzero(own[..., 0]) - sum(shape) + 1
    return float(chdtrc(max(df, 1), _ratio(sums**2, own).sum(axis=(0, 1))).min())


def _variances(scores: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return halfway between each row's square, and the usual one for its weight."""
    usual = (scores**2).sum(axis=1, keepdims=True) / (weight @ weight) * weight**2
    return (scores**2 + usual) / 2


def _ratio(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return squares / np.where(variances > 0, variances, np.inf)
