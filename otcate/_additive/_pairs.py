"""The search for pairs of columns that interact, by a robust score test.

Each column offers a few probes: its line and its smoothest bend, or its levels. A test
asks whether the residuals follow the product of two columns' probes: in both groups
alike, or with opposite signs.
"""

import numpy as np
from scipy.special import ndtri

from otcate._additive._design import DesignMatrix
from otcate._additive._fitted import chances, class_contrasts
from otcate._additive._hessian import Equations
from otcate._additive._model import Model
from otcate._additive._predictors import FEW_FUNCTIONS, MOST_TO_BEND, Predictors
from otcate._additive._terms import Term

_LEVEL = 0.02  # The chance of any false pair, by Bonferroni's bound.
_MOST_PAIR_COEFFICIENTS = 250
_MOST_SEARCHED = 2_000  # A model with more coefficients is not searched.
_MOST_TESTED = 10  # The likeliest products are tested net of the model's other terms.
_ROWS_PER_PAIR = 25


def search_rows(predictors: Predictors, n_rows: int) -> list[np.ndarray]:
    """Return at most so many rows to search on, as evenly from each group as may be."""
    rng, every = np.random.default_rng(0), np.arange(len(predictors.weight))
    groups = [every[rows] for rows in predictors.groups]
    spare = n_rows - min(map(len, groups)) * (len(groups) - 1)
    most, chosen = max(spare, n_rows // len(groups)), []
    for rows in groups:
        if len(rows) > most:
            rows = np.sort(rng.choice(rows, most, replace=False, shuffle=False))
        chosen.append(rows)
    return chosen


class PairSearch:
    """The probes of every column, on the rows of each group."""

    def __init__(
        self,
        predictors: Predictors,
        y: np.ndarray,
        weight: np.ndarray,
        groups: list[np.ndarray],
        n_outputs: int = 1,
    ) -> None:
        self.predictors, self.groups = predictors, groups
        rows = np.concatenate(groups)
        self.y, self.weight = y[rows], weight[rows]
        self.square = self.weight if predictors.as_counts else self.weight**2
        self.group = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        self.contrasts = [np.ones(len(rows))]
        if len(groups) == 2:
            self.contrasts.append(self.group - np.average(self.group, 0, self.weight))
        probes, owners, widths = [np.zeros((0, len(rows)))], [], []
        searched = predictors.codes if len(predictors.codes) <= MOST_TO_BEND else []
        for j, codes in enumerate(searched):
            if margin := predictors.margin(j, FEW_FUNCTIONS):
                table = _probes(margin, predictors.shares[j])
                probes.append(table.T.take(codes[rows], axis=1))
                owners += [j] * table.shape[1]
                widths += [len(margin.parts)] * table.shape[1]
        self.probes, self.owner = np.vstack(probes), np.array(owners, int)
        self._coarse = self.probes.astype(np.float32)  # Enough to rank the products.
        self.allowed = np.less.outer(self.owner, self.owner)
        most = min(_MOST_PAIR_COEFFICIENTS, _MOST_SEARCHED / n_outputs / len(groups))
        self.allowed &= np.outer(widths, widths) <= most

    def may_add(self, n_pairs: int) -> bool:
        """Whether there is room for one more pair."""
        most = self.predictors.size // _ROWS_PER_PAIR
        return n_pairs < most and bool(self.allowed.any())

    def next_pair(self, model: Model) -> tuple[int, int] | None:
        """Return the pair that the solved `model` most surely lacks, if one is sure."""
        if len(model.hessian.dense) > _MOST_SEARCHED:
            return None
        test = _ScoreTest(self, model)
        shape = len(self.contrasts), len(test.directions), *self.allowed.shape
        screened = np.empty(shape)
        for k, direction in enumerate(test.directions):
            residual, variance = direction @ test.residual, test.variance(direction)
            for j, sign in enumerate(self.contrasts):
                screened[j, k] = self._screen(sign * residual, sign**2 * variance)
        n_tests = self.allowed.sum() * len(self.contrasts) * len(test.directions)
        best, pair = ndtri(_LEVEL / n_tests / 2) ** 2, None
        for index in np.argsort(-screened, axis=None)[:_MOST_TESTED]:
            c, d, a, b = np.unravel_index(index, screened.shape)
            if screened[c, d, a, b] > 0:
                product = self.contrasts[c] * self.probes[a] * self.probes[b]
                columns = int(self.owner[a]), int(self.owner[b])
                score = test.score(np.outer(test.directions[d], product))
                score /= self.predictors.dependence.design_effect(columns, bool(c))
                if score > best:
                    best, pair = score, columns
        if pair:
            self.allowed &= ~np.outer(self.owner == pair[0], self.owner == pair[1])
        return pair

    def _screen(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return each product's squared score, as if no other term were fitted."""
        variance = self.square * variance
        unit, probes = np.sqrt(variance.max()) or 1.0, self._coarse
        score = (probes * (self.weight * residual / unit).astype(np.float32)) @ probes.T
        squares = probes**2 * (np.sqrt(variance) / unit).astype(np.float32)
        spread = squares @ squares.T
        return self.allowed * score**2 / np.where(spread > 0, spread, np.inf)


def _probes(margin: Term, shares: np.ndarray) -> np.ndarray:
    """Return a factor's levels, or a line and the bend that is uncorrelated with it."""
    table = margin.table()
    if margin.curves is None or table.shape[1] == 1:
        return table
    line, bend = table[:, 0], table[:, -1 if "warp" in margin.parts else 1]
    slope = shares @ (line * bend) / (shares @ line**2)
    return np.column_stack([line, bend - slope * line])


class _ScoreTest:
    """A solved model's residuals, of shape (n_outputs, n_rows), where searched."""

    def __init__(self, search: PairSearch, model: Model) -> None:
        self.search, self.model = search, model
        self.equations = Equations(model.hessian, model.diagonal)
        codes, self.designs = search.predictors.codes, []
        for rows in search.groups:
            own = [x[rows].astype(np.intp) for x in codes]
            self.designs.append(DesignMatrix(model.terms, own, len(rows)))
        outputs, y = self._outputs(model.coef), search.y
        if model.n_classes:
            self.chance = chances(outputs)
            self.contrasts = class_contrasts(model.n_classes)
            observed = y == np.arange(model.n_classes)[:, None]
            self.residual = self.contrasts.T @ (observed - self.chance)
            is_binary = model.n_classes == 2  # Then one class says all.
            self.directions = self.contrasts[1:] if is_binary else self.contrasts
            self.dispersion = np.ones(len(y))
        else:
            precision = model.loss.precision[search.group]
            self.residual, self.directions = precision * (y - outputs), np.ones((1, 1))
            squares = np.bincount(search.group, search.weight * self.residual[0] ** 2)
            noise = squares / np.bincount(search.group, search.weight)
            self.dispersion = (noise[search.group] + 1e-12 * y.var()) / precision

    def _outputs(self, coef: np.ndarray) -> np.ndarray:
        pairs = zip(self.designs, self.model.loss.spread(coef), strict=True)
        return np.hstack([design.times(own) for design, own in pairs])

    def _curvature(self, change: np.ndarray) -> np.ndarray:
        """Return how a change of the outputs would change each row's fitted values."""
        if not self.model.n_classes:
            return change
        scores = self.contrasts @ change
        centred = scores - (self.chance * scores).sum(axis=0)
        return self.contrasts.T @ (self.chance * centred)

    def _expected(self, change: np.ndarray, other: np.ndarray) -> np.ndarray:
        scale = self.dispersion * self.model.loss.precision[self.search.group]
        return scale * (other * self._curvature(change)).sum(axis=0)

    def variance(self, direction: np.ndarray) -> np.ndarray:
        """Return a rough variance of each row's residual in one direction."""
        change = direction[:, None]
        # Where a row's class is certain, rounding can leave this just below 0.
        expected = np.maximum(self._expected(change, change), 0)
        return ((direction @ self.residual) ** 2 + expected) / 2

    def score(self, change: np.ndarray) -> float:
        """Return the squared z-score of adding `change` to the outputs."""
        search, model = self.search, self.model
        ends = np.cumsum([len(rows) for rows in search.groups])[:-1]
        parts = np.split(search.weight * self._curvature(change), ends, axis=1)
        sums = [
            np.array([design.project(row) for row in part])
            for design, part in zip(self.designs, parts, strict=True)
        ]
        rest = change - self._outputs(self.equations.solve(model.loss.gather(sums)))
        # The sandwich is too small where the few rows that matter happen to agree, and
        # the model's own variance where the noise varies: take the larger.
        expected = search.square @ self._expected(rest, rest)
        sandwich = search.square @ (rest * self.residual).sum(axis=0) ** 2
        whole = search.square @ self._expected(change, change)
        if expected <= 1e-8 * whole:
            return 0.0
        # What the penalty keeps the other terms from absorbing is uncertain too.
        shrunk = max(search.square @ self._expected(rest, change) - expected, 0)
        score = search.weight @ (change * self.residual).sum(axis=0)
        return float(score**2 / (max(expected, sandwich) + shrunk))
