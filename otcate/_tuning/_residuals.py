"""What a solved model leaves unexplained on some rows, and the score test on that."""

from collections.abc import Container
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otcate._additive._fitted import chances, class_contrasts
from otcate._additive._hessian import Equations
from otcate._additive._model import Model
from otcate._additive._predictors import Predictors
from otcate._tuning._spread import relative_variance


class Scores(NamedTuple):
    """The rows' scores and their variances, for a term of some kind.

    The kind is a place in `Trial.contrasts`, and one in `Residuals.directions`.
    """

    contrast: int
    direction: int
    score: np.ndarray
    variance: np.ndarray


class Trial:
    """The rows on which the form of a model is chosen, one group after the other.

    Attributes
    ----------
    contrasts : list of ndarray of shape (n_rows,)
        The signs that a term may have: alike in both groups, or opposite.
    square : ndarray of shape (n_rows,)
        Each row's weight in the variance of a weighted sum.
    """

    def __init__(
        self, predictors: Predictors, y: np.ndarray, weight: np.ndarray, n_rows: int
    ) -> None:
        self.predictors, self.groups = predictors, predictors.some_rows(n_rows)
        self.rows = rows = np.concatenate(self.groups)
        self.y, self.weight = y[rows], weight[rows]
        self.people = 1.0 if predictors.counts is None else predictors.counts[rows]
        self.square = (
            self.weight if predictors.as_counts else self.weight**2 / self.people
        )
        sizes = list(map(len, self.groups))
        self.group = np.repeat(np.arange(len(sizes)), sizes)
        self.contrasts = [np.ones(len(rows))]
        if len(sizes) == 2:
            self.contrasts.append(
                self.group - np.average(self.group, weights=self.weight)
            )

    @cached_property
    def codes(self) -> list[np.ndarray]:
        """Each column's codes."""
        return self.predictors.codes_at(self.rows)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Cut the last axis into the groups."""
        return np.split(values, np.cumsum(list(map(len, self.groups)))[:-1], axis=-1)

    def by_relevance(self, columns: list[int], first: Container[int]) -> list[int]:
        """Sort columns: the `first` ones, then those that go most with `y`."""
        return sorted(columns, key=lambda j: (j not in first, -self._relevance(j)))

    def _relevance(self, j: int) -> float:
        """Return how far `y` differs between a column's bands, beyond chance."""
        bands, weight = self.predictors.bands(j).take(self.codes[j]), self.weight
        y = self.y - np.average(self.y, weights=weight)
        mass = np.bincount(bands, weight)
        between = np.bincount(bands, weight * y) ** 2 / mass.clip(1e-300)
        by_chance = len(mass) * np.average(y**2, weights=weight) * weight.mean()
        return float(between.sum() - by_chance)


class Residuals:
    """A solved model's `residual`, of shape (n_outputs, n_rows), on a trial's rows."""

    def __init__(self, trial: Trial, model: Model) -> None:
        self.trial, self.model, self.coef = trial, model, model.coef
        self.designs = model.designs_at(trial.groups)
        self.outputs, y = model.loss.outputs(model.coef, self.designs), trial.y
        if model.n_classes:
            self.chance = chances(self.outputs)
            self.contrasts = class_contrasts(model.n_classes)
            observed = y == np.arange(model.n_classes)[:, None]
            self.residual = self.contrasts.T @ (observed - self.chance)
            is_binary = model.n_classes == 2  # Then one class says all.
            self.directions = self.contrasts[1:] if is_binary else self.contrasts
            self.dispersion, self.spread = np.ones(len(y)), np.ones(len(y))
            return
        precision = model.loss.precision[trial.group]
        self.residual, self.directions = precision * (y - self.outputs), np.ones((1, 1))
        squares = np.bincount(trial.group, trial.weight * self.residual[0] ** 2)
        noise = squares / np.bincount(trial.group, trial.weight).clip(1e-300)
        noise = noise[trial.group] + 1e-12 * y.var() + 1e-300
        self.standardised = self.residual[0] / np.sqrt(noise)
        self.spread = relative_variance(self.standardised, trial.weight, self._bins())
        self.dispersion = noise * self.spread.clip(1) / precision

    def _bins(self) -> list[np.ndarray]:
        predictors, codes = self.trial.predictors, self.trial.codes
        return [predictors.bands(j).take(codes[j]) for j in predictors.varying]

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.model.hessian, self.model.diagonal)

    def _curvature(self, change: np.ndarray) -> np.ndarray:
        """Return how a change of the outputs would change each row's fitted values."""
        if not self.model.n_classes:
            return change
        scores = self.contrasts @ change
        centred = scores - (self.chance * scores).sum(axis=0)
        return self.contrasts.T @ (self.chance * centred)

    def _expected(self, change: np.ndarray, other: np.ndarray) -> np.ndarray:
        scale = self.dispersion * self.model.loss.precision[self.trial.group]
        return scale * (other * self._curvature(change)).sum(axis=0)

    def _variance(self, direction: np.ndarray) -> np.ndarray:
        """Return a rough variance of each row's residual in one direction."""
        change = direction[:, None]
        # Where a row's class is certain, rounding can leave this just below 0.
        expected = np.maximum(self._expected(change, change), 0)
        return ((direction @ self.residual) ** 2 + expected) / 2

    def scores(self) -> list[Scores]:
        """Return those of each direction and contrast, as new arrays."""
        trial, found = self.trial, []
        for d, direction in enumerate(self.directions):
            score = trial.weight * (direction @ self.residual)
            variance = trial.square * self._variance(direction)
            unit = np.sqrt(variance.max()) or 1.0
            found += [
                Scores(c, d, sign * score / unit, sign**2 * variance / unit**2)
                for c, sign in enumerate(trial.contrasts)
            ]
        return found

    def test(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the squared z-score of adding `change` to the outputs.

        Also return a unit vector along the part of it that the model cannot absorb.
        """
        trial, model = self.trial, self.model
        parts = trial.split(trial.weight * self._curvature(change))
        sums = [
            np.array([design.project(row) for row in part])
            for design, part in zip(self.designs, parts, strict=True)
        ]
        absorbed = self._equations.solve(model.loss.gather(sums))
        rest = change - model.loss.outputs(absorbed, self.designs)
        # The sandwich is too small where the few rows that matter happen to agree, and
        # the model's own variance where the noise varies: take the larger.
        expected = trial.square @ self._expected(rest, rest)
        sandwich = trial.square @ (rest * self.residual).sum(axis=0) ** 2
        whole = trial.square @ self._expected(change, change)
        if expected <= 1e-8 * whole:
            return 0.0, np.zeros_like(rest)
        # What the penalty keeps the other terms from absorbing is uncertain too.
        shrunk = max(trial.square @ self._expected(rest, change) - expected, 0)
        score = trial.weight @ (change * self.residual).sum(axis=0)
        rest *= np.sqrt(trial.weight)
        square = float(score**2 / (max(expected, sandwich) + shrunk))
        return square, rest / np.linalg.norm(rest)
