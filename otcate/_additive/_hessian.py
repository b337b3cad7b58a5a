"""Penalised normal equations, in time linear in the levels of one large factor."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.blas import dtrsv

_SMALL = 48  # A larger triangle is inverted by halves, in products of matrices.
_AS_INFINITE = 1e100  # A penalty that leaves a level out, but can be inverted.

Solver = Callable[[np.ndarray], np.ndarray]


def solver(hessian: np.ndarray, penalty: np.ndarray) -> Solver:
    """Factorise the penalised equations; where they leave a choice, take least norm."""
    matrix, scale = _scaled(hessian, penalty)
    root = _cholesky(matrix)
    if root is None:
        values, vectors = _eigenpairs(matrix)

    def solve(right: np.ndarray) -> np.ndarray:
        right = (right.T * scale).T
        if root is None:
            solution = vectors / values @ (vectors.T @ right)
        elif right.ndim == 1:  # This routine of SciPy's uses no threads.
            solution = dtrsv(root.T, dtrsv(root.T, right, trans=1))
        else:  # Its others do, and these would contend with NumPy's.
            solution = np.linalg.solve(matrix, right)
        return (solution.T * scale).T

    return solve


def inverse_root(
    hessian: np.ndarray, penalty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `R` so that ``R.T @ R`` solves as `solver` would, and the df of each."""
    matrix, scale = _scaled(hessian, penalty)
    if (root := _cholesky(matrix)) is None:
        values, vectors = _eigenpairs(matrix)
        root, whole = (vectors / np.sqrt(values)).T, (vectors**2).sum(axis=1)
    else:
        _invert_triangle(root)
        whole = np.ones(len(root))
    root *= scale
    return root, (whole - penalty * np.einsum("ij,ij->j", root, root)).clip(0)


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those that are not 0."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values[-1]
    return values[kept], vectors[:, kept]


