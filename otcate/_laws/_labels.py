"""A shrunk multinomial logit for hundreds of labels, at a cost linear in their number.

Each label has an intercept in each group, and a slope on the log odds of treatment.
These are hardly shrunk, so that shrinking all other slopes leaves no confounding.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import logit, softmax
from sklearn.exceptions import ConvergenceWarning

from otcate._additive._fitted import AdditiveFit
from otcate._laws._parents import Columns, Parents
from otcate._ot._univariate import quantile
from otcate._utils._levels import factorize
from otcate._utils._memory import require_memory
from otcate._utils._messages import warn
from otcate._utils._rows import wide_blocks
from otcate._utils._weights import TINY

_WEAK = 25.0  # The prior variance of a coefficient that is hardly shrunk.
_TOLERANCE = 0.01  # Of each coefficient, in its standard errors.
_RANKS = np.linspace(0.002, 0.998, 33)  # Those of a curve's knots.


class Term(NamedTuple):
    """A function of a column, by its `values` at `knots`; or a factor's levels."""

    column: int
    knots: np.ndarray
    values: np.ndarray | None = None
    differs: bool = False
    """Whether it has opposite signs in the two groups."""

    def at(self, columns: Columns, is_treated: np.ndarray) -> sparse.csr_array:
        """Return its columns of the design. A level that is new has none."""
        x, n_rows = columns[self.column], len(is_treated)
        if self.values is None:
            width, values = len(self.knots), 1.0 * np.isin(x, self.knots)
            places = self.knots.searchsorted(x).clip(0, width - 1)
        else:
            width, values = 1, np.interp(x, self.knots, self.values)
            places = np.zeros(n_rows, int)
        values = values * (is_treated - 0.5) if self.differs else values
        return sparse.csr_array(
            (values, places, np.arange(n_rows + 1)), (n_rows, width)
        )


