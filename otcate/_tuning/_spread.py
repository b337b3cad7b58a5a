"""Noise that is larger in some rows than in others, as that of wealth is.

REML takes all rows to be equally noisy. So it would take the noise of a few rich
households for a bend. Each part of a model is therefore judged by the noise of the rows
that it rests on. The rows keep their weights, so that averages keep their meaning.
"""

from collections.abc import Collection

import numpy as np
from scipy.special import chdtri

from otcate._utils._levels import ENOUGH_ROWS
from otcate._utils._weights import effective_size

_SURE = 3.0  # So many standard errors of an excess of noise are put down to chance.


def relative_variance(
    residual: np.ndarray, weight: np.ndarray, bands: list[np.ndarray]
) -> np.ndarray:
    """Return each row's variance over the mean one: a factor for each column's band.

    It rests on absolute residuals, which heavy tails sway less than squares.
    """
    size, spread = np.abs(residual), np.ones(len(residual))
    weight = weight * effective_size(weight) / weight.sum()
    total = weight.sum()
    for codes in bands:
        own = size / spread
        mean, mass = weight @ own / total, np.bincount(codes, weight)
        excess = np.bincount(codes, weight * (own - mean)) / (mass + ENOUGH_ROWS)
        between = (mass + ENOUGH_ROWS) @ excess**2 * total
        by_chance = chdtri(len(mass), 1e-3 / len(bands)) * (weight @ (own - mean) ** 2)
        if between > by_chance:
            spread *= (1 + excess / mean * np.sqrt(1 - by_chance / between)).take(codes)
    return spread**2 * total / (weight @ spread**2)


def excess_noise(
    leverages: Collection[np.ndarray], residual: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return how many times noisier than others the rows are that each part rests on.

    A part can fit one far row so well that its residual is small. So each row counts
    with the residual that it would have if it were left out.

    Parameters
    ----------
    leverages : collection of ndarray of shape (n_rows,)
        Of each part.
    residual, spread : ndarray of shape (n_rows,)
        The standardised residuals, and their `relative_variance`.
    """
    usual = 1 / np.clip(1 - sum(leverages, np.zeros(len(spread))), 0.1, 1)
    excess, ratios = (usual * residual) ** 2 - usual, []
    for leverage in leverages:
        share = leverage / (leverage.sum() or 1)
        seen = 1 + share @ excess - _SURE * np.sqrt(2) * np.linalg.norm(share * usual)
        ratios.append(max(seen, share @ spread, 1))
    return np.array(ratios)