def _cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """Return the lower triangular root, unless the matrix is nearly singular."""
    with suppress(np.linalg.LinAlgError):
        if (root := np.linalg.cholesky(matrix)).diagonal().min() >= 1e-6:
            return root
    return None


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

    Coefficients come as an array of shape (n_blocks, n_outputs, width + depth *
    n_levels); below, ``m = n_blocks * n_outputs``.

    Attributes
    ----------
    dense : ndarray of shape (m * width, m * width)
    cross : ndarray of shape (n_levels, m * depth, m * width)
    levels : ndarray of shape (n_levels, m * depth, m * depth)
    """

    dense: np.ndarray
    cross: np.ndarray
    levels: np.ndarray
    width: int

    @classmethod
    def of(cls, grams: Sequence[np.ndarray], loading: np.ndarray, width: int) -> Self:
        """Sum the groups' grams, of shape (n_outputs, n_all, n_outputs, n_columns)."""
        n_outputs, n_all, _, n_columns = grams[0].shape
        n_blocks, depth, levels = loading.shape[1], n_columns - width, np.zeros(())
        m, n_levels = n_blocks * n_outputs, (n_all - width) // (depth or 1)
        wide = np.zeros((n_blocks, n_outputs, n_all, n_blocks, n_outputs, width))
        for gram, load in zip(grams, loading, strict=True):
            used = np.flatnonzero(load.any(axis=1))
            product = np.empty_like(gram[..., :width])
            for c in used:
                scaled = gram[..., :width] * load[c, :width]
                for b in used:
                    np.multiply(load[b, :, None, None], scaled, out=product)
                    wide[b, :, :, c] += product
            own = load[:, width:].reshape(n_blocks, depth, n_levels)
            shape = n_outputs, depth, n_levels, n_outputs, depth
            of_levels = gram[:, width:, :, width:].reshape(shape)
            levels = levels + np.einsum("bpl,cql,kpljq->lbkpcjq", own, own, of_levels)
        whole = np.reshape(wide, (m, n_all, m * width))
        dense = whole[:, :width].reshape(m * width, -1)
        cross = whole[:, width:].reshape(m * depth, n_levels, m * width).swapaxes(0, 1)
        levels = np.reshape(levels, (n_levels, m * depth, m * depth))
        return cls(dense, cross, levels, width)

    def split(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of the dense part, and those of the levels."""
        levels = coef[..., self.width :].reshape(self.levels.shape[1::-1])
        return coef[..., : self.width].ravel(), levels.T

    def join(
        self, dense: np.ndarray, levels: np.ndarray, like: np.ndarray
    ) -> np.ndarray:
        """Undo `split`."""
        shape = *like.shape[:2], -1
        return np.concatenate([dense.reshape(shape), levels.T.reshape(shape)], axis=2)

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return the product with an array of coefficients."""
        x, z = self.split(coef)
        dense, levels = self.dense @ x, z
        if len(z):
            dense += np.einsum("lmp,lm->p", self.cross, z)
            levels = self.cross @ x + np.einsum("lmn,ln->lm", self.levels, z)
        return self.join(dense, levels, coef)

    def information(self, is_free: np.ndarray) -> np.ndarray:
        """Return what the data say of each coefficient, given its block's free ones.

        Both have the shape (n_blocks, n_coefficients): outputs are averaged over.
        """
        n_blocks, n_levels, width = len(is_free), len(self.levels), self.width
        k, result = len(self.dense) // width // n_blocks, []
        dense = self.dense.reshape((n_blocks, k, width) * 2)
        shape = n_levels, n_blocks, k, self.levels.shape[1] // (n_blocks * k)
        cross = self.cross.reshape(*shape, n_blocks, k, width)
        levels = self.levels.diagonal(0, 1, 2).reshape(shape).mean(axis=2)
        for b, free in enumerate(is_free[:, :width]):
            square = dense[b, :, :, b].trace(axis1=0, axis2=2) / k
            below = cross[:, b, :, :, b].trace(axis1=1, axis2=3).swapaxes(0, 1) / k
            wide = np.vstack([square, below.reshape(-1, width)])
            alone, tied = np.append(square.diagonal(), levels[:, b].T), wide[:, free].T
            explained = 0.0
            if free.any():
                solve = solver(square[free][:, free], np.zeros(len(tied)))
                explained = (tied * solve(tied)).sum(axis=0)
            result.append(np.maximum(alone - explained, 0.01 * alone))
        return np.array(result)


class Equations:
    """A `Hessian` plus a diagonal penalty, factorised once for many right-hand sides.

    Where the penalty is infinite, the solution is 0. With `count`, `used` is each
    coefficient's share of the degrees of freedom.
    """

    def __init__(
        self, hessian: Hessian, penalty: np.ndarray, *, count: bool = False
    ) -> None:
        self._hessian = hessian
        pen, level_pen = hessian.split(penalty)
        self._on = on = np.flatnonzero(np.isfinite(pen))
        matrix = hessian.dense if len(on) == len(pen) else hessian.dense[on].take(on, 1)
        n_levels, m = level_pen.shape
        if n_levels:
            # Each level is eliminated on its own, which leaves the Schur complement.
            self._is_out = level_pen >= _AS_INFINITE
            level_pen = level_pen.clip(max=_AS_INFINITE)
            level_pen += 1e-12 * hessian.dense[0, 0] / n_levels
            self._alone = np.linalg.inv(hessian.levels + level_pen[:, None] * np.eye(m))
            self._cross = hessian.cross[:, :, on]
            self._reduced = (self._alone @ self._cross).reshape(n_levels * m, -1)
            matrix = matrix - self._cross.reshape(n_levels * m, -1).T @ self._reduced
        if not count:
            self._solve = solver(matrix, pen[on])
            return
        used, level_used = np.zeros(len(pen)), level_pen
        root, used[on] = inverse_root(matrix, pen[on])
        self._solve = lambda right: root @ right @ root
        if n_levels:
            through = np.square(self._reduced @ root.T).sum(axis=1)
            variance = self._alone.diagonal(0, 1, 2) + through.reshape(n_levels, m)
            level_used = 1 - level_pen * variance
        self.used = hessian.join(used, level_used, penalty)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the coefficients that the penalised matrix maps to `right`."""
        x, z = self._hessian.split(right)
        solution, x = np.zeros(len(x)), x[self._on]
        solution[self._on] = self._solve(x - z.ravel() @ self._reduced if len(z) else x)
        if len(z):
            z = z - self._cross @ solution[self._on]
            z = np.where(self._is_out, 0, np.einsum("lmn,ln->lm", self._alone, z))
        return self._hessian.join(solution, z, right)
