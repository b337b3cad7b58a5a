"""The energy distance between two weighted samples, in ``n log n`` time."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from otcate._utils._levels import distinct_rows
from otcate._utils._rows import wide_blocks

_MOST_EXACT_ROWS = 6_000
_ANGLES_IN_A_PLANE = 24
_DIRECTIONS_IN_SPACE = 100  # At least.


def energy_distance(
    first: np.ndarray,
    first_weight: np.ndarray,
    second: np.ndarray,
    second_weight: np.ndarray,
) -> float:
    """Return ``2 E|X - Y| - E|X - X'| - E|Y - Y'|``.

    It is exact for one column, or up to 6,000 distinct rows. Beyond, it uses that a
    vector's length is a multiple of its mean absolute projection, and averages the
    exact one-dimensional distance over a fixed set of directions.
    """
    points = np.concatenate([first, second])
    signed = np.concatenate(
        [first_weight / first_weight.sum(), -second_weight / second_weight.sum()]
    )
    rows, inverse = distinct_rows(points.T)
    points, signed = points[rows], np.bincount(inverse, signed)
    dimension = points.shape[1]
    if dimension == 1:
        return _on_a_line(points[:, 0], signed)
    if len(points) <= _MOST_EXACT_ROWS:
        parts = wide_blocks(len(points), len(points))
        total = sum(signed[b] @ cdist(points[b], points) @ signed for b in parts)
        return max(-float(total), 0.0)
    log_ratio = gammaln((dimension + 1) / 2) - gammaln(dimension / 2)
    sliced = [_on_a_line(points @ axis, signed) for axis in _directions(dimension)]
    return float(np.sqrt(np.pi) * np.exp(log_ratio) * np.mean(sliced))


def _on_a_line(values: np.ndarray, signed: np.ndarray) -> float:
    """Twice the integral of the squared gap between two distribution functions."""
    order = np.argsort(values)
    return float(2 * np.cumsum(signed[order])[:-1] ** 2 @ np.diff(values[order]))


def _directions(dimension: int) -> np.ndarray:
    """Evenly spaced angles in a plane; in more dimensions, some orthogonal frames."""
    if dimension == 2:
        angles = np.pi * np.arange(_ANGLES_IN_A_PLANE) / _ANGLES_IN_A_PLANE
        return np.column_stack([np.cos(angles), np.sin(angles)])
    shape = (math.ceil(_DIRECTIONS_IN_SPACE / dimension), dimension, dimension)
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=shape))[0]
    return frames.reshape(-1, dimension)
