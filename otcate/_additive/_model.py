"""One additive model of given terms: its penalties, its loss and its solution."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from otcate._additive._design import (
    DesignMatrix,
    absorbed,
    can_merge,
    merge_rows,
    spans,
)
from otcate._additive._fitted import AdditiveFit, Curve
from otcate._additive._joint import CellGuard, Pair, Products, Slopes
from otcate._additive._losses import Loss, Multinomial, Squares
from otcate._additive._newton import minimize, share_separated
from otcate._additive._penalized import choose_lam
from otcate._additive._predictors import Predictors
from otcate._additive._size import check_memory, check_size
from otcate._additive._style import Style
from otcate._additive._terms import OF_MANY_LEVELS, Term
from otcate._utils._rows import FOR_A_GLANCE


class Solution(NamedTuple):
    """What a solved model hands on: `lam` by key, and the coefficients by term."""

    lam: dict[tuple, float]
    precision: np.ndarray
    coef: dict[tuple, np.ndarray]


def _weights_of(weight: np.ndarray, groups: Sequence[np.ndarray | slice]) -> list:
    """Return each group's weights; equal ones need no copy."""
    if weight.min() < weight.max():
        return [weight[rows] for rows in groups]
    return [weight[g] if isinstance(g, slice) else weight[: len(g)] for g in groups]


