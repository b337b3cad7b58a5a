"""Each row's scores for the mean of each basis function times an outcome."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from otcate._study._sampling import Sampling
from otcate._study._scores import Contrast, Regime
from otcate._utils._rows import wide_blocks
from otcate.curves._basis import Basis


class RegimeScores(NamedTuple):
    """The scores of some rows under one regime.

    Attributes
    ----------
    values : ndarray of shape (n_outputs, n_functions, n_rows)
    slopes : ndarray of shape (n_functions, n_rows)
        How far they move if the row's own outcome rises by 1.
    """

    values: np.ndarray
    slopes: np.ndarray


class CurveScores(Protocol):
    """Scores whose weighted means are over the target. `B` is the basis at a row.

    Attributes
    ----------
    x, stands_for : ndarray of shape (n_rows,)
        Each row's value on the axis, and how many of the target it stands for there.
    weight, sampling : ndarray of shape (n_rows,), and Sampling
        The study's, unless these rows stand in for several.
    """

    contrast: Contrast
    basis: Basis
    x: np.ndarray
    stands_for: np.ndarray
    weight: np.ndarray
    sampling: Sampling

    def gram(self) -> np.ndarray:
        """Return the mean of ``B B'``."""

    def of_regimes(
        self, regimes: Sequence[Regime]
    ) -> Iterator[tuple[np.ndarray | slice, list[RegimeScores]]]:
        """Yield rows, and their scores for `B` times the outcome under each regime."""

    def of_curves(
        self, coef: np.ndarray
    ) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """Yield rows, and their scores for ``B B' coef``; the last axis is rows."""


@dataclass
class ExogenousScores:
    """Along a column `x` that the treatment does not change: the table's, times `B`."""

    contrast: Contrast
    basis: Basis
    x: np.ndarray

    def __post_init__(self) -> None:
        self.stands_for = self.contrast.normalised(None)
        study = self.contrast.study
        self.weight, self.sampling = study.sample.weight, study.sampling

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield rows, and the basis at them."""
        for rows in wide_blocks(len(self.x), len(self.basis.points)):
            yield rows, self.basis.at(self.x[rows])

    def gram(self) -> np.ndarray:
        share = self.stands_for * self.weight / self.weight.sum()
        return np.sum([(B * share[rows]) @ B.T for rows, B in self.blocks()], axis=0)

    def of_regimes(
        self, regimes: Sequence[Regime]
    ) -> Iterator[tuple[slice, list[RegimeScores]]]:
        contrast, weight = self.contrast, self.weight
        table = [
            (regime.score(contrast).by_row(weight), contrast.normalised(regime))
            for regime in regimes
        ]
        for rows, B in self.blocks():
            own = [RegimeScores(B * s[:, None, rows], B * f[rows]) for s, f in table]
            yield rows, own

    def of_curves(self, coef: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for rows, B in self.blocks():
            yield rows, B * (coef @ B * self.stands_for[rows])[..., None, :]
