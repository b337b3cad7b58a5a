"""Penalised normal equations, in time linear in the levels of one large factor."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.linalg.blas import dtrsv

_SMALL = 48  # A larger triangle is inverted by halves, in products of matrices.


def solve(hessian: np.ndarray, penalty: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve the penalised equations; where they leave a choice, by the least norm."""
    matrix, scale = _scaled(hessian, penalty)
    right = (right.T * scale).T
    # SciPy's solvers have their own BLAS, whose threads would contend with NumPy's.
    with suppress(np.linalg.LinAlgError):
        if (root := np.linalg.cholesky(matrix)).diagonal().min() >= 1e-6:
            if right.ndim == 1:  # This routine of SciPy's uses no threads.
                return dtrsv(root.T, dtrsv(root.T, right, trans=1)) * scale
            return (np.linalg.solve(matrix, right).T * scale).T
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values[-1]
    solution = vectors[:, kept] / values[kept] @ (vectors[:, kept].T @ right)
    return (solution.T * scale).T


def invert(hessian: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return the inverse of the penalised matrix, as `solve` would."""
    matrix, scale = _scaled(hessian, penalty)
    with suppress(np.linalg.LinAlgError):
        if (root := np.linalg.cholesky(matrix)).diagonal().min() >= 1e-6:
            _invert_triangle(root)
            root *= scale
            return root.T @ root
    return solve(hessian, penalty, np.eye(len(hessian)))


def _invert_triangle(lower: np.ndarray) -> None:
    if len(lower) <= _SMALL:
        lower[:] = np.linalg.inv(lower)
        return
    k = len(lower) // 2
    _invert_triangle(lower[:k, :k])
    _invert_triangle(lower[k:, k:])
    lower[k:, :k] = -lower[k:, k:] @ (lower[k:, :k] @ lower[:k, :k])


def _scaled(hessian: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the penalised matrix with a unit diagonal, and the factors to that."""
    matrix = hessian.copy()
    matrix.flat[:: len(matrix) + 1] += penalty
    scale = np.maximum(matrix.diagonal(), 1e-20 * matrix[0, 0]) ** -0.5
    matrix *= scale
    matrix *= scale[:, None]
    return matrix, scale


@dataclass
class Hessian:
    """A symmetric matrix whose last part, that of the levels, is block-diagonal.

    Coefficients come as an array of shape (n_blocks, n_outputs, width + n_levels);
    below, ``m = n_blocks * n_outputs``.

    Attributes
    ----------
    dense : ndarray of shape (m * width, m * width)
    cross : ndarray of shape (n_levels, m, m * width)
    levels : ndarray of shape (n_levels, m, m)
    """

    dense: np.ndarray
    cross: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, grams: Sequence[np.ndarray], loading: np.ndarray) -> Self:
        """Sum the groups' grams, of shape (n_outputs, n_all, n_outputs, width)."""
        n_outputs, n_all, _, width = grams[0].shape
        n_blocks, levels = loading.shape[1], 0
        m = n_blocks * n_outputs
        wide = np.zeros((n_blocks, n_outputs, n_all, n_blocks, n_outputs, width))
        for gram, load in zip(grams, loading, strict=True):
            for b, c in product(np.flatnonzero(load.any(axis=1)), repeat=2):
                wide[b, :, :, c] += load[b, :, None, None] * gram * load[c, :width]
            own = load[:, width:]
            levels = levels + np.einsum(
                "bl,cl,klj->lbkcj", own, own, gram[:, width:, :, 0]
            )
        whole = np.reshape(wide, (m, n_all, m * width))
        dense = whole[:, :width].reshape(m * width, -1)
        cross = whole[:, width:].swapaxes(0, 1)
        return cls(dense, cross, np.reshape(levels, (n_all - width, m, m)))

    def _split(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coef = coef.reshape(self.levels.shape[1], -1)
        width = coef.shape[1] - len(self.levels)
        return coef[:, :width].ravel(), coef[:, width:].T

    def _join(
        self, dense: np.ndarray, levels: np.ndarray, like: np.ndarray
    ) -> np.ndarray:
        parts = [dense.reshape(levels.shape[1], -1), levels.T]
        return np.concatenate(parts, axis=1).reshape(like.shape)

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return the product with an array of coefficients."""
        x, z = self._split(coef)
        dense, levels = self.dense @ x, z
        if len(z):
            dense += np.einsum("lmp,lm->p", self.cross, z)
            levels = self.cross @ x + np.einsum("lmn,ln->lm", self.levels, z)
        return self._join(dense, levels, coef)

    def solve(
        self, penalty: np.ndarray, right: np.ndarray, *, count: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve with a diagonal penalty; where that is infinite, the answer is 0.

        If `count`, also return each coefficient's share of the degrees of freedom.
        """
        (pen, level_pen), (x, z) = self._split(penalty), self._split(right)
        on = np.flatnonzero(np.isfinite(pen))
        matrix = self.dense if len(on) == len(pen) else self.dense[on].take(on, 1)
        x, used = x[on], np.zeros(len(pen))
        if len(z):
            # Each level is eliminated on its own, which leaves the Schur complement.
            level_pen = np.minimum(level_pen, 1e100) + 1e-12 * self.dense[0, 0] / len(z)
            alone = np.linalg.inv(self.levels + level_pen[:, None] * np.eye(z.shape[1]))
            cross = self.cross[:, :, on]
            reduced = (alone @ cross).reshape(z.size, -1)
            matrix = matrix - cross.reshape(z.size, -1).T @ reduced
            x = x - z.ravel() @ reduced
        solution, level_used = np.zeros(len(pen)), z
        if count:
            inverse = invert(matrix, pen[on])
            solution[on], used[on] = inverse @ x, np.einsum("ij,ij->i", inverse, matrix)
        else:
            solution[on] = solve(matrix, pen[on], x)
        if len(z):
            z = np.einsum("lmn,ln->lm", alone, z - cross @ solution[on])
            z[level_pen >= 1e100] = 0
            if count:
                through = (reduced @ inverse * reduced).sum(axis=1).reshape(z.shape)
                level_used = 1 - level_pen * (alone.diagonal(0, 1, 2) + through)
        return self._join(solution, z, right), self._join(used, level_used, right)

    def information(self, is_free: np.ndarray) -> np.ndarray:
        """Return what the data say of each coefficient, given its block's free ones.

        Both have the shape (n_blocks, n_coefficients): outputs are averaged over.
        """
        (n_levels, m, _), n_blocks = self.levels.shape, len(is_free)
        k, width, result = m // n_blocks, len(self.dense) // m, []
        dense = self.dense.reshape((n_blocks, k, width) * 2)
        cross = self.cross.reshape(n_levels, n_blocks, k, n_blocks, k, width)
        levels = (
            self.levels.diagonal(0, 1, 2).reshape(n_levels, n_blocks, k).mean(axis=2)
        )
        for b, free in enumerate(is_free[:, :width]):
            square = dense[b, :, :, b].trace(axis1=0, axis2=2) / k
            wide = np.vstack([square, cross[:, b, :, b].trace(axis1=1, axis2=2) / k])
            alone, tied = np.append(square.diagonal(), levels[:, b]), wide[:, free].T
            explained = 0.0
            if free.any():
                explained = (
                    tied * solve(square[free][:, free], 0 * tied[:, 0], tied)
                ).sum(0)
            result.append(np.maximum(alone - explained, 0.01 * alone))
        return np.array(result)
