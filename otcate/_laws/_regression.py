"""Regressions of one mediator on its parents."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from otcate._additive._fit import AdditiveFit, fit_additive
from otcate._additive._splines import Basis
from otcate._utils._choices import Choices
from otcate._utils._weights import effective_size

_ROWS_A_PARENT = 3
_MOST_PRODUCTS = 4
_BENDS_A_SPLINE = 7  # About the degrees of freedom that a spline adds to a line.
_SIGNIFICANT = 4.0  # Standard errors at which a product of two parents is added.
# A straight line, in enough steps that a column of many values gets many bins.
_FINE_LINE = Basis(np.linspace(-0.5, 0.5, 1025)[:, None], np.zeros(1))

Columns = Sequence[np.ndarray]
Pairs = list[tuple[int, int]]


@dataclass(frozen=True)
class Regression:
    """An additive model of the parents, and of the products of some `pairs`.

    Without `centres` it is a constant, and ignores the parents.
    """

    fit: AdditiveFit
    centres: list[float]
    pairs: Pairs

    def predict(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return means (n_rows,) or probabilities (n_rows, n_classes)."""
        terms = _terms(parents, self.centres, self.pairs)
        for j, curve in enumerate(self.fit.curves):
            if curve.axis is None:  # The last entry serves every unseen level.
                terms[j] = np.minimum(terms[j], curve.table.shape[1] - 1)
        return self.fit.predict(terms, n_rows)


def _terms(parents: Columns, centres: list[float], pairs: Pairs) -> list[np.ndarray]:
    products = [(parents[i] - centres[i]) * (parents[j] - centres[j]) for i, j in pairs]
    return [*parents[: len(centres)], *products]


@dataclass(frozen=True)
class ParentRows:
    """The parents and positive weights of some rows; `factors` hold level codes."""

    name: str
    parents: Columns
    factors: list[int]
    weight: np.ndarray
    choices: Choices
    lam: float | None

    @property
    def size(self) -> float:
        """How many rows the weights count for."""
        return round(effective_size(self.weight, as_counts=self.lam is not None), 6)

    def take(self, name: str, rows: np.ndarray) -> Self:
        """Return some of the rows, under a name of their own."""
        parents, name = [x[rows] for x in self.parents], f"{self.name}, {name}"
        return replace(self, name=name, parents=parents, weight=self.weight[rows])

    def mean(self, values: np.ndarray) -> float:
        """Return the weighted mean."""
        return float(self.weight @ values / self.weight.sum())

    def suffice(self, each: int = _ROWS_A_PARENT) -> bool:
        """Whether there are this many rows for each parent and for the intercept."""
        return self.choices.make(
            f"{self.name}: {each} rows a parent",
            lambda: self.size >= each * (len(self.parents) + 1),
        )

    def regress(
        self,
        name: str,
        y: np.ndarray,
        pairs: Pairs,
        n_classes: int | None = None,
        form: str = "spline",
    ) -> Regression:
        """Fit the mean or the classes of `y`; a constant if the rows are too few."""
        varies = form != "constant" and self.suffice() and y.min() < y.max()
        centres = [self.mean(x) for x in self.parents] if varies else []
        pairs, name = (
            pairs if varies else [],
            f"{self.name}: {form} {name} with {pairs}",
        )
        fit = fit_additive(
            _terms(self.parents, centres, pairs),
            y,
            self.weight,
            n_classes=n_classes,
            factors=self.factors,
            lam=self.choices.get(name, self.lam) if varies else None,
            basis=_FINE_LINE if form == "line" else None,
        )
        if varies:
            self.choices[name] = fit.lam.tolist()
        self.choices["converged"] &= fit.converged
        return Regression(fit, centres, pairs)

    def simplest_form(self, name: str, y: np.ndarray) -> str:
        """Return "constant", "line" or "spline", whichever has the least AIC."""
        counts = [
            x.max() if j in self.factors else 1 for j, x in enumerate(self.parents)
        ]
        bends = _BENDS_A_SPLINE * sum(
            j not in self.factors and bool(((x > x.min()) & (x < x.max())).any())
            for j, x in enumerate(self.parents)
        )
        df = {"constant": 0, "line": sum(counts), "spline": sum(counts) + bends}

        def aic(form: str) -> float:
            model = self.regress(name, y, [], form=form)
            error = self.mean((y - model.predict(self.parents, len(y))) ** 2)
            return self.size * np.log(error + 1e-12) + 2 * df[form]

        return self.choices.make(
            f"{self.name}: form of {name}", lambda: min(df, key=aic)
        )

    def search(
        self, name: str, y: np.ndarray, n_classes: int | None = None
    ) -> Regression:
        """Regress, adding products of parents while the residuals call for one."""
        key = f"{self.name}: products in {name}"
        held = self.choices.get(key)
        model = self.regress(name, y, held or [], n_classes)
        while held is None and (pair := self._missing_product(model, y)):
            model = self.regress(name, y, [*model.pairs, pair], n_classes)
        self.choices[key] = model.pairs if held is None else held
        return model

    def _missing_product(
        self, model: Regression, y: np.ndarray
    ) -> tuple[int, int] | None:
        """Return the pair whose product has the largest robust score, if large."""
        numeric = [j for j in range(len(model.centres)) if j not in self.factors]
        if len(numeric) < 2 or len(model.pairs) == _MOST_PRODUCTS:
            return None
        fitted, n_classes = model.predict(self.parents, len(y)), model.fit.n_classes
        observed = y == np.arange(n_classes)[:, None] if n_classes else y[None]
        centred = np.array([self.parents[j] - model.centres[j] for j in numeric])
        share, floor = self.weight / self.weight.sum(), 1e-12 * y.var()
        scores = np.zeros((len(numeric), len(numeric)))
        for residual in (observed - fitted.T)[int(n_classes == 2) :]:
            mean = (centred * (share * residual)) @ centred.T
            square = (centred**2 * (share * (residual**2 + floor))) @ centred.T**2
            scores = np.maximum(scores, mean**2 / np.where(square > 0, square, 1))
        a, b = np.unravel_index(np.triu(scores, 1).argmax(), scores.shape)
        pair = numeric[a], numeric[b]
        large = scores[a, b] * self.size > _SIGNIFICANT**2
        return pair if large and a < b and pair not in model.pairs else None
