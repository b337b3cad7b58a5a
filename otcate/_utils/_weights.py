"""What weights say of a group: its size, its moments and its distribution."""

import numpy as np

from otcate._utils._levels import is_whole

NEGLIGIBLE = 1e-9
"""A share or a probability below this is taken for rounding error."""

TINY = 1e-300
"""A floor that keeps a divisor, or the argument of a logarithm, above zero."""

Distribution = tuple[np.ndarray, np.ndarray]
"""Sorted distinct values, and the weight of each."""


def effective_size(
    weight: np.ndarray, counts: np.ndarray | None = None, *, as_counts: bool = False
) -> float:
    """Return how many rows these positive weights count for.

    That is Kish's size: as many equal weights would be as precise. With `counts`, so
    many people share each row's weight. Read `as_counts`, it is the sum of whole
    weights, or else the number of rows.
    """
    if as_counts:
        return float(weight.sum() if is_whole(weight) else len(weight))
    weight = weight / weight.max()  # Squares must neither overflow nor vanish.
    each = weight if counts is None else weight / counts
    return float(weight.sum() ** 2 / (weight @ each))


def cap_of_weights(size: float) -> float:
    """Return the most that a row of so many may weigh, as a multiple of the mean."""
    return max(size**0.5, 10)


def rare_weight(size: float) -> float:
    """Return the weight from which a row of so many stands for people without a match.

    It would then carry a tenth of its group's weight. That limit is kept within bounds.
    """
    return min(max(size / 10, 20), 2_000)


def moments(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and variance, over n, of each column."""
    mean = np.average(values, axis=0, weights=weight)
    return mean, np.average((values - mean) ** 2, axis=0, weights=weight)
