"""The optimal map between two Gaussian distributions."""

import numpy as np

_RANK_TOLERANCE = 1e-12


def square_root(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `root` with ``root @ root.T == covariance``, and a left inverse of it.

    `root` has one column for each direction in which the data vary. The rank is
    judged on correlations, so that it does not depend on the columns' units.
    """
    deviation = np.sqrt(np.diag(covariance))
    deviation[deviation == 0] = 1
    variances, axes = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    varies = variances > _RANK_TOLERANCE * len(variances)
    spread, axes = np.sqrt(variances[varies]), axes[:, varies]
    return deviation[:, None] * axes * spread, (axes / spread).T / deviation


def gaussian_map(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the matrix `A` of the optimal map, given the two covariances.

    This is ``S0^-1/2 (S0^1/2 S1 S0^1/2)^1/2 S0^-1/2``, computed as "whiten, rotate,
    colour". That form never multiplies two covariances, so it stays accurate when
    the columns' units differ by many orders. A direction in which the source does
    not vary is left unchanged.
    """
    source_root, whiten = square_root(source)
    target_root, _ = square_root(target)
    left, _, right = np.linalg.svd(target_root.T @ source_root, full_matrices=False)
    coef = target_root @ left @ right @ whiten
    if len(whiten) < len(source):
        coef += np.eye(len(source)) - source_root @ whiten
    return coef