class Model:
    """Terms, and each group's loss on some rows.

    Parameters
    ----------
    groups : list of ndarray or slice
        The rows of each group.
    like : Model, optional
        One of the same rows and style with fewer pairs, whose sums are used again.
    """

    def __init__(
        self,
        predictors: Predictors,
        y: np.ndarray,
        weight: np.ndarray,
        n_classes: int | None,
        style: Style,
        pairs: Sequence[Sequence[int]],
        groups: Sequence[np.ndarray | slice],
        like: "Model | None" = None,
    ) -> None:
        self.predictors, self.n_classes = predictors, n_classes
        size = style.n_functions or predictors.n_functions(1)
        self.terms = sorted(
            [
                *predictors.terms(style.n_functions, style.lines),
                *predictors.joint(pairs, size),
            ],
            key=lambda term: _place(term, predictors.absorbed),
        )
        parts = ["line", *(part for term in self.terms for part in term.parts)]
        n_levels = sum(len(term.parts) for term in absorbed(self.terms))
        width = len(parts) - n_levels
        check_size(width, n_classes, len(groups) if style.rule != "rough" else 1)
        check_memory(width, n_levels, len(y), n_classes, len(groups))

        weights = _weights_of(weight, groups)
        # Regressions on all rows, without pairs, share their design and its products.
        is_usual = not pairs and groups is predictors.groups and not n_classes
        shared = predictors.shared if is_usual else {}
        self._groups = groups
        wholes = like.loss.groups if like else [None] * len(groups)
        if (key := (style.n_functions, style.lines)) in shared:
            self._designs, wholes = shared[key]
        else:
            self._designs = list(map(self._design, groups, map(len, weights)))
        # Without the prior on slopes, separable classes must be followed to the ridge.
        self._is_plain = style.n_functions is None
        losses = self._losses(y, weight, wholes)
        shared.setdefault(key, (self._designs, losses))
        sizes = np.array(list(map(predictors.size_of, weights, groups)))
        loading = self._loading(parts, style)
        self.loss: Loss = Loss(losses, loading, np.ones(len(groups)), sizes)
        self.penalty, self._keyed = style.penalty(self.terms, self.loss, predictors)
        self._tolerance = self.loss.ridge / 100 if self._is_plain else 1e-3 * style.unit

    def _loading(self, parts: list[str], style: Style) -> np.ndarray:
        """Return `Loss.loading`. A tied part is the groups' mean and difference."""
        if len(self._groups) == 1:
            return np.ones((1, 1, len(parts)))
        share = self.predictors.treated_share
        tied = np.array([[1, -share], [1, 1 - share]])
        is_tied = list(map(style.is_tied, parts))
        return np.where(is_tied, tied[..., None], np.eye(2)[..., None])

    def _design(
        self, rows: np.ndarray | slice, n_rows: int
    ) -> tuple[DesignMatrix, np.ndarray | None]:
        """Return a group's design on as few rows as may be, and each row's place."""
        sizes = list(map(len, self.predictors.shares))
        if can_merge(sizes, n_rows) and self._bins_suffice():
            codes = [x[rows] for x in self.predictors.codes]
            codes, cell = merge_rows(codes, sizes, n_rows)
            return DesignMatrix(self.terms, codes, len(codes[0]) if codes else 1), cell
        codes, rests = self.predictors.codes_at(rows), self.predictors.rests(rows)
        return DesignMatrix(self.terms, codes, n_rows, rests), None

    def designs_at(self, groups: Sequence[np.ndarray]) -> list[DesignMatrix]:
        """Return the design on each group's given rows, none of them merged."""
        predictors, designs = self.predictors, []
        for rows, (own, cell) in zip(groups, self._designs, strict=True):
            if cell is not None or len(rows) != own.n_rows:
                codes = predictors.codes_at(rows)
                own = DesignMatrix(self.terms, codes, len(rows), predictors.rests(rows))
            designs.append(own)
        return designs

    def leverages(
        self, codes: Sequence[np.ndarray], weights: Sequence[np.ndarray]
    ) -> dict[int, np.ndarray]:
        """Return the `Term.leverage` of each key in use, given each block's weights."""
        return {
            k: self._keyed[k].leverage(codes, part, weights[block], self.lam[k])
            for k, (_, part, block) in enumerate(self.penalty.keys)
            if np.isfinite(self.lam[k]) and self.penalty.rules[k] != "rough"
        }

    def _bins_suffice(self) -> bool:
        """Whether the rows of a bin may count as equal, even for the lines.

        For numbers, whose noise may be tiny, they never do. For classes they do if the
        share of a column's own variance that they hide is below one over the root of
        the rows: that moves a result by about a tenth of its error at most.
        """
        predictors = self.predictors
        if not (predictors.binned and self.n_classes):
            return not predictors.binned
        rows = np.concatenate(predictors.some_rows(FOR_A_GLANCE))
        return all(
            rest.var() * predictors.size**0.5
            < predictors.values(j, rows).var() * predictors.own_shares[j]
            for j, rest in predictors.rests(rows).items()
        )

    def _losses(self, y: np.ndarray, weight: np.ndarray, wholes: Sequence) -> list:
        weights = _weights_of(weight, self._groups)
        groups = zip(self._designs, self._groups, weights, wholes, strict=True)
        return [self._loss(d, y[rows], w, whole) for d, rows, w, whole in groups]

    def _loss(
        self,
        merged: tuple[DesignMatrix, np.ndarray | None],
        y: np.ndarray,
        weight: np.ndarray,
        whole: Any,
    ) -> Squares | Multinomial:
        design, cell = merged
        n_cells = design.n_rows
        if self.n_classes == 2 and y.dtype.kind == "f":  # It may hold shares.
            mass, events = weight, weight * y
            if cell is not None:
                mass, events = (np.bincount(cell, x, n_cells) for x in (mass, events))
            counts = np.array([mass - events, events])
            return Multinomial(design, counts, self._is_plain, whole)
        if self.n_classes:
            entry = y.astype(np.intp) * n_cells
            entry += np.arange(n_cells) if cell is None else cell
            counts = np.bincount(entry, weight, self.n_classes * n_cells)
            counts = counts.reshape(-1, n_cells)
            return Multinomial(design, counts, self._is_plain, whole)
        if cell is None:
            return Squares(design, np.ascontiguousarray(weight), y, 0.0, whole)
        mass = np.bincount(cell, weight)
        mean = np.bincount(cell, weight * y) / np.where(mass > 0, mass, 1)
        return Squares(design, mass, mean, weight @ (y - mean[cell]) ** 2, whole)

    def solve(
        self,
        lam: Callable[[tuple], float] | None,
        start: Solution | None = None,
        *,
        retry: bool = True,
        slack: float = 1.0,
        is_refit: bool = False,
    ) -> None:
        """Find the coefficients, with each key's `lam` given, or else chosen.

        Both start from the solution `start` of a like model, if any. The parts that
        it left out stay out, unless `retry`. A refit leaves only a rough `hessian`.
        The choice of `lam` may be `slack` times less exact than usual.
        """
        coef, settled, keys = None, True, self.penalty.keys
        if start is not None and not self.loss.is_quadratic:
            coef = self._copy_coef(start)
        if lam is None and keys:
            guess = None
            if start is not None and (self.penalty.rules != "rough").all():
                guess = np.array([start.lam.get(key, np.nan) for key in keys])
                guess[np.isinf(guess) & retry] = np.nan
                self.loss.precision = start.precision
            self.lam, coef, settled = choose_lam(
                self.loss, self.penalty, coef, guess, slack
            )
        else:
            self.lam = np.array([lam(key) for key in keys] if lam else [])
            if start is not None:  # A refit: each coefficient to 0.01 of its error.
                self._tolerance *= max(self.loss.loading[0].size / 10, 1)
        self.diagonal = self.penalty.diagonal(self.loss, self.lam)
        self.coef, self.hessian, converged = minimize(
            self.loss, self.diagonal, coef, self._tolerance, is_near=is_refit
        )
        self.converged: bool = settled and converged

    def refit(
        self, y: np.ndarray, weight: np.ndarray, offset: np.ndarray | None = None
    ) -> Self:
        """Fit another `y` or fewer rows (weights of 0), with the same penalty.

        An `offset`, of shape (n_outputs, n_rows), is added to the outputs.
        """
        if offset is not None and not self.n_classes:
            y, offset = y - offset[0], None
        twin, is_used = copy(self), np.isfinite(self.diagonal).any(axis=(0, 1))
        twin._designs = [(design.only(is_used), cell) for design, cell in self._designs]
        twin.loss = replace(self.loss, groups=twin._losses(y, weight, self.loss.groups))
        if offset is not None:
            twin._set_offset(offset, weight)
        start = None if self.loss.is_quadratic else self.coef
        penalty = self.diagonal.copy()
        penalty[0, :, self._idle_lines(weight)] = np.inf
        twin.coef, twin.hessian, converged = minimize(
            twin.loss, penalty, start, self._tolerance, is_near=not self._is_plain
        )
        twin.converged &= converged
        return twin

    def _idle_lines(self, weight: np.ndarray) -> list[int]:
        """Return the lines whose guard is the same, as no outlier has any weight.

        Left to itself, the guard carries their slope on to the outliers.
        """
        lines, predictors = [], self.predictors
        for term, span in zip(self.terms, spans(self.terms), strict=True):
            if term.curves and term.parts[-1:] == ["guard"] and not self._is_plain:
                axis, values = predictors.axes[term.columns[0]]
                if not weight @ axis.is_outlier(values)[term.encode(predictors.codes)]:
                    lines.append(span.start)
        return lines

    def straightened(self) -> Self:
        """Return a twin to `refit`, which has only the lines and the levels."""
        twin, kept = copy(self), ("line", "levels", *OF_MANY_LEVELS)
        is_kept = [part in kept for _, part, _ in self.penalty.keys]
        twin.lam = np.where(is_kept, self.lam, np.inf)
        twin.diagonal = self.penalty.diagonal(self.loss, twin.lam)
        return twin

    def _set_offset(self, offset: np.ndarray, weight: np.ndarray) -> None:
        groups = zip(self.loss.groups, self._groups, self._designs, strict=True)
        for loss, rows, (_, cell) in groups:
            own = offset[:, rows]
            if cell is not None:
                sums = np.array([np.bincount(cell, weight[rows] * x) for x in own])
                own = sums / np.where(loss.weight > 0, loss.weight, 1)
            cast(Multinomial, loss).offset = own

    def _spans(self) -> dict[tuple, slice]:
        names = [term.name for term in self.terms]
        return dict(zip(names, spans(self.terms), strict=True)) | {(): slice(1)}

    def solution(self) -> Solution:
        """Return what a refit holds, or starts from."""
        lam = dict(zip(self.penalty.keys, self.lam.tolist(), strict=True))
        coef = {name: self.coef[..., span] for name, span in self._spans().items()}
        return Solution(lam, self.loss.precision, coef)

    def _copy_coef(self, start: Solution) -> np.ndarray | None:
        """Return the coefficients of `start`, if they beat the constants here."""
        coef, constant = self.loss.start(), self.loss.start()
        if start.coef[()].shape[:2] != coef.shape[:2]:
            return None
        for name, span in self._spans().items():
            coef[..., span] = start.coef.get(name, 0)
        theirs, own = (self.loss.evaluate(c)[0].sum() for c in (coef, constant))
        return coef if theirs < own else None

    def fits(self) -> list[AdditiveFit]:
        """Return the solved model of each group."""
        loss, separated = self.loss, 0.0
        if self.n_classes and self._is_plain:
            separated = share_separated(loss, self.hessian, self.diagonal, self.coef)
        lam, fits = np.zeros(len(self.predictors.codes)), []
        for (columns, part, block), value in self.solution().lam.items():
            if part in ("bend", "levels", "many levels") and block == 0:
                lam[columns[0]] = min(value, 1e30)
        for group, coef in zip(loss.groups, loss.spread(self.coef), strict=True):
            if isinstance(group, Multinomial) and not self._is_plain:
                # A class without rows gets a probability of 0, not merely a small one.
                is_absent = ~group.counts.any(axis=1)
                coef[:, 0] -= 2_000 * group.contrasts[is_absent].sum(axis=0)
            blank = AdditiveFit(coef[:, 0], (), lam, self.n_classes, separated)
            fits.append(self._with_functions(blank, coef))
        return fits

    def _with_functions(self, fit: AdditiveFit, coef: np.ndarray) -> AdditiveFit:
        """Add one group's curve of each column, its surfaces and its products."""
        curves, surfaces = dict[int, Curve](), []
        for term, span in zip(self.terms, spans(self.terms), strict=True):
            if isinstance(term, Products):
                fit = replace(fit, products=term.sum(coef[:, span]))
            elif isinstance(term, (Pair, Slopes, CellGuard)):
                surfaces.append(term.surface(coef[:, span]))
            else:
                (j,) = term.columns
                own = term.curve(coef[:, span], self.predictors.shares[j])
                curves[j] = Curve(curves[j].table + own.table) if j in curves else own
        ordered = tuple(curves[j] for j in sorted(curves))
        return replace(fit, curves=ordered, surfaces=tuple(surfaces))


def _place(term: Term, absorbed: int | None) -> int:
    """Sort the largest factor and its slopes to the end, where they are cheap."""
    if isinstance(term, Slopes):
        return 2
    return int(term.columns == (absorbed,) and term.functions is None)
