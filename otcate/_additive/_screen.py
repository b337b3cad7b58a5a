"""A quick look for anything in the residuals that trees could find.

Trees cut the columns into boxes. So this sums the residuals in the boxes of many plain
grids, which takes a pass over the rows each, and asks if the sums are larger than
chance. It spares most fits the time of the trees.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from otcate._additive._pairs import relevance, signed
from otcate._additive._residuals import Residuals

_LEVEL = 0.01
# How many of the likeliest columns are tried, how many at a time, and in how many bands.
_GRIDS = (None, 1, 64), (8, 2, 4), (5, 2, 12), (6, 3, 3), (5, 4, 3)


def promising(residuals: Residuals, paired: Sequence[int]) -> list[int]:
    """Return the directions in which the residuals vary by more than chance.

    The columns that are `paired` in the model are the likeliest to matter.
    """
    tests, smallest = list(signed(residuals)), np.ones(len(residuals.directions))
    outputs, n_tests = residuals.directions @ residuals.outputs, 0
    for _, d, score, variance in tests:
        # A shrunk fit leaves a little of itself in its residuals.
        own = outputs[d] - outputs[d].mean()
        score -= variance * own * (score @ own) / (variance @ own**2 or 1)
    for cells in _grids(residuals, paired, outputs[-1]):
        for _, d, score, variance in tests:
            each = np.bincount(cells, variance)
            squares = np.bincount(cells, score)[each > 0] ** 2 / each[each > 0]
            smallest[d] = min(smallest[d], chdtrc(len(squares), squares.sum()))
        n_tests += len(tests)
    bends = [
        min(_bends(residuals, *each))
        for each in zip(residuals.directions, outputs, strict=True)
    ]
    return np.flatnonzero(
        np.minimum(smallest * n_tests, np.multiply(bends, len(tests))) < _LEVEL
    ).tolist()


def _bends(
    residuals: Residuals, direction: np.ndarray, fitted: np.ndarray
) -> Iterator[float]:
    """Yield the p-values of the square of the fitted values, as a further term."""
    trial = residuals.trial
    centred = [x - x.mean() for x in trial.split(fitted)]
    for c, sign in enumerate(trial.contrasts):
        score = residuals.score(
            np.outer(direction, sign * np.concatenate(centred) ** 2)
        )
        yield chdtrc(1, score / trial.predictors.dependence.design_effect((), bool(c)))


def _grids(
    residuals: Residuals, paired: Sequence[int], fitted: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each row's box in each grid."""
    trial, predictors = residuals.trial, residuals.trial.predictors
    columns = list(range(len(trial.codes)))
    if len(columns) > 5:
        columns.sort(key=lambda j: (j not in paired, -relevance(trial, j)))

    def bands(j: int, n_bands: int) -> tuple[np.ndarray, int]:
        shares = predictors.shares[j]
        if j not in predictors.axes or len(shares) <= n_bands:
            return trial.codes[j], len(shares)
        table = (n_bands * (shares.cumsum() - shares / 2)).astype(np.intp)
        return table.take(trial.codes[j]), n_bands + 1

    edges = np.quantile(fitted[:: len(fitted) // 1000 + 1], np.linspace(0, 1, 13)[1:-1])
    yield (rank := edges.searchsorted(fitted))
    for most, at_a_time, n_bands in _GRIDS:
        known = [bands(j, n_bands) for j in columns[:most]]
        if n_bands == 4:
            yield from (codes * 6 + rank // 2 for codes, _ in known)
        for members in combinations(known, at_a_time):
            cells, n_cells = members[0]
            for codes, size in members[1:]:
                cells, n_cells = cells * size + codes, n_cells * size
            if n_cells <= len(fitted):
                yield cells
