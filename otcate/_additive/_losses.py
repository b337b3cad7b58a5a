"""The losses of one group's rows, and their sum over two groups.

Coefficients have one row for each output: one for a mean, or the classes less one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from otcate._additive._design import DesignMatrix, Gram
from otcate._additive._fitted import class_contrasts, softmax
from otcate._additive._hessian import Hessian

_RIDGE = 1e-11  # For each unit of weight: keeps separable classes finite.
_FAR_BELOW = 1e-4  # A loss under this share of a known one is summed anew.
_NEAR = 0.1  # A row's part of the Hessian is kept until it changes by this share.


class Squares:
    """Half the sum of squares, for rows merged into `weight` and `mean`.

    Parameters
    ----------
    within : float
        The sum of squares within the merged rows.
    whole : Squares, optional
        A loss on the same design, with which this one may share most of its weights.
    """

    def __init__(
        self,
        design: DesignMatrix,
        weight: np.ndarray,
        mean: np.ndarray,
        within: float,
        whole: "Squares | None" = None,
    ) -> None:
        self.design, self.weight, self.mean, self.within = design, weight, mean, within
        self.tracked: Gram = Gram(design, whole.tracked if whole else None)
        self.gram = self.tracked.at(weight)[None, :, None]
        self.start = np.array([weight @ mean / weight.sum()])
        self._known: tuple[np.ndarray, float, np.ndarray] | None = None

    def evaluate(self, coef: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss, and minus its gradient.

        Both follow from those at a known point, unless rounding would swamp them.
        """
        if self._known:
            point, known, descent = self._known
            step = coef[0] - point
            change = self.design.times_gram(self.gram[0, :, 0], step)
            value = known - step @ (descent - change / 2)
            if value > _FAR_BELOW * known:
                return value, descent - change
        residual = self.mean - self.design.times(coef)[0]
        weighted = self.weight * residual
        value = (self.within + weighted @ residual) / 2
        self._known = coef[0].copy(), value, self.design.project(weighted)
        return self._known[1:]

    def descent(self, descent: np.ndarray) -> np.ndarray:
        """Return minus the gradient, for each output."""
        return descent[None]

    def grams(self, descent: np.ndarray) -> np.ndarray:
        """Return a `gram` for each pair of outputs."""
        return self.gram


class Multinomial:
    """Minus the log-likelihood of `counts`, of shape (n_classes, n_rows).

    Unless `exact`, the Hessian is only near the true one, which spares most passes.
    `whole` is as for `Squares`. The `offset` is added to the outputs.
    """

    offset: np.ndarray | None = None

    def __init__(
        self,
        design: DesignMatrix,
        counts: np.ndarray,
        exact: bool,
        whole: "Multinomial | None" = None,
    ) -> None:
        self.slack = 0.0 if exact or design.dense is not None else _NEAR
        self.tracked: dict[tuple[int, int], Gram] = {
            pair: Gram(design, whole.tracked[pair] if whole else None)
            for pair in combinations(range(len(counts)), 2)
        }
        self.design, self.counts, self.weight = design, counts, counts.sum(axis=0)
        self.contrasts = class_contrasts(len(counts))
        totals = counts.sum(axis=1) + _RIDGE * self.weight.sum()
        self.start = 2 * np.log(totals) @ self.contrasts

    def evaluate(self, coef: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss, and the probabilities from which its derivatives follow."""
        outputs = self.design.times(coef)
        if self.offset is not None:
            outputs = outputs + self.offset
        chance, logs = softmax(outputs)
        return -np.vdot(self.counts, logs), chance

    def descent(self, chance: np.ndarray) -> np.ndarray:
        """Return minus the gradient, for each output."""
        residuals = self.contrasts.T @ (self.counts - self.weight * chance)
        return np.array([self.design.project(row) for row in residuals])

    def grams(self, chance: np.ndarray) -> np.ndarray:
        """Return a `gram` for each pair of outputs."""
        expected = self.weight * chance
        grams = {
            (a, b): gram.at(expected[a] * chance[b], self.slack)
            for (a, b), gram in self.tracked.items()
        }
        if len(grams) == 1:
            return grams[0, 1][None, :, None]
        by_class = np.zeros((len(chance), len(chance), *grams[0, 1].shape))
        for (a, b), gram in grams.items():
            by_class[a, b] = by_class[b, a] = -gram
            by_class[a, a] += gram
            by_class[b, b] += gram
        blocks = np.tensordot(self.contrasts, by_class, (0, 1))
        return np.tensordot(self.contrasts, blocks, (0, 1)).swapaxes(1, 2)


@dataclass
class Loss:
    """The sum of the groups' losses, whose coefficients are tied together.

    There are as many blocks of coefficients as groups, and a group's own are a
    weighted sum of the blocks: such as a shared function, and a difference.

    Attributes
    ----------
    loading : ndarray of shape (n_groups, n_blocks, n_coefficients)
        The weights of that sum.
    precision : ndarray of shape (n_groups,)
        Multiplies each group's loss, so that a noisier group counts for less.
    sizes : ndarray of shape (n_groups,)
        How many rows each group's weights count for.
    """

    groups: Sequence[Squares | Multinomial]
    loading: np.ndarray
    precision: np.ndarray
    sizes: np.ndarray

    def __post_init__(self) -> None:
        self.is_quadratic = isinstance(self.groups[0], Squares)
        self.totals = np.array([group.weight.sum() for group in self.groups])
        self.ridge = 0.0 if self.is_quadratic else _RIDGE * self.totals.sum()

    def start(self) -> np.ndarray:
        """Return the best constants, of shape (n_blocks, n_outputs, n_coefficients)."""
        starts = np.array([group.start for group in self.groups])
        coef = np.zeros((*starts.shape, self.loading.shape[2]))
        coef[:, :, 0] = np.linalg.solve(self.loading[:, :, 0], starts)
        return coef

    def spread(self, coef: np.ndarray) -> np.ndarray:
        """Return each group's coefficients."""
        return np.einsum("gbp,bkp->gkp", self.loading, coef)

    def outputs(self, coef: np.ndarray, designs: Sequence[DesignMatrix]) -> np.ndarray:
        """Return the outputs at the rows of each group's design, group after group."""
        pairs = zip(designs, self.spread(coef), strict=True)
        return np.hstack([design.times(own) for design, own in pairs])

    def gather(self, sums: Sequence[np.ndarray]) -> np.ndarray:
        """Return a gradient in the blocks, given each group's."""
        return np.einsum("g,gbp,gkp->bkp", self.precision, self.loading, sums)

    def evaluate(self, coef: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each group's loss, and the states from which derivatives follow."""
        pairs = zip(self.groups, self.spread(coef), strict=True)
        values, states = zip(*(group.evaluate(c) for group, c in pairs), strict=True)
        return np.array(values), list(states)

    def descent(self, states: list[np.ndarray]) -> np.ndarray:
        """Return minus the gradient."""
        pairs = zip(self.groups, states, strict=True)
        return self.gather([group.descent(state) for group, state in pairs])

    def hessian(self, states: list[np.ndarray]) -> Hessian:
        """Return the second derivatives."""
        pairs = zip(self.groups, states, strict=True)
        scaled = self.loading * np.sqrt(self.precision)[:, None, None]
        grams = [group.grams(state) for group, state in pairs]
        return Hessian.of(grams, scaled, self.groups[0].design.width)
