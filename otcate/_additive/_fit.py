"""Additive models for a mean or for class probabilities, by penalised Newton steps."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from otcate._additive._design import Curve, DesignMatrix, Term, check_size, merge_rows
from otcate._additive._penalized import (
    Loss,
    Multinomial,
    Squares,
    chances,
    choose_lam,
    minimize,
)
from otcate._additive._splines import Basis, cubic_basis
from otcate._utils._rows import blocks
from otcate._utils._weights import effective_size


@dataclass(frozen=True)
class AdditiveFit:
    """A fitted additive model.

    Attributes
    ----------
    intercept : ndarray of shape (n_outputs,)
    curves : tuple of Curve
        One a column.
    lam : ndarray of shape (n_columns,)
        The smoothing used; if chosen, 0 where a column has no penalty.
    n_classes : int or None
        None for a mean.
    converged : bool
        If False, the caller must warn.
    separated : float
        The share of the rows at which the likelihood drives some probability to 0.
    """

    intercept: np.ndarray
    curves: tuple[Curve, ...]
    lam: np.ndarray
    n_classes: int | None
    converged: bool = True
    separated: float = 0.0

    def predict(
        self, columns: Sequence[np.ndarray], n_rows: int | None = None
    ) -> np.ndarray:
        """Return means (n_rows,) or probabilities (n_rows, n_classes).

        A factor's unseen levels are coded -1, and get the average of its effects.
        `n_rows` is needed only if there are no columns.
        """
        n_rows = len(columns[0]) if n_rows is None else n_rows
        result = np.empty((self.n_classes or 1, n_rows))
        for rows in blocks(n_rows):
            outputs = self.intercept[:, None].repeat(rows.stop - rows.start, 1)
            for curve, x in zip(self.curves, columns, strict=True):
                curve.add_to(outputs, x[rows])
            result[:, rows] = chances(outputs) if self.n_classes else outputs
        return result.T if self.n_classes else result[0]


def fit_additive(
    columns: Sequence[np.ndarray],
    y: np.ndarray,
    weight: np.ndarray | None = None,
    *,
    n_classes: int | None = None,
    factors: Collection[int] = (),
    lam: float | np.ndarray | None = None,
    basis: Basis | None = None,
) -> AdditiveFit:
    """Fit the mean of `y`, or the probabilities of its classes, additively.

    Parameters
    ----------
    columns : sequence of ndarray of shape (n_rows,)
        Finite numbers (for a matrix, pass its transpose). There may be none.
    y : ndarray of shape (n_rows,)
        Numbers, or with `n_classes` the class codes 0, 1, ...
    weight : ndarray of shape (n_rows,), optional
        With a given `lam` they count rows; otherwise only their ratios matter.
    n_classes : int, optional
        Fit a multinomial logit. A class without rows gets a probability near 0.
    factors : collection of int
        The positions of the columns that hold level codes 0, 1, ...
    lam : float or ndarray of shape (n_columns,), optional
        The weight of each column's roughness against the deviance; by default chosen.
    basis : Basis, optional
        The splines of every numeric column; by default ``cubic_basis()``.
    """
    if weight is not None and not weight.all():
        kept = np.flatnonzero(weight)
        columns, y, weight = [x[kept] for x in columns], y[kept], weight[kept]
    basis = basis or cubic_basis()
    terms = [
        Term(x, weight, None if j in factors else basis) for j, x in enumerate(columns)
    ]
    lams = np.full(len(terms), 0.0 if lam is None else lam, dtype=float)
    if n_classes == 1:
        curves = (term.curve(np.zeros((0, len(term.penalty)))) for term in terms)
        return AdditiveFit(np.zeros(0), tuple(curves), lams, n_classes)
    n_outputs = n_classes - 1 if n_classes else 1
    check_size(n_outputs * (1 + sum(len(term.penalty) for term in terms)))

    loss = _build_loss(terms, y, weight, n_classes)
    coef, settled = None, True
    if lam is None and loss.design.penalty.any():
        size = len(y) if weight is None else effective_size(weight)
        lams, coef, settled = choose_lam(loss, size)
    coef, converged, separated = minimize(loss, lams, coef)

    coef = coef.reshape(n_outputs, -1)
    spans = zip(terms, loss.design.spans, strict=True)
    curves = (term.curve(coef[:, span]) for term, span in spans)
    return AdditiveFit(
        coef[:, 0], tuple(curves), lams, n_classes, settled and converged, separated
    )


def _build_loss(
    terms: list[Term], y: np.ndarray, weight: np.ndarray | None, n_classes: int | None
) -> Loss:
    """Return the loss of `y`, on as few rows as the terms allow."""
    cell, n_cells = merge_rows(terms, len(y))
    design = DesignMatrix(terms, n_cells)
    if n_classes:
        entry = y.astype(np.intp) * n_cells
        entry += cell
        counts = np.bincount(entry, weight, n_classes * n_cells).astype(float)
        return Multinomial(design, counts.reshape(n_classes, n_cells))
    weight = np.ones(len(y)) if weight is None else weight
    mass = np.bincount(cell, weight)
    mean = np.bincount(cell, weight * y) / mass
    return Squares(design, mass, mean, weight @ (y - mean[cell]) ** 2)
