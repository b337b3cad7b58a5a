"""The rows behind a curve along a mediator, or fewer that give the same curve.

Without confounders, rows of one fold, group, value and weight differ only in their
`amounts`, and their scores are linear in those. So a few stand-ins with the same mean
and covariance of the amounts give the same estimates and the same errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import helmert

from otcate._study._sampling import Sampling
from otcate._study._scores import Contrast, Regime
from otcate._utils._levels import distinct_rows
from otcate.curves._laws import FoldModels

_LEAST_PIECES = 256  # In each cell of each group, so that the degrees of freedom stay.


@dataclass
class Entries:
    """Rows, or stand-ins for several. The `models` know them by their places here.

    Attributes
    ----------
    source : ndarray of shape (n_entries,)
        A row of the study that each is like.
    amounts : ndarray of shape (n_regimes, n_outputs, n_entries)
        What each adds to a regime's mean outcome, but for the terms in `Nuisances.n`.
    """

    source: np.ndarray
    weight: np.ndarray
    sampling: Sampling
    regimes: Sequence[Regime]
    amounts: np.ndarray
    models: Sequence[FoldModels]

    @classmethod
    def of(
        cls, contrast: Contrast, regimes: Sequence[Regime], models: Sequence[FoldModels]
    ) -> Self:
        """Return the study's own rows."""
        study, y = contrast.study, contrast.study.observed
        amounts = np.empty((len(regimes), *y.shape))
        for own, (a, b) in zip(amounts, regimes, strict=True):
            m = y if a == b else contrast.nuisances.m[a]
            own[:] = contrast.normalised(Regime(a, b)) * (y - m)
            own += contrast.normalised(Regime(b, b)) * m
        rows, weight = np.arange(len(study.sample)), study.sample.weight
        return cls(rows, weight, study.sampling, regimes, amounts, models)

    def merged(self, level: np.ndarray, x: np.ndarray, cell: np.ndarray) -> Self:
        """Return stand-ins, given each row's group, value, and cell of the axis."""
        amounts = self.amounts.reshape(-1, len(x))
        n_points, crowd = len(amounts) + 1, cell * (level.max() + 1) + level
        most = np.bincount(crowd) // _LEAST_PIECES
        if most.max() <= n_points:
            return self
        is_plain = ~_carry_much(amounts, crowd)
        parts, models, n_entries = [], [], 0
        for fold in self.models:
            rows = fold.rows
            piece = _cut([level[rows], x[rows], self.weight[rows]], most[crowd[rows]])
            sizes = np.bincount(piece, is_plain[rows])
            is_merged = is_plain[rows] & (sizes[piece] > n_points)
            alone, rows = rows[~is_merged], rows[is_merged]
            parts.append((alone, np.ones(len(alone)), amounts[:, alone]))
            n_new = len(alone)
            if len(rows):
                first, counts, points = _stand_ins(piece[is_merged], amounts[:, rows])
                parts.append((rows[first], counts, points))
                n_new += len(counts)
            models.append(replace(fold, rows=n_entries + np.arange(n_new)))
            n_entries += n_new
        source, counts, amounts = (np.hstack(own) for own in zip(*parts, strict=True))
        return replace(
            self,
            source=source,
            weight=self.weight[source] * counts,
            sampling=Sampling(n_entries, counts=counts),
            amounts=amounts.reshape(*self.amounts.shape[:2], -1),
            models=models,
        )


def can_merge(contrast: Contrast) -> bool:
    """Whether the rows are independent people, with no confounder."""
    own = contrast.study.sampling
    is_plain = all(part is None for part in (own.clusters, own.strata, own.counts))
    return is_plain and own.n_imputations == 1 and not contrast.study.sample.roles.given


def _carry_much(amounts: np.ndarray, crowd: np.ndarray) -> np.ndarray:
    """Flag the rows with much of their crowd's variance, which cost freedom."""
    sizes, flags = np.bincount(crowd).clip(1), np.zeros(len(crowd), bool)
    for own in amounts:
        squares = (own - (np.bincount(crowd, own) / sizes)[crowd]) ** 2
        flags |= squares > (np.bincount(crowd, squares) / _LEAST_PIECES)[crowd]
    return flags


def _cut(columns: list[np.ndarray], most: np.ndarray) -> np.ndarray:
    """Number pieces of equal rows, of about the size that is `most` for them."""
    first, alike = distinct_rows(columns)
    n_pieces = np.ceil(np.bincount(alike) / most[first].clip(1)).astype(np.intp)
    starts = n_pieces.cumsum() - n_pieces
    return starts[alike] + np.arange(len(alike)) % n_pieces[alike]


def _stand_ins(piece: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return for each piece the corners of a simplex with its mean and covariance.

    Each comes with one of the piece's rows, and with the number that it stands for.
    """
    first, piece = distinct_rows([piece])
    sizes, width = np.bincount(piece), len(amounts)
    means = np.array([np.bincount(piece, own) / sizes for own in amounts])
    centred = amounts - means[:, piece]
    covariance = np.empty((len(sizes), width, width))
    for a, b in combinations_with_replacement(range(width), 2):
        products = np.bincount(piece, centred[a] * centred[b]) / sizes
        covariance[:, a, b] = covariance[:, b, a] = products
    variances, directions = np.linalg.eigh(covariance)
    corners = helmert(width + 1) * np.sqrt(width + 1)
    offsets = directions * np.sqrt(variances.clip(0))[:, None] @ corners
    points = (means[..., None] + offsets.swapaxes(0, 1)).reshape(width, -1)
    return first.repeat(width + 1), (sizes / (width + 1)).repeat(width + 1), points
