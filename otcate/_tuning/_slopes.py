"""The test of whether the levels of a factor have slopes of their own.

With hundreds of levels, each says little. So it sums their squared scores, which takes
one pass over the rows.
"""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from otcate._tuning._residuals import Trial

_MOST_TESTED = 3


class SlopeTest:
    """Some probes, of shape (n_probes, n_rows), centred in each level and group."""

    def __init__(self, trial: Trial, factor: int, probes: np.ndarray) -> None:
        level, self.weight = trial.codes[factor], trial.weight
        self.cell = cell = 2 * level + trial.group
        self.levels, self.mass = indicators(level), np.bincount(cell, trial.weight)
        self.mass = self.mass.clip(1e-300)
        means = indicators(cell) @ (probes * trial.weight).T / self.mass[:, None]
        self.probes = probes.T - means[cell]
        self.squares = self.probes**2
        # Centring takes this share off the variance of a row's residual.
        self.kept = (1 - trial.weight / self.mass[cell]).clip(1e-9)

    def test(self, score: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return each probe's p-value, given the rows' scores and their variances.

        It is the lesser of that for all levels together, and that for the steepest.
        """
        score = (
            score - self.weight * (np.bincount(self.cell, score) / self.mass)[self.cell]
        )
        sums = (self.levels @ (self.probes * score[:, None])) ** 2
        each = self.levels @ (self.squares * variance[:, None])
        each += 1e-9 * each.mean(axis=0) + 1e-100
        # Only products of two different rows count, so no one row can decide.
        excess = sums.sum(axis=0) - (score**2 / self.kept) @ self.squares
        whole = (each**2).sum(axis=0)
        spread = np.maximum(whole - variance**2 @ self.squares**2, whole / 2)
        df = each.sum(axis=0) ** 2 / whole
        together = chdtrc(df, (df + excess * np.sqrt(df / spread)).clip(0))
        steepest = len(each) * chdtrc(1, (sums / each).max(axis=0))
        return np.minimum(2 * np.minimum(together, steepest), 1)


def likeliest_slopes(
    level: np.ndarray,
    by_row: np.ndarray,
    allowed: np.ndarray,
    score: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """Return the `allowed` probes (columns) that a rough form of the test favours."""
    each = np.bincount(level, variance)[:, None].clip(1e-300)
    squares = (indicators(level, factor=score) @ by_row)[:, allowed] ** 2 / each
    sizes = squares.sum(axis=0), squares.max(axis=0)
    best = [np.argsort(-own)[:_MOST_TESTED] for own in sizes]
    return np.flatnonzero(allowed)[np.concatenate(best)]


def indicators(
    codes: np.ndarray, n_codes: int | None = None, factor: np.ndarray | None = None
) -> sparse.csc_array:
    """Return the matrix that sums the rows of each code, each times its `factor`."""
    values = np.ones(len(codes)) if factor is None else factor.astype(np.float32)
    entries = values, codes, np.arange(len(codes) + 1)
    return sparse.csc_array(entries, (n_codes or codes.max() + 1, len(codes)))
