"""A quick look for anything in the residuals that trees could find.

Trees cut the columns into boxes. So this sums the residuals in the boxes of many plain
grids, which takes a pass over the rows each, and asks if the sums are larger than
chance. It spares most fits the time of the trees.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from otcate._tuning._residuals import Residuals, Trial

_LEVEL = 0.01  # The chance to try trees on pure noise.
_FINE_BANDS = 64  # Of one column alone.
_MOST_ROUGH = 3
# How many of the likeliest columns are tried, how many at once, in how many bands.
_GRIDS = (None, 1, _FINE_BANDS), (8, 2, 4), (5, 2, 12), (6, 3, 3), (5, 4, 3)


def promising(
    residuals: Residuals, paired: Sequence[int], clusters: np.ndarray | None
) -> list[int]:
    """Return the directions in which the residuals vary by more than chance.

    The columns that are `paired` in the model are the likeliest to matter.
    """
    tests, outputs = residuals.scores(), residuals.directions @ residuals.outputs
    inflation, people = np.ones(len(outputs)), residuals.trial.people
    for _, d, score, variance in tests:
        # A shrunk fit leaves a little of itself in its residuals.
        own = outputs[d] - outputs[d].mean()
        score -= variance * own * (score @ own) / (variance @ own**2 or 1)
        if clusters is not None and score.any():
            together = np.square(np.bincount(clusters, score)).sum()
            apart = score @ (score / people)
            inflation[d] = max(inflation[d], together / apart)
    for _, d, _, variance in tests:
        variance *= inflation[d]
    of_boxes, n_grids = np.ones(len(outputs)), 0
    for cells in _grids(residuals, paired, outputs[-1]):
        n_grids += 1
        for _, d, score, variance in tests:
            of_boxes[d] = min(of_boxes[d], _chance(cells, score, variance))
    bends = [_bend(residuals, d, fitted) for d, fitted in enumerate(outputs)]
    chances = np.minimum(n_grids * of_boxes, chdtrc(1, bends / inflation))
    return np.flatnonzero(len(tests) * chances < _LEVEL).tolist()


def rough_columns(residuals: Residuals, directions: Sequence[int]) -> list[int]:
    """Return the few columns along which the residuals most surely rise and fall."""
    trial, chances = residuals.trial, dict[int, float]()
    tests = [
        t for t in residuals.scores() if not t.contrast and t.direction in directions
    ]
    for j in trial.predictors.smooth:
        cells, _ = _bands(trial, j, _FINE_BANDS)
        chances[j] = min(_chance(cells, test.score, test.variance) for test in tests)
    sure = [j for j in chances if chances[j] < _LEVEL / len(chances)]
    return sorted(sure, key=lambda j: chances[j])[:_MOST_ROUGH]


def _chance(cells: np.ndarray, score: np.ndarray, variance: np.ndarray) -> float:
    """Return the p-value of the sums of the scores in the cells."""
    each = np.bincount(cells, variance)
    squares = np.bincount(cells, score)[each > 0] ** 2 / each[each > 0]
    return float(chdtrc(len(squares), squares.sum()))


def _bands(trial: Trial, j: int, n_bands: int) -> tuple[np.ndarray, int]:
    """Return each row's level or band in a column, and how many there can be."""
    shares = trial.predictors.shares[j]
    if j not in trial.predictors.axes or len(shares) <= n_bands:
        return trial.codes[j], len(shares)
    table = (n_bands * (shares.cumsum() - shares / 2)).astype(np.intp)
    return table.take(trial.codes[j]), n_bands + 1


def _bend(residuals: Residuals, d: int, fitted: np.ndarray) -> float:
    """Return the squared z-score of the fitted values' square, as a further term."""
    trial, direction = residuals.trial, residuals.directions[d]
    squares = np.concatenate([x - x.mean() for x in trial.split(fitted)]) ** 2
    return max(
        residuals.test(np.outer(direction, s * squares))[0] for s in trial.contrasts
    )


def _grids(
    residuals: Residuals, paired: Sequence[int], fitted: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each row's box in each grid."""
    trial = residuals.trial
    columns = list(trial.predictors.varying)
    if len(columns) > 5:
        columns = trial.by_relevance(columns, paired)

    edges = np.sort(fitted)[np.arange(1, 12) * len(fitted) // 12]
    rank = edges.searchsorted(fitted)
    yield rank
    for most, at_a_time, n_bands in _GRIDS:
        known = [_bands(trial, j, n_bands) for j in columns[:most]]
        if n_bands == 4:  # Cross these with six bands of the fitted values too.
            yield from (codes * 6 + rank // 2 for codes, _ in known)
        for members in combinations(known, at_a_time):
            cells, n_cells = members[0]
            for codes, size in members[1:]:
                cells, n_cells = cells * size + codes, n_cells * size
            if n_cells <= len(fitted):
                yield cells