@dataclass(frozen=True)
class LabelLogit:
    """One group's chances of the labels: ``softmax(start + design @ coef)``."""

    treatment: AdditiveFit
    terms: Sequence[Term]
    start: np.ndarray
    coef: np.ndarray
    group: int

    def predict(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return probabilities of shape (n_rows, n_labels)."""
        is_treated = np.full(n_rows, self.group)
        columns = _extended(parents, self.treatment, is_treated)
        design = _design(self.terms, columns, is_treated)
        return softmax(design @ self.coef + self.start, axis=1)


def fit_labels(parents: Parents, codes: np.ndarray, n_labels: int) -> list[LabelLogit]:
    """Return each group's logit of the codes 0, 1, ..."""
    group = 1 * parents.is_treated
    pooled = replace(parents, is_treated=np.zeros(len(group), bool))
    treatment = pooled.regress("treatment", group, n_classes=2, pairs=())[0]
    columns = _extended(parents.columns, treatment, group)
    weight = parents.weight * parents.size() / parents.weight.sum()
    counts = np.bincount(group * n_labels + codes, weight, 2 * n_labels)
    starts = np.log(counts.reshape(2, -1).clip(1e-30))
    problem = _Problem(columns, group, codes, weight, starts)

    at_odds, at_group = len(columns) - 2, len(columns) - 1
    terms = [Term(at_group, np.arange(2))]
    terms += _curves(at_odds, columns[at_odds], weight)[:1]
    variances, shared = [_WEAK] * len(terms), dict[tuple, Term]()
    for j, x in enumerate(parents.columns):
        own = [Term(j, np.unique(x))] if j in parents.factors else _curves(j, x, weight)
        shared |= {(parents.names[j], k): term for k, term in enumerate(own)}
    coef = np.zeros((0, n_labels))
    for differs in (False, True):
        new = [term._replace(differs=differs) for term in shared.values()]
        if (name := f"variances {differs}") not in parents.choices:
            coef = problem.solve(terms, variances, coef)
            found = problem.variances(new, terms, coef)
            parents.choices[name] = dict(zip(shared, found, strict=True))
        for key, term in zip(shared, new, strict=True):
            if variance := parents.choices[name].get(key):
                terms.append(term)
                variances.append(variance)
    coef = problem.solve(terms, variances, coef)
    return [LabelLogit(treatment, terms, starts[k], coef, k) for k in (0, 1)]


def _extended(parents: Columns, treatment: AdditiveFit, group: np.ndarray) -> Columns:
    """Add the log odds of treatment, and the group."""
    chance = treatment.predict(parents, len(group))[:, 1]
    return [*parents, logit(chance.clip(1e-6, 1 - 1e-6)).round(9), group]


def _curves(j: int, x: np.ndarray, weight: np.ndarray) -> list[Term]:
    """Return a column's line and up to three bends, standardised and uncorrelated."""
    values, codes = factorize(x)
    knots = np.unique(quantile((values, np.bincount(codes, weight)), _RANKS))
    knots = knots if len(knots) > 1 else np.unique(values[[0, -1]])
    rank = np.linspace(-1, 1, len(knots))
    shapes = [rank**0, knots - knots[0], rank**2, rank**3, rank**4]
    table = np.array(shapes[: len(knots)])
    at_rows = np.array([np.interp(x, knots, row) for row in table])
    triangle = np.linalg.qr((at_rows * np.sqrt(weight / weight.sum())).T).R
    return [Term(j, knots, row) for row in (np.linalg.pinv(triangle.T) @ table)[1:]]


def _design(
    terms: Sequence[Term], columns: Columns, group: np.ndarray
) -> sparse.csr_array | np.ndarray:
    design = sparse.hstack([term.at(columns, group) for term in terms], "csr")
    return design.toarray() if design.shape[1] <= 4 * len(terms) else design


@dataclass
class _Problem:
    """The rows to fit, and each group's log count of each label."""

    columns: Columns
    group: np.ndarray
    codes: np.ndarray
    weight: np.ndarray
    starts: np.ndarray

    def _blocks(self, terms: Sequence[Term]) -> list[tuple[slice, np.ndarray]]:
        design = _design(terms, self.columns, self.group)
        n_labels, width = self.starts.shape[1], design.shape[1]
        task = f"The law of {n_labels:,} labels, given {width:,} columns and levels,"
        require_memory(300 * width * n_labels, task, "Merge rare labels or levels.")
        # A block has more rows than columns, so that its gradient costs less than it.
        cells = min(n_labels, 2**16 // width + 1)
        return [(rows, design[rows]) for rows in wide_blocks(len(self.codes), cells)]

    def _fitted(
        self, blocks: list[tuple[slice, np.ndarray]], coef: np.ndarray
    ) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray]]:
        """Yield each block's expected counts, its labels' places, and its weights."""
        for rows, design in blocks:
            scores = design @ coef
            scores += self.starts[self.group[rows]]
            scores -= scores.max(axis=1, keepdims=True)
            counts, weight = np.exp(scores, out=scores), self.weight[rows]
            counts *= (weight / counts.sum(axis=1))[:, None]
            yield counts, (np.arange(len(weight)), self.codes[rows]), weight

    def _scores(
        self, new: Sequence[Term], terms: Sequence[Term], coef: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the score of each coefficient of `new` terms, and its variance."""
        blocks, design = self._blocks(terms), _design(new, self.columns, self.group)
        score, variance = np.zeros((2, design.shape[1], coef.shape[1]))
        fitted = self._fitted(blocks, coef)
        for (rows, _), (counts, own, weight) in zip(blocks, fitted, strict=True):
            variance += (design[rows] ** 2).T @ counts
            counts[own] -= weight
            score -= design[rows].T @ counts
        return score, variance

    def variances(
        self, new: Sequence[Term], terms: Sequence[Term], coef: np.ndarray
    ) -> list[float]:
        """Return how much each `new` term varies among the labels, beyond chance."""
        if not new:
            return []
        score, variance = self._scores(new, terms, coef)
        excess, size = (score**2 - variance).sum(axis=1), (variance**2).sum(axis=1)
        term = np.repeat(range(len(new)), _widths(new))
        found = np.bincount(term, excess) / np.bincount(term, size).clip(TINY)
        return found.clip(0, _WEAK).tolist()

    def solve(
        self, terms: Sequence[Term], variances: list[float], first: np.ndarray
    ) -> np.ndarray:
        """Return the likeliest coefficients, from a guess of the `first` ones."""
        penalty = 1 / np.repeat(variances, _widths(terms))[:, None]
        guess = np.pad(first, [(0, len(penalty) - len(first)), (0, 0)])
        errors = (self._scores(terms, terms, guess)[1] + penalty) ** -0.5
        blocks = self._blocks(terms)

        def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
            coef = guess + errors * steps.reshape(guess.shape)
            total, gradient = (penalty * coef**2).sum() / 2, penalty * coef
            fitted = self._fitted(blocks, coef)
            for (_, design), (counts, own, weight) in zip(blocks, fitted, strict=True):
                total -= weight @ np.log((counts[own] / weight).clip(TINY))
                counts[own] -= weight
                gradient += design.T @ counts
            return total, (errors * gradient).ravel()

        options = {"gtol": _TOLERANCE, "ftol": 0, "maxiter": 500}
        start = np.zeros(guess.size)
        found = optimize.minimize(
            loss, start, method="L-BFGS-B", jac=True, options=options
        )
        if np.abs(found.jac).max() > 10 * _TOLERANCE:
            warn(
                "The law of a mediator with many labels did not converge, so the "
                "result may be off. Merge rare labels.",
                ConvergenceWarning,
            )
        return guess + errors * found.x.reshape(guess.shape)


def _widths(terms: Sequence[Term]) -> list[int]:
    return [len(term.knots) if term.values is None else 1 for term in terms]
